//! The probe's observer. It is a component of its own, since an observer is active once it is
//! declared, and would take part in every test of the probe.

wit_bindgen::generate!({
    path: "../../../wit",
    inline: "
        package test:observer;

        world probe {
            include playbook:plugin/base@1.1.0;
            export playbook:plugin/observer@1.1.0;
        }
    ",
    world: "test:observer/probe",
    generate_all,
});

#[path = "../../src/operations.rs"]
mod operations;

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use exports::playbook::plugin::{info, observer};
use playbook::plugin::host;
use playbook::plugin::types::Failure;
use serde_json::{Value, json};

struct Probe;

fn failure(error: impl std::fmt::Display) -> Failure {
    Failure { message: error.to_string(), hint: None }
}

/// Appends `lines` to the file that the `config` has under `file`. If its `in` names this `call`,
/// the probe then waits for the file `until`, pauses for `pause` milliseconds, and performs `do`.
fn answer(call: &str, lines: &[String]) -> Result<(), Failure> {
    let config: Value = serde_json::from_str(&host::config()).map_err(failure)?;
    if let Some(path) = config["file"].as_str() {
        let mut file = File::options().append(true).create(true).open(path).map_err(failure)?;
        file.write_all((lines.join("\n") + "\n").as_bytes()).map_err(failure)?;
    }
    if config["in"] != call {
        return Ok(());
    }
    while config["until"].as_str().is_some_and(|path| !Path::new(path).exists()) {
        std::thread::sleep(Duration::from_millis(20));
    }
    std::thread::sleep(Duration::from_millis(config["pause"].as_u64().unwrap_or(0)));
    operations::perform(config["do"].as_str().unwrap_or("nothing"), &config, "").map(drop)
}

static CALLS: AtomicU32 = AtomicU32::new(0);

impl info::Guest for Probe {
    fn describe() -> String {
        json!({"name": "observer", "version": "1.0.0"}).to_string()
    }
}

impl observer::Guest for Probe {
    fn start(run: String) -> Result<(), Failure> {
        answer("start", &[run])
    }

    fn observe(events: Vec<String>) -> Result<(), Failure> {
        CALLS.fetch_add(1, Ordering::Relaxed);
        answer("observe", &events)
    }

    fn finish(lost: u64) -> Result<(), Failure> {
        answer(
            "finish",
            &[json!({"lost": lost, "calls": CALLS.load(Ordering::Relaxed)}).to_string()],
        )
    }
}

export!(Probe);

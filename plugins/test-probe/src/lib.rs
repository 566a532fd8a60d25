//! A plugin for playbook's tests, which behaves or misbehaves on request.

wit_bindgen::generate!({
    path: "../../wit",
    inline: "
        package test:probe;

        world probe {
            include playbook:plugin/base@1.0.0;
            export playbook:plugin/action@1.0.0;
        }
    ",
    world: "test:probe/probe",
    generate_all,
});

use std::hint::black_box;
use std::sync::atomic::{AtomicU32, Ordering};

use exports::playbook::plugin::action::{self, Failure};
use exports::playbook::plugin::info;
use playbook::plugin::{host, process};
use serde_json::{Value, json};

struct Probe;

impl info::Guest for Probe {
    fn describe() -> String {
        json!({"name": "probe", "version": "1.0.0"}).to_string()
    }
}

impl action::Guest for Probe {
    fn run(name: String, raw: String) -> Result<String, Failure> {
        static CALLS: AtomicU32 = AtomicU32::new(0);
        let context: Value = serde_json::from_str(&raw).map_err(failure)?;
        let text = context["text"].as_str().unwrap_or_default();
        match name.as_str() {
            "say" => println!("{text}"),
            "context" => println!("{raw}"),
            "config" => println!("{}", host::config()),
            "log" => host::log(host::Level::Warn, text),
            "yaml" => println!("{}", host::parse_yaml(text, context["as_text"] == true)?),
            "count" => println!("{}", CALLS.fetch_add(1, Ordering::Relaxed) + 1),
            "return" => return Ok(text.into()),
            "fail" => {
                return Err(Failure {
                    message: text.into(),
                    hint: Some("try the other way".into()),
                });
            }
            "panic" => panic!("{text}"),
            "read" => print!("{}", std::fs::read_to_string(text).map_err(failure)?),
            "env" => println!("{}", std::env::var(text).as_deref().unwrap_or("unset")),
            "exec" => {
                let command = process::Command {
                    program: text.into(),
                    args: vec![],
                    env: vec![],
                    stdin: None,
                    input: vec![],
                };
                process::run(&command)?;
            }
            "hog" => drop(black_box(vec![1_u8; 300 << 20])),
            "spin" => {
                println!("spinning");
                loop {
                    black_box(());
                }
            }
            _ => return Err(failure(format!("no action {name}"))),
        }
        Ok("null".into())
    }
}

fn failure(error: impl std::fmt::Display) -> Failure {
    Failure { message: error.to_string(), hint: None }
}

export!(Probe);

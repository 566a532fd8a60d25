//! An observer that appends who ran what, and each refusal, to a file of JSON lines.

use std::fs::File;
use std::io::Write;
use std::path::{Component, Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use chrono::{DateTime, SecondsFormat};
use playbook_sdk::observer::{Event, Kind, Observer, Run};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Explain, Result, Value, bail, host, json};
use serde::Deserialize;

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, observer: Audit);

#[derive(Deserialize, JsonSchema)]
struct Config {
    /// The file to append to. `{user}` stands for the name of the account that runs playbook.
    file: String,
    /// Whether each task that starts gets a line too, with its image and its machine.
    #[serde(default)]
    tasks: bool,
}

struct Audit {
    path: String,
    file: File,
    run: Run,
    records_tasks: bool,
}

impl Observer for Audit {
    /// The first line is written here, so that a run whose line cannot be written never starts.
    fn start(run: Run) -> Result<Self> {
        let Config { file, tasks } = host::config()?;
        let path = file.replace("{user}", &run.user.replace('/', "_"));
        // An older WASI libc finds `log/a` in a granted folder, but not `./log/a`.
        let plain: PathBuf =
            Path::new(&path).components().filter(|part| *part != Component::CurDir).collect();
        let file = File::options().append(true).create(true).open(plain);
        let file = file.explain(format!("cannot append to {path}"))?;
        let mut audit = Self { path, file, run, records_tasks: tasks };
        if !audit.run.refused {
            audit.append("start", [audit.what()])?;
        }
        Ok(audit)
    }

    fn observe(&mut self, events: Vec<Event>) -> Result<()> {
        let mut outcome = Ok(());
        for event in events {
            outcome = outcome.and(self.record(event));
        }
        outcome
    }

    fn finish(mut self, lost: u64) -> Result<()> {
        if lost > 0 {
            self.append("loss", [json!({"events": lost})])?;
        }
        Ok(())
    }
}

impl Audit {
    fn what(&self) -> Value {
        let Run { command, folder, sha256, .. } = &self.run;
        json!({"command": command, "folder": folder, "sha256": sha256})
    }

    fn record(&mut self, event: Event) -> Result<()> {
        match event.kind {
            Kind::Refusal(refusal) => {
                let why = json!({"error": short(&refusal.error), "place": refusal.place, "rule": refusal.rule});
                self.append("refusal", [self.what(), why])
            }
            Kind::StepEnd(task) if task.refused => {
                let error = task.error.as_deref().map(short);
                let why = json!({"error": error, "step": task.step, "label": short(&task.label)});
                self.append("refusal", [self.what(), why])
            }
            Kind::StepStart(task) if self.records_tasks => {
                let place = json!({"image": task.image, "remote": task.remote});
                self.append(
                    "task",
                    [json!({"step": task.step, "label": short(&task.label)}), place],
                )
            }
            Kind::RunEnd(end) => self.append(
                "end",
                [json!({"status": end.status, "exit_code": end.exit_code, "duration": event.time})],
            ),
            _ => Ok(()),
        }
    }

    /// Writes one line of the type `kind`, with the keys of all `parts`.
    fn append<const N: usize>(&mut self, kind: &str, parts: [Value; N]) -> Result<()> {
        let Run { run_id, user, uid, host, playbook, .. } = &self.run;
        let mut line = json!({
            "time": now()?, "type": kind, "run_id": run_id, "user": user, "uid": uid, "host": host,
            "playbook": playbook,
        });
        for (key, value) in parts.iter().filter_map(Value::as_object).flatten() {
            line[key] = value.clone();
        }
        // One write keeps the line whole among those of other runs.
        let line = format!("{line}\n");
        let what = format!("cannot append to {}", self.path);
        if self.file.write(line.as_bytes()).explain(&what)? < line.len() {
            bail!("{what}: only a part of a line was written");
        }
        Ok(())
    }
}

fn short(text: &str) -> String {
    format!("{text:.2000}")
}

fn now() -> Result<String> {
    let millis = SystemTime::now().duration_since(UNIX_EPOCH)?.as_millis().try_into()?;
    let now = DateTime::from_timestamp_millis(millis).explain("the clock is out of range")?;
    Ok(now.to_rfc3339_opts(SecondsFormat::Millis, true))
}

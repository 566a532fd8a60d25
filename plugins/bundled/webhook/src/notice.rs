//! What a webhook posts, as plain JSON or as a message for Slack.

use std::fmt::Write as _;

use playbook_sdk::observer::{Run, StepEnd};
use playbook_sdk::{Map, Result, Value, json, serde_json};
use serde::Serialize;

use crate::Occasion;

#[derive(Serialize)]
pub struct Notice<'a> {
    pub event: Occasion,
    pub status: &'a str,
    pub playbook: &'a str,
    pub run_id: &'a str,
    pub user: &'a str,
    pub host: &'a str,
    pub exit_code: Option<u8>,
    pub duration: Option<f64>,
    pub error: Option<&'a str>,
    /// How many tasks have failed, of which `failures` has the first.
    pub failed: usize,
    pub failures: &'a [FailedTask],
}

#[derive(Serialize)]
pub struct FailedTask {
    step: u64,
    label: String,
    parameters: Map,
    pub error: String,
    exit_code: Option<u8>,
    last_lines: Vec<String>,
}

impl FailedTask {
    pub fn new(task: StepEnd, last_lines: Vec<String>) -> Self {
        let StepEnd { step, label, parameters, error, exit_code, .. } = task;
        let error = format!("{:.2000}", error.unwrap_or_default());
        Self { step, label, parameters, error, exit_code, last_lines }
    }

    fn title(&self) -> String {
        let mut title = format!("Step {}, {}", self.step, self.label);
        for (name, value) in &self.parameters {
            let value = value.as_str().map_or_else(|| value.to_string(), Into::into);
            let _ = write!(title, " {name}={value:.40}");
        }
        format!("{title:.300}")
    }
}

impl<'a> Notice<'a> {
    pub fn new(event: Occasion, status: &'a str, run: &'a Run) -> Self {
        Self {
            event,
            status,
            playbook: &run.playbook,
            run_id: &run.run_id,
            user: &run.user,
            host: &run.host,
            exit_code: None,
            duration: None,
            error: None,
            failed: 0,
            failures: &[],
        }
    }

    fn headline(&self) -> String {
        let Self { playbook, run_id, user, host, .. } = self;
        let what = match self.status {
            "running" => "has started",
            "ok" => "has succeeded",
            "stopped" => "was stopped",
            "refused" => "was refused",
            _ => "has failed",
        };
        format!("{playbook} {what} ({user}@{host}, run {run_id})")
    }

    pub fn as_json(&self) -> Result<Value> {
        let mut body = serde_json::to_value(self)?;
        body["text"] = self.headline().into();
        Ok(body)
    }

    pub fn for_slack(&self) -> Value {
        let mut lines = vec![format!("*{}*", escaped(&self.headline()))];
        if self.failures.is_empty() {
            lines.extend(self.error.map(escaped));
        }
        for task in self.failures {
            lines.push(escaped(&format!("{}: {}", task.title(), task.error)));
            if !task.last_lines.is_empty() {
                lines.push(format!("```\n{}\n```", escaped(&task.last_lines.join("\n"))));
            }
        }
        if self.failed > self.failures.len() {
            lines.push(format!("{} tasks have failed in all.", self.failed));
        }
        json!({"text": lines.join("\n")})
    }
}

/// Keeps a step's text from mentioning a channel, making a link, or ending its block of code.
fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace("```", "'''")
}

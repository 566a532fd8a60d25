//! An observer that posts a notice about a run to a URL.

mod notice;
mod tail;

use std::collections::{BTreeMap, HashMap};

use playbook_sdk::http::Request;
use playbook_sdk::observer::{Event, Kind, Observer, Run, StepEnd};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Explain, Result, bail, host};
use serde::{Deserialize, Serialize};

use crate::notice::{FailedTask, Notice};
use crate::tail::Tail;

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, observer: Webhook);

/// How many failed tasks a notice describes. It counts the others.
const MAX_FAILURES: usize = 5;

#[derive(Deserialize, JsonSchema)]
struct Config {
    /// Where to post the notice.
    url: String,
    /// When to post, as one word or a list. The default is `failure`.
    on: Option<Occasions>,
    /// The form of the notice. The default is `json`.
    format: Option<Format>,
    /// Headers to send, such as `Authorization`.
    #[serde(default)]
    headers: BTreeMap<String, String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged)]
enum Occasions {
    One(Occasion),
    Several(Vec<Occasion>),
}

#[derive(Clone, Copy, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Occasion {
    Start,
    Success,
    Failure,
    Stopped,
    Always,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Format {
    Json,
    Slack,
}

impl Config {
    fn posts_on(&self, occasion: Occasion) -> bool {
        let chosen = match &self.on {
            None => &[Occasion::Failure],
            Some(Occasions::One(one)) => std::slice::from_ref(one),
            Some(Occasions::Several(several)) => &several[..],
        };
        chosen.contains(&occasion)
            || occasion != Occasion::Start && chosen.contains(&Occasion::Always)
    }
}

struct Webhook {
    config: Config,
    run: Run,
    /// The latest output of each running task.
    tails: HashMap<u64, Tail>,
    failures: Vec<FailedTask>,
    failed: usize,
    /// The first reason for refusing the run before its start.
    refusal: Option<String>,
}

impl Observer for Webhook {
    fn start(run: Run) -> Result<Self> {
        let config = host::config()?;
        let tails = HashMap::new();
        Ok(Self { config, run, tails, failures: Vec::new(), failed: 0, refusal: None })
    }

    fn observe(&mut self, events: Vec<Event>) -> Result<()> {
        // A notice that cannot be posted must not keep the later events from being read.
        let mut outcome = Ok(());
        for event in events {
            outcome = outcome.and(self.read(event));
        }
        outcome
    }

    fn finish(self, _lost: u64) -> Result<()> {
        let Some(error) = &self.refusal else { return Ok(()) };
        let notice = Notice::new(Occasion::Failure, "refused", &self.run);
        self.post(&Notice { exit_code: Some(5), error: Some(error), ..notice })
    }
}

impl Webhook {
    fn read(&mut self, event: Event) -> Result<()> {
        match event.kind {
            Kind::RunStart(_) => self.post(&Notice::new(Occasion::Start, "running", &self.run))?,
            Kind::Output(output) => {
                if let Some(task) = output.task {
                    self.tails.entry(task).or_default().push(&output.text);
                }
            }
            Kind::StepEnd(task) => self.end_task(*task),
            Kind::Refusal(refusal) if self.refusal.is_none() => self.refusal = Some(refusal.error),
            Kind::RunEnd(end) => {
                let occasion = match end.status.as_str() {
                    "ok" => Occasion::Success,
                    "stopped" => Occasion::Stopped,
                    _ => Occasion::Failure,
                };
                self.post(&Notice {
                    exit_code: Some(end.exit_code),
                    duration: Some(event.time),
                    error: self.failures.first().map(|task| task.error.as_str()),
                    failed: self.failed,
                    failures: &self.failures,
                    ..Notice::new(occasion, &end.status, &self.run)
                })?;
            }
            _ => {}
        }
        Ok(())
    }

    fn end_task(&mut self, task: StepEnd) {
        let tail = self.tails.remove(&task.task).unwrap_or_default();
        if task.status == "failed" && !task.tolerated {
            self.failed += 1;
            if self.failures.len() < MAX_FAILURES {
                self.failures.push(FailedTask::new(task, tail.last_lines()));
            }
        }
    }

    fn post(&self, notice: &Notice) -> Result<()> {
        if !self.config.posts_on(notice.event) {
            return Ok(());
        }
        let body = match self.config.format {
            Some(Format::Slack) => notice.for_slack(),
            Some(Format::Json) | None => notice.as_json()?,
        };
        let mut request = Request::new("POST", &self.config.url).json(&body)?;
        request.headers.extend(self.config.headers.clone());
        let status = request.send_with_retries().explain("the notice was not delivered")?.status;
        // The answer's body is left out. It may repeat a part of a secret URL, which no mask knows.
        if !(200..300).contains(&status) {
            bail!("the notice was not delivered: the server answered {status}");
        }
        Ok(())
    }
}

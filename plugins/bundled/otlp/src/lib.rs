//! An observer that sends a run as a trace over OTLP/HTTP, with one span for each task.

mod span;

use std::collections::{BTreeMap, HashMap};

use chrono::DateTime;
use playbook_sdk::http::Request;
use playbook_sdk::observer::{Event, Kind, Observer, Run, RunEnd, StepEnd};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Explain, Result, Value, bail, host, info, json};
use serde::Deserialize;

use crate::span::{Span, attribute, random_id};

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, observer: Tracer);

#[derive(Deserialize, JsonSchema)]
struct Config {
    /// The receiver's address. `/v1/traces` is added, unless the address ends with it.
    url: String,
    /// Headers to send, such as `Authorization`.
    #[serde(default)]
    headers: BTreeMap<String, Header>,
    /// The `service.name` of the trace. The default is `playbook`.
    service: Option<String>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(transparent)]
struct Header(#[schemars(extend("type" = ["string", "integer"]))] Value);

struct Tracer {
    config: Config,
    run: Run,
    trace_id: String,
    root_id: String,
    /// When the run started, in nanoseconds since 1970.
    started: u64,
    /// The span of each running task.
    open: HashMap<u64, Span>,
}

impl Observer for Tracer {
    fn start(run: Run) -> Result<Self> {
        Ok(Self {
            config: host::config()?,
            run,
            trace_id: random_id() + &random_id(),
            root_id: random_id(),
            started: 0,
            open: HashMap::new(),
        })
    }

    fn observe(&mut self, events: Vec<Event>) -> Result<()> {
        let mut ended = Vec::new();
        for Event { time, kind, .. } in events {
            let now = self.started + nanoseconds(time);
            match kind {
                Kind::RunStart(start) => {
                    let started = DateTime::parse_from_rfc3339(&start.started).ok();
                    let started = started.and_then(|started| started.timestamp_nanos_opt());
                    self.started = started.explain("the run has no time of start")?.try_into()?;
                    info!("the trace is {}", self.trace_id);
                }
                Kind::StepStart(task) => {
                    let mut span = self.task_span(now);
                    span.set("container.image.name", task.image);
                    span.set("playbook.remote", task.remote);
                    self.open.insert(task.task, span);
                }
                Kind::StepRetry(retry) => {
                    if let Some(span) = self.open.get_mut(&retry.task) {
                        span.add_event("retry", now, &retry.message);
                    }
                }
                Kind::StepEnd(task) => ended.push(self.end_task(*task, now)),
                Kind::RunEnd(end) => ended.push(self.end_run(&end, now)),
                _ => {}
            }
        }
        if ended.is_empty() {
            Ok(())
        } else {
            self.send(&ended).explain("spans were not delivered")
        }
    }
}

impl Tracer {
    fn task_span(&self, start: u64) -> Span {
        Span::new(&self.trace_id, random_id(), Some(&self.root_id), start)
    }

    fn end_task(&mut self, task: StepEnd, now: u64) -> Value {
        let start = now.saturating_sub(nanoseconds(task.duration)).max(self.started);
        let mut span = self.open.remove(&task.task).unwrap_or_else(|| self.task_span(start));
        span.set("playbook.step", task.step);
        span.set("playbook.status", task.status.as_str());
        span.set("playbook.reason", task.reason);
        span.set("playbook.peak_memory", task.peak_memory);
        span.set("process.exit.code", task.exit_code);
        for (name, value) in task.parameters {
            span.set(&format!("playbook.parameter.{name}"), value);
        }
        span.end(&task.label, now, &task.status, task.error.as_deref())
    }

    fn end_run(&self, end: &RunEnd, now: u64) -> Value {
        let mut span = Span::new(&self.trace_id, self.root_id.clone(), None, self.started);
        span.set("playbook.run_id", self.run.run_id.as_str());
        span.set("playbook.status", end.status.as_str());
        span.set("process.exit.code", end.exit_code);
        span.set("user.name", self.run.user.as_str());
        span.end(&self.run.playbook, now, &end.status, None)
    }

    fn send(&self, spans: &[Value]) -> Result<()> {
        let Config { url, headers, service } = &self.config;
        let resource = [
            attribute("service.name", &service.as_deref().unwrap_or("playbook").into()),
            attribute("host.name", &self.run.host.as_str().into()),
        ];
        let scope = json!({"name": "playbook", "version": self.run.version});
        let body = json!({"resourceSpans": [{
            "resource": {"attributes": resource},
            "scopeSpans": [{"scope": scope, "spans": spans}],
        }]});
        let url = format!("{}/v1/traces", url.trim_end_matches('/').trim_end_matches("/v1/traces"));
        let mut request = Request::new("POST", &url).json(&body)?;
        for (name, Header(value)) in headers {
            request = request.header(name, span::text(value));
        }
        // A receiver may answer with success, and still reject some of the spans.
        let answer: Value = request.send_with_retries()?.success()?.json().unwrap_or_default();
        let partial = &answer["partialSuccess"];
        if let Ok(rejected @ 1..) = span::text(&partial["rejectedSpans"]).parse::<u64>() {
            let why = partial["errorMessage"].as_str().unwrap_or("no reason given");
            bail!("the receiver rejected {rejected}: {why:.200}");
        }
        Ok(())
    }
}

fn nanoseconds(seconds: f64) -> u64 {
    let duration = std::time::Duration::try_from_secs_f64(seconds).unwrap_or_default();
    duration.as_nanos().try_into().unwrap_or(0)
}

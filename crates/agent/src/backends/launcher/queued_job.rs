//! One job in a scheduler's queue: its submission, its state and its cancellation.

use std::io;
use std::time::Duration;

use playbook_protocol::{Failure, JobEvent, Launch, Level};
use playbook_sandbox::{JobState, Submission};
use playbook_system::channel::JobLink;
use playbook_system::folders::utf8;
use serde::Serialize;
use serde_json::value::RawValue;

use super::calls::Calls;
use crate::backends::relay::JobFolder;

/// How many calls of `status` may fail in a row. A scheduler may be away for a moment.
const MAX_FAILED_QUESTIONS: u32 = 8;

/// How often the state of a job whose agent is gone is asked for, before the job counts as lost.
const MAX_QUESTIONS_AFTER_LOSS: u32 = 6;

pub struct QueuedJob<'a> {
    pub id: String,
    pub folder: JobFolder,
    calls: Calls<'a>,
    link: &'a JobLink,
}

impl<'a> QueuedJob<'a> {
    /// Submits the script in `folder`, and tries again for as long as the scheduler is busy.
    pub async fn submit(
        launch: &Launch,
        mut folder: JobFolder,
        calls: Calls<'a>,
        link: &'a JobLink,
    ) -> Result<Self, Failure> {
        let request = request(launch, &folder)?;
        let mut pauses = Pauses::new(link);
        let mut last_reason = None;
        loop {
            // A call that fails may have queued the job all the same.
            folder.may_be_queued = true;
            let why = match calls.submit(&request).await {
                Ok(Submission::Queued(id)) => {
                    link.emit(JobEvent::Situation(format!("Job {id} is queued")));
                    return Ok(Self { id, folder, calls, link });
                }
                Ok(Submission::Busy(why)) => why,
                Err(failure) => {
                    let message = format!("its job cannot be submitted: {}", failure.message);
                    return Err(Failure { message, ..failure });
                }
            };
            folder.may_be_queued = false;
            if last_reason.as_ref() != Some(&why) {
                link.emit(JobEvent::Situation(format!("It waits to be submitted: {why}")));
            }
            last_reason = Some(why);
            let pause = async {
                pauses.wait().await;
                Ok(())
            };
            link.unless_signalled(pause).await?;
        }
    }

    /// Reports why the job waits. Resolves only if the job's agent will never connect.
    pub async fn watch(&self) -> Failure {
        let Self { id, link, .. } = self;
        let mut pauses = Pauses::new(link);
        let mut last_state = None;
        let mut failures = 0;
        loop {
            pauses.wait().await;
            let state = match self.calls.status(id).await {
                Ok(state) => state,
                Err(failure) => {
                    failures += 1;
                    let message = format!("the state of job {id} is unknown: {}", failure.message);
                    if failures == MAX_FAILED_QUESTIONS {
                        return Failure { message, ..failure };
                    }
                    link.log(if failures == 1 { Level::Warn } else { Level::Debug }, message);
                    continue;
                }
            };
            failures = 0;
            let situation = match &state {
                JobState::Waiting(why) => format!("Job {id} waits: {why}"),
                JobState::Running => format!("Job {id} has started, and is yet to connect"),
                JobState::Ended(why) => {
                    let message = format!("job {id} ended before its step began: {why}");
                    return self.with_log(Failure::system(message));
                }
            };
            if last_state.as_ref() != Some(&state) {
                link.emit(JobEvent::Situation(situation));
            }
            last_state = Some(state);
        }
    }

    /// The failure of a job whose agent has gone without warning. A scheduler takes a moment to
    /// notice the end of a job.
    pub async fn explain_loss(&self) -> Failure {
        let id = &self.id;
        let mut pauses = Pauses::new(self.link);
        let mut lost = Failure::system(format!("the connection to job {id} is lost"));
        for _ in 0..MAX_QUESTIONS_AFTER_LOSS {
            pauses.wait().await;
            match self.calls.status(id).await {
                Ok(JobState::Ended(why)) => {
                    return self.with_log(Failure::step(format!("job {id} ended early: {why}")));
                }
                Ok(JobState::Waiting(_) | JobState::Running) => {}
                Err(failure) => lost.hints = vec![failure.message],
            }
        }
        self.with_log(lost)
    }

    fn with_log(&self, failure: Failure) -> Failure {
        match self.folder.log_tail(JobFolder::LOG) {
            tail if tail.is_empty() => failure,
            tail => failure.hint(format!("the job printed:\n{tail}")),
        }
    }

    /// Removes the job from the scheduler. A failure is only logged, since a job that starts without
    /// its ticket ends at once.
    pub async fn cancel(&mut self) {
        match self.calls.cancel(&self.id).await {
            Ok(()) => self.folder.may_be_queued = false,
            Err(failure) => {
                let warning = format!("Job {} cannot be cancelled: {}", self.id, failure.message);
                self.link.log(Level::Warn, [vec![warning], failure.hints].concat().join("; "));
            }
        }
    }
}

/// The argument of the plugin's `submit`.
#[derive(Serialize)]
struct Request<'a> {
    name: &'a str,
    script: &'a str,
    log: &'a str,
    queue: Option<&'a str>,
    cpus: Option<u32>,
    memory: Option<u64>,
    gpus: Option<u32>,
    time: Option<u128>,
    options: Option<&'a RawValue>,
}

fn request(launch: &Launch, folder: &JobFolder) -> Result<String, Failure> {
    let script = folder.script();
    let log = folder.path().join(JobFolder::LOG);
    let options = launch.options.as_deref().map(serde_json::from_str).transpose();
    let request = Request {
        name: &launch.name,
        script: utf8(&script)?,
        log: utf8(&log)?,
        queue: launch.queue.as_deref(),
        cpus: launch.cpus,
        memory: launch.memory,
        gpus: Some(launch.gpus).filter(|gpus| *gpus > 0),
        time: launch.time.map(|time| time.as_millis().div_ceil(1000).max(1)),
        options: options.map_err(io::Error::other)?,
    };
    Ok(serde_json::to_string(&request).map_err(io::Error::other)?)
}

/// The pauses between calls. They double from 1 second to 1 minute, or in step with the heartbeat.
struct Pauses {
    next: Duration,
    longest: Duration,
}

impl Pauses {
    fn new(link: &JobLink) -> Self {
        let heartbeat = link.run().heartbeat();
        Self { next: heartbeat / 5, longest: heartbeat * 12 }
    }

    async fn wait(&mut self) {
        tokio::time::sleep(self.next).await;
        self.next = self.longest.min(self.next * 2);
    }
}

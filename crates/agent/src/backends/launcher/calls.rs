//! Calls a launcher plugin for one job, with limits on the time and the output of each call.

use std::path::PathBuf;
use std::pin::pin;
use std::time::Duration;

use playbook_protocol::{AgentMessage, Failure, Fault, JobEvent, JobId, Level, Plugin};
use playbook_sandbox::{Call, JobState, Submission};
use playbook_system::channel::{JobLink, queue};
use tokio::sync::Semaphore;

use crate::actions::call_in_folder;

const DEFAULT_TIMEOUT: Duration = Duration::from_mins(1);

/// How long a submission or a cancellation may still take once the job is signalled.
const STOP_TIMEOUT: Duration = Duration::from_secs(10);

/// A call's output is dropped past this size, because the log has no back-pressure.
const MAX_LOGGED_BYTES: usize = 64 << 10;

/// The calls of one job.
pub struct Calls<'a> {
    plugin: Plugin,
    /// The working directory of the plugin's programs. It is not the playbook's, where a file such
    /// as `.sge_request` could add options that the policy has not seen.
    folder: PathBuf,
    /// Limits how many submissions and questions the scheduler gets at once.
    turns: &'a Semaphore,
    link: &'a JobLink,
}

impl<'a> Calls<'a> {
    pub fn new(
        mut plugin: Plugin,
        folder: PathBuf,
        turns: &'a Semaphore,
        link: &'a JobLink,
    ) -> Self {
        plugin.grant.timeout.get_or_insert(DEFAULT_TIMEOUT);
        Self { plugin, folder, turns, link }
    }

    /// A signal does not end a call that has begun, since only its id can cancel the job.
    pub async fn submit(&self, job: &str) -> Result<Submission, Failure> {
        let _turn = self.link.unless_signalled(async { Ok(self.turns.acquire().await) }).await?;
        let (link, messages) = self.own_link();
        self.despite_signal(self.logging(messages, self.call(&link)?.submit(job.into()))).await
    }

    pub async fn status(&self, id: &str) -> Result<JobState, Failure> {
        let _turn = self.turns.acquire().await;
        let (link, messages) = self.own_link();
        self.logging(messages, self.call(&link)?.status(id)).await
    }

    pub async fn cancel(&self, id: &str) -> Result<(), Failure> {
        let (link, messages) = self.own_link();
        self.despite_signal(self.logging(messages, self.call(&link)?.cancel(id))).await
    }

    /// A link that the job's signals do not reach, and whose output is not the step's.
    fn own_link(&self) -> (JobLink, queue::Receiver<AgentMessage>) {
        let (sender, messages) = queue::new();
        (JobLink::new(self.link.run(), JobId(0), sender, None).0, messages)
    }

    fn call<'c>(&'c self, link: &'c JobLink) -> Result<Call<'c>, Failure> {
        call_in_folder(&self.plugin, &self.folder, link)
    }

    async fn despite_signal<T>(
        &self,
        call: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let given_up = async {
            self.link.signal_after(None).await;
            tokio::time::sleep(STOP_TIMEOUT).await;
        };
        tokio::select! {
            answer = call => answer,
            () = given_up => {
                Err(Failure::system(format!("the plugin `{}` was stopped", self.plugin.name)))
            }
        }
    }

    /// Awaits `call`, and turns its output into lines of the job's log.
    async fn logging<T>(
        &self,
        mut messages: queue::Receiver<AgentMessage>,
        call: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let name = &self.plugin.name;
        let mut printed = Vec::new();
        let mut bytes = 0;
        let mut take = |message: AgentMessage| match message.event {
            JobEvent::Log(level, line) => {
                bytes += line.len();
                if bytes <= MAX_LOGGED_BYTES {
                    self.link.log(level, line);
                }
            }
            JobEvent::Output(_, output) => {
                printed.extend(output.iter().take(MAX_LOGGED_BYTES.saturating_sub(bytes)));
                bytes += output.len();
            }
            _ => {}
        };
        let mut call = pin!(call);
        let answer = loop {
            tokio::select! {
                answer = &mut call => break answer,
                Some(message) = messages.recv() => take(message),
            }
        };
        std::iter::from_fn(|| messages.try_recv()).for_each(take);
        for line in String::from_utf8_lossy(&printed).lines().filter(|line| !line.is_empty()) {
            self.link.log(Level::Info, format!("{name}: {line}"));
        }
        if bytes > MAX_LOGGED_BYTES {
            let limit = MAX_LOGGED_BYTES >> 10;
            let warning = format!("{name} printed over {limit} KiB: the rest is dropped");
            self.link.log(Level::Warn, warning);
        }
        // A launcher's failure is not the step's own, which `on_failure: expect` would accept.
        answer.map_err(|failure| Failure { fault: Fault::System, ..failure })
    }
}

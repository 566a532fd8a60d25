//! Calls to plugins that belong to no job: transformers, importers and volume policies.

use std::time::Duration;

use playbook_agent::actions::host_call;
use playbook_format::diagnostic::log;
use playbook_protocol::{AgentMessage, Failure, JobEvent, JobId, Plugin, Value};
use playbook_sandbox::Changes;
use playbook_system::channel::{JobLink, queue};
use playbook_system::run_context::RunContext;

use super::ceiling::Ceiling;
use super::{Policy, Violation};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// A call's output is dropped past this size, because the log has no back-pressure.
const MAX_LOGGED_BYTES: usize = 256 << 10;

impl Policy {
    #[expect(clippy::disallowed_methods, reason = "the policy is applied here")]
    pub async fn transform(&self, plugin: &Plugin, context: String) -> Result<Changes, Failure> {
        let (plugin, link, log) =
            admit(self.ceiling(), &restrict_for_inspection(plugin, self.run()))?;
        log.during(host_call(&plugin, &link)?.transform(context)).await
    }

    /// Fails unless `plugin` may read `files`. Receiving a file's text counts as reading the file.
    pub fn check_file_access(&self, plugin: &Plugin, files: &[String]) -> Result<(), Failure> {
        let mut reader = plugin.clone();
        reader.grant.read.extend_from_slice(files);
        Violation::refuse(self.ceiling().violations(&reader, true))
    }

    #[expect(clippy::disallowed_methods, reason = "the policy is applied here")]
    pub async fn convert(
        &self,
        plugin: &Plugin,
        path: &str,
        text: &str,
        options: String,
    ) -> Result<Value, Failure> {
        let (plugin, link, log) =
            admit(self.ceiling(), &restrict_for_inspection(plugin, self.run()))?;
        log.during(host_call(&plugin, &link)?.convert(path, text, options)).await
    }
}

/// Returns a copy of `plugin`, without its `exec` grant if the command only inspects the playbook.
pub(super) fn restrict_for_inspection(plugin: &Plugin, run: &RunContext) -> Plugin {
    let mut plugin = plugin.clone();
    if run.only_inspects() {
        plugin.grant.exec.clear();
    }
    plugin
}

/// Checks `plugin` and applies the limits. Returns the limited plugin, the link for the call, and
/// the log of the call's output.
pub(super) fn admit(
    ceiling: Ceiling,
    plugin: &Plugin,
) -> Result<(Plugin, JobLink, CallLog), Failure> {
    Violation::refuse(ceiling.violations(plugin, true))?;
    let mut plugin = plugin.clone();
    plugin.grant.timeout.get_or_insert(DEFAULT_TIMEOUT);
    ceiling.apply_limits(&mut plugin);
    let (sender, messages) = queue::new();
    let log = CallLog { name: plugin.name.clone(), messages, line: Vec::new(), bytes: 0 };
    Ok((plugin, JobLink::new(ceiling.run, JobId(0), sender, None).0, log))
}

/// Turns the output of a plugin call into log lines, since stdout is reserved for steps.
pub(super) struct CallLog {
    name: String,
    messages: queue::Receiver<AgentMessage>,
    line: Vec<u8>,
    bytes: usize,
}

impl CallLog {
    /// Awaits `call`, and logs its output meanwhile.
    pub async fn during<T>(mut self, call: impl Future<Output = T>) -> T {
        let mut call = Box::pin(call);
        let answer = loop {
            tokio::select! {
                answer = &mut call => break answer,
                Some(message) = self.messages.recv() => self.take(message.event),
            }
        };
        while let Some(message) = self.messages.try_recv() {
            self.take(message.event);
        }
        self.end_line();
        answer
    }

    fn take(&mut self, event: JobEvent) {
        if self.bytes > MAX_LOGGED_BYTES {
            return;
        }
        match event {
            JobEvent::Log(level, message) => {
                self.bytes += message.len();
                log(level, &message);
            }
            JobEvent::Output(_, bytes) => {
                self.bytes += bytes.len();
                for piece in bytes.split_inclusive(|&byte| byte == b'\n') {
                    self.line.extend(piece);
                    if piece.ends_with(b"\n") {
                        self.end_line();
                    }
                }
            }
            _ => {}
        }
        if self.bytes > MAX_LOGGED_BYTES {
            let limit = MAX_LOGGED_BYTES >> 10;
            tracing::warn!("{} printed over {limit} KiB: the rest is dropped", self.name);
        }
    }

    fn end_line(&mut self) {
        let line = std::mem::take(&mut self.line);
        if !line.trim_ascii().is_empty() {
            tracing::info!("{}: {}", self.name, String::from_utf8_lossy(&line).trim_end());
        }
    }
}

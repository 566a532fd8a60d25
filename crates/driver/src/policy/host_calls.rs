//! Calls to plugins that belong to no job: transformers, importers, volume policies and secret
//! sources.

use std::time::Duration;

use playbook_agent::actions::host_call;
use playbook_format::mask::Echoes;
use playbook_format::spec::Secret;
use playbook_protocol::{AgentMessage, Failure, JobEvent, JobId, Level, Plugin, Value};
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

    /// Returns the secret for `reference`, which is masked from here on.
    #[expect(clippy::disallowed_methods, reason = "the policy is applied here")]
    pub async fn fetch_secret(&self, plugin: &Plugin, reference: &str) -> Result<String, Failure> {
        let (plugin, link, log) = admit(self.ceiling(), plugin)?;
        let echoes = log.echoes();
        // What the plugin prints may hold the secret, so it waits until that is masked.
        let (answer, lines) = log.holding(host_call(&plugin, &link)?.fetch_secret(reference)).await;
        let answer = answer.map_err(|failure| echoes.hide_in(failure)).and_then(|secret| {
            if secret.len() as u64 > Secret::MAX_BYTES {
                return Err(Failure::system("it is over the limit of 1 MiB"));
            }
            self.run().mask().add(&secret);
            Ok(secret)
        });
        for (level, line) in lines {
            log_line(level, &line);
        }
        answer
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
        self.note_importer_grant(plugin);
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
    admit_for(DEFAULT_TIMEOUT, ceiling, plugin)
}

/// Like `admit`, for a kind of plugin whose calls have another default `timeout`.
pub(super) fn admit_for(
    timeout: Duration,
    ceiling: Ceiling,
    plugin: &Plugin,
) -> Result<(Plugin, JobLink, CallLog), Failure> {
    Violation::refuse(ceiling.violations(plugin, true))?;
    let mut plugin = plugin.clone();
    plugin.grant.timeout.get_or_insert(timeout);
    ceiling.apply_limits(&mut plugin);
    let (sender, messages) = queue::new();
    let echoes = Echoes::of(&plugin.config, ceiling.run.mask());
    let lines = Lines { name: plugin.name.clone(), echoes, line: Vec::new(), bytes: 0, held: None };
    let log = CallLog { messages, lines };
    Ok((plugin, JobLink::new(ceiling.run, JobId(0), sender, None).0, log))
}

/// Turns the output of a plugin call into log lines, since stdout is reserved for steps.
pub(super) struct CallLog {
    messages: queue::Receiver<AgentMessage>,
    lines: Lines,
}

struct Lines {
    name: String,
    echoes: Echoes,
    line: Vec<u8>,
    bytes: usize,
    /// The lines so far, if they are not to be logged at once.
    held: Option<Vec<(Level, String)>>,
}

impl CallLog {
    /// Awaits `call`, and logs its output meanwhile.
    pub async fn during<T>(mut self, call: impl Future<Output = T>) -> T {
        self.drive(call).await
    }

    /// Awaits `call`, and returns its output as lines instead of logging it.
    pub async fn holding<T>(mut self, call: impl Future<Output = T>) -> (T, Vec<(Level, String)>) {
        self.lines.held = Some(Vec::new());
        (self.drive(call).await, self.lines.held.unwrap_or_default())
    }

    /// Like `during`, for one of many calls to the same instance.
    pub async fn drive<T>(&mut self, call: impl Future<Output = T>) -> T {
        let call = Box::pin(call);
        let answer = self.messages.during(call, |message| self.lines.take(message.event)).await;
        self.lines.end_line();
        answer
    }

    /// What must be hidden in the failures of the calls, as it is in their output.
    pub fn echoes(&self) -> Echoes {
        self.lines.echoes.clone()
    }
}

impl Lines {
    fn take(&mut self, event: JobEvent) {
        if self.bytes > MAX_LOGGED_BYTES {
            return;
        }
        match event {
            JobEvent::Log(level, message) => {
                self.bytes += message.len();
                self.add(level, &message);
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
            let text = String::from_utf8_lossy(&line);
            self.add(Level::Info, &format!("{}: {}", self.name, text.trim_end()));
        }
    }

    fn add(&mut self, level: Level, line: &str) {
        let line = self.echoes.hide(line);
        match &mut self.held {
            Some(held) => held.push((level, line)),
            None => log_line(level, &line),
        }
    }
}

/// Unlike a job's, these lines are no events. Logging them from this module makes a detached run
/// keep the warnings among them.
fn log_line(level: Level, line: &str) {
    match level {
        Level::Debug => tracing::debug!("{line}"),
        Level::Info => tracing::info!("{line}"),
        Level::Warn => tracing::warn!("{line}"),
        Level::Error => tracing::error!("{line}"),
    }
}

//! Keeps the end of what a plugin prints in a call that shows no output, to explain a crash.

use playbook_protocol::{AgentMessage, Failure, JobEvent, JobId};
use playbook_system::channel::{JobLink, queue};
use playbook_system::run_context::RunContext;

const MAX_BYTES: usize = 8 << 10;
const MAX_LINES: usize = 30;

pub struct LastWords {
    messages: queue::Receiver<AgentMessage>,
}

impl LastWords {
    /// Returns the link for a call, and the listener to that link.
    pub fn listen(run: &RunContext) -> (JobLink, Self) {
        let (sender, messages) = queue::new();
        (JobLink::new(run, JobId(0), sender, None).0, Self { messages })
    }

    /// Awaits `call`. If it fails, what it printed becomes a hint.
    pub async fn explain<T>(
        mut self,
        call: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let mut printed = Vec::new();
        let answer = self.messages.during(call, |message| keep(&mut printed, message.event)).await;
        answer.map_err(|mut failure| {
            let text = String::from_utf8_lossy(&printed);
            let lines: Vec<_> = text.trim().lines().collect();
            let last = lines[lines.len().saturating_sub(MAX_LINES)..].join("\n");
            failure.hints.extend((!last.is_empty()).then(|| format!("it printed:\n{last}")));
            failure
        })
    }
}

fn keep(printed: &mut Vec<u8>, event: JobEvent) {
    match event {
        JobEvent::Output(_, bytes) => printed.extend_from_slice(&bytes),
        JobEvent::Log(_, message) => printed.extend(message.bytes().chain(*b"\n")),
        _ => {}
    }
    printed.drain(..printed.len().saturating_sub(MAX_BYTES));
}

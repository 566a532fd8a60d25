//! Keeps the end of what a plugin prints in a call that shows no output, to explain a crash.

use std::pin::pin;

use playbook_protocol::{AgentMessage, Failure, JobEvent, JobId};
use playbook_system::channel::{JobLink, queue};
use playbook_system::run_context::RunContext;

const MAX_BYTES: usize = 8 << 10;
const MAX_LINES: usize = 30;

pub struct LastWords {
    messages: queue::Receiver<AgentMessage>,
    text: Vec<u8>,
}

impl LastWords {
    /// Returns the link for a call, and the listener to that link.
    pub fn listen(run: &RunContext) -> (JobLink, Self) {
        let (sender, messages) = queue::new();
        (JobLink::new(run, JobId(0), sender, None).0, Self { messages, text: Vec::new() })
    }

    /// Awaits `call`. If it fails, what it printed becomes a hint.
    pub async fn explain<T>(
        mut self,
        call: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let mut call = pin!(call);
        let answer = loop {
            tokio::select! {
                answer = &mut call => break answer,
                Some(message) = self.messages.recv() => self.take(message.event),
            }
        };
        while let Some(message) = self.messages.try_recv() {
            self.take(message.event);
        }
        answer.map_err(|mut failure| {
            let text = String::from_utf8_lossy(&self.text);
            let lines: Vec<_> = text.trim().lines().collect();
            let last = lines[lines.len().saturating_sub(MAX_LINES)..].join("\n");
            failure.hints.extend((!last.is_empty()).then(|| format!("it printed:\n{last}")));
            failure
        })
    }

    fn take(&mut self, event: JobEvent) {
        match event {
            JobEvent::Output(_, bytes) => self.text.extend_from_slice(&bytes),
            JobEvent::Log(_, message) => self.text.extend(message.bytes().chain(*b"\n")),
            _ => {}
        }
        self.text.drain(..self.text.len().saturating_sub(MAX_BYTES));
    }
}

use bytes::Bytes;
use playbook_wire::{Outcome, Progress, Stream};

use super::Record;
use crate::context::Context;
use crate::plan::Step;

/// Whoever shows a run.
pub trait Observer {
    /// The step is handed to the agent.
    fn begin(&mut self, step: &Step);
    fn progress(&mut self, progress: Progress);
    /// The step's own code starts.
    fn started(&mut self, step: &Step, context: &Context);
    fn output(&mut self, stream: Stream, bytes: Bytes);
    fn end(&mut self, record: &Record, outcome: Outcome);

    /// Whether stdout and stderr go to one place, and need not be told apart.
    fn merges_output(&self) -> bool;
    /// Waits until it can take more output.
    async fn room(&self);
    /// Waits until all so far has been shown.
    async fn flush(&self);
    /// Resolves once the steps' output has nowhere to go.
    async fn closed(&self);
}

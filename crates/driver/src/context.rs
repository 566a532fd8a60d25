//! What all parts of the driver share during one run.

use std::sync::Arc;

use playbook_agent::backends::Backends;
use playbook_system::run_context::RunContext;

use crate::load::KnownFacts;

/// A run's `RunContext`, with what only the driver needs. Clones are cheap, and share all state.
#[derive(Clone)]
pub struct DriverContext {
    pub run: RunContext,
    pub(crate) backends: Backends,
    pub(crate) facts: Arc<KnownFacts>,
}

impl DriverContext {
    pub fn new(run: RunContext, backends: Backends) -> Self {
        Self { run, backends, facts: Arc::default() }
    }
}

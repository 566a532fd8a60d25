//! What all parts of the driver share during one run.

use std::sync::Arc;

use playbook_agent::backends::Backends;
use playbook_system::run_context::RunContext;

use crate::load::KnownFacts;
use crate::relocation::Relocation;
use crate::watch::Watchlist;

/// A run's `RunContext`, with what only the driver needs. Clones are cheap, and share all state.
#[derive(Clone)]
pub struct DriverContext {
    pub run: RunContext,
    pub watchlist: Watchlist,
    pub relocation: Relocation,
    /// The words that expressions read as `args`.
    pub(crate) args: Arc<[String]>,
    pub(crate) backends: Backends,
    pub(crate) facts: Arc<KnownFacts>,
}

impl DriverContext {
    pub fn new(run: RunContext, backends: Backends) -> Self {
        let watchlist = Watchlist::default();
        Self {
            run,
            watchlist,
            relocation: Relocation::Stays,
            args: Arc::default(),
            backends,
            facts: Arc::default(),
        }
    }

    #[must_use]
    pub fn with_args(&self, args: &[String]) -> Self {
        Self { args: args.into(), ..self.clone() }
    }

    /// The context of one run under `--watch`, which shares only the mask with `self`.
    #[must_use]
    pub fn for_watched_run(&self, watchlist: Watchlist) -> Self {
        Self { watchlist, ..Self::new(self.run.another(), self.backends) }
    }
}

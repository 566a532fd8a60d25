//! The API server, as far as the back end needs it.

mod client;
mod config;
mod transport;
mod warnings;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use playbook_protocol::{Failure, Kubernetes};
use playbook_system::random;
use playbook_system::run_context::RunContext;
use tokio::sync::OnceCell;

pub use self::client::{ApiClient, ApiError};
pub use self::config::check_context;
use self::warnings::Warnings;
use self::watch::PodWatch;
pub use self::watch::{PodView, Subscription};

/// The label with the run's id, on each Job and pod.
pub const RUN_LABEL: &str = "playbook/run";
/// The label with the name of a pod's Job.
pub const JOB_LABEL: &str = "playbook/job";

/// A namespace of a cluster, with what all tasks in it share.
pub struct Namespace {
    pub client: Arc<ApiClient>,
    pub pods: PodWatch,
    pub warnings: Warnings,
    /// Set once a Job's deadline has been moved, which shows that the account may do so.
    pub may_renew: OnceCell<()>,
}

impl Namespace {
    pub async fn open(hop: &Kubernetes, run: &RunContext) -> Result<Arc<Self>, Failure> {
        let client = Arc::new(ApiClient::connect(hop, run).await?);
        let pods = PodWatch::start(&client, run).await?;
        let warnings = Warnings::default();
        Ok(Arc::new(Self { client, pods, warnings, may_renew: OnceCell::new() }))
    }
}

/// Pauses that grow, and that differ between tasks, so that their requests do not come in waves.
pub struct Backoff(Duration);

impl Default for Backoff {
    fn default() -> Self {
        Self(Duration::from_millis(100))
    }
}

impl Backoff {
    const LONGEST: Duration = Duration::from_secs(5);

    pub async fn pause(&mut self) {
        let share = u32::try_from(random::number() % 50).unwrap_or_default();
        tokio::time::sleep(self.0 * (50 + share) / 100).await;
        self.0 = Self::LONGEST.min(self.0 * 2);
    }
}

//! Hands a run's events to its observer plugins: those that the policy imposes, and the playbook's.

mod about;
mod relay;

use std::cell::LazyCell;
use std::time::Duration;

use futures_util::future::join_all;
use playbook_driver::observers::{self, Lane, ObserverThread};
use playbook_driver::plan::Plan;
use playbook_driver::policy::Policy;
use playbook_driver::schedule::Secrets;
use playbook_format::diagnostic::{Diagnostic, Diagnostics};
use playbook_protocol::{Failure, Fault};

pub use self::about::About;
pub use self::relay::Relay;
use crate::display::json;

/// How long the end of a run waits for observers before it says so.
const SILENT_WAIT: Duration = Duration::from_secs(2);

/// The observer plugins of one run.
#[derive(Default)]
pub struct PluginObservers(Vec<ObserverThread>);

impl PluginObservers {
    /// Starts the policy's observers. If one cannot start, the others hear that the run is refused.
    pub async fn imposed(plan: &Plan, command: &[String]) -> Result<Self, Diagnostics> {
        if !plan.policy.imposes_observers() {
            return Ok(Self::default());
        }
        let mut problems = Diagnostics::default();
        let about = About::plan(plan, command);
        let started = Self::start_imposed(&plan.policy, &about, &mut problems).await;
        if problems.fault().is_none() {
            return Ok(started);
        }
        started.refuse(&plan.policy, &problems).await;
        Err(problems)
    }

    async fn start_imposed(policy: &Policy, about: &About, problems: &mut Diagnostics) -> Self {
        let observers = policy.imposed_observers(problems).await.into_iter();
        let about = about.to_json();
        let starts = observers.map(|observer| ObserverThread::start(observer, about.clone()));
        let outcomes = join_all(starts).await.into_iter();
        Self(outcomes.filter_map(|outcome| problems.ok(outcome.map_err(refusal))).collect())
    }

    /// Starts the playbook's own observers. One that cannot start only gives a warning.
    pub async fn add_declared(&mut self, plan: &Plan, secrets: &Secrets, command: &[String]) {
        let mut configured = Vec::new();
        for declared in &plan.run_plugins.observers {
            configured.push((declared, secrets.configure_observer(plan, declared).await));
        }
        // The description is made last, when the secrets of every `config` are masked.
        let about = LazyCell::new(|| About::plan(plan, command).to_json());
        for (declared, plugin) in configured {
            let started = plugin.map_err(as_failure).and_then(|plugin| {
                let admitted = plan.policy.admit_observer(declared, &plugin)?;
                ObserverThread::spawn(admitted, String::clone(&about))
            });
            match started {
                Ok(thread) => self.0.push(thread),
                Err(failure) => {
                    let name = &declared.plugin.name;
                    observers::warn(&format!("The observer `{name}` cannot start"), &failure);
                }
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether any observer takes events of the type `name`.
    fn wants(&self, name: &str) -> bool {
        self.0.iter().any(|observer| observer.takes(name))
    }

    fn send(&self, name: &str, lane: Lane, event: &str) {
        for observer in self.0.iter().filter(|observer| observer.takes(name)) {
            observer.send(lane, event.trim_end());
        }
    }

    async fn refuse(self, policy: &Policy, problems: &Diagnostics) {
        let masked = problems.masked(policy.run().mask());
        for refusal in masked.in_file_order().into_iter().filter(|it| is_refusal(it)) {
            self.send("refusal", Lane::Outcome, &json::refusal_line(refusal));
        }
        self.finish().await;
    }

    /// Waits until each observer has finished, or has used up its time.
    async fn finish(self) {
        let mut all = Box::pin(join_all(self.0.into_iter().map(ObserverThread::finish)));
        if tokio::time::timeout(SILENT_WAIT, &mut all).await.is_err() {
            tracing::info!("Waiting for observers to catch up");
            all.await;
        }
    }
}

/// Tells the policy's observers of the refusals among `problems`, which keep a run from starting.
pub async fn report_refusals(
    policy: &Policy,
    about: impl FnOnce() -> About,
    problems: &Diagnostics,
) {
    if !policy.imposes_observers() || !problems.in_file_order().into_iter().any(is_refusal) {
        return;
    }
    let mut failures = Diagnostics::default();
    let about = about().refused();
    let started = PluginObservers::start_imposed(policy, &about, &mut failures).await;
    if let Some(error) = failures.first_error() {
        tracing::warn!("An observer of the policy does not hear of this refusal: {error}");
    }
    started.refuse(policy, problems).await;
}

fn is_refusal(problem: &Diagnostic) -> bool {
    problem.fault == Some(Fault::Refused)
}

fn refusal(mut error: Diagnostic) -> Diagnostic {
    error.message = format!("an observer that the policy imposes cannot start: {}", error.message);
    error.fault(Fault::Refused).help("nothing runs until it can; ask the operator")
}

fn as_failure(error: Diagnostic) -> Failure {
    let mut problems = Diagnostics::default();
    problems.push(error);
    problems.first_failure()
}

//! A step's `timeout`.

use std::future::pending;
use std::time::Duration;

use playbook_wire::{Failure, Outcome, Signal};

use crate::channel::{Controls, GRACE, Link};

/// Counts from the start of the step's own code: a pull or a wait for a GPU is not its doing.
pub async fn within(
    timeout: Option<Duration>,
    work: impl Future<Output = Outcome>,
    link: &Link,
    controls: &Controls,
) -> Outcome {
    let Some(timeout) = timeout else { return work.await };
    let mut late = false;
    let watch = async {
        link.started().await;
        tokio::time::sleep(timeout).await;
        late = link.signal().is_none();
        controls.signal(Signal::Terminate);
        tokio::time::sleep(GRACE).await;
        controls.signal(Signal::Kill);
        pending().await
    };
    let outcome = tokio::select! {
        biased;
        outcome = work => outcome,
        never = watch => never,
    };
    if late {
        let message = format!("it timed out after {}", humantime::format_duration(timeout));
        return Err(Failure::step(message).hint("for more time, raise its `timeout`"));
    }
    outcome
}

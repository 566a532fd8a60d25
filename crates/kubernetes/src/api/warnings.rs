//! The namespace's warning events. Only these tell why a Job has no pod, or why a volume is late.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use k8s_openapi::List;
use k8s_openapi::api::core::v1::Event;
use playbook_protocol::Kubernetes;
use tokio::sync::Mutex;

use super::{ApiClient, ApiError};

/// One list serves all tasks that wait. Its interval grows as long as tasks keep waiting.
const SHORTEST_INTERVAL: Duration = Duration::from_secs(2);
const LONGEST_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct Warning {
    pub reason: String,
    pub message: String,
}

#[derive(Default)]
pub struct Warnings(Mutex<Option<Listed>>);

struct Listed {
    at: Instant,
    /// The latest warning of each of playbook's objects, by the object's name.
    latest: HashMap<String, Warning>,
}

impl Warnings {
    /// The latest warning about the Job or the pod `name`, which has waited for `waited`.
    pub async fn about(
        &self,
        name: &str,
        waited: Duration,
        client: &ApiClient,
    ) -> Result<Option<Warning>, ApiError> {
        let mut listed = self.0.lock().await;
        let interval = (waited / 2).clamp(SHORTEST_INTERVAL, LONGEST_INTERVAL);
        if listed.as_ref().is_none_or(|listed| listed.at.elapsed() >= interval) {
            let list = client.get::<List<Event>>("events?fieldSelector=type%3DWarning").await;
            let latest = list.as_ref().map(|list| latest(&list.items)).unwrap_or_default();
            *listed = Some(Listed { at: Instant::now(), latest });
            list?;
        }
        Ok(listed.as_ref().and_then(|listed| listed.latest.get(name).cloned()))
    }
}

fn latest(events: &[Event]) -> HashMap<String, Warning> {
    let mut events: Vec<_> = events.iter().collect();
    events.sort_by_key(|event| event.last_timestamp.as_ref());
    let of_own_object = |event: &Event| {
        let name = event.involved_object.name.clone()?;
        let warning = Warning { reason: event.reason.clone()?, message: event.message.clone()? };
        name.starts_with(Kubernetes::OWN_PREFIX).then_some((name, warning))
    };
    events.into_iter().filter_map(of_own_object).collect()
}

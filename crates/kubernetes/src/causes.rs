//! Reads from a pod's status, and from the cluster's messages, why a pod waits or has ended.

use std::time::{Duration, Instant};

use k8s_openapi::api::core::v1::{ContainerStatus, PodCondition, PodStatus};
use playbook_format::diagnostic::bytes;
use playbook_protocol::{Cause, Failure, Kubernetes};

use crate::INSTALL_CONTAINER;
use crate::api::{ApiError, PodView};
use crate::in_pod::ABANDONED;

pub const HELPER_HINT: &str = "for an image without `sh` and the usual tools, name one that has \
    them as `helper_image` under `remote.kubernetes`, such as `busybox`";
pub const RECONNECT_HINT: &str = "a pod ends by itself after `reconnect_timeout` under \
    `remote.kubernetes`; `--resume` goes on from this step";
const RETRY_HINT: &str = "with `retry`, the step starts again in a new pod";

/// The words of a failed pull that a later attempt may get past.
const PASSING_PULL_ERRORS: [&str; 7] = [
    "qps exceeded",
    "toomanyrequests",
    "too many requests",
    "timeout",
    "connection reset",
    "service unavailable",
    "bad gateway",
];
/// How long such a pull is left to the node, which keeps trying.
const PULL_PATIENCE: Duration = Duration::from_mins(5);

/// The words of a refused pod that a later attempt may get past.
const PASSING_POD_ERRORS: [&str; 5] = [
    "failed calling webhook",
    "Operation cannot be fulfilled",
    "status unknown for quota",
    "Internal error",
    // A new namespace gets this account after a moment.
    "serviceaccount \"default\" not found",
];

fn status(view: &PodView) -> Option<&PodStatus> {
    view.pod.as_ref()?.status.as_ref()
}

/// The states of all containers, with the init containers first.
fn containers(view: &PodView) -> impl Iterator<Item = &ContainerStatus> {
    let lists = status(view).map(|own| [&own.init_container_statuses, &own.container_statuses]);
    lists.into_iter().flatten().flatten().flatten()
}

pub fn container<'a>(view: &'a PodView, name: &str) -> Option<&'a ContainerStatus> {
    containers(view).find(|container| container.name == name)
}

fn condition<'a>(view: &'a PodView, kind: &str, value: &str) -> Option<&'a PodCondition> {
    let mut conditions = status(view)?.conditions.iter().flatten();
    conditions.find(|condition| condition.type_ == kind && condition.status == value)
}

pub fn is_running(view: &PodView, name: &str) -> bool {
    container(view, name).and_then(|own| own.state.as_ref()?.running.as_ref()).is_some()
}

pub fn is_deleted(view: &PodView) -> bool {
    view.is_gone || view.pod.as_ref().is_some_and(|pod| pod.metadata.deletion_timestamp.is_some())
}

fn is_over(view: &PodView) -> bool {
    let phase = status(view).and_then(|status| status.phase.as_deref());
    is_deleted(view) || matches!(phase, Some("Failed" | "Succeeded"))
}

/// Whether the container `name` has ended, or is about to, or will never start.
pub fn has_ended(view: &PodView, name: &str) -> bool {
    is_over(view)
        || container(view, name).and_then(|own| own.state.as_ref()?.terminated.as_ref()).is_some()
}

/// Why the pod has ended, or `None` if its status does not tell yet.
pub fn end(view: &PodView) -> Option<Failure> {
    let status = status(view)?;
    let message = status.message.as_deref().unwrap_or_default().trim();
    if let Some(disruption) = condition(view, "DisruptionTarget", "True").filter(|_| is_over(view))
    {
        let what = match disruption.reason.as_deref() {
            Some("PreemptionByScheduler") => "was preempted",
            Some("DeletionByTaintManager" | "DeletionByPodGC") => "was evicted from a lost node",
            _ => "was evicted",
        };
        let why = disruption.message.as_deref().unwrap_or(message);
        return Some(Failure::step(format!("its pod {what}: {why}")).hint(RETRY_HINT));
    }
    match status.reason.as_deref().filter(|_| is_over(view)) {
        Some("DeadlineExceeded") => {
            return Some(
                Failure::step("its pod has passed its deadline")
                    .hint("raise `activeDeadlineSeconds` under `remote.kubernetes.pod`"),
            );
        }
        Some("Evicted") => {
            return Some(Failure::step(format!("its pod was evicted: {message}")).hint(RETRY_HINT));
        }
        Some(reason) => {
            let message = format!("its node has ended its pod ({reason}): {message}");
            return Some(Failure::step(message).hint(RETRY_HINT));
        }
        None => {}
    }
    let of_container = containers(view).find_map(|container| container_end(container, view));
    match of_container {
        Some((failure, true)) => Some(failure),
        _ if is_deleted(view) => Some(deleted("pod")),
        Some((failure, false)) => Some(failure),
        None => is_over(view).then(|| Failure::system("its pod has ended")),
    }
}

/// Why `container` has ended its pod, and whether that is more than the effect of a deletion.
fn container_end(container: &ContainerStatus, view: &PodView) -> Option<(Failure, bool)> {
    let name = container.name.as_str();
    let ended = container.state.as_ref()?.terminated.as_ref()?;
    let spec = view.pod.as_ref()?.spec.as_ref()?;
    let mut specs = spec.init_containers.iter().flatten().chain(&spec.containers);
    let own = specs.find(|own| own.name == name)?;
    let is_step = name == Kubernetes::STEP_CONTAINER;
    // A sidecar is started again, and an init container is meant to end.
    if own.restart_policy.is_some() || !is_step && ended.exit_code == 0 {
        return None;
    }
    let message = ended.message.as_deref().unwrap_or_default().trim();
    let last_line = message.lines().last().unwrap_or_default();
    let is_own = is_step || name == INSTALL_CONTAINER;
    let reason = ended.reason.as_deref().unwrap_or_default();
    Some(if reason == "OOMKilled" {
        let limit = own.resources.as_ref().and_then(|own| own.limits.as_ref()?.get("memory"));
        let limit = limit.map(|limit| limit.0.parse().map_or(limit.0.clone(), bytes));
        let limit = limit.map(|limit| format!(", with a limit of {limit}")).unwrap_or_default();
        let message = format!("its pod was killed for running out of memory{limit}");
        (Failure::step(message).hint("raise `memory` under `resources`"), true)
    } else if message.contains(ABANDONED) {
        (
            Failure::system("its pod has given up waiting for a connection").hint(RECONNECT_HINT),
            true,
        )
    } else if is_own
        && (["StartError", "ContainerCannotRun"].contains(&reason) || ended.exit_code == 127)
    {
        (Failure::system(format!("its pod cannot start: {last_line}")).hint(HELPER_HINT), true)
    } else {
        let code = ended.exit_code;
        let said = if last_line.is_empty() { String::new() } else { format!(": {last_line}") };
        (
            Failure::system(format!("its pod's container `{name}` ended with code {code}{said}")),
            false,
        )
    })
}

/// The failure for a `pod` or a `Job` that someone else has deleted.
pub fn deleted(kind: &str) -> Failure {
    Failure::step(format!("its {kind} was deleted")).hint(RETRY_HINT)
}

/// The reason that the Job in `json` gives for deleting its pod.
pub fn of_job(json: &str) -> Option<Failure> {
    let job: serde_json::Value = serde_json::from_str(json).ok()?;
    let conditions = job["status"]["conditions"].as_array()?;
    if conditions.iter().any(|condition| condition["reason"] == "DeadlineExceeded") {
        return Some(Failure::step("its Job has passed its deadline").hint(RECONNECT_HINT));
    }
    (job["spec"]["suspend"] == true)
        .then(|| Failure::step("its Job was suspended").hint(RETRY_HINT))
}

pub fn unschedulable(view: &PodView) -> Option<String> {
    let message = condition(view, "PodScheduled", "False")?.message.as_deref()?;
    // The rest is about other pods, which the scheduler has considered preempting.
    let why = message.split(" preemption:").next().unwrap_or(message);
    let why = why.trim_end_matches(" no new claims to deallocate,");
    Some(format!("Its pod waits for a node: {}", why.trim_end_matches('.')))
}

/// The quota's name and amounts, if `message` says that a quota is used up.
pub fn exceeded_quota(message: &str) -> Option<&str> {
    Some(message.split_once("exceeded quota: ")?.1)
}

/// Whether a shell's `remark` says that a program is missing.
pub fn lacks_tool(remark: &str) -> bool {
    remark.ends_with("not found")
}

pub fn is_existing(error: &ApiError) -> bool {
    matches!(error, ApiError::Refused(409, message) if message.contains("already exists"))
}

/// What a Job that has this warning and no pod waits for. Fails if waiting would not help.
pub fn no_pod(warning: &str) -> Result<String, Failure> {
    if let Some(quota) = exceeded_quota(warning) {
        return Ok(format!("It waits at the quota {quota}"));
    }
    let why = warning.split_once(" is forbidden: ").map_or(warning, |(_, why)| why);
    if PASSING_POD_ERRORS.iter().any(|words| warning.contains(words)) {
        return Ok(format!("It waits for its pod: {why}"));
    }
    Err(Failure::system(format!("the cluster refuses its pod: {why}")))
}

/// What a pod with this warning waits for. The pod's own status tells the other reasons.
pub fn pod_warning(reason: &str, message: &str) -> Option<String> {
    let is_news =
        ["FailedMount", "FailedAttachVolume", "FailedCreatePodSandBox", "NetworkNotReady"];
    is_news.contains(&reason).then(|| format!("Its pod waits: {message}"))
}

/// Follows the pulls of a pod's images.
#[derive(Default)]
pub struct Pulls {
    /// When a pull first failed for a reason that may pass.
    troubled_since: Option<Instant>,
}

impl Pulls {
    /// Fails if a container cannot be created. Returns the reason if a pull is being repeated.
    pub fn check(&mut self, view: &PodView) -> Result<Option<String>, Failure> {
        for container in containers(view) {
            let Some(waiting) = container.state.as_ref().and_then(|state| state.waiting.as_ref())
            else {
                continue;
            };
            let image = &container.image;
            let message = waiting.message.as_deref().unwrap_or_default();
            let reason = waiting.reason.as_deref().unwrap_or_default();
            let lowered = message.to_lowercase();
            let is_passing = PASSING_PULL_ERRORS.iter().any(|words| lowered.contains(words))
                || reason == "ImagePullBackOff" && self.troubled_since.is_some();
            match reason {
                "ErrImagePull" | "ImagePullBackOff"
                    if is_passing
                        && self.troubled_since.get_or_insert_with(Instant::now).elapsed()
                            < PULL_PATIENCE =>
                {
                    return Ok(Some(format!("Its pod waits to pull {image} again: {message}")));
                }
                "ErrImagePull" | "ImagePullBackOff" | "ErrImageNeverPull" | "InvalidImageName" => {
                    let message = format!("its node cannot pull the image {image}: {message}");
                    let hint = "the image must be in a registry that the cluster reaches; for a \
                        private one, set `image_pull_secrets` under `remote.kubernetes`";
                    return Err(Failure::system(message).hint(hint).cause(Cause::NoImage));
                }
                "CreateContainerConfigError" => {
                    let name = &container.name;
                    let message = format!("its pod's container `{name}` cannot be made: {message}");
                    return Err(Failure::system(message));
                }
                "CreateContainerError" => return Ok(Some(format!("Its pod waits: {message}"))),
                _ => {}
            }
        }
        Ok(None)
    }
}

//! Builds the Job of a task. It holds nothing of the step itself: the script, the context and the
//! variables travel over the channel.

mod container;
mod merge;
pub mod user;

use std::time::Duration;

use playbook_protocol::{Container, Failure, Kubernetes, Resources};
use serde_json::{Map, Value, json};

use self::container::Volumes;
use self::merge::{merge, remove_nulls};
use crate::api::{JOB_LABEL, RUN_LABEL};
use crate::job::KubeJob;
use crate::services::LOOPBACK;
use crate::task::Task;

/// The longest time for which a Job stays after it has ended without a driver.
const MAX_TTL: Duration = Duration::from_mins(1);
/// What a pod gets beyond the step's own grace time, to report how the step has ended.
const EXTRA_GRACE: Duration = Duration::from_secs(5);

/// Decodes a field that the hop holds as JSON. An absent field is null.
pub fn parse(json: Option<&str>) -> Value {
    json.and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default()
}

/// The Job for `task`. `requests` are the step's `resources`, or `None` if no step is to run.
pub fn build(task: &Task, job: &KubeJob, requests: Option<Resources>) -> Result<Value, Failure> {
    let Task { hop, container: step, link, .. } = task;
    let mut written = parse(hop.pod.as_deref());
    refuse_secrets(&written, "`pod`", task)?;
    let mut metadata = json!({"labels": pairs(&step.options.labels)});
    if let Some(more) = written.as_object_mut().and_then(|fields| fields.remove("metadata")) {
        merge(&mut metadata, more);
    }
    let labels = json!({
        "app.kubernetes.io/managed-by": Kubernetes::OWN_PREFIX,
        RUN_LABEL: link.run().id(),
        JOB_LABEL: job.name,
    });
    merge(&mut metadata, json!({"labels": labels}));
    // An autoscaler would otherwise evict the pod to empty a node, with no controller to resume it.
    let mut annotations = json!({"cluster-autoscaler.kubernetes.io/safe-to-evict": "false"});
    merge(&mut annotations, metadata.get("annotations").cloned().unwrap_or(json!({})));
    metadata["annotations"] = annotations;

    let mut spec = pod_spec(task, job.patience, requests)?;
    if !written.is_null() {
        merge(&mut spec, written);
    }
    for list in ["initContainers", "containers"] {
        let containers = spec[list].as_array_mut().into_iter().flatten();
        for added in containers.filter(|container| container.get("securityContext").is_none()) {
            merge(added, json!({"securityContext": user::hardened()}));
        }
    }
    let mut manifest = json!({
        "apiVersion": "batch/v1",
        "kind": "Job",
        // Queues such as Kueue read the labels of the Job, and not those of its pod.
        "metadata": {"name": job.name, "labels": metadata["labels"]},
        "spec": {
            "backoffLimit": 0,
            "ttlSecondsAfterFinished": MAX_TTL.min(job.patience).as_secs(),
            "template": {"metadata": metadata, "spec": spec},
        },
    });
    remove_nulls(&mut manifest);
    Ok(manifest)
}

fn pod_spec(
    task: &Task,
    patience: Duration,
    requests: Option<Resources>,
) -> Result<Value, Failure> {
    let Task { hop, container: step, .. } = task;
    let mut volumes = Volumes::new(task);
    let mut init_containers = Vec::new();
    if task.has_install_container() {
        init_containers.push(container::installer(task, patience, requests, &volumes));
    }
    for service in &step.services {
        let sidecar = container::sidecar(task, service, requests.is_some(), &mut volumes);
        let program = json!([sidecar["env"], sidecar["command"], sidecar["args"]]);
        refuse_secrets(&program, &format!("the service `{}`", service.name), task)?;
        init_containers.push(sidecar);
    }
    let own = container::step(task, patience, requests, &mut volumes);
    let mut selector = json!({
        "kubernetes.io/os": "linux",
        "kubernetes.io/arch": task.binary.binary.architecture,
    });
    merge(&mut selector, pairs(&hop.node_selector));
    let pull_secrets: Vec<_> =
        hop.image_pull_secrets.iter().map(|it| json!({"name": it})).collect();
    Ok(json!({
        "restartPolicy": "Never",
        "serviceAccountName": hop.service_account,
        // A step gets no rights in the cluster that its playbook has not asked for.
        "automountServiceAccountToken": hop.service_account.is_none().then_some(false),
        "enableServiceLinks": false,
        "terminationGracePeriodSeconds": (task.link.run().grace() + EXTRA_GRACE).as_secs(),
        "securityContext": user::pod_context(step),
        "nodeSelector": selector,
        "tolerations": parse(hop.tolerations.as_deref()),
        "imagePullSecrets": pull_secrets,
        "hostname": step.options.hostname,
        "hostAliases": host_aliases(step),
        "initContainers": init_containers,
        "containers": [own],
        "volumes": volumes.into_list(),
    }))
}

fn pairs(list: &[(String, String)]) -> Value {
    list.iter().map(|(key, value)| (key.clone(), json!(value))).collect::<Map<_, _>>().into()
}

/// The step reaches each service by its name, as it does under Docker.
fn host_aliases(step: &Container) -> Vec<Value> {
    let services = step.services.iter();
    let names = services.flat_map(|it| [&it.name].into_iter().chain(&it.container.options.aliases));
    let extra = step.options.extra_hosts.iter().filter_map(|entry| entry.split_once(':'));
    let mut by_address = std::collections::BTreeMap::<_, Vec<_>>::new();
    for (name, address) in names.map(|name| (name.as_str(), LOOPBACK)).chain(extra) {
        by_address.entry(address.trim_matches(['[', ']'])).or_default().push(name);
    }
    by_address.into_iter().map(|(ip, names)| json!({"ip": ip, "hostnames": names})).collect()
}

/// The check refuses `secrets` in these places, but a secret can also arrive in a step's result.
fn refuse_secrets(fields: &Value, place: &str, task: &Task) -> Result<(), Failure> {
    match fields {
        Value::Array(items) => items.iter().try_for_each(|it| refuse_secrets(it, place, task)),
        Value::Object(entries) => {
            entries.values().try_for_each(|it| refuse_secrets(it, place, task))
        }
        Value::String(text)
            if !task.link.run().mask().find_in(&text.replace("$$", "$")).is_empty() =>
        {
            let message = format!("{place} holds a secret, which all who can read Jobs would see");
            Err(Failure::invalid(message).hint("give the secret to the step itself, in its `env`"))
        }
        _ => Ok(()),
    }
}

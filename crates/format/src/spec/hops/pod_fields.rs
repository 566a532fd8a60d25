//! The key `remote.kubernetes.pod`, which holds fields in Kubernetes' own spelling.

use playbook_protocol::Kubernetes;

use super::pod_spelling;
use crate::diagnostic::Diagnostic;
use crate::yaml::{Entry, Node};

/// The fields of a pod that playbook sets itself, each with what to do instead.
const OWN_POD_FIELDS: [(&str, &str); 3] = [
    ("restartPolicy", "use `retry`"),
    ("serviceAccount", "use `service_account`"),
    ("serviceAccountName", "use `service_account`"),
];

/// The same for the step's container.
const OWN_CONTAINER_FIELDS: [(&str, &str); 5] = [
    ("image", "use `docker.image`"),
    ("command", "use `run`"),
    ("args", "use `run`"),
    ("workingDir", "use `cwd`"),
    ("restartPolicy", "use `retry`"),
];

/// Returns the fields in one form: with those of a `spec` lifted to the top, without nulls, and with
/// a name for each container.
pub fn normalize(pod: &Node) -> Result<Node, Diagnostic> {
    let pod = without_nulls(pod);
    let mut pod = match pod.get("spec").filter(|spec| spec.is_map()) {
        Some(spec) => pod.without(&["spec"]).merged(spec),
        None => pod,
    };
    pod_spelling::check(&pod)?;
    refuse_own(&pod, &OWN_POD_FIELDS)?;
    let is_other = |entry: &&Entry| !["labels", "annotations"].contains(&entry.name());
    if let Some(entry) = pod.get_entries("metadata").iter().find(is_other) {
        return Err(Diagnostic::error(&entry.key.span, "playbook names and places the pod itself")
            .label("keep only `labels` and `annotations` under `metadata`"));
    }
    for key in ["containers", "initContainers", "volumes"] {
        if let Some(list) = pod.get(key) {
            check_list(key, list)?;
        }
    }
    if let Some(containers) = pod.get("containers") {
        let named = containers.items().iter().map(named).collect::<Result<Vec<_>, _>>()?;
        pod = pod.with("containers", Node::new_list(&containers.span, named));
    }
    Ok(pod)
}

fn without_nulls(node: &Node) -> Node {
    if node.is_map() {
        let entries = node.entries().iter().filter(|entry| !entry.value.is_null());
        let clean =
            |entry: &Entry| Entry { key: entry.key.clone(), value: without_nulls(&entry.value) };
        Node::new_map(&node.span, entries.map(clean))
    } else if node.is_list() {
        let items = node.items().iter().filter(|item| !item.is_null());
        Node::new_list(&node.span, items.map(without_nulls))
    } else {
        node.clone()
    }
}

fn check_list(key: &str, list: &Node) -> Result<(), Diagnostic> {
    if !list.is_list() || !list.items().iter().all(Node::is_map) {
        return Err(Diagnostic::error(&list.span, format!("`{key}` must be a list of mappings"))
            .label("write it like `[{name: NAME, ...}]`"));
    }
    let is_own = |name: &&Node| name.spelled().starts_with(Kubernetes::OWN_PREFIX);
    match list.items().iter().filter_map(|item| item.get("name")).find(is_own) {
        Some(name) => Err(Diagnostic::error(&name.span, "such names are playbook's own in a pod")
            .label(format!("choose one that does not start with `{}`", Kubernetes::OWN_PREFIX))),
        None => Ok(()),
    }
}

/// Gives a container without a name that of the step's container.
fn named(container: &Node) -> Result<Node, Diagnostic> {
    if container.get_text("name").is_some_and(|name| name != Kubernetes::STEP_CONTAINER) {
        return Ok(container.clone());
    }
    refuse_own(container, &OWN_CONTAINER_FIELDS)?;
    Ok(container.with("name", Node::new_text(&container.span, Kubernetes::STEP_CONTAINER)))
}

fn refuse_own(node: &Node, own: &[(&str, &str)]) -> Result<(), Diagnostic> {
    match own.iter().find_map(|(key, fix)| Some((node.entry(key)?, fix))) {
        Some((entry, fix)) => {
            let message = format!("playbook sets `{}` itself", entry.name());
            Err(Diagnostic::error(&entry.key.span, message).label(*fix))
        }
        None => Ok(()),
    }
}

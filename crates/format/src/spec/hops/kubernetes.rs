//! The key `remote` with `kubernetes`, which runs each task as a Job.

use playbook_protocol::{Claim, Failure, Hop, HopKind, Kubernetes};

use super::{HopKey, ReuseSetting, is_off, pod_fields, ssh};
use crate::context::json;
use crate::diagnostic::Diagnostic;
use crate::spec::shape::Shape::{
    Any, Count, Duration, Either, Flag, List, MapOf, Record, Text, Word,
};
use crate::spec::shape::{Field, Shape, TEXT_OR_TEXTS, TEXTS, field};
use crate::spec::{docker, units, volume};
use crate::yaml::Node;

pub const KEY: HopKey = HopKey {
    kind: HopKind::Kubernetes,
    field: ssh::KEY.field,
    short_for: Some("host"),
    options: None,
    applies: |remote| settings(remote).is_some(),
    read: |remote, problems| Some(Hop::Kubernetes(problems.ok(read(settings(remote)?))?.into())),
    reuse_settings,
};

/// The key of `remote` that belongs to Kubernetes.
pub(super) const FIELDS: &[Field] =
    &[field("kubernetes", Either(&[SHAPE, Flag])).about("Runs each task as a Kubernetes Job")];

const SHAPE: Shape = Record(&[&[
    field("context", Text).about("The context in your kubeconfig; the current one by default"),
    field("namespace", Text).about("The Job's namespace; the context's by default"),
    field("service_account", Text).about("The pod's service account, whose token the step gets"),
    field("node_selector", MapOf(&Text)).about("Labels that the pod's node must have"),
    field("tolerations", List(&TOLERATION)).about("Taints that the pod's node may have"),
    field("volumes", TEXTS).about("Claims, as `CLAIM:TARGET[:rw]`; read-only without `rw`"),
    field("image_pull_secrets", TEXT_OR_TEXTS).about("The Secrets with logins for registries"),
    field("helper_image", Text).about("An image with a shell, for a step's image that has none"),
    field("gpu_resource", Text).about("The resource that counts GPUs; `nvidia.com/gpu` by default"),
    field("reconnect_timeout", Duration)
        .about("How long a pod goes on without a connection; `10m` by default"),
    field("pod", MapOf(&Any)).about("Any other fields of the pod's spec, and its `metadata`"),
]]);

const TOLERATION: Shape = Record(&[&[
    field("key", Text).about("The taint's key"),
    field("operator", Word(&["Equal", "Exists"])).about("How to compare; `Equal` by default"),
    field("value", Text).about("The taint's value"),
    field("effect", Word(&["NoSchedule", "PreferNoSchedule", "NoExecute"]))
        .about("The taint's effect; any by default"),
    field("tolerationSeconds", Count).about("How long to bear a `NoExecute` taint"),
]]);

/// The longest name of a namespace, and of most other objects.
const MAX_LABEL: usize = 63;
const MAX_SUBDOMAIN: usize = 253;

/// The limit on `pod`, as JSON. Merging a list into the manifest takes quadratic time.
const MAX_POD_BYTES: usize = 128 << 10;

/// The value of `kubernetes` under `remote`, unless it turns the hop off.
pub(super) fn settings(remote: &Node) -> Option<&Node> {
    remote.get("kubernetes").filter(|node| !is_off(node))
}

/// Returns `known`, which is `written` without its templates, with an empty text for a context or a
/// namespace that has no value yet. The policy can then tell such a name from one that is left out.
pub(super) fn with_unknown_names(known: &Node, written: &Node) -> Node {
    let Some(written) = settings(written) else { return known.clone() };
    let empty = Node::new_map(&written.span, []);
    let mut own = known.get("kubernetes").unwrap_or(&empty).clone();
    for key in ["context", "namespace"] {
        if written.is_template() || written.get(key).is_some_and(Node::is_template) {
            own = own.with(key, Node::new_text(&written.span, ""));
        }
    }
    known.with("kubernetes", own)
}

fn read(node: &Node) -> Result<Kubernetes, Diagnostic> {
    let text = |key| node.get_text(key).map(String::from);
    let pull_secrets = node.get("image_pull_secrets").into_iter().flat_map(Node::one_or_many);
    let selector = node.get_entries("node_selector").iter();
    Ok(Kubernetes {
        context: text("context"),
        namespace: node.get("namespace").map(namespace).transpose()?,
        service_account: node.get("service_account").map(object_name).transpose()?,
        node_selector: selector
            .filter_map(|entry| Some((entry.name().into(), entry.value.text()?.into())))
            .collect(),
        tolerations: node.get("tolerations").map(tolerations),
        claims: claims(node.get_items("volumes"))?,
        image_pull_secrets: pull_secrets.map(object_name).collect::<Result<_, _>>()?,
        pod: node.get("pod").map(pod).transpose()?,
        helper_image: node.get("helper_image").map(docker::image_name).transpose()?,
        gpu_resource: text("gpu_resource"),
        reconnect_timeout: node.get("reconnect_timeout").map(reconnect_timeout).transpose()?,
        ..Kubernetes::default()
    })
}

/// Whether `text` is a name that Kubernetes takes for a namespace or a container.
pub(super) fn is_label(text: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    text.len() <= MAX_LABEL
        && text.starts_with(is_plain)
        && text.ends_with(is_plain)
        && text.chars().all(|c| is_plain(c) || c == '-')
}

fn is_object_name(text: &str) -> bool {
    text.len() <= MAX_SUBDOMAIN && text.split('.').all(is_label)
}

fn namespace(node: &Node) -> Result<String, Diagnostic> {
    let text = node.spelled();
    if text.is_empty() || is_label(&text) { Ok(text.into()) } else { Err(bad_name(&text, node)) }
}

fn object_name(node: &Node) -> Result<String, Diagnostic> {
    let text = node.spelled();
    if is_object_name(&text) { Ok(text.into()) } else { Err(bad_name(&text, node)) }
}

fn bad_name(name: &str, node: &Node) -> Diagnostic {
    Diagnostic::error(&node.span, format!("`{name}` is not a name that Kubernetes takes"))
        .label("use up to 63 small letters, digits and `-`")
}

/// Encodes tolerations as JSON. A value such as `true` must be a string there.
fn tolerations(list: &Node) -> String {
    let encode = |toleration: &Node| {
        let fields = toleration.entries().iter().filter_map(|entry| {
            let text = entry.value.text()?;
            let value = match text.parse::<u32>() {
                Ok(seconds) if entry.name() == "tolerationSeconds" => seconds.into(),
                _ => text.into(),
            };
            Some((entry.name().to_owned(), value))
        });
        serde_json::Value::Object(fields.collect())
    };
    list.items().iter().map(encode).collect::<serde_json::Value>().to_string()
}

fn claims(items: &[Node]) -> Result<Vec<Claim>, Diagnostic> {
    let mut claims: Vec<Claim> = Vec::new();
    for item in items {
        let Some(text) = item.text() else { continue };
        let (name, target, writable) = match text.split(':').collect::<Vec<_>>()[..] {
            [name, target] | [name, target, "ro"] if is_object_name(name) => (name, target, false),
            [name, target, "rw"] if is_object_name(name) => (name, target, true),
            _ => {
                return Err(Diagnostic::error(&item.span, "this is no claim with its place")
                    .label("write it like `datasets:/data` or `results:/results:rw`"));
            }
        };
        let target = volume::target(target, &item.span)?;
        if claims.iter().any(|other| other.target == target) {
            return Err(Diagnostic::error(&item.span, format!("two claims are at {target}"))
                .label("choose another place"));
        }
        claims.push(Claim { name: name.into(), target, writable });
    }
    Ok(claims)
}

fn pod(node: &Node) -> Result<String, Diagnostic> {
    let text = json::to_string(&pod_fields::normalize(node)?.to_value())
        .map_err(|error| Diagnostic::from(Failure::from(error)).at(&node.span))?;
    if text.len() > MAX_POD_BYTES {
        let message = format!("`pod` is over the limit of {} KiB", MAX_POD_BYTES >> 10);
        return Err(Diagnostic::error(&node.span, message).label("keep data in a file or a volume"));
    }
    Ok(text)
}

fn reconnect_timeout(node: &Node) -> Result<std::time::Duration, Diagnostic> {
    let allowed = std::time::Duration::from_secs(1)..=std::time::Duration::from_hours(30 * 24);
    units::duration(&node.spelled()).filter(|timeout| allowed.contains(timeout)).ok_or_else(|| {
        Diagnostic::error(&node.span, "`reconnect_timeout` must be from `1s` to `30d`")
            .label("write it like `1h`")
    })
}

/// The cluster and the account decide which data a step finds, and `pod` can add any more.
fn reuse_settings(remote: &Node) -> Vec<ReuseSetting> {
    let keys = [
        ("remote.kubernetes.context", "context"),
        ("remote.kubernetes.namespace", "namespace"),
        ("remote.kubernetes.service_account", "service_account"),
        ("remote.kubernetes.volumes", "volumes"),
        ("remote.kubernetes.pod", "pod"),
    ];
    let setting =
        |(name, key)| Some(ReuseSetting { name, value: settings(remote)?.get(key)?.clone() });
    keys.into_iter().filter_map(setting).collect()
}

/// Fails if the step is also sent somewhere else. `step` holds its options as they are written.
pub(super) fn check_keys(step: &Node, remote: &Node) -> Result<(), Diagnostic> {
    let is_other = |entry: &&crate::yaml::Entry| entry.name() != "kubernetes";
    let slurm = step.entry("slurm").filter(|slurm| !slurm.value.is_template());
    let mut others = remote.entries().iter().filter(is_other).chain(slurm);
    match others.find(|entry| !entry.value.is_null() && !is_off(&entry.value)) {
        Some(entry) => {
            let message = format!("a step cannot have both `kubernetes` and `{}`", entry.name());
            Err(Diagnostic::error(&entry.key.span, message).label("remove this, or set it to null"))
        }
        None => Ok(()),
    }
}

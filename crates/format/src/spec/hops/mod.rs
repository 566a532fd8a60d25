//! The table of the keys that each add a hop to a step's route.

pub(super) mod docker;
mod kubernetes;
mod launch;
mod pod_container;
mod pod_fields;
mod pod_spelling;
pub(super) mod slurm;
pub(super) mod ssh;

use playbook_protocol::{ContainerEngine, Hop, HopKind, Route};

pub use self::pod_container::check_pod;
use super::shape::Shape::{Either, MapOf, Null, Text};
use super::shape::{Field, Shape, TEXTS};
use super::{StepOptions, units};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::Node;

/// One row for each kind of hop, outermost first. `keys::SHARED` reserves each row's `field`.
/// The first three rows share the key `remote`.
pub const HOP_KEYS: &[HopKey] = &[ssh::KEY, launch::KEY, kubernetes::KEY, slurm::KEY, docker::KEY];

/// The options of a program, as a list, as one text or as a mapping.
const OPTIONS: Shape = Either(&[TEXTS, Text, MapOf(&Either(&[Text, Null]))]);

/// How a playbook writes one kind of hop.
pub struct HopKey {
    pub kind: HopKind,
    pub(super) field: Field,
    /// The inner key that a plain text stands for, as `image` for `docker: alpine`.
    pub(super) short_for: Option<&'static str>,
    /// The inner key that holds a program's options.
    options: Option<&'static str>,
    /// Whether the value of the key, as it is written, may ask for this kind of hop.
    pub(super) applies: fn(&Node) -> bool,
    /// Returns `None` after an error, or if the value turns the hop off.
    read: fn(&Node, &mut Diagnostics) -> Option<Hop>,
    /// Returns the parts of the key's value that can change a task's result.
    pub reuse_settings: fn(&Node) -> Vec<ReuseSetting>,
}

/// A part of a hop's key that counts for reuse.
pub struct ReuseSetting {
    /// The part's name in a task key, which is a stored format.
    pub name: &'static str,
    pub value: Node,
}

impl HopKey {
    pub fn named(name: &str) -> Option<&'static Self> {
        HOP_KEYS.iter().find(|key| key.name() == name)
    }

    pub fn name(&self) -> &'static str {
        self.field.name
    }
}

/// Reads the hops of a step. `known` is `written` without its templates.
pub(super) fn read(known: &Node, written: &Node, problems: &mut Diagnostics) -> Route {
    problems.ok(match written.get("remote").filter(|remote| (kubernetes::KEY.applies)(remote)) {
        Some(remote) => kubernetes::check_keys(written, remote),
        None => launch::check_keys(written),
    });
    let read_hop = |key: &HopKey| {
        let value = known.get(key.name())?;
        let written = written.get(key.name()).filter(|written| (key.applies)(written))?;
        if key.kind == HopKind::Kubernetes {
            return (key.read)(&kubernetes::with_unknown_names(value, written), problems);
        }
        // With a word missing, the rest of a list of options would be misread.
        match key.options.filter(|name| written.get(name).is_some_and(Node::has_templates)) {
            Some(options) => (key.read)(&value.without(&[options]), problems),
            None => (key.read)(value, problems),
        }
    };
    let mut route: Route = HOP_KEYS.iter().filter_map(read_hop).collect();
    // The engine that a site names is for its own machines, and not for a pod.
    let is_pod = route.contains(HopKind::Kubernetes);
    if let Some(container) = route.container_mut().filter(|_| is_pod) {
        container.engine.get_or_insert(ContainerEngine::Docker);
    }
    route
}

/// Fails if the step's container is to be reused beyond a hop that ends with each job.
pub(super) fn check_reuse(options: &StepOptions) -> Result<(), Diagnostic> {
    let is_reused = options.container().is_some_and(|container| container.reuse);
    let entry = options.node.get("docker").and_then(|docker| docker.entry("reuse"));
    // `check_pod` judges the keys of a pod's container.
    let is_checked_here = |hop: &&Hop| hop.ends_with_job() && hop.kind() != HopKind::Kubernetes;
    let hop = options.route.outer_hops().find(is_checked_here);
    let key = hop.and_then(|hop| HOP_KEYS.iter().find(|key| key.kind == hop.kind()));
    let (true, Some(entry), Some(key)) = (is_reused, entry, key) else { return Ok(()) };
    let name = if key.kind == HopKind::Launch { "remote.plugin" } else { key.name() };
    let message =
        format!("a container cannot be reused under `{name}`, where each step is a job of its own");
    Err(Diagnostic::error(&entry.key.span, message).label("remove one"))
}

/// Fails if the step's container cannot run beyond `hop`. Call this once no template is left.
pub fn check_container_beyond(hop: &Hop, options: &StepOptions) -> Result<(), Diagnostic> {
    match hop {
        Hop::Slurm(slurm) => slurm::check_container(slurm, options),
        Hop::Launch(_) => launch::check_gpus(options),
        Hop::Ssh(_) | Hop::Kubernetes(_) | Hop::Docker(_) => Ok(()),
    }
}

fn is_off(node: &Node) -> bool {
    node.text().and_then(units::flag) == Some(false)
}

/// Reads a program's options, which have the shape `OPTIONS`. `pair` formats one entry of a
/// mapping.
fn option_words(
    node: &Node,
    pair: fn(&str, Option<&str>) -> String,
) -> Result<Vec<String>, Diagnostic> {
    match node.text() {
        Some(text) => shlex::split(text)
            .ok_or_else(|| Diagnostic::error(&node.span, "a quote here is never closed")),
        None if node.is_map() => {
            Ok(node.entries().iter().map(|entry| pair(entry.name(), entry.value.text())).collect())
        }
        None => Ok(node.texts().map(Into::into).collect()),
    }
}

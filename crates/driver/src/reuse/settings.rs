//! The settings that can change what a task makes. They are taken as the playbook writes them, and
//! not from the types that carry them to an agent, so that `entrypoint: []` differs from none.

use std::env::consts::{ARCH, OS};

use playbook_format::spec::OnFailure;
use playbook_format::yaml::{Entry, Node};
use playbook_protocol::{Action, Delivery, Digest, Job};

use super::values::item;
use crate::plan::Prepared;
use crate::store::Items;

/// A key of a container, a build or a Slurm job that only limits it, or says how to get its image.
const LIMITS: [&str; 10] = [
    "cpu_shares",
    "cpus",
    "cpuset",
    "interactive",
    "memory",
    "memory_swap",
    "partition",
    "pull",
    "shm_size",
    "time",
];

/// The same among Slurm's `options`.
const SLURM_LIMITS: [&str; 6] =
    ["--account", "--cpus-per", "--mem", "--partition", "--qos", "--time"];

pub fn settings(prepared: &Prepared, job: &Job) -> Items {
    let (details, mut items) = (&prepared.details, Items::new());
    let route = &job.route;
    let mut add = |name: &str, node: Option<&Node>| {
        if let Some(node) = node {
            flatten(name, node, &mut items);
        }
    };
    for key in ["env", "cwd", "generates", "artifacts"] {
        add(key, details.node.get(key));
    }
    // These two may stand at the top for other steps' sake.
    if matches!(job.action, Action::Script { .. }) {
        add("shell", details.node.get("shell"));
    }
    if matches!(
        job.action,
        Action::Script { .. } | Action::Python(_) | Action::Command(_) | Action::Runner { .. }
    ) {
        add("python", details.node.get("python"));
    }
    add(
        "resources.gpus",
        details.node.get("resources").and_then(|resources| resources.get("gpus")),
    );
    if let Some(docker) = details
        .node
        .get("docker")
        .filter(|_| route.container.is_some() || matches!(job.action, Action::Deliver { .. }))
    {
        let whole = Node::new_map(&docker.span, [Entry::named("image", docker.clone())]);
        add(
            "docker",
            Some(
                &without_limits(if docker.is_map() { docker } else { &whole })
                    .without(&["vars", "docker_overrides"]),
            ),
        );
    }
    if let Some(slurm) =
        details.node.get("slurm").filter(|slurm| route.slurm.is_some() && slurm.is_map())
    {
        let is_limit =
            |option: &&Node| SLURM_LIMITS.iter().any(|start| option.spelled().starts_with(start));
        let options = slurm
            .get("options")
            .into_iter()
            .flat_map(Node::one_or_many)
            .filter(|option| !is_limit(option));
        let options = Some(Node::new_list(&slurm.span, options.cloned()))
            .filter(|options| !options.items().is_empty());
        add("slurm.options", options.as_ref());
        add("slurm.setup", slurm.get("setup"));
        add("slurm.gpus", slurm.get("gpus"));
    }
    if let Some(parameters) = &prepared.parameters {
        let is_build = matches!(job.action, Action::Deliver { work: Delivery::Build(_), .. });
        let parameters =
            if is_build { parameters.without(&LIMITS[..5]) } else { parameters.clone() };
        parameters.entries().iter().for_each(|entry| add(entry.name(), Some(&entry.value)));
    }
    if let Action::Deliver { work: Delivery::Build(build), .. } = &job.action {
        // An argument with no value takes it from our environment.
        let digests = build.args.iter().map(|(name, value)| {
            (format!("args.{name}"), Digest::of(value.as_bytes()).to_string())
        });
        items.extend(digests);
    }
    items.extend(
        (details.on_failure == OnFailure::Expect).then(|| ("on_failure".into(), "=expect".into())),
    );
    match &route.remote {
        Some(remote) => items.insert("remote".into(), format!("={}", remote.host)),
        None => items.insert("platform".into(), format!("={OS}-{ARCH}")),
    };
    items
}

/// The value of each expression in a script or in a plugin's `config`. A built-in's are in its settings.
pub fn expression_values(prepared: &Prepared) -> Items {
    let evaluated = prepared.evaluated.iter().filter(|_| prepared.parameters.is_none());
    evaluated.map(|(source, value)| (source.clone(), item(value))).collect()
}

fn without_limits(container: &Node) -> Node {
    let own = container.without(&LIMITS);
    let Some(services) = container.get("services").filter(|services| services.is_map()) else {
        return own;
    };
    let service = |Entry { key, value }: &Entry| Entry {
        key: key.clone(),
        value: if value.is_map() { value.without(&LIMITS) } else { value.clone() },
    };
    own.with("services", Node::new_map(&services.span, services.entries().iter().map(service)))
}

/// Adds an item for each value below `node` that is no mapping, so that a change names its very key.
fn flatten(name: &str, node: &Node, items: &mut Items) {
    let is_opaque = node.span.is_private
        || node.span.is_sensitive
        || node.entries().iter().any(|entry| entry.name().contains('.'));
    if node.entries().is_empty() || is_opaque {
        items.insert(name.into(), item(node));
        return;
    }
    for entry in node.entries() {
        flatten(&format!("{name}.{}", entry.name()), &entry.value, items);
    }
}

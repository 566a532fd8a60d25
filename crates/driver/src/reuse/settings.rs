//! The settings that can change what a task makes. A key takes them from the YAML rather than from
//! the protocol's types, so that `entrypoint: []` differs from no `entrypoint`.

use std::env::consts::{ARCH, OS};

use playbook_format::mask::Mask;
use playbook_format::spec::{ENVIRONMENT_KEYS, HOP_KEYS, OnFailure, StepOptions};
use playbook_format::yaml::Node;
use playbook_protocol::{Action, Delivery, Digest, HopKind, Job};

use super::values::item;
use crate::plan::ResolvedTask;
use crate::store::Items;

/// The parameters of a build that only limit it.
const BUILD_LIMITS: [&str; 5] = ["cpu_shares", "cpus", "cpuset", "interactive", "memory"];

/// The `settings` part of a task's key. `parameters` are those of a built-in.
pub fn settings(options: &StepOptions, parameters: Option<&Node>, job: &Job, mask: &Mask) -> Items {
    let mut items = Items::new();
    let route = &job.route;
    let mut add = |name: &str, node: Option<&Node>| {
        if let Some(node) = node {
            flatten(name, node, mask, &mut items);
        }
    };
    for key in ["env", "cwd", "generates", "artifacts"] {
        add(key, options.node.get(key));
    }
    // `shell` and `python` may be set at the top level for other steps, so they count only where
    // used.
    if matches!(job.action, Action::Script { .. }) {
        add("shell", options.node.get("shell"));
    }
    if matches!(
        job.action,
        Action::Script { .. } | Action::Python(_) | Action::Command(_) | Action::Runner { .. }
    ) {
        // An environment that playbook makes counts by what it has, and not by how it was asked for.
        let python = options.node.get("python");
        let rest = python.filter(|_| options.environment.is_some());
        let rest = rest.map(|python| python.without(&ENVIRONMENT_KEYS).without(&["path"]));
        add(
            "python",
            rest.as_ref().map_or(python, |rest| Some(rest).filter(|it| !it.entries().is_empty())),
        );
    }
    add(
        "resources.gpus",
        options.node.get("resources").and_then(|resources| resources.get("gpus")),
    );
    for key in HOP_KEYS {
        // Work on an engine takes the engine's address from `docker`, though it has no container.
        let counts = route.contains(key.kind)
            || key.kind == HopKind::Docker
                && (route.container().is_some() || matches!(job.action, Action::Deliver(_)));
        if let Some(node) = options.node.get(key.name()).filter(|_| counts) {
            for setting in (key.reuse_settings)(node) {
                add(setting.name, Some(&setting.value));
            }
        }
    }
    if let Some(parameters) = parameters {
        let is_build = matches!(job.action, Action::Deliver(Delivery::Build(_)));
        let parameters =
            if is_build { parameters.without(&BUILD_LIMITS) } else { parameters.clone() };
        parameters.entries().iter().for_each(|entry| add(entry.name(), Some(&entry.value)));
    }
    if let Action::Deliver(Delivery::Build(build)) = &job.action {
        // An argument with no value takes it from the environment, so the job's value is hashed.
        let digests = build.args.iter().map(|(name, value)| {
            (format!("args.{name}"), Digest::of(value.as_bytes()).to_string())
        });
        items.extend(digests);
    }
    if !job.process.folder.as_os_str().is_empty() {
        items.insert("folder".into(), format!("={}", job.process.folder.display()));
    }
    if options.on_failure == OnFailure::Expect {
        items.insert("on_failure".into(), "=expect".into());
    }
    let remote = options.node.get("remote");
    let is_confidential = remote.is_some_and(|remote| {
        let host = remote.get_or_self("host").unwrap_or(remote);
        [remote, host].iter().any(|node| node.span.is_sensitive || node.span.is_private)
    });
    match route.host() {
        Some(host) if is_confidential => {
            items.insert("remote".into(), Digest::of(host.as_bytes()).to_string())
        }
        Some(host) => items.insert("remote".into(), format!("={host}")),
        None => items.insert("platform".into(), format!("={OS}-{ARCH}")),
    };
    items
}

/// The value of each expression in a script or in a plugin's `config`. The expressions of a
/// built-in count among its settings.
pub fn expression_values(resolved: &ResolvedTask, mask: &Mask) -> Items {
    if resolved.parameters.is_some() {
        return Items::new();
    }
    let evaluated = resolved.evaluated.iter();
    evaluated.map(|(source, value)| (source.clone(), item(value, mask))).collect()
}

/// Adds an item for each leaf below `node`, so that a change can be reported with its exact key.
fn flatten(name: &str, node: &Node, mask: &Mask, items: &mut Items) {
    let is_opaque = node.span.is_private
        || node.span.is_sensitive
        || node.entries().iter().any(|entry| entry.name().contains('.'));
    if node.entries().is_empty() || is_opaque {
        items.insert(name.into(), item(node, mask));
        return;
    }
    for entry in node.entries() {
        flatten(&format!("{name}.{}", entry.name()), &entry.value, mask, items);
    }
}

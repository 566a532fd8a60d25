//! The key `docker` as a hop. `spec::docker` reads the container, since built-in actions have
//! containers too.

use playbook_protocol::{Hop, HopKind};

use super::{HopKey, ReuseSetting};
use crate::spec::docker;
use crate::spec::docker_keys::DOCKER;
use crate::spec::shape::Shape::{Either, Text};
use crate::spec::shape::field;
use crate::yaml::{Entry, Node};

pub const KEY: HopKey = HopKey {
    kind: HopKind::Docker,
    field: field("docker", Either(&[Text, DOCKER]))
        .about("The container to run in, or null for the host"),
    short_for: Some("image"),
    options: None,
    applies: |_| true,
    read: |node, problems| Some(Hop::Docker(docker::read(node, problems)?.into())),
    reuse_settings,
};

/// The keys of a container that cannot change a task's result: limits, the terminal and the pull
/// policy.
const LIMITS: [&str; 8] =
    ["cpu_shares", "cpus", "cpuset", "interactive", "memory", "memory_swap", "pull", "shm_size"];

fn reuse_settings(docker: &Node) -> Vec<ReuseSetting> {
    let whole = Node::new_map(&docker.span, [Entry::named("image", docker.clone())]);
    let container = without_limits(if docker.is_map() { docker } else { &whole });
    vec![ReuseSetting { name: "docker", value: container.without(&["vars", "docker_overrides"]) }]
}

fn without_limits(container: &Node) -> Node {
    let stripped = container.without(&LIMITS);
    let Some(services) = container.get("services").filter(|services| services.is_map()) else {
        return stripped;
    };
    let service = |Entry { key, value }: &Entry| Entry {
        key: key.clone(),
        value: if value.is_map() { value.without(&LIMITS) } else { value.clone() },
    };
    stripped.with("services", Node::new_map(&services.span, services.entries().iter().map(service)))
}

//! The parameters of `sys_deploy` and `sys_run`.

use std::time::Duration;

use playbook_protocol::{
    Deploy, DeployMember, DeployOptions, DeployState, OneOff, Ready, Service, User,
};

use super::{key_error, texts_by_name, values_of};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::spec::docker::flag;
use crate::spec::docker_keys::{CONTAINER, PROGRAM, READY};
use crate::spec::shape::Shape::{Either, Flag, List, MapOf, Record, Text, Word};
use crate::spec::shape::{Field, Shape, TEXT_OR_TEXTS, field};
use crate::spec::step_options::glob;
use crate::spec::{docker, service, units};
use crate::yaml::Node;

pub const DEPLOY: Shape = Record(&[
    MEMBER,
    &[
        field("hosts", TEXT_OR_TEXTS).about("The engines to deploy on, one after the other"),
        field("services", List(&Record(&[MEMBER]))).about("Several services to deploy together"),
    ],
]);

pub const ONE_OFF: Shape = Record(&[&[
    field("container", Either(&[Text, Record(&[CONTAINER, PROGRAM])]))
        .required()
        .about("An image's name, or the container's settings"),
    field("host", Text).about("The engine's address"),
]]);

/// The keys of one service, which stand in the step itself or in an item of `services`.
const MEMBER: &[Field] = &[
    field("service", Text).about("The service's name"),
    field("container", Either(&[Text, Record(&[CONTAINER, PROGRAM, DEPLOY_OPTIONS])]))
        .about("An image's name, or the container's settings"),
    field("ready", READY).about("What to wait for; by default, the image's health check"),
    field("settle", Shape::Duration)
        .about("How long the container must run once it is ready; `1s` by default"),
    field("state", Word(&["running", "present", "absent"]))
        .about("Whether to replace, keep or remove the container; `running` by default"),
    field("may_exit", Flag).about("Counts an exit with code 0 as a success"),
    field("replaces", Text)
        .about("A glob over another tool's containers that count as the previous version"),
];

const DEPLOY_OPTIONS: &[Field] = &[
    field("restart", Text).about("`unless-stopped`, `always`, `no` or `on-failure[:TRIES]`"),
    field("stop_timeout", Shape::Duration)
        .about("How long the container gets to stop; `10s` by default"),
    field("log_driver", Text).about("The engine's logging driver"),
    field("log_options", MapOf(&Text)).about("The logging driver's options"),
];

const DEFAULT_SETTLE: Duration = Duration::from_secs(1);

pub fn read(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> Deploy {
    let mut hosts: Vec<_> =
        values_of(node, "hosts").map(|host| host.text().map(String::from)).collect();
    match node.get("hosts") {
        Some(_) if hosts.is_empty() => {
            let fix = "add an engine's address, or remove the key";
            problems.push(key_error(node, "hosts", "it would be deployed nowhere", fix));
        }
        Some(_) => {}
        None => hosts.push(host),
    }
    let written = node.get("services").map_or(std::slice::from_ref(node), Node::items);
    if let Some(misplaced) =
        MEMBER.iter().find(|field| node.get(field.name).and(node.get("services")).is_some())
    {
        problems.push(key_error(
            node,
            misplaced.name,
            "beside `services`, this is of no service",
            "move it into one",
        ));
    }
    if written.is_empty() {
        problems.push(key_error(
            node,
            "services",
            "nothing would be deployed",
            "add a service, or use `when`",
        ));
    }
    let mut members: Vec<DeployMember> = Vec::new();
    for keys in written {
        let new = member(keys, problems);
        if members.iter().any(|other| other.name == new.name) {
            problems.push(key_error(keys, "service", "this service is listed twice", "keep one"));
        }
        members.push(new);
    }
    Deploy { hosts, members }
}

pub fn one_off(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> OneOff {
    let service = read_service("", node.get("container").unwrap_or(node), None, problems);
    OneOff { host, service }
}

fn member(node: &Node, problems: &mut Diagnostics) -> DeployMember {
    let name = node.get_text("service").unwrap_or_default();
    let container = node.get("container");
    let names = [
        node.get("service"),
        container.and_then(|keys| keys.get("name").or(keys.get("container_name"))),
    ];
    let is_invalid = |name: &&Node| {
        !service::is_host_name(&name.spelled()) || name.spelled().contains(".playbook-")
    };
    for invalid in names.into_iter().flatten().filter(is_invalid) {
        let error = Diagnostic::error(&invalid.span, "this cannot be a container's name");
        problems.push(error.label("use letters, digits and `-`"));
    }
    let state = match node.get_text("state") {
        Some("absent") => DeployState::Absent,
        Some("present") => DeployState::Present,
        _ => DeployState::Running,
    };
    if node.get("service").is_none() {
        problems.push(key_error(
            node,
            "service",
            "`sys_deploy` needs `service`",
            "add `service: NAME`",
        ));
    } else if container.is_none() && state == DeployState::Running {
        let fix = "add `container: IMAGE`, or `state: absent`";
        problems.push(key_error(node, "service", "`sys_deploy` needs a `container`", fix));
    }
    let ready = node.get("ready").and_then(|ready| problems.ok(service::ready(ready)));
    let service = container.map(|keys| read_service(name, keys, ready, problems));
    let restart = if flag(node, "may_exit") { "on-failure" } else { "unless-stopped" };
    DeployMember {
        name: name.into(),
        state,
        service: service.filter(|_| state != DeployState::Absent),
        deploy_options: container
            .and_then(|keys| problems.ok(deploy_options(keys, restart)))
            .unwrap_or_default(),
        settle: node.get_text("settle").and_then(units::duration).unwrap_or(DEFAULT_SETTLE),
        may_exit: flag(node, "may_exit"),
        replaces: node
            .get("replaces")
            .and_then(|names| problems.ok(glob(names.text()?, &names.span))),
    }
}

fn read_service(
    name: &str,
    keys: &Node,
    mut ready: Option<Ready>,
    problems: &mut Diagnostics,
) -> Service {
    let container = docker::common(keys, User::Image, problems);
    let step_only_keys = [
        ("caches", !container.caches.is_empty()),
        ("cache_folder", container.cache_folder.is_some()),
        ("gui", container.gui),
        ("ssh_agent", container.ssh_agent || !container.ssh_keys.is_empty()),
        ("engine_socket", container.engine_socket.is_some()),
        ("impersonate", container.user == User::Dynamic),
    ];
    for (key, _) in step_only_keys.into_iter().filter(|(_, is_asked)| *is_asked) {
        problems.push(key_error(
            keys,
            key,
            format!("this `{key}` is only for a step and its services"),
            "remove it",
        ));
    }
    problems.ok(docker::check_combination(keys, &container));
    // A port under `ready` may be a published host port, which stands for its container port.
    for port in ready.iter_mut().flat_map(|ready| &mut ready.ports) {
        if container.ports.iter().all(|mapping| mapping.container != *port) {
            let published = container.ports.iter().find(|mapping| mapping.host == Some(*port));
            *port = published.map_or(*port, |mapping| mapping.container);
        }
    }
    Service {
        name: name.into(),
        container,
        command: keys.get("command").map(service::command),
        ready,
    }
}

/// Reads the keys that only a deployed container has.
fn deploy_options(keys: &Node, default_restart: &str) -> Result<DeployOptions, Diagnostic> {
    let written = keys.get_text("restart").unwrap_or(default_restart);
    let (policy, max_tries) = match (
        written.split_once(':').map(|(policy, tries)| (policy, tries.parse())),
        units::flag(written),
    ) {
        (Some(("on-failure", Ok(tries))), _) => ("on-failure", Some(tries)),
        (_, Some(is_on)) => (if is_on { "always" } else { "no" }, None),
        _ if ["always", "unless-stopped", "on-failure"].contains(&written) => (written, None),
        _ => {
            return Err(key_error(
                keys,
                "restart",
                format!("there is no restart policy `{written}`"),
                "use `no`, `always`, `unless-stopped` or `on-failure[:TRIES]`",
            ));
        }
    };
    Ok(DeployOptions {
        restart: (policy.into(), max_tries),
        stop_timeout: keys.get_text("stop_timeout").and_then(units::duration),
        log_driver: keys.get_text("log_driver").map(Into::into),
        log_options: texts_by_name(keys, "log_options"),
    })
}

//! `sys_deploy` and `sys_run`.

use std::time::Duration;

use playbook_protocol::{
    Deploy, DeployMember, DeployOptions, DeployState, OneOff, Ready, Service, User,
};

use super::{each, refuse, texts_by_name};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::spec::details::glob;
use crate::spec::docker::flag;
use crate::spec::docker_keys::{CONTAINER, PROGRAM, READY};
use crate::spec::shape::Shape::{Either, Flag, List, MapOf, Record, Text, Word};
use crate::spec::shape::{Field, Shape, TEXT_OR_TEXTS, field};
use crate::spec::{docker, service, units};
use crate::yaml::Node;

pub const DEPLOY: Shape = Record(&[
    MEMBER,
    &[field("hosts", TEXT_OR_TEXTS), field("services", List(&Record(&[MEMBER])))],
]);

pub const ONE_OFF: Shape = Record(&[&[
    field("container", Either(&[Text, Record(&[CONTAINER, PROGRAM])])).required(),
    field("host", Text),
]]);

const MEMBER: &[Field] = &[
    field("service", Text),
    field("container", Either(&[Text, Record(&[CONTAINER, PROGRAM, LASTING])])),
    field("ready", READY),
    field("settle", Shape::Duration),
    field("state", Word(&["running", "present", "absent"])),
    field("may_exit", Flag),
    field("replaces", Text),
];

const LASTING: &[Field] = &[
    field("restart", Text),
    field("stop_timeout", Shape::Duration),
    field("log_driver", Text),
    field("log_options", MapOf(&Text)),
];

const SETTLE: Duration = Duration::from_secs(1);

pub fn read(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> Deploy {
    let mut hosts: Vec<_> = each(node, "hosts").map(|host| host.text().map(String::from)).collect();
    match node.get("hosts") {
        Some(_) if hosts.is_empty() => {
            let fix = "add an engine's address, or remove the key";
            problems.push(refuse(node, "hosts", "it would be deployed nowhere", fix));
        }
        Some(_) => {}
        None => hosts.push(host),
    }
    let written = node.get("services").map_or(std::slice::from_ref(node), Node::items);
    if let Some(own) =
        MEMBER.iter().find(|own| node.get(own.name).and(node.get("services")).is_some())
    {
        problems.push(refuse(
            node,
            own.name,
            "beside `services`, this is of no service",
            "move it into one",
        ));
    }
    if written.is_empty() {
        problems.push(refuse(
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
            problems.push(refuse(keys, "service", "this service is listed twice", "keep one"));
        }
        members.push(new);
    }
    Deploy { hosts, members }
}

pub fn one_off(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> OneOff {
    let service = deployed("", node.get("container").unwrap_or(node), None, problems);
    OneOff { host, service }
}

fn member(node: &Node, problems: &mut Diagnostics) -> DeployMember {
    let (name, container) = (node.get_text("service").unwrap_or_default(), node.get("container"));
    let names = [
        node.get("service"),
        container.and_then(|keys| keys.get("name").or(keys.get("container_name"))),
    ];
    let is_unfit = |name: &&Node| {
        !service::is_host_name(&name.spelled()) || name.spelled().contains(".playbook-")
    };
    for wrong in names.into_iter().flatten().filter(is_unfit) {
        let error = Diagnostic::error(&wrong.span, "this cannot be a container's name");
        problems.push(error.label("use letters, digits and `-`"));
    }
    let state = match node.get_text("state") {
        Some("absent") => DeployState::Absent,
        Some("present") => DeployState::Present,
        _ => DeployState::Running,
    };
    if node.get("service").is_none() {
        problems.push(refuse(
            node,
            "service",
            "`sys_deploy` needs `service`",
            "add `service: NAME`",
        ));
    } else if container.is_none() && state == DeployState::Running {
        let fix = "add `container: IMAGE`, or `state: absent`";
        problems.push(refuse(node, "service", "`sys_deploy` needs a `container`", fix));
    }
    let ready = node.get("ready").and_then(|ready| problems.ok(service::ready(ready)));
    let service = container.map(|keys| deployed(name, keys, ready, problems));
    let restart = if flag(node, "may_exit") { "on-failure" } else { "unless-stopped" };
    DeployMember {
        name: name.into(),
        state,
        service: service.filter(|_| state != DeployState::Absent),
        lasting: container.and_then(|keys| problems.ok(lasting(keys, restart))).unwrap_or_default(),
        settle: node.get_text("settle").and_then(units::duration).unwrap_or(SETTLE),
        may_exit: flag(node, "may_exit"),
        replaces: node
            .get("replaces")
            .and_then(|names| problems.ok(glob(names.text()?, &names.span))),
    }
}

fn deployed(
    name: &str,
    keys: &Node,
    mut ready: Option<Ready>,
    problems: &mut Diagnostics,
) -> Service {
    let container = docker::common(keys, User::Image, problems);
    let of_a_run = [
        ("caches", !container.caches.is_empty()),
        ("cache_folder", container.cache_folder.is_some()),
        ("gui", container.gui),
        ("ssh_agent", container.ssh_agent || !container.ssh_keys.is_empty()),
        ("engine_socket", container.engine_socket.is_some()),
        ("impersonate", container.user == User::Dynamic),
    ];
    for (key, _) in of_a_run.into_iter().filter(|(_, is_asked)| *is_asked) {
        problems.push(refuse(
            keys,
            key,
            format!("this `{key}` is only for a step and its services"),
            "remove it",
        ));
    }
    problems.ok(docker::check_combination(keys, &container));
    // A port that it publishes stands for the one inside.
    for port in ready.iter_mut().flat_map(|ready| &mut ready.ports) {
        if container.ports.iter().all(|own| own.container != *port) {
            let published = container.ports.iter().find(|own| own.host == Some(*port));
            *port = published.map_or(*port, |own| own.container);
        }
    }
    Service {
        name: name.into(),
        container,
        command: keys.get("command").map(service::command),
        ready,
    }
}

/// `usual` is the default of `restart`.
fn lasting(keys: &Node, usual: &str) -> Result<DeployOptions, Diagnostic> {
    let written = keys.get_text("restart").unwrap_or(usual);
    let restart = match (
        written.split_once(':').map(|(policy, tries)| (policy, tries.parse())),
        units::flag(written),
    ) {
        (Some(("on-failure", Ok(tries))), _) => ("on-failure", Some(tries)),
        (_, Some(is_on)) => (if is_on { "always" } else { "no" }, None),
        _ if ["always", "unless-stopped", "on-failure"].contains(&written) => (written, None),
        _ => {
            return Err(refuse(
                keys,
                "restart",
                format!("there is no restart policy `{written}`"),
                "use `no`, `always`, `unless-stopped` or `on-failure[:TRIES]`",
            ));
        }
    };
    Ok(DeployOptions {
        restart: (restart.0.into(), restart.1),
        stop_timeout: keys.get_text("stop_timeout").and_then(units::duration),
        log_driver: keys.get_text("log_driver").map(Into::into),
        log_options: texts_by_name(keys, "log_options"),
    })
}

//! The parameters of `sys_build`, `sys_push` and `sys_deploy`.

use std::path::{Component, Path};
use std::time::Duration;

use playbook_wire::{Build, Delivery, Deploy, Lasting, Push, Recipe, Service, User};

use super::docker::{self, flag, image_name, new_image_name, pairs};
use super::docker_keys::{CONTAINER, HOSTS, PAIRS, PULL, READY};
use super::shape::Shape::{self, Count, Either, Flag, MapOf, Record, Size, Text, Word};
use super::shape::{TEXT_OR_TEXTS, field};
use super::{docker_options, service, units};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::{Entry, Node};

pub const ACTIONS: [&str; 3] = ["sys_build", "sys_push", "sys_deploy"];

pub(super) const BUILD: Shape = Record(&[&[
    field("image", Text),
    field("context", Text),
    field("dockerfile", Text),
    field("inline", Text),
    field("import", Text),
    field("inject", MapOf(&Text)),
    field("args", PAIRS),
    field("target", Text),
    field("labels", PAIRS),
    field("platform", Text),
    field("pull", PULL),
    field("build_secrets", MapOf(&Text)),
    field("ssh_agent", Flag),
    field("cache_from", TEXT_OR_TEXTS),
    field("no_cache", Flag),
    field("network", Text),
    field("extra_hosts", HOSTS),
    field("memory", Size),
    field("cpuset", Text),
    field("cpu_shares", Count),
    field("squash", Flag),
    field("extract", MapOf(&Text)),
    field("host", Text),
]]);

pub(super) const PUSH: Shape = Record(&[&[
    field("image", TEXT_OR_TEXTS).required(),
    field("to", TEXT_OR_TEXTS),
    field("host", Text),
]]);

pub(super) const DEPLOY: Shape = Record(&[&[
    field("service", Text).required(),
    field("container", Either(&[Text, DEPLOYED])),
    field("hosts", TEXT_OR_TEXTS),
    field("ready", READY),
    field("settle", Shape::Duration),
    field("state", Word(&["running", "absent"])),
]]);

const DEPLOYED: Shape = Record(&[
    CONTAINER,
    &[
        field("command", TEXT_OR_TEXTS),
        field("restart", Text),
        field("stop_timeout", Shape::Duration),
        field("log_driver", Text),
        field("log_options", MapOf(&Text)),
    ],
]);

const SETTLE: Duration = Duration::from_secs(1);

/// `host` is that of the step's `docker`. It is fit to use only if it adds no errors.
pub fn read(
    action: &str,
    parameters: &Node,
    host: Option<&str>,
    problems: &mut Diagnostics,
) -> Delivery {
    let host = parameters.get_text("host").or(host).map(String::from);
    match action {
        "sys_build" => Delivery::Build(Box::new(Build { host, ..build(parameters, problems) })),
        "sys_push" => Delivery::Push(push(parameters, host, problems)),
        _ => Delivery::Deploy(Box::new(deploy(parameters, host, problems))),
    }
}

fn each<'a>(node: &'a Node, key: &str) -> impl Iterator<Item = &'a Node> + use<'a> {
    node.get(key).into_iter().flat_map(Node::one_or_many)
}

fn texts_by_name(node: &Node, key: &str) -> Vec<(String, String)> {
    pairs(node, key)
        .map(|(name, value, _)| (name.into(), value.unwrap_or_default().into()))
        .collect()
}

fn refuse(node: &Node, key: &str, why: impl Into<String>, fix: &str) -> Diagnostic {
    Diagnostic::error(node.entry(key).map_or(&node.span, |entry| &entry.key.span), why).label(fix)
}

fn build(node: &Node, problems: &mut Diagnostics) -> Build {
    let text = |key| node.get_text(key).map(String::from);
    let recipe = text("import")
        .map(Recipe::Import)
        .or(text("inline").map(Recipe::Inline))
        .or(text("dockerfile").map(Recipe::File));
    let options = docker_options::read(node, problems);
    let limits = [
        ("memory", options.memory.map(|bytes| bytes.to_string())),
        ("memswap", options.memory.map(|bytes| bytes.to_string())),
        ("cpusetcpus", text("cpuset")),
        ("cpushares", text("cpu_shares")),
    ];
    let needs_files = match &recipe {
        Some(Recipe::Import(_)) => false,
        Some(Recipe::Inline(text)) => {
            ["COPY", "ADD", "--MOUNT"].iter().any(|word| text.to_uppercase().contains(word))
        }
        _ => true,
    };
    // As for `docker build`, an argument with no value takes the one of our environment.
    let argument = |(name, value, _): (&str, Option<&str>, _)| {
        Some((name.into(), value.map(String::from).or_else(|| std::env::var(name).ok())?))
    };
    problems.ok(check_build(node));
    Build {
        image: node.get("image").and_then(|image| problems.ok(new_image_name(image))),
        recipe: recipe.unwrap_or_default(),
        context: text("context")
            .or(needs_files.then(|| ".".into()))
            .filter(|path| units::flag(path) != Some(false)),
        inject: texts_by_name(node, "inject"),
        args: pairs(node, "args").filter_map(argument).collect(),
        target: text("target"),
        labels: options.labels,
        platform: text("platform"),
        pull: docker::pull(node),
        secrets: texts_by_name(node, "build_secrets"),
        ssh_agent: flag(node, "ssh_agent"),
        cache_from: each(node, "cache_from")
            .filter_map(|image| problems.ok(image_name(image)))
            .collect(),
        no_cache: flag(node, "no_cache"),
        network: text("network"),
        extra_hosts: options.extra_hosts,
        limits: limits
            .into_iter()
            .filter_map(|(name, value)| Some((name.into(), value?)))
            .collect(),
        squash: flag(node, "squash"),
        extract: texts_by_name(node, "extract"),
        ..Build::default()
    }
}

fn check_build(node: &Node) -> Result<(), Diagnostic> {
    let has = |key: &str| node.get(key).is_some();
    let mut given = node.entries().iter().map(Entry::name).filter(|key| has(key));
    let goes_with_import = ["import", "image", "platform", "squash", "extract", "host"];
    if let Some(key) = given.find(|key| has("import") && !goes_with_import.contains(key)) {
        return Err(refuse(
            node,
            key,
            format!("`import` builds nothing, so `{key}` would have no effect"),
            "remove one",
        ));
    }
    if has("inline") && has("dockerfile") {
        return Err(refuse(
            node,
            "inline",
            "a build has `dockerfile` or `inline`, not both",
            "remove one",
        ));
    }
    if let Some(path) =
        node.get("dockerfile").filter(|path| path.text().is_some_and(|text| text.contains('\n')))
    {
        return Err(Diagnostic::error(&path.span, "`dockerfile` is a path")
            .label("write the text under `inline`"));
    }
    let is_inside = |path: &str| {
        Path::new(path)
            .components()
            .all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
    };
    if let Some(entry) =
        node.get_entries("inject").iter().find(|entry| !is_inside(&entry.value.spelled()))
    {
        return Err(Diagnostic::error(&entry.value.span, "this place is not inside the context")
            .label("give a relative path with no `..`"));
    }
    if let Some(entry) = node.get_entries("extract").iter().find(|entry| {
        !entry.name().starts_with('/') || Path::new(entry.name()).file_name().is_none()
    }) {
        return Err(Diagnostic::error(&entry.key.span, "this is no file or folder of an image")
            .label("write `/PATH/IN/IMAGE: PATH/HERE`"));
    }
    Ok(())
}

fn push(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> Push {
    let as_index = node.get("image").is_some_and(Node::is_list);
    let images: Vec<_> =
        each(node, "image").filter_map(|image| problems.ok(image_name(image))).collect();
    let names = if as_index || node.get("to").is_some() { "to" } else { "image" };
    let to: Vec<_> =
        each(node, names).filter_map(|name| problems.ok(new_image_name(name))).collect();
    if problems.fault().is_none() && (to.is_empty() || images.is_empty()) {
        problems.push(refuse(
            node,
            names,
            "`sys_push` needs an `image`, and a name to push it `to`",
            "write `to: REGISTRY/NAME:TAG`",
        ));
    }
    Push { host, images, as_index, to }
}

fn deploy(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> Deploy {
    let name = node.get_text("service").unwrap_or_default();
    let container = node.get("container");
    let names = [
        node.get("service"),
        container.and_then(|keys| keys.get("name").or(keys.get("container_name"))),
    ];
    for wrong in names.into_iter().flatten().filter(|name| {
        !service::is_host_name(&name.spelled()) || name.spelled().contains(".playbook-")
    }) {
        problems.push(
            Diagnostic::error(&wrong.span, "this cannot be a container's name")
                .label("use letters, digits and `-`"),
        );
    }
    let is_absent = node.get_text("state") == Some("absent");
    if container.is_none() && !is_absent {
        problems.push(refuse(
            node,
            "service",
            "`sys_deploy` needs a `container`",
            "add `container: IMAGE`, or `state: absent`",
        ));
    }
    let mut hosts: Vec<_> = each(node, "hosts").map(|host| host.text().map(String::from)).collect();
    match node.get("hosts") {
        Some(_) if hosts.is_empty() => problems.push(refuse(
            node,
            "hosts",
            "it would be deployed nowhere",
            "add an engine's address, or remove the key",
        )),
        Some(_) => {}
        None => hosts.push(host),
    }
    let ready = node.get("ready").and_then(|ready| problems.ok(service::ready(ready)));
    let service = container.map(|keys| deployed(name, keys, ready, problems));
    Deploy {
        name: name.into(),
        hosts,
        service: service.filter(|_| !is_absent),
        lasting: container.and_then(|keys| problems.ok(lasting(keys))).unwrap_or_default(),
        settle: node.get_text("settle").and_then(units::duration).unwrap_or(SETTLE),
    }
}

fn deployed(
    name: &str,
    keys: &Node,
    mut ready: Option<playbook_wire::Ready>,
    problems: &mut Diagnostics,
) -> Service {
    let container = docker::common(keys, User::Image, problems);
    let of_a_run = [
        ("caches", !container.caches.is_empty()),
        ("gui", container.gui),
        ("ssh_agent", container.ssh_agent),
        ("impersonate", container.user == User::Dynamic),
    ];
    for (key, _) in of_a_run.into_iter().filter(|(_, is_asked)| *is_asked) {
        problems.push(refuse(
            keys,
            key,
            format!("this `{key}` lasts only as long as a run, and a deployed container longer"),
            "remove it",
        ));
    }
    problems.ok(docker::check_combination(keys, &container));
    // A port that it publishes stands for the one inside.
    if let Some(port) = ready
        .as_mut()
        .and_then(|ready| ready.port.as_mut())
        .filter(|port| container.ports.iter().all(|own| own.container != **port))
    {
        *port = container
            .ports
            .iter()
            .find(|own| own.host == Some(*port))
            .map_or(*port, |own| own.container);
    }
    Service {
        name: name.into(),
        container,
        command: keys.get("command").map(service::command),
        ready,
    }
}

fn lasting(keys: &Node) -> Result<Lasting, Diagnostic> {
    let written = keys.get_text("restart").unwrap_or("unless-stopped");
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
    Ok(Lasting {
        restart: (restart.0.into(), restart.1),
        stop_timeout: keys.get_text("stop_timeout").and_then(units::duration),
        log_driver: keys.get_text("log_driver").map(Into::into),
        log_options: texts_by_name(keys, "log_options"),
    })
}

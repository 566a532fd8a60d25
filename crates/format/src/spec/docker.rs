//! `docker` as the container that it asks for.

use std::path::{Component, Path};

use playbook_protocol::{Container, Gpus, Network, Pull, User, Workspace};

use super::details::variable;
use super::{docker_options, keep, port, service, sockets, units, volume};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::pattern::Ignore;
use crate::yaml::Node;

/// `None` stands for the host.
pub fn read(docker: &Node, problems: &mut Diagnostics) -> Option<Container> {
    if docker.is_null() {
        return None;
    }
    let workspace = match docker.get("workspace") {
        Some(node) => problems.ok(workspace(node)).flatten(),
        None => Some(Workspace::default()),
    };
    let container = Container {
        init: docker.get("init").into_iter().flat_map(Node::texts).map(Into::into).collect(),
        is_lenient: docker.get_text("hardened").and_then(units::flag) == Some(false),
        host: docker.get_text("host").map(Into::into),
        reuse: flag(docker, "reuse"),
        services: docker
            .get_entries("services")
            .iter()
            .map(|entry| service::read(entry, workspace.as_ref(), problems))
            .collect(),
        workspace,
        ..common(docker, User::Caller, problems)
    };
    problems.ok(check_combination(docker, &container));
    Some(container)
}

/// The keys that a service has too. `user` is the default.
pub fn common(docker: &Node, user: User, problems: &mut Diagnostics) -> Container {
    let image = docker.get_or_self("image").and_then(|image| problems.ok(image_name(image)));
    let text = |key| docker.get_text(key).map(Into::into);
    if let (Some(_), Some(other)) = (docker.get("name"), docker.entry("container_name")) {
        problems.push(
            Diagnostic::error(&other.key.span, "`container_name` is another spelling of `name`")
                .label("keep one"),
        );
    }
    Container {
        is_in_job: false,
        image: image.unwrap_or_default(),
        pull: pull(docker),
        caches: keep::caches(docker, problems),
        cache_folder: text("cache_folder"),
        links: docker.get_items("links").iter().filter_map(Node::text).map(link).collect(),
        ssh_keys: sockets::ssh_keys(docker, problems),
        engine_socket: docker
            .get("engine_socket")
            .and_then(|node| problems.ok(sockets::engine(node))?),
        platform: text("platform"),
        name: text("name").or(text("container_name")),
        volumes: volume::read_all(docker.get_items("volumes"), user == User::Image, problems),
        volumes_from: docker
            .get_items("volumes_from")
            .iter()
            .filter_map(|item| problems.ok(volume::borrowed(item.text()?, &item.span)))
            .collect(),
        devices: docker
            .get_items("devices")
            .iter()
            .filter_map(|item| problems.ok(volume::device(item.text()?, &item.span)))
            .collect(),
        environment: pairs(docker, "environment")
            .filter_map(|(name, value, item)| problems.ok(variable(name, value, &item.span)))
            .collect(),
        user: docker.get_text("impersonate").map_or(user, self::user),
        network: text("network").map_or(Network::Usual, Network::Named),
        ports: port::read_all(docker.get_items("ports"), problems),
        gpus: docker.get("gpus").and_then(gpus),
        runtime: text("runtime"),
        gui: flag(docker, "gui"),
        ssh_agent: flag(docker, "ssh_agent"),
        keep_entrypoint: docker.get_text("entrypoint").is_some(),
        options: docker_options::read(docker, problems),
        ..Container::default()
    }
}

pub fn pull(docker: &Node) -> Pull {
    match docker.get_text("pull") {
        Some("always") => Pull::Always,
        Some("never") => Pull::Never,
        _ => Pull::Missing,
    }
}

pub fn flag(node: &Node, key: &str) -> bool {
    node.get_text(key).and_then(units::flag).unwrap_or(false)
}

/// Of a mapping, or of a list of `K=V` or `K`. Each comes with the node to blame.
pub fn pairs<'a>(
    docker: &'a Node,
    key: &str,
) -> impl Iterator<Item = (&'a str, Option<&'a str>, &'a Node)> + use<'a> {
    let mapped =
        docker.get_entries(key).iter().map(|entry| (entry.name(), entry.value.text(), &entry.key));
    mapped.chain(docker.get_items(key).iter().filter_map(|item| {
        let text = item.text()?;
        Some(
            text.split_once('=')
                .map_or((text, None, item), |(name, value)| (name, Some(value), item)),
        )
    }))
}

fn link(text: &str) -> (String, String) {
    let (container, alias) = text.split_once(':').unwrap_or((text, text));
    (container.into(), alias.into())
}

fn user(text: &str) -> User {
    match (text, units::flag(text)) {
        (_, Some(true)) => User::Caller,
        (_, Some(false)) => User::Image,
        ("dynamic", _) => User::Dynamic,
        ("root", _) => User::Root,
        _ => User::Named(text.into()),
    }
}

fn gpus(node: &Node) -> Option<Gpus> {
    let Some(text) = node.text() else {
        return (!node.items().is_empty())
            .then(|| Gpus::Ids(node.texts().map(Into::into).collect()));
    };
    match text.parse() {
        Ok(count) => (count > 0).then_some(Gpus::Count(count)),
        Err(_) => (units::flag(text) != Some(false)).then_some(Gpus::All),
    }
}

/// Keys that the engine would drop without a word, or that rule each other out.
pub fn check_combination(docker: &Node, container: &Container) -> Result<(), Diagnostic> {
    let clash = |key: &str, why: String, fix: &str| {
        let span = docker.entry(key).map_or(&docker.span, |entry| &entry.key.span);
        Err(Diagnostic::error(span, why).label(fix))
    };
    if container.user == User::Dynamic && container.options.read_only {
        return clash(
            "impersonate",
            "no user can be created in a `read_only` container".into(),
            "remove it: the caller has a name all the same",
        );
    }
    if container.options.memory_swap.is_some() && container.options.memory.is_none() {
        return clash(
            "memory_swap",
            "`memory_swap` is a limit only beside `memory`".into(),
            "add that, or remove this",
        );
    }
    let Network::Named(network) = &container.network else { return Ok(()) };
    let is_sealed = network == "none" || network.starts_with("container:");
    if (is_sealed || network == "host") && !container.links.is_empty() {
        return clash("links", format!("there are no links on `network: {network}`"), "remove one");
    }
    if is_sealed && !container.services.is_empty() {
        return clash(
            "services",
            format!("a service cannot be reached from `network: {network}`"),
            "remove `network`",
        );
    }
    if (is_sealed || network == "host")
        && container.with_services().any(|container| !container.ports.is_empty())
    {
        return clash(
            "network",
            format!("no port can be published on `network: {network}`"),
            "remove this, or the `ports`",
        );
    }
    Ok(())
}

/// One that an image is to get.
pub fn new_image_name(image: &Node) -> Result<String, Diagnostic> {
    let name = image_name(image)?;
    let tag =
        name.rsplit('/').next().and_then(|last| Some(last.split_once(':')?.1)).unwrap_or("latest");
    let is_tag = tag.len() <= 128 && !tag.starts_with(['.', '-']) && !tag.contains([':', '[', ']']);
    if name.contains('@') || name == "scratch" || name.starts_with("sha256:") || !is_tag {
        return Err(Diagnostic::error(
            &image.span,
            format!("no image can be given the name `{name}`"),
        )
        .label("write it like `team/name:tag`"));
    }
    Ok(name)
}

pub fn image_name(image: &Node) -> Result<String, Diagnostic> {
    let Some(name) = image.text() else { return Ok(String::new()) };
    let invalid = |fix| {
        Err(Diagnostic::error(&image.span, format!("`{name}` is not an image name")).label(fix))
    };
    if units::flag(name).is_some() {
        return invalid("name an image, or write `docker: null` for the host");
    }
    let legal = |c: char| c.is_ascii_alphanumeric() || "._-:@[]".contains(c);
    let well_formed = |part: &str| {
        part.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '[')
            && part.ends_with(|c: char| c.is_ascii_alphanumeric())
            && part.chars().all(legal)
    };
    if !name.split('/').all(well_formed) {
        return invalid("write it like `ubuntu:24.04` or `registry.example/team/name:tag`");
    }
    let last = name.rsplit('/').next().unwrap_or(name);
    if last.chars().take_while(|c| !":@".contains(*c)).any(|c| c.is_ascii_uppercase()) {
        return invalid("write the name in lower case");
    }
    Ok(name.to_owned())
}

fn workspace(node: &Node) -> Result<Option<Workspace>, Diagnostic> {
    let mode = node.get_or_self("mode");
    let is_copy = mode.and_then(Node::text) == Some("copy");
    let ignore = node.get_items("ignore");
    if let Some(first) = ignore.first().filter(|_| !is_copy) {
        return Err(Diagnostic::error(&first.span, "only a copy can leave files out")
            .label("add `mode: copy`"));
    }
    Ignore::new(ignore.iter().map(|line| line.text().unwrap_or_default()))
        .map_err(|(index, why)| Diagnostic::error(&ignore[index].span, why))?;
    let writable = match mode.and_then(|mode| Some((mode.text()?, &mode.span))) {
        Some(("none", span)) if node.get("at").or(node.get("writable")).is_some() => {
            return Err(Diagnostic::error(
                span,
                "with no workspace, `at` and `writable` have no meaning",
            )
            .label("remove them, or choose another mode"));
        }
        Some(("none", _)) => return Ok(None),
        mode => mode.is_some_and(|(mode, _)| mode == "rw"),
    };
    let at = node.get("at").and_then(|at| Some(volume::target(at.text()?, &at.span)));
    for folder in node.get_items("writable") {
        let inside = |part| matches!(part, Component::Normal(_) | Component::CurDir);
        if !Path::new(folder.text().unwrap_or_default()).components().all(inside) {
            return Err(Diagnostic::error(
                &folder.span,
                "a `writable` folder must lie inside the workspace",
            )
            .label("give a relative path with no `..`, or use `volumes`"));
        }
    }
    let folders = node.get("writable").into_iter().flat_map(Node::texts);
    Ok(Some(Workspace {
        writable,
        at: at.transpose()?,
        writable_folders: folders.map(str::to_owned).collect(),
        is_copy,
        ignore: ignore.iter().filter_map(Node::text).map(Into::into).collect(),
    }))
}

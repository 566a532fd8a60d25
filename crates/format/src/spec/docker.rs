//! Reads the key `docker` into a `Container`.

use std::path::{Component, Path};

use playbook_protocol::{
    Container, ContainerEngine, Gpus, ImageFile, Network, Pull, User, Workspace,
};

use super::step_options::variable;
use super::{docker_options, keep, port, service, sockets, units, volume};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::pattern::Ignore;
use crate::yaml::Node;

/// Reads a step's container. Returns `None` if the step runs on the host.
pub fn read(docker: &Node, problems: &mut Diagnostics) -> Option<Container> {
    if docker.is_null() {
        return None;
    }
    let workspace = match docker.get("workspace") {
        Some(node) => problems.ok(workspace(node)).flatten(),
        None => Some(Workspace::default()),
    };
    let image = docker.get_or_self("image").and_then(|image| problems.ok(step_image(image)));
    let container = Container {
        engine: docker.get_text("engine").and_then(ContainerEngine::named),
        init: docker.get("init").into_iter().flat_map(Node::texts).map(Into::into).collect(),
        is_unhardened: docker.get_text("hardened").and_then(units::flag) == Some(false),
        host: docker.get_text("host").map(Into::into),
        reuse: flag(docker, "reuse"),
        services: docker
            .get_entries("services")
            .iter()
            .map(|entry| service::read(entry, workspace.as_ref(), problems))
            .collect(),
        workspace,
        ..with_image(image, docker, User::Caller, problems)
    };
    problems.ok(check_combination(docker, &container));
    Some(container)
}

/// Reads the keys that steps, services and deployed containers share. `user` is the default of
/// `impersonate`.
pub fn common(docker: &Node, user: User, problems: &mut Diagnostics) -> Container {
    let image = docker.get_or_self("image").and_then(|image| problems.ok(image_name(image)));
    with_image(image, docker, user, problems)
}

fn with_image(
    image: Option<String>,
    docker: &Node,
    user: User,
    problems: &mut Diagnostics,
) -> Container {
    let text = |key| docker.get_text(key).map(Into::into);
    if let (Some(_), Some(other)) = (docker.get("name"), docker.entry("container_name")) {
        problems.push(
            Diagnostic::error(&other.key.span, "`container_name` is another spelling of `name`")
                .label("keep one"),
        );
    }
    Container {
        is_in_slurm_job: false,
        has_reserved_cpus: false,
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
            .filter_map(|item| problems.ok(volume::volumes_from(item.text()?, &item.span)))
            .collect(),
        devices: docker
            .get_items("devices")
            .iter()
            .filter_map(|item| problems.ok(volume::device(item.text()?, &item.span)))
            .collect(),
        environment: pairs(docker, "environment")
            .filter_map(|pair| problems.ok(variable(pair.name, pair.value, &pair.node.span)))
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

/// Whether the boolean under `key` is true. An absent key is false.
pub fn flag(node: &Node, key: &str) -> bool {
    node.get_text(key).and_then(units::flag).unwrap_or(false)
}

/// A name with an optional value, such as a variable or a label.
#[derive(Clone, Copy)]
pub struct Pair<'a> {
    pub name: &'a str,
    pub value: Option<&'a str>,
    /// The node that an error about the pair points at.
    pub node: &'a Node,
}

/// The pairs under `key`, which holds a mapping, or a list of `NAME=VALUE` or `NAME`.
pub fn pairs<'a>(docker: &'a Node, key: &str) -> impl Iterator<Item = Pair<'a>> + use<'a> {
    let mapped = docker.get_entries(key).iter().map(|entry| Pair {
        name: entry.name(),
        value: entry.value.text(),
        node: &entry.key,
    });
    mapped.chain(docker.get_items(key).iter().filter_map(|node| {
        let text = node.text()?;
        Some(match text.split_once('=') {
            Some((name, value)) => Pair { name, value: Some(value), node },
            None => Pair { name: text, value: None, node },
        })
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

/// Fails on keys that rule each other out, or that the engine would silently ignore.
pub fn check_combination(docker: &Node, container: &Container) -> Result<(), Diagnostic> {
    let conflict = |key: &str, why: String, fix: &str| {
        let span = docker.entry(key).map_or(&docker.span, |entry| &entry.key.span);
        Err(Diagnostic::error(span, why).label(fix))
    };
    if container.user == User::Dynamic && container.options.read_only {
        return conflict(
            "impersonate",
            "no user can be created in a `read_only` container".into(),
            "remove it: the caller has a name all the same",
        );
    }
    if container.options.memory_swap.is_some() && container.options.memory.is_none() {
        return conflict(
            "memory_swap",
            "`memory_swap` is a limit only beside `memory`".into(),
            "add that, or remove this",
        );
    }
    let Network::Named(network) = &container.network else { return Ok(()) };
    let has_no_own_network = network == "none" || network.starts_with("container:");
    if (has_no_own_network || network == "host") && !container.links.is_empty() {
        return conflict(
            "links",
            format!("there are no links on `network: {network}`"),
            "remove one",
        );
    }
    if has_no_own_network && !container.services.is_empty() {
        return conflict(
            "services",
            format!("a service cannot be reached from `network: {network}`"),
            "remove `network`",
        );
    }
    if (has_no_own_network || network == "host")
        && container.with_services().any(|container| !container.ports.is_empty())
    {
        return conflict(
            "network",
            format!("no port can be published on `network: {network}`"),
            "remove this, or the `ports`",
        );
    }
    Ok(())
}

/// Validates a name that is to be given to an image, and so cannot hold a digest.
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

/// Validates the image of a step, which may also be a file.
fn step_image(image: &Node) -> Result<String, Diagnostic> {
    let Some(text) = image.text() else { return Ok(String::new()) };
    // Apptainer's users know the names of a registry with this prefix.
    if let Some(name) = text.strip_prefix("docker://") {
        return image_name(&Node::new_text(&image.span, name));
    }
    if ["oras://", "library://", "shub://"].iter().any(|scheme| text.starts_with(scheme)) {
        return Err(Diagnostic::error(&image.span, format!("playbook cannot pull `{text}`"))
            .label("name a SIF file here")
            .help(format!("to get the file: apptainer pull image.sif {text}")));
    }
    match ImageFile::parse(text).filter(|_| !text.contains("://")) {
        Some(file) if file.path().is_empty() => {
            Err(Diagnostic::error(&image.span, format!("`{text}` names no file"))
                .label("write it like `docker-archive:image.tar`"))
        }
        Some(_) => Ok(text.into()),
        None => image_name(image),
    }
}

/// Validates the name of an existing image. Returns an empty name for a value that is not text.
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

//! `docker` as the container that it asks for.

use std::path::{Component, Path};

use playbook_wire::{Container, Pull, Workspace};

use super::settings::variable;
use super::{not_built, port, units, volume};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::Node;

/// `None` stands for the host.
pub fn read(docker: &Node, problems: &mut Diagnostics) -> Option<Container> {
    if docker.is_null() {
        return None;
    }
    let image = docker.get_or_self("image").and_then(|image| problems.ok(image_name(image)));
    Some(Container {
        image: image.unwrap_or_default(),
        pull: match docker.get_text("pull") {
            Some("always") => Pull::Always,
            Some("never") => Pull::Never,
            _ => Pull::Missing,
        },
        workspace: match docker.get("workspace") {
            Some(node) => problems.ok(workspace(node)).flatten(),
            None => Some(Workspace::default()),
        },
        code: Vec::new(),
        private_network: false,
        volumes: volume::read_all(docker.get_items("volumes"), problems),
        environment: environment(docker, problems),
        ports: port::read_all(docker.get_items("ports"), problems),
    })
}

fn image_name(image: &Node) -> Result<String, Diagnostic> {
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
    let writable = match mode.and_then(|mode| Some((mode.text()?, &mode.span))) {
        Some(("copy", span)) => {
            return Err(not_built(span, "`workspace: copy`").label("use `ro`, `rw` or `none`"));
        }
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
    }))
}

fn environment(docker: &Node, problems: &mut Diagnostics) -> Vec<(String, Option<String>)> {
    let mapped = (docker.get_entries("environment").iter())
        .map(|entry| variable(entry.name(), entry.value.text(), &entry.key.span));
    let listed = docker.get_items("environment").iter().filter_map(|item| {
        let text = item.text()?;
        let (name, value) =
            text.split_once('=').map_or((text, None), |(name, value)| (name, Some(value)));
        Some(variable(name, value, &item.span))
    });
    mapped.chain(listed).filter_map(|variable| problems.ok(variable)).collect()
}

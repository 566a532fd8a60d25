//! `sys_push`, `sys_rmi`, `sys_tag`, `sys_commit` and `sys_login`.

use playbook_protocol::{ContainerCommit, Login, Pull, Push, Removal, Tag};

use super::{each, refuse};
use crate::diagnostic::Diagnostics;
use crate::spec::docker;
use crate::spec::docker::{image_name, new_image_name};
use crate::spec::docker_keys::PULL;
use crate::spec::shape::Shape::{Count, Record, Text};
use crate::spec::shape::{Shape, TEXT_OR_TEXTS, field};
use crate::yaml::Node;

pub const PUSH: Shape = Record(&[&[
    field("image", TEXT_OR_TEXTS).required(),
    field("to", TEXT_OR_TEXTS),
    field("host", Text),
]]);

pub const REMOVAL: Shape = Record(&[&[
    field("image", TEXT_OR_TEXTS),
    field("label", Text),
    field("keep", Count),
    field("host", Text),
]]);

pub const TAG: Shape = Record(&[&[
    field("image", Text).required(),
    field("to", TEXT_OR_TEXTS),
    field("pull", PULL),
    field("host", Text),
]]);

pub const SAVING: Shape = Record(&[&[
    field("container", Text).required(),
    field("image", Text).required(),
    field("host", Text),
]]);

pub const LOGIN: Shape = Record(&[&[
    field("registry", Text).required(),
    field("user", Text).required(),
    field("password", Text).required(),
]]);

pub fn push(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> Push {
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

pub fn removal(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> Removal {
    let name = |image: &Node| {
        let written = image.spelled();
        let tag = written.rfind(':').filter(|at| !written[*at..].contains('/'));
        let (repository, tag) = written.split_at(tag.unwrap_or(written.len()));
        let plain = Node::new_text(&image.span, &[repository, &tag.replace('*', "x")].concat());
        problems.ok(image_name(&plain)).map(|_| written.to_string())
    };
    let images = each(node, "image").filter_map(name).collect();
    let keep = node.get_text("keep").and_then(|count| count.parse().ok()).unwrap_or(0);
    if node.entry("image").or(node.entry("label")).is_none() {
        problems.push(refuse(node, "keep", "`sys_rmi` needs an `image` or a `label`", "add one"));
    }
    Removal { host, images, label: node.get_text("label").map(Into::into), keep }
}

pub fn tag(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> Tag {
    Tag {
        host,
        image: node
            .get("image")
            .and_then(|image| problems.ok(image_name(image)))
            .unwrap_or_default(),
        pull: node.get("pull").map_or(Pull::Never, |_| docker::pull(node)),
        to: each(node, "to").filter_map(|name| problems.ok(new_image_name(name))).collect(),
    }
}

pub fn saving(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> ContainerCommit {
    ContainerCommit {
        host,
        container: node.get_text("container").unwrap_or_default().into(),
        image: node
            .get("image")
            .and_then(|image| problems.ok(new_image_name(image)))
            .unwrap_or_default(),
    }
}

pub fn login(node: &Node) -> Login {
    let [registry, user, password] =
        ["registry", "user", "password"].map(|key| node.get_text(key).unwrap_or_default().into());
    Login { registry, user, password }
}

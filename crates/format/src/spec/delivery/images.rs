//! The parameters of `sys_push`, `sys_rmi`, `sys_tag`, `sys_commit` and `sys_login`.

use playbook_protocol::{ContainerCommit, Login, Pull, Push, Removal, Tag};

use super::{key_error, values_of};
use crate::diagnostic::Diagnostics;
use crate::spec::docker;
use crate::spec::docker::{image_name, new_image_name};
use crate::spec::docker_keys::PULL;
use crate::spec::shape::Shape::{Count, Record, Text};
use crate::spec::shape::{Shape, TEXT_OR_TEXTS, field};
use crate::yaml::Node;

pub const PUSH: Shape = Record(&[&[
    field("image", TEXT_OR_TEXTS)
        .required()
        .about("The image to push, or a list with one image for each platform"),
    field("to", TEXT_OR_TEXTS).about("The names to push under; by default, the image's own"),
    field("host", Text).about("The engine's address"),
]]);

pub const REMOVAL: Shape = Record(&[&[
    field("image", TEXT_OR_TEXTS).about("The names to remove; a tag may contain `*`"),
    field("label", Text).about("Also removes the unnamed images that have this label"),
    field("keep", Count).about("How many of the newest matching images to keep"),
    field("host", Text).about("The engine's address"),
]]);

pub const TAG: Shape = Record(&[&[
    field("image", Text).required().about("The image to name"),
    field("to", TEXT_OR_TEXTS).about("The new names"),
    field("pull", PULL).about("When to pull the image first; `never` by default"),
    field("host", Text).about("The engine's address"),
]]);

pub const COMMIT: Shape = Record(&[&[
    field("container", Text).required().about("The deployed container to save"),
    field("image", Text).required().about("The new image's name"),
    field("host", Text).about("The engine's address"),
]]);

pub const LOGIN: Shape = Record(&[&[
    field("registry", Text).required().about("The registry to log in to"),
    field("user", Text).required().about("The user's name"),
    field("password", Text).required().about("The password or token, which may be a secret"),
]]);

pub fn push(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> Push {
    let as_index = node.get("image").is_some_and(Node::is_list);
    let images: Vec<_> =
        values_of(node, "image").filter_map(|image| problems.ok(image_name(image))).collect();
    let names_key = if as_index || node.get("to").is_some() { "to" } else { "image" };
    let to: Vec<_> =
        values_of(node, names_key).filter_map(|name| problems.ok(new_image_name(name))).collect();
    if problems.fault().is_none() && (to.is_empty() || images.is_empty()) {
        problems.push(key_error(
            node,
            names_key,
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
    let images = values_of(node, "image").filter_map(name).collect();
    let keep = node.get_text("keep").and_then(|count| count.parse().ok()).unwrap_or(0);
    if node.entry("image").or(node.entry("label")).is_none() {
        problems.push(key_error(
            node,
            "keep",
            "`sys_rmi` needs an `image` or a `label`",
            "add one",
        ));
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
        pin: None,
        pull: node.get("pull").map_or(Pull::Never, |_| docker::pull(node)),
        to: values_of(node, "to").filter_map(|name| problems.ok(new_image_name(name))).collect(),
    }
}

pub fn commit(node: &Node, host: Option<String>, problems: &mut Diagnostics) -> ContainerCommit {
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

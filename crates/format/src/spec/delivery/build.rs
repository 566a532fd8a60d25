//! The parameters of `sys_build`.

use std::path::{Component, Path};

use playbook_protocol::{Build, BuildSource};

use super::{key_error, texts_by_name, values_of};
use crate::Getenv;
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::spec::docker::{Pair, flag, image_name, new_image_name, pairs};
use crate::spec::docker_keys::{HOSTS, PAIRS, PULL};
use crate::spec::shape::Shape::{Count, Flag, MapOf, Record, Size, Text};
use crate::spec::shape::{Shape, TEXT_OR_TEXTS, field};
use crate::spec::{docker, docker_options, units};
use crate::yaml::{Entry, Node};

pub const BUILD: Shape = Record(&[&[
    field("image", Text).about("The new image's name"),
    field("context", Text).about("The build context: a folder, or `false` for none"),
    field("dockerfile", Text).about("The Dockerfile's path"),
    field("inline", Text).about("The Dockerfile's text, in place of `dockerfile`"),
    field("import", Text)
        .about("An image archive or a root file system to load in place of a build"),
    field("inject", MapOf(&Text)).about("Paths or globs, each with its place in the build context"),
    field("args", PAIRS).about("Build arguments"),
    field("target", Text).about("The stage to build"),
    field("labels", PAIRS).about("The image's labels"),
    field("platform", Text).about("The platform to build for, such as `linux/arm64`"),
    field("pull", PULL).about("When to pull the Dockerfile's images; `missing` by default"),
    field("build_secrets", MapOf(&Text)).about("Values by id, for `RUN --mount=type=secret`"),
    field("ssh_agent", Flag).about("Lets `RUN --mount=type=ssh` use your SSH agent"),
    field("cache_from", TEXT_OR_TEXTS).about("Images whose layers the build may reuse"),
    field("no_cache", Flag).about("Builds without the layer cache"),
    field("network", Text).about("The network of the `RUN` lines"),
    field("extra_hosts", HOSTS).about("More host names for the `RUN` lines, with their addresses"),
    field("memory", Size).about("The memory limit of the `RUN` lines"),
    field("cpuset", Text).about("The CPUs that the `RUN` lines may use"),
    field("cpu_shares", Count).about("The relative CPU weight of the `RUN` lines"),
    field("squash", Flag).about("Merges all layers into one"),
    field("extract", MapOf(&Text))
        .about("Paths in the image, each with the host path to copy it to"),
    field("host", Text).about("The engine's address"),
]]);

pub fn read(node: &Node, getenv: Getenv, problems: &mut Diagnostics) -> Build {
    let text = |key| node.get_text(key).map(String::from);
    let source = text("import")
        .map(BuildSource::Import)
        .or(text("inline").map(BuildSource::Inline))
        .or(text("dockerfile").map(BuildSource::File));
    let options = docker_options::read(node, problems);
    let limits = [
        ("memory", options.memory.map(|bytes| bytes.to_string())),
        ("memswap", options.memory.map(|bytes| bytes.to_string())),
        ("cpusetcpus", text("cpuset")),
        ("cpushares", text("cpu_shares")),
    ];
    let needs_files = match &source {
        Some(BuildSource::Import(_)) => false,
        Some(BuildSource::Inline(text)) => {
            ["COPY", "ADD", "--MOUNT"].iter().any(|word| text.to_uppercase().contains(word))
        }
        _ => true,
    };
    // As in `docker build`, an argument with no value takes the host's variable of that name.
    let argument = |Pair { name, value, .. }: Pair| {
        Some((name.into(), value.map(String::from).or_else(|| getenv(name))?))
    };
    problems.ok(check_build(node));
    Build {
        image: node.get("image").and_then(|image| problems.ok(new_image_name(image))),
        source: source.unwrap_or_default(),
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
        cache_from: values_of(node, "cache_from")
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
        return Err(key_error(
            node,
            key,
            format!("`import` builds nothing, so `{key}` would have no effect"),
            "remove one",
        ));
    }
    if has("inline") && has("dockerfile") {
        return Err(key_error(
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

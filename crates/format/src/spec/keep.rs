//! The keys that keep files after a step: `artifacts`, `docker.commit` and `docker.caches`.

use playbook_protocol::{Artifacts, Cache, Commit};

use super::docker::{flag, new_image_name, pairs};
use super::step_options::{glob, variable};
use super::{docker_options, service, units, volume};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::Node;

/// The longest cache key in bytes, after URL encoding. The key becomes a file's name.
const MAX_CACHE_KEY: usize = 240;

pub fn artifacts(node: &Node, problems: &mut Diagnostics) -> Option<Artifacts> {
    let items = node.get_or_self("paths")?.one_or_many().iter();
    let paths: Vec<_> =
        items.filter_map(|item| problems.ok(glob(item.text()?, &item.span))).collect();
    let to = node.get_text("to");
    let is_off = paths.is_empty() || node.text().and_then(units::flag) == Some(false);
    (!is_off).then(|| Artifacts {
        paths,
        flatten: flag(node, "flatten"),
        are_optional: flag(node, "optional"),
        modes: node.get_text("modes").map(Into::into),
        folder: to.unwrap_or_default().into(),
        is_shared: to.is_some(),
        overwrites: flag(node, "overwrite"),
        ..Artifacts::default()
    })
}

pub fn commit(node: &Node, problems: &mut Diagnostics) -> Option<Commit> {
    let image = node
        .get_or_self("image")
        .filter(|image| image.text().and_then(units::flag) != Some(false))?;
    // Through the shell, an entrypoint would not get the command as its arguments.
    let entrypoint = node.get("entrypoint").map(|entrypoint| match entrypoint.text() {
        Some(text) => shlex::split(text).ok_or_else(|| {
            Diagnostic::error(&entrypoint.span, "a quote in `entrypoint` is never closed")
        }),
        None => Ok(entrypoint.texts().map(Into::into).collect()),
    });
    Some(Commit {
        image: problems.ok(new_image_name(image))?,
        cmd: node.get("cmd").map(service::command),
        entrypoint: problems.ok(entrypoint.transpose())?,
        env: pairs(node, "env")
            .filter_map(|pair| problems.ok(variable(pair.name, pair.value, &pair.node.span)))
            .collect(),
        labels: pairs(node, "labels")
            .filter_map(|pair| problems.ok(docker_options::label(pair)))
            .collect(),
        expose: exposed(node, problems),
        user: node.get_text("user").map(Into::into),
        workdir: node.get_text("workdir").map(Into::into),
    })
}

pub fn exposed(keys: &Node, problems: &mut Diagnostics) -> Vec<String> {
    let ports = keys.get("expose").into_iter().flat_map(Node::one_or_many);
    ports.filter_map(|item| problems.ok(port(item.text()?, item))).collect()
}

fn port(text: &str, node: &Node) -> Result<String, Diagnostic> {
    match text.split_once('/').unwrap_or((text, "tcp")) {
        (port, protocol @ ("tcp" | "udp" | "sctp"))
            if port.parse::<u16>().is_ok_and(|port| port > 0) =>
        {
            Ok(format!("{port}/{protocol}"))
        }
        _ => Err(Diagnostic::error(&node.span, format!("`{text}` is not a port"))
            .label("write it like `80` or `53/udp`")),
    }
}

pub fn caches(docker: &Node, problems: &mut Diagnostics) -> Vec<Cache> {
    let mut caches: Vec<Cache> = Vec::new();
    for entry in docker.get_entries("caches") {
        let Some(target) = problems.ok(volume::target(entry.name(), &entry.key.span)) else {
            continue;
        };
        let keys: Vec<String> = entry.value.texts().map(Into::into).collect();
        let encoded_length =
            |key: &String| url::form_urlencoded::byte_serialize(key.as_bytes()).map(str::len).sum();
        let problem = if entry.value.is_list() && entry.value.items().is_empty()
            || !keys.iter().all(|key| (1..=MAX_CACHE_KEY).contains(&encoded_length(key)))
        {
            Some((
                format!("a cache needs a key of 1 to {MAX_CACHE_KEY} characters"),
                "write it like `deps-v1`",
            ))
        } else {
            caches
                .iter()
                .any(|other| !keys.is_empty() && other.keys.first() == keys.first())
                .then(|| ("two caches would be saved under this key".into(), "give each its own"))
        };
        if let Some((why, fix)) = problem {
            problems.push(Diagnostic::error(&entry.value.span, why).label(fix));
        }
        caches.push(Cache { target, keys });
    }
    caches
}

//! The keys of `docker` that go to the engine as they are.

use std::net::IpAddr;

use playbook_protocol::DockerOptions;

use super::docker::{Pair, flag, pairs};
use super::{keep, units, volume};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::{Entry, Node};

pub fn read(docker: &Node, problems: &mut Diagnostics) -> DockerOptions {
    let texts = |key| docker.get(key).into_iter().flat_map(Node::texts);
    let text = |key| docker.get_text(key).map(String::from);
    let size = |key| docker.get_text(key).and_then(units::size);
    DockerOptions {
        hostname: text("hostname"),
        dns: values_of(docker, "dns")
            .filter_map(|item| problems.ok(address(item.text()?, item)))
            .collect(),
        dns_search: texts("dns_search").map(Into::into).collect(),
        extra_hosts: pairs(docker, "extra_hosts")
            .filter(|pair| {
                pair.value.is_some() || !docker.get("extra_hosts").is_some_and(Node::is_map)
            })
            .filter_map(|pair| problems.ok(extra_host(pair)))
            .collect(),
        labels: pairs(docker, "labels").filter_map(|pair| problems.ok(label(pair))).collect(),
        cap_add: texts("cap_add").map(capability).collect(),
        privileged: flag(docker, "privileged"),
        security_opt: texts("security_opt").map(Into::into).collect(),
        read_only: flag(docker, "read_only"),
        ipc: text("ipc"),
        tmpfs: tmpfs(docker, problems),
        ulimits: docker
            .get_entries("ulimits")
            .iter()
            .filter_map(|entry| problems.ok(ulimit(entry)))
            .collect(),
        memory: size("memory"),
        shm_size: size("shm_size"),
        nano_cpus: docker.get("cpus").and_then(|cpus| problems.ok(nano_cpus(cpus))),
        cpu_shares: docker.get_text("cpu_shares").and_then(|shares| shares.parse().ok()),
        memory_swap: docker
            .get("memory_swap")
            .map(|_| size("memory_swap").map_or(-1, |bytes| bytes.try_into().unwrap_or(i64::MAX))),
        cap_drop: texts("cap_drop").map(capability).collect(),
        cgroup: text("cgroup"),
        cgroup_parent: text("cgroup_parent"),
        domainname: text("domainname"),
        entrypoint: docker
            .get("entrypoint")
            .filter(|words| words.is_list())
            .map(|_| texts("entrypoint").map(Into::into).collect()),
        workdir: text("workdir"),
        aliases: texts("aliases").map(Into::into).collect(),
        expose: keep::exposed(docker, problems),
        publish_all: flag(docker, "publish_all"),
        tty: flag(docker, "tty"),
        stdin_open: flag(docker, "stdin_open"),
    }
}

/// Normalizes a capability's name for policies to compare: upper case, without `CAP_`.
pub fn capability(name: &str) -> String {
    name.to_ascii_uppercase().trim_start_matches("CAP_").into()
}

fn values_of<'a>(docker: &'a Node, key: &str) -> impl Iterator<Item = &'a Node> + use<'a> {
    docker.get(key).into_iter().flat_map(Node::one_or_many)
}

fn address(text: &str, node: &Node) -> Result<String, Diagnostic> {
    let bare = text.trim_matches(['[', ']']);
    let wrong = |_| {
        Diagnostic::error(&node.span, format!("`{text}` is not an IP address"))
            .label("write it like `192.0.2.1`")
    };
    bare.parse::<IpAddr>().map(|_| bare.into()).map_err(wrong)
}

fn extra_host(Pair { name, value, node }: Pair) -> Result<String, Diagnostic> {
    let (name, value) =
        value.map(|value| (name, value)).or(name.split_once(':')).ok_or_else(|| {
            Diagnostic::error(&node.span, format!("`{name}` has no address"))
                .label("write `NAME:ADDRESS`")
        })?;
    Ok(format!(
        "{name}:{}",
        if value == "host-gateway" { value.into() } else { address(value, node)? }
    ))
}

pub fn label(Pair { name, value, node }: Pair) -> Result<(String, String), Diagnostic> {
    if name.starts_with("playbook.") {
        return Err(Diagnostic::error(
            &node.span,
            "labels that start with `playbook.` are playbook's own",
        )
        .label("choose another name"));
    }
    Ok((name.into(), value.unwrap_or_default().into()))
}

fn tmpfs(docker: &Node, problems: &mut Diagnostics) -> Vec<(String, String)> {
    let mapped = docker
        .get_entries("tmpfs")
        .iter()
        .map(|entry| ((entry.name(), entry.value.text().unwrap_or_default()), &entry.key));
    let listed = values_of(docker, "tmpfs").filter_map(|item| {
        Some((item.text().map(|text| text.split_once(':').unwrap_or((text, "")))?, item))
    });
    let read = |((path, options), node): ((&str, &str), &Node)| {
        Some((problems.ok(volume::target(path, &node.span))?, options.into()))
    };
    mapped.chain(listed).filter_map(read).collect()
}

fn ulimit(entry: &Entry) -> Result<(String, i64, i64), Diagnostic> {
    let (soft, hard) = match entry.value.text() {
        Some(text) => text.split_once(':').unwrap_or((text, text)),
        None => (
            entry.value.get_text("soft").unwrap_or("0"),
            entry.value.get_text("hard").unwrap_or("0"),
        ),
    };
    let number = |text: &str| if text == "unlimited" { Some(-1) } else { text.parse().ok() };
    let (soft, hard) = number(soft).zip(number(hard)).ok_or_else(|| {
        Diagnostic::error(
            &entry.value.span,
            format!("the limit `{}` must be a whole number", entry.name()),
        )
        .label("write `N`, `SOFT:HARD`, or -1 for no limit")
    })?;
    Ok((entry.name().into(), soft, hard))
}

fn nano_cpus(cpus: &Node) -> Result<u64, Diagnostic> {
    // The shape check has already reported a value that is not a number.
    let number = cpus.text().and_then(|text| text.parse().ok()).unwrap_or(1.0);
    let nanos = std::time::Duration::try_from_secs_f64(number)
        .ok()
        .and_then(|time| time.as_nanos().try_into().ok());
    nanos.filter(|nanos| *nanos > 0).ok_or_else(|| {
        Diagnostic::error(&cpus.span, "`cpus` must be above 0").label("remove it for no limit")
    })
}

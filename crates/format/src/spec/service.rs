//! An entry of `services`, and its `ready`.

use std::time::Duration;

use playbook_protocol::{Network, Ready, Service, User, Workspace};

use super::{docker, units};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::{Entry, Node};

const READY_TIMEOUT: Duration = Duration::from_mins(1);

/// Reads one service of a step. `workspace` is the step's workspace.
pub fn read(entry: &Entry, workspace: Option<&Workspace>, problems: &mut Diagnostics) -> Service {
    let name = entry.name();
    let node = &entry.value;
    let mut container = docker::common(node, User::Image, problems);
    container.workspace = workspace.filter(|_| docker::flag(node, "workspace")).cloned();
    let mut refuse = |key: &str, why: &str, fix: &str| {
        let span = &node.entry(key).unwrap_or(entry).key.span;
        problems.push(Diagnostic::error(span, why).label(fix));
    };
    if !is_host_name(name) {
        refuse("", "a service's name must be fit for a host", "use letters, digits and `-`");
    }
    if docker::flag(node, "workspace") && workspace.is_none() {
        refuse(
            "workspace",
            "the step has no workspace to share",
            "remove this, or `workspace: none`",
        );
    }
    if container.user == User::Dynamic {
        refuse(
            "impersonate",
            "no user can be created in a service",
            "write `true` to run it as the caller",
        );
    }
    match &container.network {
        Network::Named(network) if network == "none" || network.starts_with("container:") => {
            refuse("network", "the step could not reach a service on this network", "remove it");
        }
        Network::Named(network) if network == "host" && !container.ports.is_empty() => {
            refuse(
                "network",
                "no port can be published on `network: host`",
                "remove this, or the `ports`",
            );
        }
        _ => {}
    }
    let ready = node.get("ready").and_then(|node| problems.ok(ready(node)));
    Service { name: name.into(), container, command: node.get("command").map(command), ready }
}

pub fn is_host_name(name: &str) -> bool {
    name.starts_with(char::is_alphanumeric)
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
}

/// Reads a command as a list of words. A text becomes the script of `sh -c`.
pub fn command(node: &Node) -> Vec<String> {
    let shell = node.text().into_iter().flat_map(|_| ["sh", "-c"]);
    shell.chain(node.texts()).map(Into::into).collect()
}

/// Reads the `http` of `ready`.
fn http_path(path: &Node, ready: &Node) -> Result<String, Diagnostic> {
    let text = path.text().unwrap_or_default();
    let is_allowed = |c: char| c.is_ascii_graphic() && !"\"#<>`".contains(c);
    if !text.starts_with('/') || !text.chars().all(is_allowed) {
        return Err(Diagnostic::error(&path.span, "`http` must be a path, as it stands in a URL")
            .label("write it like `{http: /health, port: 8080}`, with `%20` for a space"));
    } else if ready.entry("port").is_none() {
        return Err(Diagnostic::error(&path.span, "`http` needs a `port` to ask")
            .label("write it like `{http: /health, port: 8080}`"));
    }
    Ok(text.into())
}

pub fn ready(node: &Node) -> Result<Ready, Diagnostic> {
    let ports = node
        .get("port")
        .into_iter()
        .flat_map(Node::one_or_many)
        .filter(|port| !port.is_null())
        .map(|port| {
            let number =
                port.text().and_then(|text| text.parse().ok()).filter(|number| *number > 0);
            number
                .ok_or_else(|| Diagnostic::error(&port.span, "a port is a number from 1 to 65535"))
        });
    let ready = Ready {
        ports: ports.collect::<Result<_, _>>()?,
        http: node.get("http").map(|path| http_path(path, node)).transpose()?,
        run: node.get("run").map(command),
        healthcheck: !node.is_map() || docker::flag(node, "healthcheck"),
        timeout: node.get_text("timeout").and_then(units::duration).unwrap_or(READY_TIMEOUT),
    };
    // The test looks at the keys and not the values, since an unexpanded expression reads as null.
    let waits_for_nothing = |entry: &Entry| ["timeout", "healthcheck"].contains(&entry.name());
    if !ready.healthcheck && node.entries().iter().all(waits_for_nothing) {
        return Err(Diagnostic::error(&node.span, "`ready` has nothing to wait for")
            .label("add `port`, `run` or `healthcheck: true`"));
    }
    Ok(ready)
}

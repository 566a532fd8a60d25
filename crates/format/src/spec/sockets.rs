//! `engine_socket`, and the keys of `ssh_agent`.

use playbook_protocol::{EngineSocket, KeySource, SshKey};

use super::docker::flag;
use super::{units, volume};
use crate::diagnostic::{Diagnostic, Diagnostics};
use crate::yaml::Node;

const DEFAULT_SOCKET: &str = "/var/run/docker.sock";

pub fn engine(node: &Node) -> Result<Option<EngineSocket>, Diagnostic> {
    if node.text().and_then(units::flag) == Some(false) {
        return Ok(None);
    }
    Ok(Some(EngineSocket {
        at: volume::target(node.get_text("at").unwrap_or(DEFAULT_SOCKET), &node.span)?,
        remove: node.get_items("remove").iter().filter_map(Node::text).map(Into::into).collect(),
    }))
}

pub fn ssh_keys(docker: &Node, problems: &mut Diagnostics) -> Vec<SshKey> {
    let keys = docker.get("ssh_agent").map_or(&[][..], |agent| agent.get_items("keys"));
    if let Some(agent) =
        docker.get("ssh_agent").filter(|agent| agent.get("keys").is_some() && keys.is_empty())
    {
        problems.push(
            Diagnostic::error(&agent.span, "this agent would have no key")
                .label("add one, or write `true` for your own"),
        );
    }
    keys.iter().filter_map(|key| problems.ok(ssh_key(key))).collect()
}

fn ssh_key(node: &Node) -> Result<SshKey, Diagnostic> {
    // A key counts even with a null value, since an unexpanded expression reads as null.
    let text = |key| node.entry(key).map(|entry| entry.value.text().unwrap_or_default().into());
    let source = match (text("file"), text("key")) {
        (Some(path), None) => KeySource::File(path),
        (None, Some(key)) => KeySource::Text(key),
        _ => {
            return Err(Diagnostic::error(&node.span, "an SSH key needs `file` or `key`")
                .label("give exactly one"));
        }
    };
    Ok(SshKey { source, passphrase: text("passphrase"), ask: flag(node, "ask") })
}

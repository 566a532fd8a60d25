//! Translates a service's keys to the `container` of `sys_deploy` and `sys_run`.

use std::time::{SystemTime, UNIX_EPOCH};

use importer_common::yaml::{Kind, Node};
use playbook_sdk::{Map, Result, Value, json, serde_json};

use super::Service;
use super::keys::{given, is_on, items, texts};
use crate::file::names;

const LABEL: &str = "com.freight-forwarder";

/// The keys that Freight Forwarder accepts, but never passes to the engine.
const IGNORED_KEYS: [&str; 4] = ["attach_stderr", "attach_stdin", "attach_stdout", "stdin_once"];

impl Service<'_> {
    /// Returns every key of the container except its name and image. A key that the file does not
    /// set is null or empty.
    pub fn container(&self, warnings: &mut Vec<String>) -> Result<Map> {
        let keys = &self.keys;
        if let Some(node) = given(keys, "lxc_conf") {
            let message = "`lxc_conf` is not supported: Docker lost its LXC driver in 1.10";
            return Err(node.place.error(message, "remove it"));
        }
        warnings.extend(IGNORED_KEYS.iter().filter_map(|key| {
            Some(
                given(keys, key)?
                    .place
                    .message(format!("`{key}` has no effect; `--attach` shows output")),
            )
        }));
        let mut either = |spellings: &[&str]| first_of(keys, spellings, warnings);
        let text = |node: Option<&Node>| texts(node).pop().map(String::from);
        let value = |key| given(keys, key).map(Node::value);
        let list = |key| texts(given(keys, key));
        let log = logging(keys)?;
        let mut container = json!({
            "entrypoint": words(either(&["entry_point", "entrypoint"]))?,
            "command": words(either(&["cmd", "command"]))?,
            "environment": environment(either(&["env", "env_vars"]))?,
            "impersonate": text(keys.get("user")).filter(|user| !user.is_empty()),
            "workdir": text(given(keys, "working_dir")),
            "network": network(keys)?,
            "ports": ports(either(&["port_bindings", "ports_bindings", "ports"]))?,
            "expose": names_in(given(keys, "exposed_ports")),
            "publish_all": value("publish_all_ports"),
            "links": self.links,
            "hostname": text(given(keys, "hostname")),
            "domainname": text(either(&["domain_name", "domainname"])),
            "dns": list("dns"),
            "dns_search": list("dns_search"),
            "extra_hosts": extra_hosts(given(keys, "extra_hosts"))?,
            "volumes": volumes(keys)?,
            "volumes_from": self.volumes_from,
            "devices": list("devices"),
            "read_only": either(&["readonly_root_fs", "readonly_rootfs"]).map(Node::value),
            "privileged": value("privileged"),
            "cap_add": list("cap_add"),
            "cap_drop": list("cap_drop"),
            "security_opt": list("security_opt"),
            "memory": value("memory"),
            "memory_swap": value("memory_swap").or_else(|| default_swap(&value("memory")?)),
            "cpu_shares": value("cpu_shares"),
            "cgroup_parent": text(given(keys, "cgroup_parent")),
            "ulimits": ulimits(keys)?,
            "tty": value("tty"),
            "stdin_open": value("open_stdin"),
            "restart": restart(either(&["restart_policy", "restart"]))?,
            "log_driver": log.driver,
            "log_options": log.options,
            "labels": self.labels()?,
        });
        let has_no_ports = ["host", "none"].iter().any(|name| container["network"] == *name);
        if has_no_ports && container["ports"].take() != json!([]) {
            let message =
                format!("`{}` has no network of its own, so it publishes no ports", self.name);
            warnings.push(keys.place.message(message));
        }
        Ok(serde_json::from_value(container)?)
    }

    fn labels(&self) -> Result<Map> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs().to_string();
        let defaults = [
            ("team", self.file.team.as_str()),
            ("project", &self.file.project),
            ("type", self.name),
            ("version", "place_holder"),
            ("git_sha", "place_holder"),
            ("time_stamp", &now),
        ];
        let defaults =
            defaults.into_iter().map(|(key, value)| (format!("{LABEL}.{key}"), value.into()));
        Ok(defaults.chain(text_map(self.keys.map("labels")?)?).collect())
    }
}

/// Returns the value of a key that has several spellings. The first spelling wins, even if a deeper
/// level of the cascade uses another.
fn first_of<'a>(
    keys: &'a Node,
    spellings: &[&str],
    warnings: &mut Vec<String>,
) -> Option<&'a Node> {
    let mut found = spellings.iter().filter_map(|key| Some((key, given(keys, key)?)));
    let (first, node) = found.next()?;
    warnings.extend(found.map(|(key, hidden)| {
        hidden
            .place
            .message(format!("`{key}` has no effect beside `{first}` of line {}", node.place.line))
    }));
    Some(node)
}

fn text_map(entries: &[(String, Node)]) -> Result<Map> {
    entries.iter().map(|(key, value)| Ok((key.clone(), value.spelled(key)?.into()))).collect()
}

/// Returns the items of a list, or the keys of a mapping, each with its node.
fn named(node: Option<&Node>) -> impl Iterator<Item = (&str, &Node)> {
    let entries = node.into_iter().flat_map(Node::entries);
    items(node).chain(entries.map(|(key, node)| (key.as_str(), node)))
}

fn names_in(node: Option<&Node>) -> Vec<&str> {
    named(node).map(|(name, _)| name).collect()
}

/// Returns a command's words. Text is split as a shell would split it, but a `#` starts no comment.
fn words(node: Option<&Node>) -> Result<Vec<String>> {
    let Some(Node { kind: Kind::Scalar { spelling: text, .. }, place }) = node else {
        return Ok(texts(node).into_iter().map(Into::into).collect());
    };
    let unclosed = || place.error("a quote in this command is not closed", "close it");
    let words = shlex::split(&text.replace('#', "\0")).ok_or_else(unclosed)?;
    Ok(words.iter().map(|word| word.replace('\0', "#")).collect())
}

fn environment(node: Option<&Node>) -> Result<Map> {
    let variable = |(text, item): (&str, &Node)| match text.split_once('=') {
        Some((name, value)) => Ok((name.into(), value.into())),
        None => Err(item.place.error(format!("`{text}` has no value"), "write `NAME=VALUE`")),
    };
    items(node).map(variable).collect()
}

fn network(keys: &Node) -> Result<&str> {
    Ok(match keys.spelling("network_mode")? {
        _ if is_on(keys, "network_disabled") => "none",
        None | Some("" | "default" | "bridged") => "bridge",
        Some(mode) => mode,
    })
}

/// Translates port bindings, written as a list of `[IP:]HOST:CONTAINER` or as the engine API's
/// mapping from each port to its bindings.
fn ports(node: Option<&Node>) -> Result<Vec<String>> {
    let mut ports: Vec<_> = texts(node).into_iter().map(Into::into).collect();
    let Some(node) = node else { return Ok(ports) };
    for (port, _) in node.entries() {
        for binding in node.list(port)? {
            names::only_keys(binding, "a port's binding", &["host_ip", "host_port"])?;
            let host = binding.required("host_port")?;
            ports.push(match binding.spelling("host_ip")?.unwrap_or_default() {
                "" if host.is_empty() => port.clone(),
                "" => format!("{host}:{port}"),
                address => format!("{address}:{host}:{port}"),
            });
        }
    }
    Ok(ports)
}

fn extra_hosts(node: Option<&Node>) -> Result<Value> {
    Ok(match node {
        Some(Node { kind: Kind::Map(entries), .. }) => text_map(entries)?.into(),
        _ => texts(node).into(),
    })
}

fn volumes(keys: &Node) -> Result<Vec<String>> {
    let writable =
        |bind: &str| bind.to_owned() + if bind.matches(':').count() == 1 { ":rw" } else { "" };
    let mut volumes: Vec<_> = match names::find(keys.entries(), "binds") {
        Some((_, binds)) => texts(Some(binds)).into_iter().map(writable).collect(),
        None => vec!["/dev/log:/dev/log:rw,optional".into()],
    };
    let target =
        |volume: &str| volume.split(':').nth(1).unwrap_or(volume).trim_end_matches('/').to_owned();
    for (path, node) in named(given(keys, "volumes")) {
        if path.contains(':') || !path.starts_with('/') {
            let message = format!("`{path}` is no path in the container");
            return Err(node.place.error(message, "`HOST:CONTAINER` belongs under `binds`"));
        }
        // Old Docker clients required the target of a bind to be listed under `volumes` too.
        if !volumes.iter().any(|volume| target(volume) == target(path)) {
            volumes.push(path.into());
        }
    }
    Ok(volumes)
}

/// Returns Docker's default `memory_swap`, twice the memory. playbook's default allows no swap.
fn default_swap(memory: &Value) -> Option<Value> {
    Some(memory.as_i64()?.checked_mul(2)?.into())
}

fn ulimits(keys: &Node) -> Result<Map> {
    let limit = |node: &Node| {
        names::only_keys(node, "a ulimit", &["name", "soft", "hard"])?;
        let soft = node.get("soft").map(Node::value);
        let hard = node.get("hard").map(Node::value);
        let missing = || node.place.error("this ulimit has no value", "add `soft` and `hard`");
        let any = soft.as_ref().or(hard.as_ref()).ok_or_else(missing)?;
        let limits = json!({"soft": any, "hard": hard.as_ref().unwrap_or(any)});
        Ok((node.required("name")?.into(), limits))
    };
    keys.list("ulimits")?.iter().map(limit).collect()
}

fn restart(node: Option<&Node>) -> Result<String> {
    let Some(node) = node else { return Ok("no".into()) };
    // In a YAML file, the engine's `MaximumRetryCount` becomes lower case, and not snake case.
    let counts = ["maximum_retry_count", "maximumretrycount"];
    names::only_keys(node, "a restart policy", &["name", counts[0], counts[1]])?;
    let tries = node.spelling(counts[0])?.or(node.spelling(counts[1])?);
    Ok(match (node.required("name")?, tries) {
        ("on-failure", Some(tries)) => format!("on-failure:{tries}"),
        ("", _) => "no".into(),
        (name, _) => name.into(),
    })
}

/// The translation of a service's `log_config`.
struct Logging<'a> {
    driver: &'a str,
    options: Value,
}

fn logging(keys: &Node) -> Result<Logging<'_>> {
    let Some(node) = given(keys, "log_config") else {
        let options = json!({"max-size": "100m", "max-file": "2"});
        return Ok(Logging { driver: "json-file", options });
    };
    names::only_keys(node, "`log_config`", &["type", "config"])?;
    let options = text_map(node.map("config")?)?.into_iter();
    let options = options.map(|(key, value)| (key.replace('_', "-"), value));
    // Docker has renamed `syslog-tag`. `max-files` is a mistake in Freight Forwarder's manual.
    let current = |(key, value): (String, Value)| match key.as_str() {
        "syslog-tag" => ("tag".to_owned(), value),
        "max-files" => ("max-file".to_owned(), value),
        _ => (key, value),
    };
    Ok(Logging { driver: node.required("type")?, options: options.map(current).collect() })
}

//! Translates the keys that describe a file's container.

use playbook_sdk::{Result, Value, json};

use crate::config::{Config, Pairs};
use crate::ruby::Ruby;

/// Returns the output of `--gen-docker-run-args`.
pub fn run_arguments(config: &Config) -> Result<String> {
    let flagged = |flag: &str, values: Vec<String>| {
        values.iter().map(|value| format!("--{flag} {value}")).collect()
    };
    let settings = |pairs: &Pairs, keeps_empty: bool| {
        let kept = pairs.iter().filter(|(_, value)| keeps_empty || !value.is_empty());
        kept.map(|(name, value)| format!("{name}={}", escape(value))).collect()
    };
    let port = |port: String| {
        format!("--{} {port}", if port.contains(':') { "publish" } else { "expose" })
    };
    let groups: [Vec<String>; 5] = [
        flagged("env", settings(&config.own_env, false)),
        flagged("label", settings(&config.labels, true)),
        flagged("link", joined(config, "link", ["name", "alias"])?),
        flagged("volume", joined(config, "volume", ["host", "guest"])?),
        config.root.list("expose")?.iter().map(|node| port(node.text())).collect(),
    ];
    let mut groups: Vec<_> =
        groups.iter().filter(|group| !group.is_empty()).map(|group| group.join(" ")).collect();
    groups.sort();
    Ok(groups.join(" "))
}

/// Returns each item of `links` or `volumes` as its two fields, joined by a colon.
fn joined(config: &Config, kind: &str, [first, second]: [&str; 2]) -> Result<Vec<String>> {
    let items = config.root.list(&format!("{kind}s"))?.iter().map(|item| {
        let hint = format!("write `- {kind}: {{{first}: A, {second}: B}}`");
        let parts =
            item.get(kind).ok_or_else(|| item.place.error(format!("this is no {kind}"), &hint))?;
        Ok(format!("{}:{}", parts.required(first)?, parts.required(second)?))
    });
    items.collect()
}

/// Escapes `text` as Ruby's `Shellwords.escape` does.
fn escape(text: &str) -> String {
    let escaped = text.chars().map(|c| match c {
        '\n' => "'\n'".into(),
        _ if c.is_ascii_alphanumeric() || "_-.,:+/@".contains(c) => c.to_string(),
        _ => format!("\\{c}"),
    });
    if text.is_empty() { "''".into() } else { escaped.collect() }
}

/// Returns the playbook's `docker` mapping for `--image`.
pub fn container(config: &Config, image: &str, warnings: &mut Vec<String>) -> Result<Value> {
    for (key, value) in
        ["links", "docker_args"].iter().filter_map(|key| Some((key, config.root.get(key)?)))
    {
        warnings
            .push(value.place.message(format!("the container of --image does not get `{key}`")));
    }
    let mut container =
        json!({"image": image, "reuse": true, "impersonate": "root", "workspace": "none"});
    let volumes = joined(config, "volume", ["host", "guest"])?;
    if !volumes.is_empty() {
        // Docker's volumes are writable by default, while playbook's are read-only.
        let writable =
            |volume: String| if volume.matches(':').count() == 1 { volume + ":rw" } else { volume };
        container["volumes"] = volumes.into_iter().map(writable).collect();
    }
    Ok(container)
}

/// Returns the step that commits `container` as the image `name`. The file's `env` may hold
/// passwords, so it stays out of the image.
pub fn commit(config: &Config, container: &Value, name: &str) -> Value {
    let mut container = container.clone();
    container["commit"] =
        json!({"image": name, "labels": config.labels.iter().cloned().collect::<Value>()});
    json!({"name": format!("Save {name}"), "run": ":", "docker": container})
}

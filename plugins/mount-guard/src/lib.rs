//! Denies mounts, or makes them read-only, by their source.

use std::path::Path;

use playbook_sdk::{Mount, MountKind, Result, Step, Verdict, host};
use serde::Deserialize;

playbook_sdk::export!(include_str!("../plugin.json"), volume_policy: review);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Config {
    deny: Vec<String>,
    read_only: Vec<String>,
    only: Option<Vec<String>>,
}

fn review(step: &Step, mounts: &[Mount]) -> Result<Vec<Verdict>> {
    let config: Config = host::config()?;
    Ok(mounts.iter().map(|mount| config.judge(step, mount)).collect())
}

#[derive(PartialEq)]
enum Relation {
    Inside,
    Around,
    Apart,
}

/// Where the mount's source lies, seen from an entry of a list.
fn relation(step: &Step, mount: &Mount, entry: &str) -> Relation {
    if mount.kind == MountKind::Volume {
        return if mount.source == entry { Relation::Inside } else { Relation::Apart };
    }
    // Sources come resolved: /var/run/docker.sock is /run/docker.sock by now.
    let path = Path::new(step.paths.get(entry).map_or(entry, String::as_str));
    let source = Path::new(&mount.source);
    if source.starts_with(path) {
        Relation::Inside
    } else if path.starts_with(source) {
        Relation::Around
    } else {
        Relation::Apart
    }
}

impl Config {
    fn judge(&self, step: &Step, mount: &Mount) -> Verdict {
        let to = |entry: &String| relation(step, mount, entry);
        for entry in &self.deny {
            match to(entry) {
                Relation::Inside => return Verdict::Deny(format!("{entry} is denied")),
                Relation::Around => {
                    return Verdict::Deny(format!("it contains {entry}, which is denied"));
                }
                Relation::Apart => {}
            }
        }
        match &self.only {
            Some(only) if !only.iter().any(|entry| to(entry) == Relation::Inside) => {
                Verdict::Deny(format!("only these may be mounted: [{}]", only.join(", ")))
            }
            _ if self.read_only.iter().any(|entry| to(entry) != Relation::Apart) => {
                Verdict::ReadOnly
            }
            _ => Verdict::Allow,
        }
    }
}

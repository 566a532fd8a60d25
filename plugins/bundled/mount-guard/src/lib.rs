//! A volume policy that denies mounts, or makes them read-only, by their source.

use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Error, Mount, MountKind, Result, Step, Verdict, host};
use serde::Deserialize;
use wildmatch::WildMatch;

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, volume_policy: review);

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
struct Config {
    /// Denies these paths, and any folder that contains one.
    deny: Vec<String>,
    /// Makes these paths read-only, and any folder that contains one.
    read_only: Vec<String>,
    /// Denies every mount outside these paths.
    only: Option<Vec<String>>,
}

fn review(step: &Step, mounts: &[Mount]) -> Result<Vec<Verdict>> {
    let config: Config = host::config()?;
    if config.deny.is_empty() && config.read_only.is_empty() && config.only.is_none() {
        return Err(Error::new("it has nothing to guard").hint("give it `config: {deny: [PATH]}`"));
    }
    if config
        .deny
        .iter()
        .chain(&config.read_only)
        .chain(config.only.iter().flatten())
        .any(|entry| entry.contains("**"))
    {
        return Err(Error::new("it does not know `**`").hint("write a `*` for each level"));
    }
    Ok(mounts.iter().map(|mount| config.judge(step, mount)).collect())
}

/// Where a mount's source lies relative to a path of the configuration.
#[derive(PartialEq)]
enum Relation {
    /// The source is the path, or lies below it.
    Inside,
    /// The source is a folder above the path.
    Contains,
    Unrelated,
}

/// Compares the mount's source with `entry`, a glob from one of the configuration's lists.
fn relation(step: &Step, mount: &Mount, entry: &str) -> Relation {
    let matches = |glob: &str, name: &str| WildMatch::new(glob).matches(name);
    if mount.kind == MountKind::Volume {
        return if matches(entry, &mount.source) { Relation::Inside } else { Relation::Unrelated };
    }
    // Sources arrive with links resolved, as /run/docker.sock for /var/run/docker.sock, so the
    // entry is compared in its resolved form too.
    let mut globs = step.paths.get(entry).map_or(entry, String::as_str).split_terminator('/');
    for name in mount.source.split_terminator('/') {
        match globs.next() {
            None => return Relation::Inside,
            Some(glob) if !matches(glob, name) => return Relation::Unrelated,
            Some(_) => {}
        }
    }
    if globs.next().is_some() { Relation::Contains } else { Relation::Inside }
}

impl Config {
    fn judge(&self, step: &Step, mount: &Mount) -> Verdict {
        let relation_to = |entry: &String| relation(step, mount, entry);
        for entry in &self.deny {
            match relation_to(entry) {
                Relation::Inside => return Verdict::Deny(format!("{entry} is denied")),
                Relation::Contains => {
                    return Verdict::Deny(format!("it contains {entry}, which is denied"));
                }
                Relation::Unrelated => {}
            }
        }
        match &self.only {
            Some(only) if !only.iter().any(|entry| relation_to(entry) == Relation::Inside) => {
                Verdict::Deny(format!("only these may be mounted: [{}]", only.join(", ")))
            }
            _ if self.read_only.iter().any(|entry| relation_to(entry) != Relation::Unrelated) => {
                Verdict::ReadOnly
            }
            _ => Verdict::Allow,
        }
    }
}

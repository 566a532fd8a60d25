//! Denies mounts, or makes them read-only, by their source.

use playbook_sdk::{Error, Mount, MountKind, Result, Step, Verdict, host};
use serde::Deserialize;
use wildmatch::WildMatch;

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

#[derive(PartialEq)]
enum Relation {
    Inside,
    Around,
    Apart,
}

/// Where the mount's source lies, seen from an entry of a list.
fn relation(step: &Step, mount: &Mount, entry: &str) -> Relation {
    let matches = |glob: &str, name: &str| WildMatch::new(glob).matches(name);
    if mount.kind == MountKind::Volume {
        return if matches(entry, &mount.source) { Relation::Inside } else { Relation::Apart };
    }
    // Sources come resolved: /var/run/docker.sock is /run/docker.sock by now.
    let mut globs = step.paths.get(entry).map_or(entry, String::as_str).split_terminator('/');
    for name in mount.source.split_terminator('/') {
        match globs.next() {
            None => return Relation::Inside,
            Some(glob) if !matches(glob, name) => return Relation::Apart,
            Some(_) => {}
        }
    }
    if globs.next().is_some() { Relation::Around } else { Relation::Inside }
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

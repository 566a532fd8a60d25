//! Parses the command line of Habitus, by the rules of Go's `flag` package.

use std::path::Path;

use playbook_sdk::{Error, Result};

const SWITCHES: &str = "no-cache keep-all keep-artifacts no-cleanup after-build-commands secrets \
    authentication-secret-server use-tls help version";
const WITH_VALUE: &str = "f d env build uid host certs network binding port sec-providers \
    user-secret-server password-secret-server docker-memory docker-cpuset-cpus docker-cpu-shares";

/// The switches that are accepted with a warning, since playbook does not need them.
const IGNORED_SWITCHES: &str = "suppress rm force-rm force-rmi noprune-rmi use-stat pretty";
const IGNORED_WITH_VALUE: &str = "os level";

/// The name and value of each flag, in the order of the command line.
pub struct Flags(Vec<(String, String)>);

pub fn help() -> String {
    let lines = |names: &str, value: &str| {
        names.split(' ').flat_map(|name| ["  --", name, value, "\n"]).collect::<String>()
    };
    format!(
        "Usage: playbook FILE -- [FLAGS]\n\n{}{}",
        lines(WITH_VALUE, " VALUE"),
        lines(SWITCHES, "[=false]")
    )
}

impl Flags {
    /// Parses `args`. `path` is the path of the build file, which `-f` must agree with.
    pub fn parse(args: &[String], path: &str, warnings: &mut Vec<String>) -> Result<Self> {
        let wrong = |why: String| Error::new(why).hint("`-- --help` lists the flags");
        let mut flags = Self(Vec::new());
        let mut rest = args.iter().map(String::as_str);
        while let Some(word) = rest.next() {
            let flag = word.strip_prefix("--").or(word.strip_prefix('-')).unwrap_or_default();
            let (name, value) =
                flag.split_once('=').map_or((flag, None), |(name, value)| (name, Some(value)));
            let is_in = |lists: [&str; 2]| {
                lists.iter().any(|names| names.split(' ').any(|known| known == name))
            };
            let value = if is_in([SWITCHES, IGNORED_SWITCHES]) {
                match value.map(str::to_lowercase).as_deref() {
                    None | Some("1" | "t" | "true") => "true",
                    Some("0" | "f" | "false") => "false",
                    _ => return Err(wrong(format!("--{name} is `true` or `false`"))),
                }
            } else if is_in([WITH_VALUE, IGNORED_WITH_VALUE]) {
                value
                    .or_else(|| rest.next())
                    .ok_or_else(|| wrong(format!("--{name} lacks its value")))?
            } else {
                return Err(wrong(format!("Habitus has no flag `{word}`")));
            };
            if ["env", "build"].contains(&name) && !value.contains('=') {
                return Err(wrong(format!("--{name} takes `KEY=VALUE`")));
            } else if is_in([IGNORED_SWITCHES, IGNORED_WITH_VALUE]) {
                warnings.push(format!("--{name} has no effect in playbook"));
            }
            flags.0.push((name.into(), value.into()));
        }
        if flags
            .get("f")
            .is_some_and(|file| Path::new(file).file_name() != Path::new(path).file_name())
        {
            return Err(Error::new("-f names another file").hint("give that as playbook's FILE"));
        }
        Ok(flags)
    }

    /// Returns the engine's address, or `None` for the default engine.
    pub fn engine(&self) -> Option<String> {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let given = self.get("host").map(String::from);
        if self.get("use-tls").or(self.get("certs")).is_none() {
            return given;
        }
        let address = given.or_else(|| variable("DOCKER_HOST"))?;
        let Some(authority) = address.strip_prefix("tcp://") else { return Some(address) };
        Some(match (self.get("use-tls"), self.get("certs")) {
            (Some("false"), _) => format!("http://{authority}"),
            (_, Some(folder)) => format!("https://{authority}?certs={folder}"),
            _ => format!("https://{authority}"),
        })
    }

    /// Returns the last value of the flag `name`, unless that value is empty.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).last().filter(|value| !value.is_empty())
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.get(name) == Some("true")
    }

    /// Returns every `KEY=VALUE` of the flag `name`.
    pub fn pairs(&self, name: &str) -> Vec<(&str, &str)> {
        self.all(name).filter_map(|pair| pair.split_once('=')).collect()
    }

    fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(known, _)| known == name).map(|(_, value)| value.as_str())
    }
}

//! Chooses the environment variables that a driver takes along: those that the playbook names. The
//! rest of the user's environment is none of the other machine's business.

use std::collections::BTreeMap;

use playbook_format::pattern::glob_matches;
use playbook_system::run_context::RunContext;
use serde::{Deserialize, Serialize};

/// The variables that describe a machine or a session, and would be wrong on any other.
const OF_THE_MACHINE: &str = "_ CONDA_* CONTAINER_HOST CUDA_HOME *_VISIBLE_DEVICES DBUS_* DISPLAY \
    DOCKER_CONFIG DOCKER_CONTEXT DOCKER_HOST HOME HOSTNAME KUBECONFIG LANG LC_* LD_* LOGNAME OLDPWD \
    PATH PLAYBOOK PLAYBOOK_* PWD PYTHONHOME SHELL SHLVL SLURM* SSH_* TEMP TERM TMP TMPDIR USER VIRTUAL_ENV \
    JAVA_HOME PYTHONPATH XDG_* *_PROXY *_proxy";

/// playbook's own settings that belong to a run, and not to a machine.
const OF_THE_RUN: [&str; 4] =
    ["PLAYBOOK_GRACE", "PLAYBOOK_HISTORY_OUTPUT", "PLAYBOOK_HTTP_TIMEOUT", "PLAYBOOK_PULSE"];

/// The prefix of the variables that hold the credentials for each kind of bucket.
const BUCKETS: [(&str, &str); 3] = [("s3://", "AWS_"), ("gs://", "GOOGLE_"), ("az://", "AZURE_")];

/// The variables of a bucket that point at files, or at a part of one.
const NAMING_FILES: [&str; 6] =
    ["*_FILE", "*_PATH", "*_PROFILE", "*_BUNDLE", "*_APPLICATION_CREDENTIALS", "*_SERVICE_ACCOUNT"];

/// A word that ends in `*` counts as a grant of variables if it is at least this long.
const MIN_GLOB: usize = "AB_*".len();

#[derive(Serialize, Deserialize)]
pub struct CarriedVariable {
    pub name: String,
    pub value: String,
    /// Whether the value wins over the other machine's own, as it does if an expression reads it.
    pub overrides: bool,
}

/// The variables of `run` that one of `texts` names.
pub fn named_in<'a>(
    texts: impl Iterator<Item = &'a str>,
    run: &RunContext,
) -> Vec<CarriedVariable> {
    let variables = run.variables();
    let mut named: BTreeMap<&str, bool> = BTreeMap::new();
    for text in texts {
        let mut previous = "";
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"_*".contains(c));
        for word in words.filter(|word| !word.is_empty()) {
            let is_read = previous == "env";
            for name in word.split('*').filter(|name| variables.get(name).is_some()) {
                *named.entry(name).or_default() |= is_read;
            }
            if word.len() >= MIN_GLOB && word.ends_with('*') && !word.starts_with('*') {
                for name in variables.names().filter(|name| glob_matches(word, name)) {
                    named.entry(name).or_default();
                }
            }
            previous = word;
        }
    }
    named.retain(|name, _| !OF_THE_MACHINE.split_whitespace().any(|it| glob_matches(it, name)));
    named.extend(OF_THE_RUN.map(|name| (name, true)));
    let carry = |(name, overrides): (&str, bool)| {
        Some(CarriedVariable { name: name.into(), value: run.var(name)?, overrides })
    };
    named.into_iter().filter_map(carry).collect()
}

/// The variables that choose the shared cache, and those that open it if it is a bucket. A folder
/// that only `PLAYBOOK_CACHE` names belongs to this machine, and does not count.
pub fn of_cache(command: &[String], run: &RunContext) -> Vec<CarriedVariable> {
    let default = run
        .var("PLAYBOOK_CACHE")
        .filter(|it| it == "off" || it.contains("://") && !it.starts_with("file:"));
    let mut pairs = command.iter().zip(command.iter().skip(1).map(Some).chain([None]));
    let given = pairs.find_map(|(word, next)| match word.strip_prefix("--cache")? {
        "" => next.map(String::as_str),
        rest => rest.strip_prefix('='),
    });
    let location = given.or(default.as_deref()).unwrap_or_default();
    let bucket = BUCKETS.iter().find(|(scheme, _)| location.starts_with(scheme));
    let is_wanted = |name: &&str| match *name {
        "PLAYBOOK_CACHE" => default.is_some(),
        "PLAYBOOK_CACHE_READ_ONLY" => true,
        _ => {
            bucket.is_some_and(|(_, prefix)| name.starts_with(prefix))
                && !NAMING_FILES.iter().any(|glob| glob_matches(glob, name))
        }
    };
    let carry = |name: &str| {
        Some(CarriedVariable { name: name.into(), value: run.var(name)?, overrides: true })
    };
    run.variables().names().filter(is_wanted).filter_map(carry).collect()
}

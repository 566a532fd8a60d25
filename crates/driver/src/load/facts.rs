//! The `facts` about the machine and the run. Each fact is resolved on first use.

use std::collections::BTreeMap;
use std::env;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use nix::unistd;
use playbook_protocol::Value;
use playbook_system::sync::lock;
use playbook_system::{accounts, gpu};

use crate::DriverContext;

pub const NAMES: [&str; 11] =
    ["os", "arch", "user", "group", "uid", "gid", "run_id", "utc_offset", "docker", "gpus", "git"];

/// The facts that can be resolved only by asking another program.
const COSTLY: [&str; 3] = ["docker", "gpus", "git"];

/// A cache of the facts that one run has resolved so far.
#[derive(Default)]
pub struct KnownFacts(Mutex<BTreeMap<(String, PathBuf), Value>>);

impl KnownFacts {
    pub fn get(&self, name: &str, folder: &Path) -> Option<Value> {
        lock(&self.0).get(&key(name, folder)).cloned()
    }
}

/// Only `git` differs from one folder to another.
fn key(name: &str, folder: &Path) -> (String, PathBuf) {
    (name.into(), if name == "git" { folder.into() } else { PathBuf::new() })
}

/// Resolves a fact for a playbook whose steps run in `folder`.
pub async fn resolve(name: &'static str, folder: &Path, driver: &DriverContext) -> Value {
    let run = &driver.run;
    let value = match (driver.facts.get(name, folder), name) {
        (Some(known), _) => known,
        (_, "os") => text(env::consts::OS),
        (_, "arch") => text(env::consts::ARCH),
        (_, "user") => text(&run.user()),
        (_, "group") => accounts::group_name(unistd::getegid()).map_or(Value::Null, Value::Text),
        (_, "utc_offset") => Value::Int(chrono::Local::now().offset().local_minus_utc().into()),
        (_, "uid") => Value::Int(unistd::geteuid().as_raw().into()),
        (_, "gid") => Value::Int(unistd::getegid().as_raw().into()),
        (_, "run_id") => text(run.id()),
        (_, "docker") => Value::Bool(is_available(name, driver).await),
        (_, "gpus") => {
            let pool = gpu::Visibility::with(run, &[]).pool().await;
            Value::integer(&pool.map_or(0, |pool| pool.len()).to_string())
        }
        _ if let Some(carried) = driver.relocation.git_facts(folder) => carried,
        _ => Box::pin(super::git::facts(run, folder)).await,
    };
    lock(&driver.facts.0).insert(key(name, folder), value.clone());
    value
}

/// Returns the facts as a mapping. If `costly` is given, the costly facts that it does not list are
/// left out.
pub async fn all(costly: Option<&[String]>, driver: &DriverContext) -> Value {
    let is_wanted = |name: &&str| {
        !COSTLY.contains(name) || costly.is_none_or(|wanted| wanted.iter().any(|own| own == name))
    };
    let found = NAMES
        .into_iter()
        .filter(is_wanted)
        .map(async |name| (text(name), resolve(name, Path::new(""), driver).await));
    Value::Map(futures_util::future::join_all(found).await)
}

async fn is_available(fact: &str, driver: &DriverContext) -> bool {
    for backend in (driver.backends)() {
        if let Some(is_available) = backend.is_available(fact, &driver.run).await {
            return is_available;
        }
    }
    false
}

pub(super) fn text(text: &str) -> Value {
    Value::Text(text.into())
}

//! What playbook knows of the machine and of the run. Each fact is found out on its first use.

use std::collections::BTreeMap;
use std::env;
use std::sync::{Mutex, PoisonError};

use nix::unistd;
use nix::unistd::Group;
use playbook_protocol::Value;
use playbook_system::{gpu, this_run};

pub const NAMES: [&str; 11] =
    ["os", "arch", "user", "group", "uid", "gid", "run_id", "utc_offset", "docker", "gpus", "git"];

/// Those that take another program to find out.
const COSTLY: [&str; 3] = ["docker", "gpus", "git"];

static KNOWN: Mutex<BTreeMap<&str, Value>> = Mutex::new(BTreeMap::new());

pub fn known(name: &str) -> Option<Value> {
    KNOWN.lock().unwrap_or_else(PoisonError::into_inner).get(name).cloned()
}

pub async fn find_out(name: &'static str) -> Value {
    let value = match (known(name), name) {
        (Some(known), _) => known,
        (_, "os") => text(env::consts::OS),
        (_, "arch") => text(env::consts::ARCH),
        (_, "user") => text(&this_run::user()),
        (_, "group") => Group::from_gid(unistd::getegid())
            .ok()
            .flatten()
            .map_or(Value::Null, |group| Value::Text(group.name)),
        (_, "utc_offset") => Value::Int(chrono::Local::now().offset().local_minus_utc().into()),
        (_, "uid") => Value::Int(unistd::geteuid().as_raw().into()),
        (_, "gid") => Value::Int(unistd::getegid().as_raw().into()),
        (_, "run_id") => text(this_run::id()),
        (_, "docker") => Value::Bool(is_available(name).await),
        (_, "gpus") => {
            let pool = gpu::Visibility::with(&[]).pool().await;
            Value::integer(&pool.map_or(0, |pool| pool.len()).to_string())
        }
        _ => Box::pin(super::git::facts()).await,
    };
    KNOWN.lock().unwrap_or_else(PoisonError::into_inner).insert(name, value.clone());
    value
}

/// With `costly`, only those of the costly ones.
pub async fn all(costly: Option<&[String]>) -> Value {
    let is_wanted = |name: &&str| {
        !COSTLY.contains(name) || costly.is_none_or(|wanted| wanted.iter().any(|own| own == name))
    };
    let found =
        NAMES.into_iter().filter(is_wanted).map(async |name| (text(name), find_out(name).await));
    Value::Map(futures_util::future::join_all(found).await)
}

async fn is_available(fact: &str) -> bool {
    for backend in crate::BACKENDS.wait()() {
        if let Some(is_available) = backend.is_available(fact).await {
            return is_available;
        }
    }
    false
}

pub(super) fn text(text: &str) -> Value {
    Value::Text(text.into())
}

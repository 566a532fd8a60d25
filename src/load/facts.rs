//! What playbook knows of the machine and of the run. Each fact is found out on its first use.

use std::collections::BTreeMap;
use std::env;
use std::process::Stdio;
use std::sync::{Mutex, PoisonError};

use nix::unistd;
use playbook_wire::Value;

use crate::context::this_run;
use crate::docker::Engine;
use crate::gpu;

pub const NAMES: [&str; 9] =
    ["os", "arch", "user", "uid", "gid", "run_id", "docker", "gpus", "git"];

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
        (_, "uid") => Value::Int(unistd::geteuid().as_raw().into()),
        (_, "gid") => Value::Int(unistd::getegid().as_raw().into()),
        (_, "run_id") => text(this_run::id()),
        (_, "docker") => Value::Bool(Box::pin(Engine::connect(None)).await.is_ok()),
        (_, "gpus") => {
            let pool = gpu::pool(env::var(gpu::VISIBLE).ok().as_deref()).await;
            Value::integer(&pool.map_or(0, |pool| pool.len()).to_string())
        }
        _ => Box::pin(git()).await,
    };
    KNOWN.lock().unwrap_or_else(PoisonError::into_inner).insert(name, value.clone());
    value
}

pub async fn all() -> Value {
    let found = NAMES.map(async |name| (text(name), find_out(name).await));
    Value::Map(futures_util::future::join_all(found).await)
}

fn text(text: &str) -> Value {
    Value::Text(text.into())
}

/// Null outside a repository that has a commit.
async fn git() -> Value {
    let ask = async |question: &str| {
        // The monitor is a program that the repository's own configuration would choose.
        let answer = tokio::process::Command::new("git")
            .args(["-c", "core.fsmonitor=false", "--no-optional-locks"])
            .args(question.split(' '))
            .stdin(Stdio::null())
            .output()
            .await;
        let answer = answer.ok().filter(|answer| answer.status.success())?;
        Some(String::from_utf8_lossy(&answer.stdout).trim().to_owned())
    };
    let Some(commit) = ask("rev-parse --verify HEAD").await else { return Value::Null };
    let (count, branch, changes) = tokio::join!(
        ask("rev-list --count HEAD"),
        ask("symbolic-ref --short HEAD"),
        ask("status --porcelain --untracked-files=no")
    );
    let facts = [
        ("commit", Some(Value::Text(commit))),
        ("count", count.map(|count| Value::integer(&count))),
        ("branch", branch.map(Value::Text)),
        ("dirty", changes.map(|changes| Value::Bool(!changes.is_empty()))),
    ];
    Value::Map(facts.map(|(name, value)| (text(name), value.unwrap_or(Value::Null))).into())
}

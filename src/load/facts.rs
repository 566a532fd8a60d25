//! What playbook knows of the machine and of the run. Each fact is found out on its first use.

use std::collections::BTreeMap;
use std::env;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Stdio;
use std::sync::{Mutex, PoisonError};

use nix::unistd::{self, Group};
use playbook_wire::Value;

use crate::context::this_run;
use crate::docker::Engine;
use crate::gpu;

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

/// With `costly`, only those of the costly ones.
pub async fn all(costly: Option<&[String]>) -> Value {
    let is_wanted = |name: &&str| {
        !COSTLY.contains(name) || costly.is_none_or(|wanted| wanted.iter().any(|own| own == name))
    };
    let found =
        NAMES.into_iter().filter(is_wanted).map(async |name| (text(name), find_out(name).await));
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
        Some(String::from_utf8_lossy(&answer.stdout).trim_end().to_owned())
    };
    let Some(commit) = ask("rev-parse --verify HEAD").await else { return Value::Null };
    let (count, branch, changes, top, origin) = tokio::join!(
        ask("rev-list --count HEAD"),
        ask("symbolic-ref --short HEAD"),
        ask("status --porcelain --untracked-files=no --no-renames -z"),
        ask("rev-parse --show-toplevel"),
        ask("config remote.origin.url")
    );
    let modified = changes.as_ref().zip(top.as_ref()).map(|(changes, top)| {
        let paths =
            changes.split('\0').filter_map(|line| Some(Path::new(top).join(line.get(3..)?)));
        paths.filter_map(|path| Some(path.metadata().ok()?.mtime())).max().unwrap_or(0)
    });
    let name = origin.or(top).and_then(|place| {
        Some(text(place.trim_end_matches('/').rsplit(['/', ':']).next()?.trim_end_matches(".git")))
    });
    let facts = [
        ("commit", Some(Value::Text(commit))),
        ("count", count.map(|count| Value::integer(&count))),
        ("branch", branch.map(Value::Text)),
        ("dirty", changes.map(|changes| Value::Bool(!changes.is_empty()))),
        ("modified", modified.map(Value::Int)),
        ("name", name),
    ];
    Value::Map(facts.map(|(name, value)| (text(name), value.unwrap_or(Value::Null))).into())
}

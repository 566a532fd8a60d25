//! What playbook knows of the machine and of the run.

use std::hash::{BuildHasher, RandomState};
use std::process::Stdio;
use std::sync::LazyLock;
use std::{env, process};

use nix::unistd::{self, User};
use serde_json::{Value, json};

pub async fn all() -> Value {
    json!({
        "os": env::consts::OS,
        "arch": env::consts::ARCH,
        "user": user(),
        "uid": unistd::geteuid().as_raw(),
        "gid": unistd::getegid().as_raw(),
        "run_id": run_id(),
        "git": git().await,
    })
}

/// The caller's name, fit to be that of a folder.
pub fn user() -> String {
    let known = User::from_uid(unistd::geteuid()).ok().flatten().map(|user| user.name);
    let fits = |name: &String| {
        !matches!(name.as_str(), "" | "." | "..") && !name.contains(['/', ':', '\n'])
    };
    known.or_else(|| env::var("USER").ok()).filter(fits).unwrap_or_else(|| "user".into())
}

/// It starts with the time, so that ids sort by age.
pub fn run_id() -> &'static str {
    static ID: LazyLock<String> = LazyLock::new(|| {
        let random = RandomState::new().hash_one(process::id()) >> 32;
        format!("{}-{random:08x}", chrono::Utc::now().format("%Y%m%d-%H%M%S"))
    });
    &ID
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
        ask("status --porcelain --untracked-files=no"),
    );
    json!({
        "commit": commit,
        "count": count.and_then(|count| count.parse::<u64>().ok()),
        "branch": branch,
        "dirty": changes.map(|changes| !changes.is_empty()),
    })
}

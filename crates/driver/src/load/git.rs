//! What git says of the working directory. A repository's own configuration can name programs, and
//! an unpacked archive brings its own, so git is kept from starting them wherever that matters.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Stdio;

use playbook_protocol::Value;
use playbook_system::run_context::RunContext;

use super::facts::text;

/// Null outside a repository that has a commit.
pub async fn facts(run: &RunContext) -> Value {
    let Some(commit) = ask(run, &[], "rev-parse --verify HEAD").await else { return Value::Null };
    let (count, branch, changes, top, origin) = tokio::join!(
        ask(run, &[], "rev-list --count HEAD"),
        ask(run, &[], "symbolic-ref --short HEAD"),
        changes(run),
        ask(run, &[], "rev-parse --show-toplevel"),
        ask(run, &[], "config remote.origin.url")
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

/// The changed files. To compare a file, git runs its filter, also in a submodule.
async fn changes(run: &RunContext) -> Option<String> {
    const STATUS: &str = "status --porcelain --untracked-files=no --no-renames -z";
    // A run under no policy may start anything, and needs the filters for an exact answer.
    if !run.only_inspects() && run.policy_paths().is_empty() {
        return ask(run, &[], STATUS).await;
    }
    ask(run, &without_filters(run).await?, &format!("{STATUS} --ignore-submodules=dirty")).await
}

/// Settings that turn each filter off. `None` if one has a name that `-c` cannot carry.
async fn without_filters(run: &RunContext) -> Option<Vec<String>> {
    let keys = ask(run, &[], "config --list --name-only -z").await?;
    let names: BTreeSet<_> = keys
        .split('\0')
        .filter_map(|key| Some(key.strip_prefix("filter.")?.rsplit_once('.')?.0))
        .collect();
    let settings = |name| {
        ["clean=", "process=", "required=false"].map(|setting| format!("filter.{name}.{setting}"))
    };
    let can_be_named = !names.iter().any(|name| name.contains(['=', char::REPLACEMENT_CHARACTER]));
    can_be_named.then(|| names.iter().flat_map(settings).collect())
}

async fn ask(run: &RunContext, settings: &[String], question: &str) -> Option<String> {
    let answer = run
        .command("git")
        .args(["-c", "core.fsmonitor=false", "--no-optional-locks"])
        .args(settings.iter().flat_map(|setting| ["-c", setting]))
        .args(question.split(' '))
        // A partial clone fetches what it lacks, through a program that its configuration names.
        .envs([("GIT_NO_LAZY_FETCH", "1"), ("GIT_ALLOW_PROTOCOL", "none")])
        .stdin(Stdio::null())
        .output()
        .await;
    let answer = answer.ok().filter(|answer| answer.status.success())?;
    Some(String::from_utf8_lossy(&answer.stdout).trim_end().to_owned())
}

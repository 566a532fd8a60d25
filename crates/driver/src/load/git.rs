//! The `git` fact, about a playbook's folder. A repository's configuration can name programs, and
//! an unpacked archive brings its own configuration, so git is kept from starting such programs
//! during an inspection or under a policy.

use std::collections::BTreeSet;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::Stdio;

use playbook_protocol::Value;
use playbook_system::run_context::RunContext;
use tokio::process::Command;

use super::facts::text;

/// Returns null unless `folder` is in a repository that has a commit.
pub async fn facts(run: &RunContext, folder: &Path) -> Value {
    let Some(commit) = output(run, folder, &[], "rev-parse --verify HEAD").await else {
        return Value::Null;
    };
    let (count, branch, changes, top, origin) = tokio::join!(
        output(run, folder, &[], "rev-list --count HEAD"),
        output(run, folder, &[], "symbolic-ref --short HEAD"),
        changes(run, folder),
        output(run, folder, &[], "rev-parse --show-toplevel"),
        output(run, folder, &[], "config remote.origin.url")
    );
    let modified = changes.as_ref().zip(top.as_ref()).map(|(changes, top)| {
        let paths =
            changes.split('\0').filter_map(|line| Some(Path::new(top).join(line.get(3..)?)));
        paths.filter_map(|path| Some(path.metadata().ok()?.mtime())).max().unwrap_or(0)
    });
    let name = origin.or(top).and_then(|location| {
        Some(text(
            location.trim_end_matches('/').rsplit(['/', ':']).next()?.trim_end_matches(".git"),
        ))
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

/// Lists the changed files. To compare a file, git runs the file's filter, also in a submodule.
async fn changes(run: &RunContext, folder: &Path) -> Option<String> {
    const STATUS: &str = "status --porcelain --untracked-files=no --no-renames -z";
    // A run under no policy may start anything, and needs the filters for an exact answer.
    if !run.only_inspects() && run.policy_paths().is_empty() {
        return output(run, folder, &[], STATUS).await;
    }
    output(
        run,
        folder,
        &without_filters(run, folder).await?,
        &format!("{STATUS} --ignore-submodules=dirty"),
    )
    .await
}

/// Returns the settings that turn each filter off, or `None` if `-c` cannot carry a filter's name.
pub async fn without_filters(run: &RunContext, folder: &Path) -> Option<Vec<String>> {
    let keys = output(run, folder, &[], "config --list --name-only -z").await?;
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

/// Runs git. Returns its stdout, or `None` if git fails.
pub async fn output(
    run: &RunContext,
    folder: &Path,
    settings: &[String],
    arguments: &str,
) -> Option<String> {
    let output = command(run, folder, settings, arguments).output().await;
    let output = output.ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim_end().to_owned())
}

/// Prepares a call of git in `folder`, with `-c` for each of `settings`.
pub fn command(run: &RunContext, folder: &Path, settings: &[String], arguments: &str) -> Command {
    let mut command = run.command("git");
    command
        .current_dir(Path::new(".").join(folder))
        .args(["-c", "core.fsmonitor=false", "--no-optional-locks"])
        .args(settings.iter().flat_map(|setting| ["-c", setting]))
        .args(arguments.split(' '))
        // A partial clone fetches missing objects through a program that its configuration names.
        .envs([("GIT_NO_LAZY_FETCH", "1"), ("GIT_ALLOW_PROTOCOL", "none")])
        .stdin(Stdio::null())
        .kill_on_drop(true);
    command
}

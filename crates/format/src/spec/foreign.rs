//! Detects other tools' keys and files, and misspelt reserved keys. As context such keys would do
//! nothing, so a step would run where or when its author did not intend.

use super::keys;
use super::keys::{SHARED, STEP_ONLY, TOP_ONLY};
use crate::diagnostic::Diagnostic;
use crate::yaml::{Entry, Node};

/// Groups of keys, each with advice on what to write instead. A `_` matches a `-` too.
type AdviceTable = &'static [(&'static [&'static str], &'static str)];

/// Keys that are always a mistake, since nobody gives a variable such a name.
const ALWAYS: AdviceTable = &[
    (&["if", "preconditions"], "write `when`"),
    (&["depends_on", "dependson"], "write `needs`"),
    (
        &["continue_on_error", "allow_failure", "ignore_error", "ignore_errors"],
        "write `on_failure: continue`",
    ),
    (&["working_directory"], "write `cwd`"),
    (&["uses"], "write `action`, with a marked function or a plugin's action"),
    (&["with"], "write its keys directly in the step, where they are context"),
    (&["runs_on"], "write `docker` or `remote`"),
    (&["timeout_minutes"], "write `timeout`, with a unit as in `10m`"),
    (&["before_script"], "write a step above, or a hook"),
    (&["after_script"], "write a step below, or one under `finally`"),
    (&["fail_fast", "max_parallel"], "use --keep-going and -j"),
];

/// Ordinary words, which are a mistake only if nothing reads them.
const IF_UNREAD: AdviceTable = &[
    (&["image", "container"], "write `docker: IMAGE`"),
    (&["services", "volumes"], "move it under `docker`"),
    (&["environment", "variables"], "write `env`"),
    (&["dir", "workdir", "working_dir", "chdir"], "write `cwd`, in a step"),
    (&["retries"], "write `retry`, in a step"),
    (&["gpus", "gpu"], "write `resources: {gpus: N}`"),
    (&["dotenv"], "write `env_file`"),
    (&["includes"], "write `include`"),
];

/// Keys that are a mistake if unread in a step. At the top level, such a key is as likely to be an
/// unused variable.
const IF_UNREAD_IN_STEP: AdviceTable = &[
    (
        &["condition", "only", "except", "rules", "unless", "skip", "enabled", "disabled"],
        "write `when`",
    ),
    (&["deps", "depends", "dependencies", "requires", "after"], "write `needs`"),
    (
        &["strategy", "parallel", "for", "for_each", "foreach", "loop", "with_items"],
        "write `matrix`",
    ),
    (&["script", "cmd", "cmds", "command", "commands"], "write `run`"),
    (&["ports", "entrypoint", "privileged", "shm_size"], "move it under `docker`"),
    (&["attempts"], "write `retry`"),
    (&["user", "become_user"], "write `docker: {image: IMAGE, impersonate: USER}`"),
    (&["platforms"], "write `when`, with `facts.os` or `facts.arch`"),
    (&["directory"], "write `cwd`"),
    (&["creates", "outputs", "status"], "write `sources` and `generates`"),
    (&["failed_when"], "let the step's command fail, or check its result in a later step"),
    (&["args"], "write them in `run`"),
    (&["defer"], "write a step under `finally`"),
];

fn advice(table: AdviceTable, name: &str) -> Option<&'static str> {
    let name = name.to_lowercase().replace('-', "_");
    table.iter().find(|(names, _)| names.contains(&name.as_str())).map(|(_, advice)| *advice)
}

pub(super) fn vars_hint(name: &str) -> String {
    format!("for a context variable called `{name}`, put it under `vars:`")
}

fn mistake(entry: &Entry, message: String, fix: impl Into<String>) -> Diagnostic {
    Diagnostic::error(&entry.key.span, message).label(fix).help(vars_hint(entry.name()))
}

/// Returns an error if `entry` is a context key that is always a mistake.
pub(super) fn always_mistaken(entry: &Entry) -> Option<Diagnostic> {
    let name = entry.name();
    Some(mistake(
        entry,
        format!("`{name}` is another tool's key, and would do nothing here"),
        advice(ALWAYS, name)?,
    ))
}

/// Returns the error to report if nothing reads the context key `entry`, or `None` if the key is
/// harmless. The key stands in a step if `in_step`, and otherwise at the top level.
pub fn if_unread(entry: &Entry, in_step: bool) -> Option<Diagnostic> {
    let name = entry.name();
    let reserved = if in_step { [STEP_ONLY, SHARED] } else { [TOP_ONLY, SHARED] };
    if name == "name" || keys::find(&reserved, name).is_some() {
        return None;
    } else if keys::is_reserved(name) {
        let message =
            format!("`{name}` only takes effect in a step, and nothing reads it as context");
        return Some(mistake(entry, message, "move it into the steps that need it"))
            .filter(|_| !holds_an_anchor(entry));
    }
    let lower = name.to_lowercase();
    let is_one_typo =
        |key: &&str| lower.len() > 2 && lower.len() < 20 && strsim::osa_distance(key, &lower) <= 1;
    let fix = advice(IF_UNREAD, name)
        .or(advice(IF_UNREAD_IN_STEP, name).filter(|_| in_step))
        .map(String::from);
    let fix = fix.or_else(|| {
        // A step that has its own work cannot have meant `steps`, and `step` is a common variable.
        let mut meant = keys::names(&reserved).filter(|key| !in_step || *key != "steps");
        meant.find(is_one_typo).map(|meant| format!("did you mean `{meant}`?"))
    })?;
    Some(mistake(
        entry,
        format!("`{name}` is not a reserved key, and nothing reads it as context"),
        fix,
    ))
    .filter(|_| !holds_an_anchor(entry))
}

/// A key such as `image: &image debian` is read through its aliases.
fn holds_an_anchor(entry: &Entry) -> bool {
    let span = &entry.key.span;
    let line: String = span.source.line(span.line()).chars().skip(span.column()).collect();
    line.split_once(':').is_some_and(|(_, value)| value.trim_start().starts_with('&'))
}

/// Returns an error if `root` is the file of a known tool for which playbook has no importer.
pub fn file(root: &Node) -> Option<Diagnostic> {
    let has_any = |node: &Node, keys: &[&str]| keys.iter().any(|key| node.entry(key).is_some());
    let has_item =
        |key, marks| root.get_entries(key).iter().any(|item| has_any(&item.value, marks));
    let (tool, key, fix) = if root.entry("steps").is_some() {
        return None;
    } else if has_item("jobs", &["runs-on", "steps", "uses"]) {
        (
            "GitHub Actions",
            "jobs",
            "list the steps of a job under `steps` at the top, with `when` \
             for `if` and `docker` for `container`",
        )
    } else if root.get("tasks").is_some_and(Node::is_map)
        && (has_any(root, &["version"]) || has_item("tasks", &["cmds", "cmd"]))
    {
        (
            "Task",
            "tasks",
            "make each task an item of `steps`, with `id` for its name, \
             `run` for `cmds` and `needs` for `deps`",
        )
    } else if has_item("services", &["image", "build"])
        && !has_any(root, &["include", "run", "docker"])
    {
        (
            "Docker Compose",
            "services",
            "list the commands under `steps`, and the containers that they need \
             under `docker.services`",
        )
    } else {
        let is_job = |entry: &&Entry| {
            entry.value.get("script").is_some()
                && (has_any(root, &["stages"]) || has_any(&entry.value, &["stage"]))
        };
        let job = root.entries().iter().find(is_job)?;
        (
            "GitLab CI",
            job.name(),
            "make each job an item of `steps`, with `run` for `script` and `docker` for `image`",
        )
    };
    let message =
        format!("this is a file of {tool}, and a playbook is a mapping with a list of `steps`");
    let error = Diagnostic::error(&root.entry(key)?.key.span, message).help(fix);
    Some(error.help("the shortest playbook is `steps: [{run: echo hello}]`"))
}

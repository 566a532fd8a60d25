//! Explains why a call failed, and which grant might help.

use std::time::Duration;

use playbook_format::diagnostic::{bytes, count, shorten};
use playbook_format::yaml;
use playbook_protocol::{Failure, Grant, Plugin};

use crate::bindings::playbook::plugin::types;
use crate::causes::Crash;
use crate::limits::{MAX_HANDLES, MAX_RESULT_BYTES};
use crate::state::State;

const MAX_LINE: usize = 2000;
const MAX_LINES: usize = 20;

/// Why a call did not succeed.
pub enum CallError {
    Failed(types::Failure),
    Trapped(wasmtime::Error),
    Malformed(AnswerError),
    TimedOut(Duration),
    Stopped,
}

/// What is wrong with a plugin's answer. The text completes "the plugin ...".
#[derive(Debug, thiserror::Error)]
pub enum AnswerError {
    #[error("returned more than the limit of {} MiB", MAX_RESULT_BYTES >> 20)]
    TooLarge,
    #[error("returned something that is not JSON data ({0})")]
    NotJson(#[from] serde_json::Error),
    #[error("answered with a `set` that is not an object")]
    SetIsNoObject,
    #[error("returned `{0}`, but a job's id has 1 to 200 bytes and no spaces")]
    NoJobId(String),
    #[error("gave {} for {}", count(*.verdicts, "verdict"), count(*.mounts, "mount"))]
    Miscounted { verdicts: usize, mounts: usize },
}

/// Whether the user can change a plugin's grant. Only then do hints suggest a change.
#[derive(Clone, Copy, PartialEq)]
pub enum Grants {
    Adjustable,
    Fixed,
}

pub fn failure(plugin: &Plugin, state: &State, call_error: CallError, grants: Grants) -> Failure {
    let is_adjustable = grants == Grants::Adjustable;
    let mut hints = Vec::new();
    let mut may_lack_a_grant = false;
    let mut why = match call_error {
        CallError::Failed(failure) => {
            // A bundled plugin that gives its own hint knows the cause.
            may_lack_a_grant = !plugin.is_bundled() || failure.hint.is_none();
            hints.extend(failure.hint.as_deref().map(truncate));
            format!("says: {}", truncate(&failure.message))
        }
        CallError::Trapped(trap) => {
            may_lack_a_grant = state.limiter.exceeded.is_none();
            describe_crash(&trap)
        }
        CallError::Malformed(error) => error.to_string(),
        CallError::TimedOut(limit) => {
            let fix =
                "for more time, raise `timeout` in its `allow`, as far as the policy lets you";
            hints.extend(is_adjustable.then(|| fix.into()));
            format!("ran past its time limit of {}", humantime::format_duration(limit))
        }
        CallError::Stopped => "was stopped".into(),
    };
    if let Some(exceeded) = &state.limiter.exceeded {
        why = format!("{why}, after reaching {}", exceeded.limit);
        hints.extend(exceeded.hint.clone().filter(|_| is_adjustable));
    }
    hints.extend(denials(plugin, state, grants));
    if is_adjustable && may_lack_a_grant {
        hints.extend(guesses(plugin, state));
    }
    Failure { hints, ..Failure::step(format!("the plugin `{}` {why}", plugin.name)) }
}

/// Describes the plugin's grant and what it wants beyond that, since the host cannot observe a
/// denied path or variable.
fn guesses(plugin: &Plugin, state: &State) -> Vec<String> {
    let denials = state.denials.list();
    // A bundled plugin's `wants` shows whether the plugin uses any path or variable.
    let is_unobservable = |(key, _): &(String, String)| !["net", "exec"].contains(&key.as_str());
    if denials.iter().any(|denial| denial.grant.is_none())
        || plugin.is_bundled() && (!denials.is_empty() || !plugin.wants.iter().any(is_unobservable))
    {
        return Vec::new();
    }
    let grant = &plugin.grant;
    let has = |key: &str| match key {
        "read" if !grant.write.is_empty() => true,
        "memory" => grant.memory.is_some(),
        _ => grant.lists().iter().any(|(own, items)| *own == key && !items.is_empty()),
    };
    let wants = plugin.wants.iter().filter(|(key, _)| !has(key)).take(MAX_LINES);
    let wants = wants.map(|(key, why)| truncate(&format!("it wants `{key}`: {why}")));
    [describe_grant(grant)].into_iter().chain(wants).collect()
}

/// Describes each denial, with the `allow` line that would permit the request.
pub fn denials(plugin: &Plugin, state: &State, grants: Grants) -> Vec<String> {
    let lists = plugin.grant.lists();
    let mut denials = state.denials.list();
    denials.retain(|denial| grants == Grants::Adjustable || denial.grant.is_none());
    let explained = denials.into_iter().map(|denial| match denial.grant {
        None => denial.what,
        Some((key, item)) => {
            let granted = lists.iter().filter(|(other, _)| *other == key).flat_map(|list| list.1);
            let mut items: Vec<_> = granted.cloned().collect();
            if items.contains(&item) {
                return denial.what;
            }
            items.push(item);
            format!("{}; to permit that, give it `allow: {{{}}}`", denial.what, list(key, &items))
        }
    });
    explained.collect()
}

/// Describes what `grant` allows.
fn describe_grant(grant: &Grant) -> String {
    let lists = grant.lists().into_iter().filter(|(_, items)| !items.is_empty());
    let mut parts: Vec<_> = lists.map(|(key, items)| list(key, items)).collect();
    if parts.is_empty() {
        return "its `allow` gives it no folder, variable, address or program; \
                for a folder, add `allow: {read: [FOLDER]}` or `write`"
            .into();
    }
    parts.extend(grant.memory.map(|memory| format!("memory: {}", bytes(memory))));
    format!("it has `allow: {{{}}}`, and sees nothing else", parts.join(", "))
}

fn list(key: &str, items: &[String]) -> String {
    let items: Vec<_> = items.iter().map(|item| yaml::flow_text(item)).collect();
    format!("{key}: [{}]", items.join(", "))
}

/// Describes a crash. The text completes "the plugin ...".
fn describe_crash(error: &wasmtime::Error) -> String {
    match Crash::of(error) {
        Crash::Exit(code) => format!("exited with code {code} before it answered"),
        Crash::Abort => "aborted".into(),
        Crash::StackOverflow => "ran out of stack: its calls nest too deeply".into(),
        Crash::TooManyHandles => format!("went past the limit of {MAX_HANDLES} open handles"),
        Crash::TooMuchData => {
            format!("handed over more than the limit of {} MiB at once", MAX_RESULT_BYTES >> 20)
        }
        Crash::Other(cause) => format!("crashed ({})", truncate(&cause)),
    }
}

/// Shortens a plugin's text to fit into a message.
pub fn truncate(text: &str) -> String {
    let lines: Vec<_> = text.lines().take(MAX_LINES).map(|line| shorten(line, MAX_LINE)).collect();
    lines.join("\n")
}

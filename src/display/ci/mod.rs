//! The CI services that read commands from a job's log.

mod folds;
pub mod github;
mod job_log;

use std::borrow::Cow;
use std::ffi::OsString;

pub use self::folds::{Folds, Piece};
pub use self::job_log::has_both_streams;

/// The service that runs this process.
#[derive(Clone, Copy, PartialEq)]
pub enum Ci {
    GitHub,
    GitLab,
}

impl Ci {
    pub fn detect() -> Option<Self> {
        [(Self::GitHub, "GITHUB_ACTIONS"), (Self::GitLab, "GITLAB_CI")]
            .into_iter()
            .find_map(|(ci, name)| (variable(name)? == "true").then_some(ci))
    }
}

#[expect(clippy::disallowed_methods, reason = "the job's log belongs to the process")]
fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

/// The name of the workflow command that `line` is, in the form `::name ...::data`.
pub fn command_name(line: &[u8]) -> Option<&[u8]> {
    let rest = line.trim_ascii_start().strip_prefix(b"::")?;
    let end = rest.windows(2).position(|pair| pair == b"::")?;
    let name = rest[..end].split(|byte| *byte == b' ').next()?;
    let is_name = name.iter().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(byte));
    (is_name && !name.is_empty()).then_some(name)
}

/// Returns `text` with a backslash in whatever a service would take for a command.
///
/// GitHub's runner takes `::name::` at the start of a line, after any white space, and `##[name]`
/// anywhere. A carriage return starts a new line there, and is part of each marker of GitLab's.
pub fn defuse(text: &str) -> Cow<'_, str> {
    if !["::", "##[", "\r"].iter().any(|sign| text.contains(sign)) {
        return text.into();
    }
    let text = text.replace('\r', "\\r").replace("##[", "##\\[");
    let lines = text.split_inclusive('\n').flat_map(|line| {
        let (indent, rest) = line.split_at(line.len() - line.trim_start().len());
        // A diagnostic's second position starts with three colons, which name no command.
        let is_command = rest.starts_with("::") && !rest.starts_with(":::");
        [indent, if is_command { "\\" } else { "" }, rest]
    });
    lines.collect()
}

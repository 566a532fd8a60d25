//! Asks git for the uncommitted changes, without any program that the repository's configuration
//! names.

use std::path::Path;
use std::process::Stdio;

use playbook_format::paths;
use playbook_system::run_context::RunContext;
use tokio::io::AsyncReadExt;

use crate::history::{FileDiff, GitDiff};
use crate::load::git;

const MAX_READ_BYTES: u64 = 32 << 20;
const MAX_FILE_BYTES: usize = 1 << 20;
const MAX_KEPT_BYTES: usize = 4 << 20;

const FILE_HEADER: &[u8] = b"diff --git ";
const BINARY: &str = "Binary files ";

/// Unlike `git diff`, this command never writes the index, and so runs no hook.
const DIFF: &str = "-c core.quotePath=false -c core.bigFileThreshold=8m diff-index --patch \
    --no-ext-diff --no-textconv --no-color --no-renames --submodule=short \
    --ignore-submodules=dirty --src-prefix=a/ --dst-prefix=b/";

pub async fn commit(run: &RunContext) -> Option<String> {
    git::output(run, ".".as_ref(), &[], "rev-parse --verify HEAD").await
}

/// Compares the tracked files with `commit`. Returns `None` if git fails.
pub async fn changes(run: &RunContext, commit: &str) -> Option<GitDiff> {
    let (top, settings) = tokio::join!(
        git::output(run, ".".as_ref(), &[], "rev-parse --show-toplevel"),
        git::without_filters(run, ".".as_ref())
    );
    let mut command = git::command(run, ".".as_ref(), &settings?, &format!("{DIFF} {commit} --"));
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().ok()?;
    let mut bytes = Vec::new();
    child.stdout.take()?.take(MAX_READ_BYTES).read_to_end(&mut bytes).await.ok()?;
    let is_cut = bytes.len() as u64 == MAX_READ_BYTES;
    if !is_cut && !child.wait().await.ok()?.success() {
        return None;
    }
    let mut files = split(&bytes);
    if let Some(last) = files.last_mut().filter(|_| is_cut) {
        last.leave_out("it is too large");
    }
    let mut kept = 0;
    for file in &mut files {
        if file.patch.len() > MAX_FILE_BYTES.min(MAX_KEPT_BYTES - kept) {
            file.leave_out("it is too large");
        } else if file.patch.lines().any(|line| line.starts_with(BINARY)) {
            // Such a patch has no contents, and would make `git apply` refuse all the others.
            file.leave_out("it is not text");
        }
        kept += file.patch.len();
    }
    Some(GitDiff { top: top?, files, is_cut })
}

/// Every line of a file's contents has a prefix in a patch, so none can be taken for a header.
fn split(patch: &[u8]) -> Vec<FileDiff> {
    let mut files: Vec<(String, Vec<u8>)> = Vec::new();
    for line in patch.split_inclusive(|byte| *byte == b'\n') {
        if let Some(names) = line.strip_prefix(FILE_HEADER) {
            files.push((path_in(&String::from_utf8_lossy(names)), Vec::new()));
        }
        if let Some((_, patch)) = files.last_mut() {
            patch.extend(line);
        }
    }
    files.into_iter().map(|(path, patch)| FileDiff::new(path, patch)).collect()
}

/// The path in `a/PATH b/PATH`. Git quotes both halves as C does if the path has a control
/// character, a quote or a backslash.
fn path_in(names: &str) -> String {
    let first = names.get(..(names.len() / 2).saturating_sub(1)).unwrap_or(names);
    let Some(quoted) = first.strip_prefix("\"a/").and_then(|rest| rest.strip_suffix('"')) else {
        return first.strip_prefix("a/").unwrap_or(first).into();
    };
    let mut path = String::new();
    let mut characters = quoted.chars();
    while let Some(next) = characters.next() {
        let escaped = (next == '\\').then(|| characters.next()).flatten();
        path.push(match escaped {
            None => next,
            Some(digit @ '0'..='3') => {
                let digits: String =
                    [digit].into_iter().chain(characters.by_ref().take(2)).collect();
                u8::from_str_radix(&digits, 8).unwrap_or(b'?').into()
            }
            Some(letter) => {
                match "abtnvfr".bytes().zip(7..).find(|(b, _)| char::from(*b) == letter) {
                    Some((_, control)) => char::from_u32(control).unwrap_or(letter),
                    None => letter,
                }
            }
        });
    }
    path
}

impl FileDiff {
    fn leave_out(&mut self, why: &str) {
        self.patch = String::new();
        self.left_out = Some(why.into());
    }
}

impl GitDiff {
    /// Masking cannot hide a secret's old value, nor its neighbours in a file, so such files have
    /// no patch at all.
    pub(super) fn leave_out_private_files(&mut self, is_private: impl Fn(&Path) -> bool) {
        let top = paths::resolve(self.top.as_ref());
        for file in &mut self.files {
            if is_private(&top.join(&file.path)) {
                file.leave_out("it may hold secrets");
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_gives_its_path_whatever_characters_that_has() {
        for (header, path) in [
            ("a/x b/x\n", "x"),
            ("a/é b/c.txt b/é b/c.txt\n", "é b/c.txt"),
            ("\"a/t\\tq\\\"\\\\\\033\" \"b/t\\tq\\\"\\\\\\033\"\n", "t\tq\"\\\x1b"),
        ] {
            assert_eq!(path_in(header), path);
        }
    }
}

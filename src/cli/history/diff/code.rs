//! Compares the texts that two runs have recorded: their playbooks and their uncommitted changes.
//! No file of the repository is read, since only the records are masked.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::path::Path;
use std::time::Duration;

use indexmap::IndexMap;
use playbook_driver::history::{FileDiff, GitDiff};
use playbook_format::paths;
use similar::TextDiff;

use super::{ABSENT, Side, patch};

/// After this time, a difference is still right but may not be the shortest.
const MAX_DIFF_TIME: Duration = Duration::from_secs(1);

pub fn changes(old: &Side, new: &Side) -> String {
    let mut text = String::new();
    let commits = [old, new].map(|side| side.overview.commit());
    let has_one_commit = commits[0] == commits[1];
    if !has_one_commit {
        let [from, to] = commits.map(|commit| commit.unwrap_or(ABSENT));
        let _ = write!(text, "  commit  {from:.12} → {to:.12}");
        if commits.iter().all(Option::is_some) {
            let _ = write!(text, "  see `git diff {from:.12} {to:.12}`");
        }
        text += "\n";
    }
    // The playbook is paired with the other playbook, even if that has another name.
    let mut playbooks = IndexMap::<_, [(String, String); 2]>::new();
    let mut shown = Vec::new();
    for (index, side) in [old, new].into_iter().enumerate() {
        for (number, (name, source)) in side.run.sources().into_iter().enumerate() {
            let path = paths::locate(side.overview.start.folder.as_ref(), &name);
            let key = (number > 0).then(|| name.trim_start_matches("./").to_owned());
            playbooks.entry(key).or_default()[index] = (name, source);
            shown.push(path);
        }
    }
    for [(old_name, before), (new_name, after)] in playbooks.values() {
        text += &unified([old_name, new_name], [before, after]);
    }
    let diffs = [old, new].map(|side| side.run.diff());
    for ((letter, diff), commit) in ["A", "B"].iter().zip(&diffs).zip(commits) {
        if commit.is_some() && diff.as_ref().is_none_or(|diff| diff.is_cut) {
            tracing::warn!("The record of {letter} lacks some or all of its uncommitted changes");
        }
    }
    let diffs = diffs.map(Option::unwrap_or_default);
    text + &uncommitted(&diffs, has_one_commit, &|path| shown.iter().any(|other| other == path))
}

fn uncommitted(
    diffs: &[GitDiff; 2],
    has_one_commit: bool,
    is_shown: &dyn Fn(&Path) -> bool,
) -> String {
    let mut files = BTreeMap::<_, [Option<_>; 2]>::new();
    for (index, diff) in diffs.iter().enumerate() {
        for file in
            diff.files.iter().filter(|file| !is_shown(&Path::new(&diff.top).join(&file.path)))
        {
            files.entry(&file.path).or_default()[index] = Some(file);
        }
    }
    let mut text = String::new();
    for (path, sides) in files {
        let patches = sides.map(|file| file.map(FileDiff::text).unwrap_or_default());
        let patches = patches.each_ref().map(String::as_str);
        if let Some(why) = sides.iter().flatten().find_map(|file| file.left_out.as_ref()) {
            let _ = writeln!(text, "  {path} has uncommitted changes that are not recorded: {why}");
        } else if patches[0] == patches[1] {
        } else if has_one_commit {
            let [before, after] = patch::apply_both(patches);
            match unified([path, path], [&before, &after]) {
                lines if lines.is_empty() => {
                    let _ = writeln!(
                        text,
                        "  {path} differs in its mode, or in bytes that are not recorded"
                    );
                }
                lines => text += &lines,
            }
        } else {
            for (letter, patch) in
                ["A", "B"].iter().zip(patches).filter(|(_, patch)| !patch.is_empty())
            {
                let _ = write!(text, "  uncommitted in {letter}:\n{patch}");
            }
        }
    }
    text
}

/// The unified difference of two texts, which is empty if they are equal.
fn unified(names: [&str; 2], [before, after]: [&str; 2]) -> String {
    let [old_name, new_name] = names.map(|name| if name.is_empty() { ABSENT } else { name });
    let diff = TextDiff::configure().timeout(MAX_DIFF_TIME).diff_lines(before, after);
    diff.unified_diff().header(&format!("A {old_name}"), &format!("B {new_name}")).to_string()
}

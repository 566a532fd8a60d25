//! Decides what becomes of a file that stands among a task's outputs, and that the entry lacks. Some
//! steps clear their folder first, and others add to it, so a restore must do as the step would.

use std::collections::{BTreeSet, HashSet};
use std::path::{Path, PathBuf};

use playbook_format::pattern::{Search, list_folder};
use playbook_protocol::{Action, Job};

use super::scope::join;
use crate::reuse::TaskLocation;

/// The commands that may come before an `rm` that is sure to run.
const PRELUDE: [&str; 8] = ["date", "echo", "mkdir", "printf", "rm", "set", "touch", "true"];

/// The commands that remove no file, and start no program that might.
const HARMLESS: &str = "\
    : [ [[ basename cat cd chmod cp cut date dd dirname done echo esac fi for grep head install ln \
    ls mkdir paste printf pwd read seq set sleep sort tail tee test touch tr true uniq wc yes";
const KEYWORDS: [&str; 8] = ["!", "do", "elif", "else", "if", "then", "until", "while"];

/// The commands after which the next one may not run, or may run in another folder.
const BRANCHES: &str = "! . [ [[ case cd exit for function grep if pushd source test until while {";

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Stays,
    Goes,
    /// Only running the step can tell.
    Unknown,
}

/// What is known about how a step treats the files that stand among its outputs. Paths are absolute.
#[derive(Default)]
pub struct Habits {
    /// What the script's first commands remove, each with whether it may be a folder.
    pub removed: Vec<(PathBuf, bool)>,
    /// The files that the stored run has left as they were.
    pub kept: HashSet<PathBuf>,
    /// The files that the stored run has found. It has removed those that it has not kept or written.
    pub read: HashSet<PathBuf>,
    /// The files that the task has made here earlier, and that are unchanged since.
    pub own: BTreeSet<PathBuf>,
    /// What the step does with the other files, as its script or its earlier runs here show.
    pub usual: Option<Fate>,
}

impl Habits {
    /// What the text of the step's script shows.
    pub fn of_script(job: &Job, location: &TaskLocation) -> Self {
        let Action::Script { text, shell: None } = &job.action else { return Self::default() };
        let cwd = location.cwd.as_deref().filter(|_| !location.is_remote);
        let removed = cwd.map(|cwd| removed_first(text, cwd)).unwrap_or_default();
        Self { removed, usual: removes_nothing(text).then_some(Fate::Stays), ..Self::default() }
    }

    /// Whether the script's first commands remove `path`.
    pub fn clears(&self, path: &Path, is_folder: bool) -> bool {
        self.removed.iter().any(|(removed, is_recursive)| {
            if *is_recursive { path.starts_with(removed) } else { path == removed && !is_folder }
        })
    }

    /// The fate of a file or a link. A link to a folder shares that of the files behind it.
    pub fn fate(&self, path: &Path) -> Fate {
        let behind = self.own.range(path.to_owned()..).next();
        let is_own = behind.is_some_and(|own| own.starts_with(path));
        match self.usual {
            _ if self.kept.contains(path) => Fate::Stays,
            _ if self.clears(path, false) || self.read.contains(path) => Fate::Goes,
            // Only the script's own word is reason enough to remove a file of the user's.
            Some(Fate::Goes) if !is_own => Fate::Unknown,
            usual => usual.unwrap_or(Fate::Unknown),
        }
    }
}

/// The commands at the start of `script`, for as long as they are simple and their programs `may_lead`.
fn first_commands(script: &str, may_lead: fn(&str) -> bool) -> impl Iterator<Item = &str> {
    let lines = script.lines().filter(|line| !line.trim_start().starts_with('#'));
    let commands = lines.flat_map(|line| line.split(';')).flat_map(|part| part.split("&&"));
    commands.take_while(move |command| {
        command.split_whitespace().next().is_none_or(may_lead)
            && !["||", "<<", "(", "`", "\\", "#"].iter().any(|sign| command.contains(sign))
            && shlex::split(command).is_some()
    })
}

/// Tells whether the script's first commands remove or overwrite the file at an absolute path, before
/// anything can have read it.
pub fn replaced_first(job: &Job, location: &TaskLocation) -> impl Fn(&Path) -> bool + use<> {
    let (removed, overwritten) = match (&job.action, &location.cwd) {
        (Action::Script { text, shell: None }, Some(cwd)) => {
            (removed_first(text, cwd), overwritten_first(text, cwd))
        }
        _ => Default::default(),
    };
    let habits = Habits { removed, ..Habits::default() };
    move |path: &Path| habits.clears(path, false) || overwritten.iter().any(|other| other == path)
}

/// The files that the first commands of `script` overwrite with `>` or `cp`, and do not name earlier.
fn overwritten_first(script: &str, cwd: &Path) -> Vec<PathBuf> {
    let target = |command: &str| {
        let Some((before, after)) = command.rsplit_once('>') else {
            let [program, from, to] = <[String; 3]>::try_from(shlex::split(command)?).ok()?;
            return (program == "cp" && !from.starts_with('-')).then_some(to);
        };
        let is_plain = !before.ends_with('>') && shlex::split(before).is_some();
        shlex::split(after).filter(|_| is_plain)?.into_iter().next()
    };
    let mut words = Vec::new();
    let mut overwritten = Vec::new();
    for command in first_commands(script, |program| !BRANCHES.split(' ').any(|it| it == program)) {
        words.extend(command.split([' ', '\t', '<', '>', '|', '"', '\'', '=']));
        let Some(path) = target(command).map(|name| join(cwd, name.as_ref())) else { continue };
        if words.iter().filter(|word| join(cwd, word.as_ref()) == path).count() <= 1 {
            overwritten.push(path);
        }
    }
    overwritten
}

/// What the `rm` commands at the start of `script` would remove now.
fn removed_first(script: &str, cwd: &Path) -> Vec<(PathBuf, bool)> {
    let mut removed = Vec::new();
    for command in first_commands(script, |program| PRELUDE.contains(&program)) {
        let words = shlex::split(command).unwrap_or_default();
        let Some((_, arguments)) = words.split_first().filter(|(first, _)| *first == "rm") else {
            continue;
        };
        let (options, names): (Vec<_>, Vec<_>) =
            arguments.iter().partition(|word| word.starts_with('-'));
        let is_recursive = options.iter().any(|word| {
            *word == "--recursive" || !word.starts_with("--") && word.contains(['r', 'R'])
        });
        let has_quotes = command.contains(['"', '\'']);
        let is_plain = |name: &&String| {
            !name.contains(['$', '>', '|', '{']) && (!has_quotes || !name.contains(['*', '?', '[']))
        };
        for name in names.into_iter().take_while(is_plain) {
            let found = Search::visible(cwd, name, &list_folder).unwrap_or_default();
            removed.extend(found.iter().map(|found| (join(cwd, &found.path), is_recursive)));
        }
    }
    removed
}

/// Whether `script` has only `HARMLESS` commands.
fn removes_nothing(script: &str) -> bool {
    let script = script.replace(">&", ">");
    script.split(['\n', ';', '&', '|', '(', '`']).all(|command| {
        let mut words = command.split_whitespace().map(|word| word.trim_end_matches(')'));
        let program = words.find(|word| !KEYWORDS.contains(word) && !word.contains('='));
        program.is_none_or(|program| {
            program.starts_with('#') || HARMLESS.split_whitespace().any(|known| known == program)
        })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_script_of_known_commands_is_sure_to_remove_nothing() {
        for script in ["mkdir -p o; for i in $(seq 3); do echo $i >o/$i; done", "n=1 cat a 2>&1"] {
            assert!(removes_nothing(script), "{script}");
        }
        for script in ["mkdir o && rm o/a", "make", "echo `./build`", "if true; then mv a b; fi"] {
            assert!(!removes_nothing(script), "{script}");
        }
    }

    #[test]
    fn only_an_rm_that_is_sure_to_run_counts() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::create_dir(folder.path().join("out")).unwrap();
        let count = |script| removed_first(script, folder.path()).len();
        assert_eq!(count("set -x\necho a >>\"$LOG\"; rm -rf out && mkdir out"), 1);
        for script in ["cd a; rm -r out", "true || rm -r out", "echo 'a; rm -r out;'", "rm -r 'o*'"]
        {
            assert_eq!(count(script), 0, "{script}");
        }
    }
}

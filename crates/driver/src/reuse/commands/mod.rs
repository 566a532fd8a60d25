//! Finds the project's files that a command executes: a program, a sourced file or an interpreter's
//! script, each with its local imports. Any other argument, and any redirection, is data.

mod calls;
mod expansions;
mod programs;
mod words;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use playbook_format::paths::resolve;
use playbook_protocol::ProbeSubject;

pub use self::calls::{Call, calls_of};
pub use self::programs::SHELL_WORDS;
use self::words::{Command, commands};
use super::imports::{Language, text_of};
use super::{TaskLocation, imports};

const MAX_DEPTH: usize = 16;
const MAX_FOLDER_NAMES: usize = 256;

/// Code that has none of these words starts no program.
const LAUNCHERS: [&str; 9] = [
    "subprocess",
    "system(",
    "system2(",
    "popen",
    "os.exec",
    "spawn",
    "runpy",
    "child_process",
    "Open3",
];

/// What a scan has found.
#[derive(Default)]
pub struct ScanResult {
    /// The executed files, with links resolved.
    pub files: BTreeSet<PathBuf>,
    /// The files that an earlier command names too, and so may have made.
    pub maybe_made: HashSet<PathBuf>,
    /// Those of `maybe_made` that are not text.
    pub compiled: Vec<PathBuf>,
    /// Whether the code executes a file that does not exist yet.
    pub has_missing_files: bool,
    /// The paths at which such a file would be, unless an earlier command names it.
    pub missing: Vec<PathBuf>,
    /// The files that commands redirect to. Their contents follow from the script.
    pub written: HashSet<PathBuf>,
    pub appended: Vec<PathBuf>,
    /// The interpreters that the code starts, by name or path.
    pub interpreters: BTreeSet<(String, Language)>,
    /// The other programs that the code starts, by their names on PATH or by their absolute paths.
    pub commands: BTreeSet<String>,
    /// The text of every script and module that was found.
    pub texts: Vec<String>,
}

impl ScanResult {
    /// The interpreters, each with its packages.
    pub fn programs(&self) -> impl Iterator<Item = ProbeSubject> {
        self.interpreters.iter().flat_map(|(name, language)| {
            let packages =
                (*language == Language::Python).then(|| ProbeSubject::Packages(name.clone()));
            packages.into_iter().chain([ProbeSubject::Program(name.clone())])
        })
    }
}

/// Follows a script through the files that it executes, without running anything.
pub struct Scan<'a> {
    location: &'a TaskLocation,
    /// The folders that a relative path may start from. A `cd` adds one.
    folders: Vec<PathBuf>,
    /// The values that each variable may have.
    variables: HashMap<String, Vec<String>>,
    /// The expansions of the earlier commands' arguments.
    named: HashSet<String>,
    depth: usize,
    /// The commands so far, if they are asked for.
    calls: Option<Vec<Call>>,
    pub found: ScanResult,
}

impl<'a> Scan<'a> {
    pub fn new(location: &'a TaskLocation, variables: &[(String, Option<String>)]) -> Self {
        let variables = variables
            .iter()
            .map(|(name, value)| (name.clone(), Vec::from_iter(value.clone())))
            .collect();

        Self {
            location,
            folders: Vec::from_iter(location.cwd.clone()),
            variables,
            named: HashSet::new(),
            depth: 0,
            calls: None,
            found: ScanResult::default(),
        }
    }

    /// Scans the script `text`. `words` is the command that interprets it, or empty for the default
    /// shell.
    pub fn script(&mut self, text: &str, words: &[String]) {
        let interpreter =
            words.iter().rev().find_map(|word| Some((word, Language::of_program(word)?)));
        match interpreter {
            Some((_, Language::Shell)) => self.shell(text),
            Some((name, language)) => {
                self.found.interpreters.insert((name.clone(), language));
                self.inline(text, language);
            }
            None if words.is_empty() => self.shell(text),
            None => self.found.texts.push(text.into()),
        }
        // The `shell` may itself be a script of the project's.
        self.program(&words.iter().map(|word| vec![word.clone()]).collect::<Vec<_>>(), "");
    }

    pub fn words(&mut self, words: &[String]) {
        self.found.texts.push(words.join(" "));
        self.program(&words.iter().map(|word| vec![word.clone()]).collect::<Vec<_>>(), "");
    }

    /// Adds a file of code, and all that it executes or imports. `roots` are more places to import
    /// from.
    pub fn file(&mut self, path: &Path, language: Option<Language>, roots: &[PathBuf]) {
        let path = resolve(path);
        if self.found.written.contains(&path) || !self.found.files.insert(path.clone()) {
            return;
        }
        let text = text_of(&path);
        let is_command =
            |name: &&str| Language::of_program(name).is_none_or(|it| it == Language::Shell);
        self.found.commands.extend(hashbang_program(&text).filter(is_command).map(String::from));
        let folder = Vec::from_iter(path.parent().map(PathBuf::from));
        match language.or_else(|| Language::of_file(&path, &text)) {
            Some(Language::Shell) => {
                // A script often finds other scripts relative to its own folder.
                self.add_folders(&folder);
                self.shell(&text);
            }
            Some(language) => self.imports(text, language, &[&folder, roots].concat()),
            // A compiled program is one that the step may build for itself.
            None if text.is_empty() => {
                self.found.compiled.push(path.clone());
                self.found.maybe_made.insert(path);
            }
            None => {}
        }
    }

    /// Adds the Python modules under `roots` that the code so far imports.
    pub fn import_from(&mut self, roots: &[PathBuf]) {
        if !roots.is_empty() {
            self.imports(self.found.texts.join("\n"), Language::Python, roots);
        }
    }

    fn shell(&mut self, text: &str) {
        self.found.texts.push(text.into());
        if self.depth < MAX_DEPTH {
            self.depth += 1;
            for command in commands(text) {
                self.command(&command);
            }
            self.depth -= 1;
        }
    }

    fn inline(&mut self, text: &str, language: Language) {
        match language {
            Language::Shell => self.shell(text),
            _ => self.imports(text.into(), language, &self.folders.clone()),
        }
    }

    fn imports(&mut self, text: String, language: Language, roots: &[PathBuf]) {
        let search_path = self.values(language.search_path());
        let listed = search_path
            .iter()
            .flat_map(|list| list.split(':'))
            .flat_map(|folder| self.paths(folder));
        let roots: Vec<_> = roots.iter().cloned().chain(listed).collect();
        for (file, text) in imports::mentioned(&text, language, &roots, &self.location.listings) {
            if self.found.files.insert(resolve(&file)) {
                self.launched(&text, file.parent());
                self.found.texts.push(text);
            }
        }
        self.launched(&text, roots.first().map(PathBuf::as_path));
        self.found.texts.push(text);
    }

    /// Adds each script that `text` names, if `text` can start a program. `text` is code from
    /// `folder`, in any language but the shell's.
    pub fn launched(&mut self, text: &str, folder: Option<&Path>) {
        if self.depth >= MAX_DEPTH || !LAUNCHERS.iter().any(|call| text.contains(call)) {
            return;
        }
        self.depth += 1;
        self.add_folders(&Vec::from_iter(folder.map(PathBuf::from)));
        let lines = text.lines().filter(|line| !line.trim_start().starts_with('#'));
        let quoted = lines.flat_map(|line| line.split(['"', '\'', '`']).skip(1));
        let words = quoted
            .flat_map(|text| text.split(|c: char| c.is_whitespace() || ";&|(){}".contains(c)));
        let names: BTreeSet<_> = words
            .filter(|word| word.contains(['.', '/']) && !word.contains(['*', '?', '[']))
            .collect();
        // A path may be joined from a folder and a name that are quoted apart.
        let quoted_names =
            text.split(['"', '\'']).filter(|word| is_name(word)).collect::<BTreeSet<_>>();
        self.add_folders(
            &quoted_names
                .iter()
                .take(MAX_FOLDER_NAMES)
                .flat_map(|name| self.paths(name))
                .collect::<Vec<_>>(),
        );
        for name in names {
            let is_script = |path: &PathBuf| {
                path.is_file()
                    && (Language::of_file(path, "").is_some()
                        || is_runnable(path) && name.starts_with("./"))
            };
            for path in self.paths(name).into_iter().filter(is_script).collect::<Vec<_>>() {
                // The code may write that script before it starts it.
                self.found.maybe_made.insert(resolve(&path));
                self.file(&path, None, &[]);
            }
        }
        self.depth -= 1;
    }

    fn command(&mut self, command: &Command) {
        let words: Vec<_> = command.words.iter().map(|word| self.expansions(word)).collect();
        if command.input.contains("$(") {
            self.shell(&format!(": \"{}\"", command.input.replace('"', "")));
        }
        self.program(&words, &command.input);
        self.named.extend(words.into_iter().skip(1).flatten());
        for target in
            command.written.iter().flat_map(|word| self.expansions(word)).collect::<Vec<_>>()
        {
            let paths = self.paths(&target);
            self.found.written.extend(paths.iter().map(|path| resolve(path)));
        }
        let appended = command.appended.iter().flat_map(|word| self.expansions(word));
        let appended: Vec<_> = appended.flat_map(|target| self.paths(&target)).collect();
        self.found.appended.extend(appended.iter().map(|path| resolve(path)));
    }
}

/// The program that the `#!` line of `text` starts, also by way of `env`.
fn hashbang_program(text: &str) -> Option<&str> {
    let mut words = text.strip_prefix("#!")?.lines().next()?.split_whitespace();
    words.find(|word| !word.ends_with("/env") && !word.starts_with('-') && !word.contains('='))
}

fn is_runnable(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

//! Finds the project's files that a command executes: a program, a sourced file or an interpreter's
//! script, each with its local imports. Any other argument, and any redirection, is data.

mod spellings;
mod words;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use playbook_format::paths::resolve;
use playbook_protocol::ProbeSubject;

use self::spellings::UNKNOWN;
use self::words::{Command, commands};
use super::imports::{Language, text_of};
use super::{Place, imports};

const MAX_DEPTH: usize = 16;
const MAX_FOLDER_NAMES: usize = 256;

const KEYWORDS: [&str; 10] =
    ["!", "{", "do", "elif", "else", "eval", "if", "then", "until", "while"];
const DECLARING: [&str; 4] = ["declare", "export", "local", "readonly"];

/// Programs that run the command in their arguments.
const WRAPPERS: &str = "accelerate bundle busybox command conda coverage deepspeed env exec flock hatch horovodrun \
    ionice mamba micromamba mpiexec mpirun nice nohup npx numactl parallel pdm pipenv pixi poetry pytest \
    setsid srun stdbuf streamlit sudo taskset time timeout torchrun uv xargs xvfb-run";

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
pub struct Found {
    /// With links resolved.
    pub files: BTreeSet<PathBuf>,
    /// The files that an earlier command names too, and so may have made.
    pub maybe_made: HashSet<PathBuf>,
    /// Whether it executes a file that is not there yet.
    pub has_gaps: bool,
    /// The interpreters that it starts, by their names or paths.
    pub interpreters: BTreeSet<(String, Language)>,
    /// All the text that it executes.
    pub texts: Vec<String>,
}

impl Found {
    /// The interpreters, each with its packages.
    pub fn programs(&self) -> impl Iterator<Item = ProbeSubject> {
        self.interpreters.iter().flat_map(|(name, language)| {
            let packages =
                (*language == Language::Python).then(|| ProbeSubject::Packages(name.clone()));
            packages.into_iter().chain([ProbeSubject::Program(name.clone())])
        })
    }
}

pub struct Scan<'a> {
    place: &'a Place,
    /// The folders that a relative path may start from. A `cd` adds one.
    folders: Vec<PathBuf>,
    /// The values that each variable may have.
    variables: HashMap<String, Vec<String>>,
    /// The spellings of the earlier commands' arguments.
    named: HashSet<String>,
    /// The files that earlier commands redirect to. Their contents follow from the script.
    written: HashSet<PathBuf>,
    depth: usize,
    pub found: Found,
}

impl<'a> Scan<'a> {
    pub fn new(place: &'a Place, variables: &[(String, Option<String>)]) -> Self {
        let variables = variables
            .iter()
            .map(|(name, value)| (name.clone(), Vec::from_iter(value.clone())))
            .collect();
        let (named, written, found) = Default::default();
        Self {
            place,
            folders: Vec::from_iter(place.cwd.clone()),
            variables,
            named,
            written,
            depth: 0,
            found,
        }
    }

    /// Scans `text`, which the program `words` gets as its script.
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

    /// Adds a file of code, and all that it executes or imports. `roots` are more places to import from.
    pub fn file(&mut self, path: &Path, language: Option<Language>, roots: &[PathBuf]) {
        let path = resolve(path);
        if self.written.contains(&path) || !self.found.files.insert(path.clone()) {
            return;
        }
        let text = text_of(&path);
        let folder = Vec::from_iter(path.parent().map(PathBuf::from));
        match language.or_else(|| Language::of_file(&path, &text)) {
            Some(Language::Shell) => {
                // A script often finds its neighbours from its own place.
                self.add_folders(&folder);
                self.shell(&text);
            }
            Some(language) => self.imports(text, language, &[&folder, roots].concat()),
            // A compiled program is one that the step may build for itself.
            None => self.found.maybe_made.extend(text.is_empty().then_some(path)),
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
        for (file, text) in imports::mentioned(&text, language, &roots, &self.place.listings) {
            if self.found.files.insert(resolve(&file)) {
                self.launched(&text, file.parent());
                self.found.texts.push(text);
            }
        }
        self.launched(&text, roots.first().map(PathBuf::as_path));
        self.found.texts.push(text);
    }

    /// If `text` can start a program, adds each script that it names. It is code from `folder`, in
    /// any language but the shell's.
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
        let words: Vec<_> = command.words.iter().map(|word| self.spellings(word)).collect();
        if command.input.contains("$(") {
            self.shell(&format!(": \"{}\"", command.input.replace('"', "")));
        }
        self.program(&words, &command.input);
        self.named.extend(words.into_iter().skip(1).flatten());
        for target in
            command.written.iter().flat_map(|word| self.spellings(word)).collect::<Vec<_>>()
        {
            let paths = self.paths(&target);
            self.written.extend(paths.iter().map(|path| resolve(path)));
        }
    }

    /// Each of `words` is given as its possible spellings. `input` is the command's here-document.
    fn program(&mut self, words: &[Vec<String>], input: &str) {
        let Some((spellings, rest)) = words.split_first() else { return };
        let first = spellings.first().map_or("", String::as_str);
        if let Some((name, _)) = first.split_once('=').filter(|(name, _)| is_name(name)) {
            self.assign(
                name,
                spellings.iter().filter_map(|text| Some(text.split_once('=')?.1.into())),
            );
            return self.program(rest, input);
        }
        match (first, rest) {
            _ if KEYWORDS.contains(&first) => self.program(rest, input),
            _ if DECLARING.contains(&first) => {
                rest.chunks(1).for_each(|word| self.program(word, ""));
            }
            ("for", [name, _, items @ ..]) => {
                self.assign(&name.concat(), items.concat().into_iter());
            }
            ("cd" | "pushd", [.., folder]) => {
                self.add_folders(
                    &folder.iter().flat_map(|text| self.paths(text)).collect::<Vec<_>>(),
                );
            }
            ("trap", [code, ..]) => code.iter().for_each(|code| self.shell(code)),
            ("flock", [lock, command @ ..]) if !lock.concat().starts_with('-') => {
                self.wrapped(command, input);
            }
            ("find", _) => {
                let is_exec = |word: &Vec<String>| word.concat().starts_with("-exec");
                rest.split(is_exec).skip(1).for_each(|command| self.program(command, ""));
            }
            ("source" | ".", [file, ..]) => self.execute(file, Some(Language::Shell), &[]),
            _ => spellings.iter().for_each(|spelling| self.start(spelling, rest, input)),
        }
    }

    fn start(&mut self, program: &str, arguments: &[Vec<String>], input: &str) {
        // A variable may hold a whole command line.
        if program.trim().contains(' ') && !self.paths(program).iter().any(|path| path.is_file()) {
            let words = program.split_whitespace().map(|word| vec![word.into()]);
            return self
                .program(&words.chain(arguments.iter().cloned()).collect::<Vec<_>>(), input);
        }
        let name = program.rsplit('/').next().unwrap_or(program);
        if let Some(language) = Language::of_program(name) {
            if language != Language::Shell && !program.contains(UNKNOWN) {
                self.found.interpreters.insert((program.into(), language));
            }
            self.interpreter(language, arguments, input);
        } else if name.starts_with(UNKNOWN)
            || self
                .found
                .texts
                .iter()
                .any(|text| text.contains("$@") && text.contains(&format!("{name}()")))
            || WRAPPERS.split_whitespace().any(|wrapper| wrapper == name)
        {
            self.wrapped(arguments, input);
        } else if ["awk", "gawk", "jq", "make", "sed"].contains(&name) {
            let given =
                arguments.windows(2).find(|pair| pair[0] == ["-f"]).map(|pair| pair[1].clone());
            let usual = ["GNUmakefile", "makefile", "Makefile"].map(String::from).into();
            self.execute(
                &given.or((name == "make").then_some(usual)).unwrap_or_default(),
                None,
                &[],
            );
        } else if program.contains('/') {
            self.execute(&[program.into()], None, arguments);
        } else {
            let search_path = self.values("PATH");
            let is_own = |folder: &&str| {
                !folder.starts_with('/')
                    || self.place.is_in_container()
                    || Path::new(folder).starts_with(&self.place.base)
            };
            let folders = search_path.iter().flat_map(|list| list.split(':')).filter(is_own);
            self.execute(
                &folders
                    .map(|folder| format!("./{folder}/{program}").replace(".//", "/"))
                    .collect::<Vec<_>>(),
                None,
                arguments,
            );
        }
    }

    /// Finds the command among a wrapper's `arguments`, after its own options and their values.
    fn wrapped(&mut self, arguments: &[Vec<String>], input: &str) {
        let mut may_be_a_value = false;
        for (index, spellings) in arguments.iter().enumerate() {
            let word = spellings.first().map_or("", String::as_str);
            let language = Language::of_file(word.as_ref(), "");
            let is_own = word.starts_with(|c: char| c == '-' || c == UNKNOWN || c.is_ascii_digit())
                || ["run", "launch", "exec"].contains(&word);
            if language == Some(Language::Python) && !word.starts_with('-') {
                self.found.interpreters.insert(("python3".into(), Language::Python));
                return self.execute(spellings, language, &[]);
            } else if Language::of_program(word).is_some()
                || word.contains('/') && self.paths(word).iter().any(|path| is_runnable(path))
            {
                return self.program(&arguments[index..], input);
            } else if index > 0 && arguments[index - 1] == ["-C"] {
                self.add_folders(&self.paths(word));
            } else if word.contains('=') {
                self.program(&arguments[index..=index], "");
            } else if word == "-m" {
                return self.interpreter(Language::Python, &arguments[index..], input);
            } else if !is_own && !may_be_a_value && !word.contains(['/', '.']) {
                return self.program(&arguments[index..], input);
            }
            may_be_a_value = word.starts_with('-') && !word.contains('=');
        }
    }

    fn interpreter(&mut self, language: Language, arguments: &[Vec<String>], input: &str) {
        let mut rest = arguments;
        while let [spellings, after @ ..] = rest {
            let word = spellings.first().map_or("", String::as_str);
            let value = after.first().map_or(&[][..], Vec::as_slice);
            match language.option(word) {
                imports::Argument::Script => return self.execute(spellings, Some(language), after),
                imports::Argument::Code => {
                    return value.iter().for_each(|code| self.inline(code, language));
                }
                imports::Argument::Module => {
                    for module in value {
                        self.inline(&format!("import {module}, __main__"), language);
                    }
                    // A module such as `cProfile` or `torch.distributed.run` runs a script in its turn.
                    let scripts = after
                        .iter()
                        .flatten()
                        .filter(|word| Language::of_file(word.as_ref(), "") == Some(language));
                    return self.execute(
                        &scripts.take(1).cloned().collect::<Vec<_>>(),
                        Some(language),
                        &[],
                    );
                }
                imports::Argument::TakesValue => rest = after.get(1..).unwrap_or_default(),
                imports::Argument::Stdin => break,
                imports::Argument::Flag => rest = after,
            }
        }
        self.inline(input, language);
    }

    /// Adds each file that one of `spellings` names.
    fn execute(
        &mut self,
        spellings: &[String],
        language: Option<Language>,
        arguments: &[Vec<String>],
    ) {
        for spelling in spellings {
            let files: Vec<_> =
                self.paths(spelling).into_iter().filter(|path| path.is_file()).collect();
            self.found.has_gaps |= files.is_empty();
            for path in files {
                self.found.maybe_made.extend(
                    self.named.contains(spelling.trim_start_matches("./")).then(|| resolve(&path)),
                );
                for (position, values) in (1..).zip(arguments) {
                    self.assign(&format!("{position}"), values.iter().cloned());
                }
                let text = if language.is_some_and(|language| language != Language::Shell) {
                    String::new()
                } else {
                    text_of(&path)
                };
                self.found.interpreters.extend(
                    imports::interpreter_of(&text)
                        .filter(|(_, language)| *language != Language::Shell),
                );
                if path.ends_with("bin/activate") {
                    let python = self.place.relative(&resolve(&path).with_file_name("python"));
                    self.found
                        .interpreters
                        .insert((python.display().to_string(), Language::Python));
                } else {
                    self.file(&path, language, &[]);
                }
                // The script may be a wrapper, which runs its arguments.
                if text.contains("$@") && self.depth < MAX_DEPTH {
                    self.depth += 1;
                    self.wrapped(arguments, "");
                    self.depth -= 1;
                }
            }
        }
    }
}

fn is_runnable(path: &Path) -> bool {
    path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

fn is_name(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

//! Finds the program that one simple command starts, past assignments, keywords and wrappers.

use std::path::Path;

use playbook_format::paths::resolve;
use playbook_format::pattern::is_glob;

use super::expansions::UNKNOWN;
use super::{MAX_DEPTH, Scan, is_name, is_runnable};
use crate::reuse::imports;
use crate::reuse::imports::{Language, text_of};

const KEYWORDS: [&str; 10] =
    ["!", "{", "do", "elif", "else", "eval", "if", "then", "until", "while"];
const DECLARATIONS: [&str; 4] = ["declare", "export", "local", "readonly"];

/// Programs that run the command in their arguments.
const WRAPPERS: &str = "\
    accelerate bundle busybox command conda coverage deepspeed env exec flock hatch horovodrun \
    ionice mamba micromamba mpiexec mpirun nice nohup npx numactl parallel pdm pipenv pixi \
    poetry pytest setsid srun stdbuf streamlit sudo taskset time timeout torchrun uv xargs \
    xvfb-run";

/// The wrappers that decide what their command does or gets, and so count as programs themselves.
const SHAPING_WRAPPERS: [&str; 3] = ["busybox", "parallel", "xargs"];

/// The words of the shell that start no program.
pub const SHELL_WORDS: [&str; 14] = [
    "break", "case", "continue", "done", "esac", "exit", "fi", "read", "return", "set", "shift",
    "umask", "unset", "wait",
];

impl Scan<'_> {
    /// Scans a command, each of whose `words` is a list of possible expansions. `input` is the
    /// command's here-document.
    pub(super) fn program(&mut self, words: &[Vec<String>], input: &str) {
        let Some((expansions, rest)) = words.split_first() else { return };
        let first = expansions.first().map_or("", String::as_str);
        if let Some((name, _)) = first.split_once('=').filter(|(name, _)| is_name(name)) {
            self.assign(
                name,
                expansions.iter().filter_map(|text| Some(text.split_once('=')?.1.into())),
            );
            return self.program(rest, input);
        }
        match (first, rest) {
            _ if KEYWORDS.contains(&first) => self.program(rest, input),
            _ if DECLARATIONS.contains(&first) => {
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
            ("tee", _) if rest.iter().any(|word| *word == ["-a"] || *word == ["--append"]) => {
                let names = rest.iter().flatten().filter(|word| !word.starts_with('-'));
                let paths: Vec<_> = names.flat_map(|name| self.paths(name)).collect();
                self.found.appended.extend(paths.iter().map(|path| resolve(path)));
            }
            ("find", _) => {
                self.found.commands.insert(first.into());
                self.note_call(first, rest, false);
                let is_exec = |word: &Vec<String>| word.concat().starts_with("-exec");
                rest.split(is_exec).skip(1).for_each(|command| self.program(command, ""));
            }
            ("source" | ".", [file, ..]) => self.execute(file, Some(Language::Shell), &[]),
            _ => expansions.iter().for_each(|expansion| self.start(expansion, rest, input)),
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
        let is_word = name.chars().all(|c| c.is_alphanumeric() || "+-._".contains(c));
        let language = Language::of_program(name);
        let is_wrapper = WRAPPERS.split_whitespace().any(|wrapper| wrapper == name);
        if is_word
            && (name == program || program.starts_with('/') && !program.contains(UNKNOWN))
            && !name.is_empty()
            && language.is_none_or(|language| language == Language::Shell)
            && !SHELL_WORDS.contains(&name)
            && (!is_wrapper || SHAPING_WRAPPERS.contains(&name))
        {
            self.found.commands.insert(program.into());
        }
        self.note_call(program, arguments, is_wrapper || language.is_some());
        if let Some(language) = language {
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
            || is_wrapper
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
                    || self.location.is_in_container()
                    || Path::new(folder).starts_with(&self.location.base)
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
        for (index, expansions) in arguments.iter().enumerate() {
            let word = expansions.first().map_or("", String::as_str);
            let language = Language::of_file(word.as_ref(), "");
            let is_own = word.starts_with(|c: char| c == '-' || c == UNKNOWN || c.is_ascii_digit())
                || ["run", "launch", "exec"].contains(&word);
            if language == Some(Language::Python) && !word.starts_with('-') {
                self.found.interpreters.insert(("python3".into(), Language::Python));
                return self.execute(expansions, language, &[]);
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
        while let [expansions, after @ ..] = rest {
            let word = expansions.first().map_or("", String::as_str);
            let value = after.first().map_or(&[][..], Vec::as_slice);
            match language.option(word) {
                imports::Argument::Script => {
                    return self.execute(expansions, Some(language), after);
                }
                imports::Argument::Code => {
                    return value.iter().for_each(|code| self.inline(code, language));
                }
                imports::Argument::Module => {
                    for module in value {
                        self.inline(&format!("import {module}, __main__"), language);
                    }
                    // A module such as `cProfile` or `torch.distributed.run` runs a script itself.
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

    /// Adds each file that one of `expansions` names.
    fn execute(
        &mut self,
        expansions: &[String],
        language: Option<Language>,
        arguments: &[Vec<String>],
    ) {
        for expansion in expansions {
            let mut files = self.paths(expansion);
            let is_spelled_out = !is_glob(expansion) && !expansion.contains(UNKNOWN);
            // A program of the system, such as /bin/true, can never become a file of the project.
            if files.is_empty() && expansion.starts_with('/') && is_spelled_out {
                continue;
            }
            files.retain(|path| path.is_file());
            self.found.has_missing_files |= files.is_empty();
            if files.is_empty() && !self.named.contains(expansion.trim_start_matches("./")) {
                self.found.missing.extend(self.paths(expansion));
            }
            for path in files {
                self.found.maybe_made.extend(
                    self.named.contains(expansion.trim_start_matches("./")).then(|| resolve(&path)),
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
                    let python = self.location.relative(&resolve(&path).with_file_name("python"));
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

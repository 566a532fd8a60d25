//! Tells `playbook FILE` from `playbook COMMAND`, and parses the words as the one or the other.

use std::cell::LazyCell;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::error::ErrorKind;
use clap::{Args as _, CommandFactory, Parser, Subcommand};
use playbook_driver::load;
use playbook_format::paths::expand_home;

use super::args::{Args, Command, DisplayArgs, Run};
use super::nearest;
use super::targets::Targets;

/// The commands that win over a playbook of the same name when they are the first word. Any other
/// command gives way, so that a new command never changes what `playbook FILE` does.
const RESERVED: [&str; 9] =
    ["check", "context", "plan", "shell", "clean", "import", "plugin", "schema", "completions"];

/// `playbook FILE`, in which no word is a command.
#[derive(Parser)]
#[command(name = "playbook")]
pub struct FileForm {
    #[command(flatten)]
    run: Run,
    #[command(flatten)]
    display: DisplayArgs,
}

impl From<FileForm> for Args {
    fn from(FileForm { run, display }: FileForm) -> Self {
        Self { command: None, run, display }
    }
}

/// What can be read from a command line that is unfinished, or that asks for help.
#[derive(Default)]
pub struct Partial {
    command: Option<String>,
    pub file: Option<PathBuf>,
    profiles: Vec<String>,
}

/// Parses the process's arguments. Exits after `--version`, a usage error, or a `--help` that is
/// about no playbook.
pub fn parse(words: &[OsString]) -> Args {
    let parsed = match command_position(words) {
        // Building every command would be much of the cost of a quick run, but an error names them.
        None => {
            FileForm::try_parse_from(words).map(Args::from).or_else(|_| Args::try_parse_from(words))
        }
        Some(position) => match as_file(words, position) {
            Some(form) => Ok(form.into()),
            None => Args::try_parse_from(command_first(words, position)),
        },
    };
    parsed.unwrap_or_else(|error| help_with_playbook(words, &error).unwrap_or_else(|| error.exit()))
}

/// Parses `words` as `playbook FILE`, if the command at `position` is the name of a playbook too.
fn as_file(words: &[OsString], position: usize) -> Option<FileForm> {
    let name = &words[position];
    let is_reserved = position == 1 && RESERVED.iter().any(|reserved| name == *reserved);
    if is_reserved || !Path::new(name).is_file() {
        return None;
    }
    let form = FileForm::try_parse_from(words).ok()?;
    (form.run.input.from.is_some() || load::is_playbook(name.as_ref())).then_some(form)
}

/// Moves the command before the flags, after which clap would take its name for the file.
fn command_first(words: &[OsString], position: usize) -> Vec<OsString> {
    let mut words = words.to_vec();
    words[1..=position].rotate_right(1);
    words
}

fn help_with_playbook(words: &[OsString], error: &clap::Error) -> Option<Args> {
    if error.kind() != ErrorKind::DisplayHelp {
        return None;
    }
    let others: Vec<_> =
        words.iter().filter(|word| *word != "--help" && *word != "-h").cloned().collect();
    let partial = Partial::parse(&others);
    let playbook = partial.playbook()?;
    let usage = Some(error.render().to_string()).filter(|usage| usage.contains("--set"))?;
    let command = Some(Command::Help { usage, playbook, profiles: partial.profiles });
    Some(Args { command, ..Args::try_parse_from(["playbook", "-"]).ok()? })
}

impl Partial {
    pub fn parse(words: &[OsString]) -> Self {
        let words = match command_position(words) {
            Some(position) if as_file(words, position).is_some() => {
                return Self { file: Some(words[position].clone().into()), ..Self::default() };
            }
            Some(position) => command_first(words, position),
            None => words.to_vec(),
        };
        let Ok(all) = Args::command().ignore_errors(true).try_get_matches_from(words) else {
            return Self::default();
        };
        let mut matches = &all;
        while let Some((_, inner)) = matches.subcommand() {
            matches = inner;
        }
        let path = |id: &str| matches.try_get_one::<PathBuf>(id).ok().flatten().cloned();
        let profiles = matches.try_get_many::<String>("profile").ok().flatten();
        Self {
            command: all.subcommand_name().map(Into::into),
            file: path("file").or_else(|| path("flagged_file")),
            profiles: profiles.into_iter().flatten().cloned().collect(),
        }
    }

    /// The playbook that the command line is about.
    pub fn playbook(&self) -> Option<PathBuf> {
        match &self.file {
            Some(file) if file.exists() => Some(file.clone()),
            // A word that is being completed still has its quotes and its `~`.
            Some(file) => Some(expand_home(&shlex::split(file.to_str()?)?.join(" "))),
            None if matches!(self.command.as_deref(), Some("run" | "list")) => nearest::find().ok(),
            None => None,
        }
    }
}

/// The index of the word that names a command, if only flags and their values precede it.
pub fn command_position(words: &[OsString]) -> Option<usize> {
    let command = LazyCell::new(|| {
        Targets::augment_args(DisplayArgs::augment_args(clap::Command::new("run")))
    });
    let mut position = 1;
    loop {
        let word = words.get(position)?.to_str()?;
        if !word.starts_with('-') {
            return Command::has_subcommand(word).then_some(position);
        }
        position += words_of_flag(word, &command)?;
    }
}

/// How many words the flag `word` takes up with its value. `None` if it is no flag of a run.
fn words_of_flag(word: &str, command: &clap::Command) -> Option<usize> {
    if let Some(long) = word.strip_prefix("--") {
        let name = long.split('=').next()?;
        let flag = command.get_arguments().find(|flag| {
            flag.get_long_and_visible_aliases().is_some_and(|names| names.contains(&name))
        })?;
        return Some(1 + usize::from(flag.get_action().takes_values() && name == long));
    }
    for (offset, letter) in word.char_indices().skip(1) {
        if command
            .get_arguments()
            .find(|flag| flag.get_short() == Some(letter))?
            .get_action()
            .takes_values()
        {
            return Some(1 + usize::from(offset + 1 == word.len()));
        }
    }
    (word != "-").then_some(1)
}

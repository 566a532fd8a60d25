//! Tells `playbook FILE` from `playbook COMMAND`, and parses the words as the one or the other.

use std::ffi::OsString;
use std::path::Path;

use clap::{Parser, Subcommand};
use playbook_driver::load;

use super::args::{Args, Command, DisplayArgs, Run};

/// The commands that win over a playbook of the same name when they are the first word. Any other
/// command gives way, so that a new command never changes what `playbook FILE` does.
const RESERVED: [&str; 9] =
    ["check", "context", "plan", "shell", "clean", "import", "plugin", "schema", "completions"];

/// `playbook FILE`, in which no word is a command.
#[derive(Parser)]
#[command(name = "playbook")]
struct FileForm {
    #[command(flatten)]
    run: Run,
    #[command(flatten)]
    display: DisplayArgs,
}

/// Parses the process's arguments. Exits after `--help`, `--version` or a usage error.
pub fn parse(mut words: Vec<OsString>) -> Args {
    let Some(position) = command_position(&words) else { return Args::parse_from(words) };
    let name = &words[position];
    let is_reserved = position == 1 && RESERVED.iter().any(|reserved| name == *reserved);
    if !is_reserved
        && Path::new(name).is_file()
        && let Ok(FileForm { run, display }) = FileForm::try_parse_from(&words)
        && (run.input.from.is_some() || load::is_playbook(name.as_ref()))
    {
        return Args { command: None, run, display };
    }
    // After any flag, clap would take the command's name for the file.
    words[1..=position].rotate_right(1);
    Args::parse_from(words)
}

/// The index of the word that names a command, if only the flags of `DisplayArgs` precede it.
pub fn command_position(words: &[OsString]) -> Option<usize> {
    let is_cluster = |word: &str| {
        word.strip_prefix('-').is_some_and(|letters| {
            !letters.is_empty() && letters.chars().all(|letter| "qv".contains(letter))
        })
    };
    let mut position = 1;
    loop {
        position += match words.get(position)?.to_str()? {
            "--color" => 2,
            "--quiet" | "--verbose" => 1,
            word if word.starts_with("--color=") || is_cluster(word) => 1,
            word => return Command::has_subcommand(word).then_some(position),
        };
    }
}

//! Spots a script that is one plain command. Starting a shell for it would double its cost.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use crate::actions::process_env::ProcessEnv;

/// Words of the shell that some systems also have as programs, which then act differently.
const SHELL_WORDS: [&str; 23] = [
    "alias", "bg", "cd", "command", "echo", "fc", "fg", "getopts", "hash", "jobs", "kill",
    "printf", "pwd", "read", "test", "time", "type", "ulimit", "umask", "unalias", "wait",
    "enable", "help",
];

/// The program and its words, if a shell would do no more than start it.
pub fn command(script: &str, env: &ProcessEnv) -> Option<(PathBuf, Vec<OsString>)> {
    let script = script.trim_end_matches('\n');
    let inert = |c: char| c.is_ascii_alphanumeric() || " _-./:,+@=".contains(c);
    let name = script.split(' ').next()?;
    if !script.chars().all(inert) || name.contains('=') || SHELL_WORDS.contains(&name) {
        return None;
    }
    // `BASH_ENV` and exported functions can give any name another meaning in the shell.
    let exported_function = format!("BASH_FUNC_{name}%%");
    if ["BASH_ENV", &exported_function].iter().any(|name| env.variable(name).is_some()) {
        return None;
    }
    let program = env.find(name, &env.cwd)?;
    // A file with no `#!` line is a script for the shell itself.
    let mut start = [0; 4];
    File::open(&program).ok()?.read_exact(&mut start).ok()?;
    let runs_alone = start == *b"\x7fELF" || start.starts_with(b"#!");
    runs_alone.then(|| (program, script.split_whitespace().map(Into::into).collect()))
}

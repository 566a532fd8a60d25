//! The part of a bundled importer's description that is about the tool that the importer replaces.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use serde::Deserialize;

/// The command line, inputs and exit codes of the tool that an importer replaces.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Tool {
    pub command: Option<CommandLine>,
    pub reads: Reads,
    pub exit_codes: ExitCodes,
}

/// The tool's command line, as far as playbook needs it to find the tool's file.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct CommandLine {
    /// The name of the tool's program, if it differs from the importer's name.
    pub name: Option<String>,
    /// The flag that reads the file from stdin.
    pub stdin: Option<String>,
    /// The flag for less output.
    pub quiet: Option<String>,
    /// The flag for more output.
    pub verbose: Option<String>,
    /// The flag that prints help.
    pub help: Option<String>,
    /// The flags that make the importer act as the tool does. Calling playbook by the tool's name
    /// implies them.
    pub implied: Vec<String>,
    /// The flags that take a value, which is not to be mistaken for the file.
    pub with_value: Vec<String>,
    /// The files that the tool reads by default. If there are any, the file is one of them or
    /// follows one of `file_flags`. Otherwise the file is the last word that is not a flag.
    pub default_files: Vec<String>,
    pub file_flags: Vec<String>,
}

/// What the tool reads beside the working directory and its file's folder.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Reads {
    pub files: Vec<String>,
    pub file_flags: Vec<String>,
    /// The flags that name the folder that the tool works in.
    pub folder_flags: Vec<String>,
    /// The flags that name a folder that becomes the working directory.
    pub chdir_flags: Vec<String>,
    /// The costly facts that the importer needs.
    pub facts: Vec<String>,
}

/// The tool's exit code for each kind of failure.
#[derive(Clone, Copy, Default, Deserialize)]
pub struct ExitCodes {
    pub step: Option<u8>,
    pub invalid: Option<u8>,
    pub missing_image: Option<u8>,
    pub other: Option<u8>,
}

/// The values that `words` give to any of `flags`, as the next word or after a `=`.
pub fn flag_values(words: &[impl AsRef<OsStr>], flags: &[String]) -> Vec<OsString> {
    let mut values = Vec::new();
    let mut rest = words.iter().map(AsRef::as_ref);
    while let Some(word) = rest.next() {
        let ends = flags.iter().filter_map(|flag| word.as_bytes().strip_prefix(flag.as_bytes()));
        for end in ends {
            match end {
                [] => values.extend(rest.next().map(OsStr::to_owned)),
                [b'=', value @ ..] => values.push(OsStr::from_bytes(value).into()),
                _ => {}
            }
        }
    }
    values
}

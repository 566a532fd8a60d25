//! What the description of a bundled importer says of the tool that it stands in for.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use serde::Deserialize;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Tool {
    pub command: Option<CommandLine>,
    pub reads: Reads,
    pub exit_codes: ExitCodes,
}

/// How the tool is told its file.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct CommandLine {
    /// That of its program, if it is not the importer's.
    pub name: Option<String>,
    /// These four are flags.
    pub stdin: Option<String>,
    pub quiet: Option<String>,
    pub verbose: Option<String>,
    pub help: Option<String>,
    /// The importer's flags that make it act as the tool does, which the tool's name stands for.
    pub implied: Vec<String>,
    /// The flags after which a word is no file.
    pub with_value: Vec<String>,
    /// If there are any, the file is one of these or follows one of `file_flags`. Otherwise it is
    /// the last word that is no flag.
    pub default_files: Vec<String>,
    pub file_flags: Vec<String>,
}

/// What the tool reads beside the working directory and its file's folder.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Reads {
    pub files: Vec<String>,
    pub file_flags: Vec<String>,
    /// They name the folder that it works in.
    pub folder_flags: Vec<String>,
    /// They name a folder that becomes the working directory.
    pub chdir_flags: Vec<String>,
    /// The costly facts that it needs.
    pub facts: Vec<String>,
}

#[derive(Clone, Copy, Default, Deserialize)]
pub struct ExitCodes {
    pub step: Option<u8>,
    pub invalid: Option<u8>,
    pub missing_image: Option<u8>,
    pub other: Option<u8>,
}

/// What `words` give to any of `flags`: as the next word, or after a `=`.
pub fn flag_values(words: &[impl AsRef<OsStr>], flags: &[String]) -> Vec<OsString> {
    let (mut values, mut rest) = (Vec::new(), words.iter().map(AsRef::as_ref));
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

//! The rules that decide which files are pyATS jobs. The importer validates the rules, and the
//! action `discover` applies them.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use fancy_regex::Regex;
use glob::{MatchOptions, Pattern};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Error, Result};
use serde::{Deserialize, Serialize};

const DEFAULT_MATCH: &str = r".*job.*\.py$";
const MARKER: &str = "PYATS_JOBFILE";
const MARKER_LINES: usize = 10;
/// The limit on the bytes that are searched for the marker. Ten lines of a generated file could
/// fill the plugin's memory.
const MARKER_BYTES: u64 = 1 << 20;

#[derive(Default, Deserialize, Serialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    #[serde(rename = "match", skip_serializing_if = "Option::is_none")]
    pub patterns: Option<Vec<String>>,
    #[serde(rename = "glob", skip_serializing_if = "Vec::is_empty")]
    pub globs: Vec<String>,
    /// The paths of further jobs, relative to the workspace.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub paths: Vec<String>,
}

pub struct Matcher<'a> {
    patterns: Vec<Regex>,
    globs: Vec<Pattern>,
    paths: &'a [String],
}

impl Rules {
    pub fn matcher(&self) -> Result<Matcher<'_>> {
        let default = [DEFAULT_MATCH.into()];
        let patterns = self.patterns.as_deref().unwrap_or(&default);
        Ok(Matcher {
            patterns: patterns.iter().map(|pattern| regex(pattern)).collect::<Result<_>>()?,
            globs: self.globs.iter().map(|pattern| glob(pattern)).collect::<Result<_>>()?,
            paths: &self.paths,
        })
    }
}

impl Matcher<'_> {
    pub fn is_job(&self, folder: &Path, file: &Path) -> Result<bool> {
        let name = file.file_name().unwrap_or_default().to_string_lossy();
        for pattern in &self.patterns {
            // Python's `re.match` matches only at the start of the text.
            if pattern.find(&*name)?.is_some_and(|found| found.start() == 0) {
                return Ok(true);
            }
        }
        let by_level = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        Ok(self.globs.iter().any(|glob| glob.matches_path_with(file, by_level))
            || self.paths.iter().any(|path| Path::new(path) == file)
            || file.extension().is_some_and(|extension| extension == "py")
                && has_marker(&folder.join(file)))
    }
}

pub fn regex(pattern: &str) -> Result<Regex> {
    Regex::new(pattern).map_err(|why| {
        Error::new(format!("`{pattern}` is no regular expression: {why}"))
            .hint("a pattern such as `*job.py` goes under `glob`")
    })
}

/// Compiles a glob that may match below any folder.
pub fn glob(pattern: &str) -> Result<Pattern> {
    Pattern::new(&format!("**/{}", pattern.trim_start_matches("./"))).map_err(|why| {
        Error::new(format!("`{pattern}` is no glob: {}", why.msg))
            .hint("close each `[`, and let `**` stand alone between slashes")
    })
}

fn has_marker(file: &Path) -> bool {
    let Ok(file) = File::open(file) else { return false };
    let lines = BufReader::new(file.take(MARKER_BYTES)).split(b'\n').map_while(std::io::Result::ok);
    lines.take(MARKER_LINES).any(|line| String::from_utf8_lossy(&line).contains(MARKER))
}

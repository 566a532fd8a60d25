//! Expands the words of a script to the texts that they may stand for, and those texts to paths.

use std::collections::BTreeSet;
use std::path::PathBuf;

use playbook_format::paths::resolve;
use playbook_format::pattern::{Search, is_glob};

use super::words::{Piece, Word};
use super::{MAX_DEPTH, Scan};

/// A word has at most this many expansions, such as one for each item of a `for`.
pub const MAX_EXPANSIONS: usize = 256;

/// The placeholder in an expansion for text that only running the script could tell.
pub const UNKNOWN: char = '\0';

impl Scan<'_> {
    /// The paths on the host that `expansion` may stand for.
    pub(super) fn paths(&self, expansion: &str) -> Vec<PathBuf> {
        // An unknown start is mostly the script's own folder, as in `$(dirname "$0")/lib.sh`.
        let mut rests = expansion.rmatch_indices(UNKNOWN).map(|(at, _)| &expansion[at + 1..]);
        let expansion = rests.find_map(|rest| rest.strip_prefix('/')).unwrap_or(expansion);
        if expansion.trim_matches(UNKNOWN).is_empty() {
            return Vec::new();
        }
        let glob = expansion.replace(UNKNOWN, "*");
        let starts = self.folders.iter().map(|folder| Some(folder.as_path())).chain([None]);
        let paths: BTreeSet<_> =
            starts.filter_map(|folder| self.location.file(folder, &glob)).collect();
        if !is_glob(&glob) || glob.contains("**") {
            return paths.into_iter().collect();
        }
        let matches =
            paths.iter().filter_map(|path| Search::matches("/".as_ref(), path.to_str()?).ok());
        matches.flatten().take(MAX_EXPANSIONS).collect()
    }

    pub(super) fn expansions(&self, word: &Word) -> Vec<String> {
        word.iter().fold(vec![String::new()], |starts, piece| {
            let mut ends = match piece {
                Piece::Text(text) => vec![text.clone()],
                Piece::Variable(name, fallback) => Some(self.values(name))
                    .filter(|values| !values.is_empty())
                    .unwrap_or(Vec::from_iter(fallback.clone())),
                Piece::Unknown => Vec::new(),
            };
            ends.extend(ends.is_empty().then(|| UNKNOWN.into()));
            let all =
                starts.iter().flat_map(|start| ends.iter().map(move |end| format!("{start}{end}")));
            all.filter(|text| text.len() < 1 << 17).take(MAX_EXPANSIONS).collect()
        })
    }

    pub(super) fn values(&self, name: &str) -> Vec<String> {
        match self.variables.get(name) {
            Some(values) => values.clone(),
            None if name == "PWD" => vec![".".into()],
            None => {
                Vec::from_iter(self.location.run.var(name).filter(|_| self.location.is_on_host()))
            }
        }
    }

    /// Either branch of an `if` may have run, so a variable keeps its earlier values too.
    pub(super) fn assign(&mut self, name: &str, values: impl Iterator<Item = String>) {
        let known = self.variables.entry(name.into()).or_default();
        known.splice(..0, values);
        known.truncate(MAX_EXPANSIONS);
    }

    pub(super) fn add_folders(&mut self, folders: &[PathBuf]) {
        for folder in folders.iter().map(|folder| resolve(folder)) {
            if folder.is_dir() && !self.folders.contains(&folder) && self.folders.len() < MAX_DEPTH
            {
                self.folders.push(folder);
            }
        }
    }
}

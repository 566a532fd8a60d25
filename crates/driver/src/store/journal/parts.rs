//! The large parts of keys, each in a file of JSON that is named by its digest.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use playbook_protocol::Digest;

use super::folder::publish;
use crate::store::history::Line;
use crate::store::{Items, Part};

/// Younger files are kept, since a run that has just begun may be about to refer to them.
const MIN_AGE: Duration = Duration::from_hours(1);

/// Reads and writes the large parts of one playbook's keys.
pub struct Parts {
    folder: Option<PathBuf>,
    /// The parts that have been read, by digest.
    known: HashMap<String, Arc<Items>>,
    written: HashSet<String>,
}

impl Parts {
    pub fn new(playbooks_folder: Option<&Path>) -> Self {
        Self {
            folder: playbooks_folder.map(|folder| folder.join("parts")),
            known: HashMap::new(),
            written: HashSet::new(),
        }
    }

    pub fn read(&mut self, part: &Part) -> Option<Arc<Items>> {
        let external = match part {
            Part::Inline(items) => return Some(Arc::new(items.clone())),
            Part::External(external) => external,
        };
        if let Some(items) = external.items.as_ref().or(self.known.get(&external.digest)) {
            return Some(Arc::clone(items));
        }
        let items = Arc::new(serde_json::from_slice(&self.contents(&external.digest)?).ok()?);
        Some(Arc::clone(self.known.entry(external.digest.clone()).or_insert(items)))
    }

    pub fn write(&mut self, part: &Part, is_recorded: bool) -> io::Result<()> {
        let (Part::External(external), Some(folder), true) = (part, &self.folder, is_recorded)
        else {
            return Ok(());
        };
        if let Some(items) = &external.items
            && !self.written.contains(&external.digest)
        {
            if self.contents(&external.digest).is_none() {
                fs::create_dir_all(folder)?;
                publish(&folder.join(&external.digest), &serde_json::to_string(&**items)?)?;
            }
            self.written.insert(external.digest.clone());
        }
        Ok(())
    }

    /// Removes the files that none of `lines` names.
    pub fn remove_unused(&self, lines: &[Line]) {
        let successes = lines.iter().filter_map(|line| {
            if let Line::Success(success) = line { Some(success) } else { None }
        });
        let parts = successes.flat_map(|success| success.parts());
        let used: HashSet<_> = parts
            .filter_map(|part| {
                if let Part::External(external) = part { Some(&*external.digest) } else { None }
            })
            .collect();
        for entry in
            self.folder.iter().filter_map(|folder| fs::read_dir(folder).ok()).flatten().flatten()
        {
            let age = entry
                .metadata()
                .and_then(|file| file.modified())
                .ok()
                .and_then(|time| time.elapsed().ok());
            if !used.contains(&*entry.file_name().to_string_lossy()) && age > Some(MIN_AGE) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }

    /// Reads the file for `digest`. Returns `None` if the file is missing or damaged.
    fn contents(&self, digest: &str) -> Option<Vec<u8>> {
        let wanted = Digest::parse(digest)?;
        fs::read(self.folder.as_ref()?.join(digest))
            .ok()
            .filter(|bytes| Digest::of(bytes) == wanted)
    }
}

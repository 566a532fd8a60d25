//! The large parts of keys, each in a file of JSON that is named by its digest.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;
use std::{fs, io};

use playbook_protocol::Digest;

use super::disguise::Disguise;
use super::folder::publish;
use crate::store::history::Line;
use crate::store::key::digest_of_json;
use crate::store::{Items, Part};

/// Younger files are kept, since a run that has just begun may be about to refer to them.
const MIN_AGE: Duration = Duration::from_hours(1);

/// Reads and writes the large parts of one playbook's keys.
pub struct Parts {
    folder: Option<PathBuf>,
    /// The parts that have been read, by digest.
    known: HashMap<String, Arc<Items>>,
    written: HashMap<String, Arc<Items>>,
    disguise: Disguise,
}

impl Parts {
    pub fn new(playbooks_folder: Option<&Path>, disguise: Disguise) -> Self {
        Self {
            folder: playbooks_folder.map(|folder| folder.join("parts")),
            known: HashMap::new(),
            written: HashMap::new(),
            disguise,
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
        let items = Arc::new(self.contents(&external.digest)?);
        Some(Arc::clone(self.known.entry(external.digest.clone()).or_insert(items)))
    }

    pub fn write(&mut self, part: &Part, is_recorded: bool) -> io::Result<()> {
        if let Part::External(external) = part
            && let Some(items) = &external.items
            && is_recorded
            && !self.written.contains_key(&external.digest)
        {
            self.store(&external.digest, items)?;
            self.written.insert(external.digest.clone(), Arc::clone(items));
        }
        Ok(())
    }

    /// Takes the secrets that have become known out of the parts that this run has written.
    pub fn write_again(&self) -> io::Result<()> {
        self.written.iter().try_for_each(|(digest, items)| self.store(digest, items))
    }

    fn store(&self, digest: &str, items: &Items) -> io::Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        let text = if self.disguise.mask.is_active() {
            serde_json::to_string(&self.disguise.items(items))?
        } else {
            serde_json::to_string(items)?
        };
        let path = folder.join(digest);
        if !fs::read(&path).is_ok_and(|stored| stored == text.as_bytes()) {
            fs::create_dir_all(folder)?;
            publish(&path, &text)?;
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

    /// Reads the file for `digest`. Returns `None` if the file is missing or damaged, or stands in
    /// for a secret that the run does not know.
    fn contents(&self, digest: &str) -> Option<Items> {
        let wanted = Digest::parse(digest)?;
        let bytes = fs::read(self.folder.as_ref()?.join(digest)).ok()?;
        let items = serde_json::from_slice(&bytes).ok()?;
        if Digest::of(&bytes) == wanted {
            return Some(items);
        }
        Some(self.disguise.originals().items(&items)).filter(|all| digest_of_json(all) == wanted)
    }
}

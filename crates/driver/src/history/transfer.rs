//! Copies a record that is still growing to another machine's history, piece by piece. The output
//! and the blobs go ahead of the lines that refer to them, so the copy can be read at any time.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;

use bytes::Bytes;
use playbook_system::birth_time;
use serde::{Deserialize, Serialize};

use super::line::Line;
use super::{History, MovedRun, Record, folder};
use crate::store::format;

/// The name of the record itself, among the names of its files of output.
pub(super) const RECORD: &str = ".record";

/// About how many bytes one `Growth` holds.
const BATCH_BYTES: u64 = 4 << 20;

/// For each file that a copy has, what identifies its original, and its length.
#[derive(Default, Serialize, Deserialize)]
pub struct Copied(HashMap<String, (String, u64)>);

/// What a copy lacks of a record, or the first part of that.
#[derive(Default, Serialize, Deserialize)]
pub struct Growth {
    blobs: Vec<(String, Bytes)>,
    parts: Vec<Part>,
    /// The files of output that the run has dropped.
    removed: Vec<String>,
    pub has_more: bool,
}

#[derive(Serialize, Deserialize)]
struct Part {
    name: String,
    /// Identifies the original, which is replaced when the run masks it anew.
    original: String,
    offset: u64,
    bytes: Bytes,
}

/// An open file of a record, from the end of its copy to the length that it had when it was opened.
struct Rest {
    part: Part,
    reader: BufReader<io::Take<File>>,
}

impl Rest {
    fn open(path: PathBuf, name: &str, copied: &Copied) -> io::Result<Self> {
        let mut file = File::open(path)?;
        let metadata = file.metadata()?;
        let original = format!("{} {:?}", metadata.ino(), birth_time::of_file(&file));
        let known = copied.0.get(name).filter(|(known, _)| *known == original);
        let offset = known.map_or(0, |(_, length)| *length);
        file.seek(SeekFrom::Start(offset))?;
        let reader = BufReader::new(file.take(metadata.len().saturating_sub(offset)));
        Ok(Self { part: Part { name: name.into(), original, offset, bytes: Bytes::new() }, reader })
    }
}

impl Record {
    pub fn growth(&self, copied: &Copied) -> io::Result<Growth> {
        let mut record = Rest::open(self.path(), RECORD, copied)?;
        let outputs = self.history.outputs().join(&self.overview.start.id);
        let mut names = folder::names_in(&outputs);
        // The files of a series are copied in the order in which they were written.
        names.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
        let mut removed = copied.0.keys().collect::<std::collections::HashSet<_>>();
        removed.retain(|name| *name != RECORD);
        for name in &names {
            removed.remove(name);
        }
        let mut growth =
            Growth { removed: removed.into_iter().cloned().collect(), ..Growth::default() };
        let mut room = BATCH_BYTES;
        for name in &names {
            let Rest { part, reader } = match Rest::open(outputs.join(name), name, copied) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                opened => opened?,
            };
            let mut bytes = Vec::new();
            room -= reader.take(room).read_to_end(&mut bytes)? as u64;
            if !bytes.is_empty() {
                growth.parts.push(Part { bytes: bytes.into(), ..part });
            }
            if room == 0 {
                return Ok(Growth { has_more: true, ..growth });
            }
        }
        let mut lines = Vec::new();
        let mut room = BATCH_BYTES;
        let mut line = Vec::new();
        while room > 0 && record.reader.read_until(b'\n', &mut line)? > 0 && line.ends_with(b"\n") {
            if format::is_kind(&line, "piece")
                && let Some(Line::Piece { blob: Some(name), .. }) = format::parse(&line)
                && let Ok(blob) = fs::read(self.history.blobs().join(&name))
            {
                room = room.saturating_sub(blob.len() as u64);
                growth.blobs.push((name, blob.into()));
            }
            room = room.saturating_sub(line.len() as u64);
            lines.append(&mut line);
        }
        if !lines.is_empty() {
            growth.parts.push(Part { bytes: lines.into(), ..record.part });
        }
        Ok(Growth { has_more: room == 0, ..growth })
    }

    pub fn history(&self) -> &History {
        &self.history
    }
}

impl History {
    pub fn copied(&self, run: &MovedRun) -> Copied {
        let files = run.originals.iter().filter_map(|(name, original)| {
            let length = fs::metadata(self.copy_path(run, name).ok()?).ok()?.len();
            Some((name.clone(), (original.clone(), length)))
        });
        Copied(files.collect())
    }

    /// Adds to the copy of a record. Call this within `update_moved_run`.
    pub fn add_growth(&self, run: &mut MovedRun, growth: Growth) -> io::Result<()> {
        for (name, blob) in growth.blobs {
            folder::replace(&self.blobs().join(plain(&name)?), &blob)?;
        }
        for name in growth.removed.iter().filter(|name| *name != RECORD) {
            let _ = fs::remove_file(self.copy_path(run, name)?);
            run.originals.remove(name);
        }
        for Part { name, original, offset, bytes } in growth.parts {
            let path = self.copy_path(run, &name)?;
            if run.originals.get(&name) == Some(&original) && path.exists() {
                // Another command may have written the same bytes already.
                File::options().write(true).open(path)?.write_all_at(&bytes, offset)?;
            } else if offset == 0 {
                folder::replace(&path, &bytes)?;
                run.originals.insert(name, original);
            }
        }
        Ok(())
    }

    fn copy_path(&self, run: &MovedRun, name: &str) -> io::Result<PathBuf> {
        if name == RECORD {
            return Ok(self.records().join(&run.id));
        }
        Ok(self.outputs().join(&run.id).join(plain(name)?))
    }
}

/// Refuses a name from the other machine that would lead out of its folder.
fn plain(name: &str) -> io::Result<&str> {
    if name.is_empty() || name.starts_with('.') || name.contains('/') {
        return Err(io::Error::other(format!("`{name}` is no file of a record")));
    }
    Ok(name)
}

//! Answers questions about all runs of a folder. A record that has ended never changes, so readers
//! keep what they have derived from it in an index. Runs never write an index, and so share no file.
//!
//! The stored form is `HEADER`, the CRC-32 of the rest, and a frame with an id and a value for each run.

use std::borrow::Cow;
use std::collections::HashSet;
use std::fs;
use std::ops::Deref;
use std::path::PathBuf;
use std::time::Duration;

use playbook_protocol::frame;
use serde::{Deserialize, Serialize};

use super::{History, Overview, Record, RunStatus, folder};

/// Frames do not name their fields, so a change to the type of any index needs a new number here.
const HEADER: &str = concat!("playbook index 2 ", env!("CARGO_PKG_VERSION"), "\n");

/// A run that seems killed may be on a machine that is suspended or cut off, so it is read again
/// for this long.
const MAY_COME_BACK: Duration = Duration::from_hours(7 * 24);

/// The contents of one index file.
pub struct Index<'h> {
    history: &'h History,
    path: PathBuf,
    stored: Vec<u8>,
}

/// A text that is read from an index without being copied.
#[derive(Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct IndexedText<'a>(#[serde(borrow)] Cow<'a, str>);

impl History {
    /// Reads the index with this `name`, which need not exist.
    pub fn index(&self, name: &str) -> Index<'_> {
        let path = self.indexes().join(name);
        Index { history: self, stored: fs::read(&path).unwrap_or_default(), path }
    }
}

impl Index<'_> {
    /// Returns each run's id with what `derive` makes of its record, in no order. The index keeps
    /// the values, so `derive` must depend on the record alone, and `T` may skip no field by its value.
    pub fn entries<'a, T: Serialize + Deserialize<'a>>(
        &'a self,
        derive: impl Fn(&Record) -> T,
    ) -> Vec<(String, T)> {
        let mut missing: HashSet<_> = self.history.ids().into_iter().collect();
        let mut entries = Vec::with_capacity(missing.len());
        let mut kept = Vec::new();
        for whole in self.frames() {
            if let Ok((id, value)) = frame::from_bytes::<(&str, T)>(&whole[frame::HEADER..])
                && let Some(id) = missing.take(id)
            {
                entries.push((id, value));
                kept.push(whole);
            }
        }
        let mut added = Vec::new();
        for id in missing {
            let Some(record) = Record::open_or_warn(self.history, &id) else { continue };
            let entry = (id, derive(&record));
            if is_final(&record.overview) {
                added.extend(frame::encode(&entry).unwrap_or_default());
            }
            entries.push(entry);
        }
        if !added.is_empty() {
            kept.push(&added);
            let mut sum = crc32fast::Hasher::new();
            for frames in &kept {
                sum.update(frames);
            }
            let sum = sum.finalize().to_le_bytes();
            kept.splice(..0, [HEADER.as_bytes(), &sum]);
            // Without an index, the next reader only takes longer.
            let _ = folder::replace(&self.path, &kept.concat());
        }
        entries
    }

    /// Each frame with its header. A damaged file has none, and nor has one of another version.
    fn frames(&self) -> impl Iterator<Item = &[u8]> {
        let parts =
            self.stored.strip_prefix(HEADER.as_bytes()).and_then(<[u8]>::split_first_chunk::<4>);
        let intact = parts.filter(|(sum, body)| crc32fast::hash(body).to_le_bytes() == **sum);
        let mut rest = intact.map_or(&[][..], |(_, body)| body);
        std::iter::from_fn(move || {
            let length = frame::body_length(*rest.first_chunk()?).ok()?;
            rest.split_off(..frame::HEADER + length)
        })
    }
}

impl Deref for IndexedText<'_> {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl<T: Into<String>> From<T> for IndexedText<'_> {
    fn from(text: T) -> Self {
        Self(Cow::Owned(text.into()))
    }
}

fn is_final(run: &Overview) -> bool {
    match run.status {
        RunStatus::Running | RunStatus::Queued | RunStatus::Unknown => false,
        RunStatus::Killed => {
            run.is_here() && !run.start.is_unlocked
                || run.started().elapsed().is_ok_and(|age| age > MAY_COME_BACK)
        }
        RunStatus::Ok | RunStatus::Failed | RunStatus::Stopped => true,
    }
}

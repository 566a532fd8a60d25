//! Stores each value once in a record, and each large value once in a folder's history.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

use playbook_protocol::Digest;

use super::record_file::RecordFile;
use crate::history::line::Line;
use crate::history::pieces::read_blob;
use crate::history::{Json, PieceId, folder};
use crate::store::format;

/// A larger piece is a blob, which all runs of the folder share.
const MAX_INLINE_BYTES: usize = 2048;

pub struct PieceWriter {
    blobs: PathBuf,
    ids: HashMap<Digest, PieceId>,
    /// How many bytes of new blobs have been written.
    pub added: u64,
}

impl PieceWriter {
    pub fn new(blobs: PathBuf) -> Self {
        Self { blobs, ids: HashMap::new(), added: 0 }
    }

    /// The caller has masked `json`.
    pub fn add(&mut self, json: Json, file: &mut RecordFile) -> io::Result<PieceId> {
        let digest = Digest::of(json.text().as_bytes());
        if let Some(id) = self.ids.get(&digest) {
            return Ok(*id);
        }
        let id = PieceId(self.ids.len());
        if json.text().len() <= MAX_INLINE_BYTES {
            file.push(Line::Piece { id, data: Some(json), blob: None });
        } else {
            // The reference comes first, so that `clean` does not take the blob for unused.
            file.push(Line::Piece { id, data: None, blob: Some(digest.to_string()) });
            self.ids.insert(digest, id);
            file.flush()?;
            self.write_blob(&digest.to_string(), &json)?;
        }
        self.ids.insert(digest, id);
        Ok(id)
    }

    fn write_blob(&mut self, name: &str, json: &Json) -> io::Result<()> {
        let path = self.blobs.join(name);
        let touched = File::open(&path).and_then(|file| file.set_modified(SystemTime::now()));
        if touched.is_ok() && std::fs::read(&path).is_ok_and(|text| format::is_intact(&text)) {
            return Ok(());
        }
        self.added += json.text().len() as u64;
        folder::replace(&path, format::line(json).as_bytes())
    }

    /// Applies `change` to the piece that `line` holds or names. A blob keeps its name.
    pub fn change(&self, line: &mut Line, change: impl Fn(PieceId, &mut Json)) -> io::Result<()> {
        let Line::Piece { id, data, blob } = line else { return Ok(()) };
        if let Some(json) = data {
            change(*id, json);
        }
        if let Some(name) = blob
            && let Some(old) = read_blob(&self.blobs, name)
        {
            let mut new = old.clone();
            change(*id, &mut new);
            let path = self.blobs.join(name);
            if new.text() != old.text() {
                folder::replace(&path, format::line(&new).as_bytes())
                    .or_else(|_| std::fs::remove_file(&path))?;
            }
        }
        Ok(())
    }
}

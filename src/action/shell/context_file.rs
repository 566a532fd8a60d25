//! `$PLAYBOOK_CONTEXT`. A large one serves the next step too, once its small parts are written anew.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use playbook_wire::Context;

use crate::action::lock;
use crate::action::memory_file::MemoryFile;
use crate::context::pieces;
use crate::lock::{Openers, is_open_elsewhere};

/// A piece that is smaller is written for each step.
const LARGE: usize = 64 << 10;

/// Spaces before a large piece, so that it can stay where it is when what comes before it grows.
const SLACK: usize = 1 << 10;

const MAX_SPARE: usize = 8;

#[derive(Default)]
pub struct ContextFiles(Mutex<Vec<ContextFile>>);

pub struct ContextFile {
    file: MemoryFile,
    /// Its large pieces, each with the room that there is before it.
    large: Vec<(usize, Bytes)>,
}

impl ContextFiles {
    pub fn write(&self, context: &Context) -> io::Result<ContextFile> {
        // Each large piece with the small ones before it, and those after the last.
        let (mut parts, mut rest) = (Vec::new(), Vec::new());
        for piece in pieces(context)? {
            if piece.len() < LARGE {
                rest.extend_from_slice(&piece);
            } else {
                parts.push((std::mem::take(&mut rest), piece));
            }
        }
        if parts.is_empty() {
            return Ok(ContextFile {
                file: MemoryFile::new("context.json", &rest)?,
                large: Vec::new(),
            });
        }
        let spare = lock(&self.0).extract_if(.., |spare| spare.fits(&parts)).next();
        let (own, is_new) = match spare.filter(ContextFile::is_untouched) {
            Some(spare) => (spare, false),
            None => (ContextFile::with_room_for(&parts)?, true),
        };
        let (file, mut end) = (own.file.file(), 0);
        for ((mut small, large), (room, _)) in parts.into_iter().zip(&own.large) {
            small.resize(*room, b' ');
            write(file, &small, &mut end, true)?;
            write(file, &large, &mut end, is_new)?;
        }
        write(file, &rest, &mut end, true)?;
        file.set_len(end)?;
        // Any write then shows, however soon it comes.
        file.set_modified(UNIX_EPOCH)?;
        Ok(own)
    }

    /// Call it once the step and all that it has started are gone.
    pub fn give_back(&self, file: ContextFile) {
        if !file.large.is_empty() {
            let mut spare = lock(&self.0);
            spare.insert(0, file);
            spare.truncate(MAX_SPARE);
        }
    }
}

/// Without `is_needed`, the bytes are there already.
fn write(file: &File, bytes: &[u8], end: &mut u64, is_needed: bool) -> io::Result<()> {
    let start = std::mem::replace(end, *end + bytes.len() as u64);
    if is_needed { file.write_all_at(bytes, start) } else { Ok(()) }
}

impl ContextFile {
    fn with_room_for(parts: &[(Vec<u8>, Bytes)]) -> io::Result<Self> {
        let large =
            parts.iter().map(|(small, large)| (small.len() + SLACK, large.clone())).collect();
        Ok(Self { file: MemoryFile::new("context.json", &[])?.reopened()?, large })
    }

    pub fn path(&self) -> PathBuf {
        self.file.path()
    }

    /// We hold our own pieces, so no others can be at their addresses.
    fn fits(&self, parts: &[(Vec<u8>, Bytes)]) -> bool {
        let same = |((room, own), (small, large)): (&(usize, Bytes), &(Vec<u8>, Bytes))| {
            small.len() <= *room && own.as_ptr_range() == large.as_ptr_range()
        };
        self.large.len() == parts.len() && self.large.iter().zip(parts).all(same)
    }

    /// A step may have written to it, or have left a daemon that is still to read it.
    fn is_untouched(&self) -> bool {
        let file = self.file.file();
        is_open_elsewhere(file, Openers::Any) == Some(false)
            && file
                .metadata()
                .and_then(|metadata| metadata.modified())
                .is_ok_and(|time| time == UNIX_EPOCH)
    }
}

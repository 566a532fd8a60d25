//! Fetches the blobs of an entry side by side, checks each, and writes its pieces into files.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};

use fs_err::os::unix::fs::FileExt;
use futures_util::{StreamExt, TryStreamExt, stream};
use playbook_protocol::Digest;

use crate::entry::Piece;
use crate::layout::Object;
use crate::{BLOBS_IN_FLIGHT, Blob, Cache, Contents, Entry, Error, Progress, blocking};

/// Where a piece of a blob goes.
struct Destination {
    path: Arc<PathBuf>,
    position: u64,
    piece: Piece,
}

/// Lets other threads write until this value is dropped, which waits for them. The caller may then
/// remove the files, even if it has cancelled the download.
struct Writing(Arc<RwLock<bool>>);

impl Drop for Writing {
    fn drop(&mut self) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = false;
    }
}

impl Cache {
    /// Writes each of the `files` of `entry` to its path, which must be a new or an empty file, and
    /// returns the entry's log. After an error, the files are incomplete.
    pub async fn download(
        &self,
        entry: &Entry,
        files: Vec<(PathBuf, &Contents)>,
        progress: Progress<'_>,
    ) -> Result<Vec<u8>, Error> {
        let mut destinations: Vec<_> = entry.blobs.iter().map(|_| Vec::new()).collect();
        for (path, contents) in files {
            if contents.pieces.is_empty() {
                fs_err::File::create(&path).map_err(Error::Local)?;
            }
            let path = Arc::new(path);
            let mut position = 0;
            for &piece in &contents.pieces {
                let destination = Destination { path: Arc::clone(&path), position, piece };
                destinations[piece.blob].push(destination);
                position += piece.length as u64;
            }
        }
        let writing = Writing(Arc::new(RwLock::new(true)));
        let total = entry.blobs.iter().map(|blob| blob.size).sum();
        let done = Cell::new(0);
        let of_log = RefCell::new(HashMap::new());
        let fetch = async |(index, destinations): (usize, Vec<Destination>)| {
            let blob = entry.blobs[index];
            let _room = self.room_for(blob.size).await;
            let bytes = self.fetch_blob(blob, destinations, &writing).await?;
            if entry.log.contains(&index) {
                of_log.borrow_mut().insert(index, bytes);
            }
            done.set(done.get() + blob.size);
            progress(done.get(), total);
            Ok::<_, Error>(())
        };
        let blobs = stream::iter(destinations.into_iter().enumerate()).map(Ok);
        blobs.try_for_each_concurrent(BLOBS_IN_FLIGHT, &fetch).await?;
        let of_log = of_log.borrow();
        Ok(entry.log.iter().map(|index| &of_log[index][..]).collect::<Vec<_>>().concat())
    }

    async fn fetch_blob(
        &self,
        blob: Blob,
        destinations: Vec<Destination>,
        writing: &Writing,
    ) -> Result<Vec<u8>, Error> {
        let found = self.objects.get(&Object::Blob(blob.digest).name(), blob.size).await?;
        let bytes = found.ok_or_else(|| self.note_damage())?;
        let is_wanted = Arc::clone(&writing.0);
        let checked = blocking(move || {
            if bytes.len() as u64 != blob.size || Digest::of(&bytes) != blob.digest {
                return None;
            }
            let is_wanted = is_wanted.read().unwrap_or_else(PoisonError::into_inner);
            let mut wanted = destinations.iter().filter(|_| *is_wanted);
            Some(wanted.try_for_each(|destination| destination.write(&bytes)).map(|()| bytes))
        });
        checked.await?.ok_or_else(|| self.note_damage())?.map_err(Error::Local)
    }
}

impl Destination {
    fn write(&self, blob: &[u8]) -> io::Result<()> {
        let Piece { offset, length, .. } = self.piece;
        let file = fs_err::OpenOptions::new().write(true).create(true).open(&*self.path)?;
        file.write_all_at(&blob[offset..offset + length], self.position)
    }
}

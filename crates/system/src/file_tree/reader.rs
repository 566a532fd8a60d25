//! Reads the entries of this machine into pieces.

use std::fs::Metadata;
use std::io::{Read, Take};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{io, iter};

use fs_err as fs;
use playbook_protocol::{Entry, EntryKind, FileStat, JobEvent, Piece, Signal, Timestamp};

use crate::channel::JobLink;

/// The most bytes of a file that one event carries.
const CHUNK: u64 = 256 << 10;

/// A folder, file or link on this machine, of which only the metadata has been read.
pub struct LocalEntry {
    pub path: PathBuf,
    /// The entry's path in the tree that is sent.
    pub name: PathBuf,
    pub metadata: Metadata,
}

/// An entry and its contents. A file that is still growing is read only up to `entry.stat.size`.
pub struct EntryReader {
    pub entry: Entry,
    pub(super) file: Option<Take<fs::File>>,
}

impl LocalEntry {
    /// Reads the metadata of `path` without following a link. Returns `None` for a socket, pipe or
    /// device.
    pub fn at(path: &Path, name: &Path) -> io::Result<Option<Self>> {
        let metadata = fs::symlink_metadata(path)?;
        Ok(is_movable(&metadata).then(|| Self { path: path.into(), name: name.into(), metadata }))
    }

    pub fn open(&self) -> io::Result<EntryReader> {
        let (kind, file) = if self.metadata.is_dir() {
            (EntryKind::Folder, None)
        } else if self.metadata.is_symlink() {
            (EntryKind::Link(fs::read_link(&self.path)?.into()), None)
        } else {
            (EntryKind::File, Some(fs::File::open(&self.path)?.take(self.metadata.len())))
        };
        let entry = Entry { path: self.name.clone().into(), kind, stat: stat(&self.metadata) };
        Ok(EntryReader { entry, file })
    }

    /// Emits the entry's pieces no faster than the listener takes them. A kill stops the sending.
    pub async fn send(&self, link: &JobLink) -> io::Result<()> {
        link.room().await;
        let EntryReader { entry, mut file } = self.open()?;
        link.emit(JobEvent::Artifact(Piece::Entry(entry)));
        while let Some(mut rest) =
            file.take().filter(|rest| rest.limit() > 0 && link.signal() != Some(Signal::Kill))
        {
            let read = tokio::task::spawn_blocking(move || (read_data(&mut rest, CHUNK), rest));
            let (data, rest) = read.await.map_err(io::Error::other)?;
            let Some(data) = data? else { break };
            link.emit(JobEvent::Artifact(data));
            link.room().await;
            file = Some(rest);
        }
        Ok(())
    }
}

impl EntryReader {
    /// Yields the entry, and then its contents in pieces of at most `chunk` bytes.
    pub fn pieces(self, chunk: u64) -> impl Iterator<Item = io::Result<Piece>> {
        let Self { entry, mut file } = self;
        let data = iter::from_fn(move || read_data(file.as_mut()?, chunk).transpose());
        iter::once(Ok(Piece::Entry(entry))).chain(data)
    }

    /// Returns a file's contents at exactly its stated size, with zeros if the file has shrunk.
    pub fn padded(&mut self) -> Box<dyn Read + '_> {
        match &mut self.file {
            Some(file) => Box::new(file.chain(io::repeat(0)).take(self.entry.stat.size)),
            None => Box::new(io::empty()),
        }
    }
}

/// Whether `metadata` is that of a folder, a file or a link.
pub fn is_movable(metadata: &Metadata) -> bool {
    metadata.is_dir() || metadata.is_file() || metadata.is_symlink()
}

pub fn stat(metadata: &Metadata) -> FileStat {
    let modified = Timestamp { seconds: metadata.mtime(), nanoseconds: metadata.mtime_nsec() };
    FileStat { mode: metadata.mode(), size: metadata.size(), modified }
}

/// Reads at most `chunk` bytes. Returns `None` at the end of the file.
fn read_data(file: &mut Take<fs::File>, chunk: u64) -> io::Result<Option<Piece>> {
    let mut bytes = vec![0; chunk.min(file.limit()).try_into().map_err(io::Error::other)?];
    let length = file.read(&mut bytes)?;
    bytes.truncate(length);
    Ok((length > 0).then(|| Piece::Data(bytes.into())))
}

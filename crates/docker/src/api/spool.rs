//! Holds an archive from the engine in an unnamed file, and splits it by offsets. The entries that
//! are passed on stay the same byte for byte.

use std::fs::File;
use std::io;
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use playbook_protocol::Failure;
use playbook_system::folders;
use tokio::io::AsyncWriteExt;

use super::engine::cannot;

const BLOCK: u64 = 512;

/// A readable range of a spooled file.
#[derive(Clone)]
pub struct Region {
    file: Arc<File>,
    start: u64,
    pub length: u64,
    position: u64,
}

/// An entry of a tar archive.
pub struct TarEntry {
    /// The entry's path, made absolute.
    pub path: PathBuf,
    pub link: Option<PathBuf>,
    /// Whether the entry has the owner and mode of a folder that an engine creates.
    pub is_plain: bool,
    pub data: Region,
    /// The whole entry, with its headers and padding.
    pub whole: Region,
}

/// Creates a temporary file in the cache folder if possible, since /tmp is often in memory.
pub fn unnamed_file() -> io::Result<File> {
    let in_cache = folders::scratch().and_then(|cache| {
        std::fs::create_dir_all(&cache).and_then(|()| tempfile::tempfile_in(cache)).ok()
    });
    in_cache.map_or_else(tempfile::tempfile, Ok)
}

pub async fn write_to(
    file: File,
    from: impl Stream<Item = Result<Bytes, bollard::errors::Error>>,
) -> Result<File, Failure> {
    let mut file = tokio::io::BufWriter::with_capacity(1 << 20, tokio::fs::File::from_std(file));
    let mut from = std::pin::pin!(from);
    while let Some(chunk) = from.try_next().await.map_err(cannot("hand out the files"))? {
        file.write_all(&chunk).await?;
    }
    file.flush().await?;
    Ok(file.into_inner().into_std().await)
}

impl Region {
    pub async fn spool(
        from: impl Stream<Item = Result<Bytes, bollard::errors::Error>>,
    ) -> Result<Self, Failure> {
        Ok(Self::of(write_to(unnamed_file()?, from).await?)?)
    }

    pub fn of(file: File) -> io::Result<Self> {
        Ok(Self { length: file.metadata()?.len(), file: file.into(), start: 0, position: 0 })
    }

    /// Decompresses the region if it is compressed with gzip, and else returns it unchanged.
    pub fn unzipped(self) -> io::Result<Self> {
        let mut magic = Vec::new();
        self.clone().take(2).read_to_end(&mut magic)?;
        if magic != [0x1F, 0x8B] {
            return Ok(self);
        }
        let mut file = unnamed_file()?;
        io::copy(&mut flate2::read::MultiGzDecoder::new(self), &mut file)?;
        Self::of(file)
    }

    pub fn entries(&self) -> io::Result<Vec<TarEntry>> {
        let mut entries = Vec::new();
        let mut start = 0;
        for entry in tar::Archive::new(self.clone()).entries_with_seek()? {
            let entry = entry?;
            let offset = entry.raw_file_position();
            let size = entry.size();
            let end = offset + size.next_multiple_of(BLOCK);
            let header = entry.header();
            let is_plain = header.mode().is_ok_and(|mode| mode & 0o7777 == 0o755)
                && [header.uid(), header.gid()].iter().all(|id| matches!(id, Ok(0)));
            let link = entry.link_name()?.map(Into::into);
            entries.push(TarEntry {
                path: from_root(&entry.path()?),
                link,
                is_plain,
                data: self.part(offset, size),
                whole: self.part(start, end - start),
            });
            start = end;
        }
        Ok(entries)
    }

    fn part(&self, start: u64, length: u64) -> Self {
        Self { file: Arc::clone(&self.file), start: self.start + start, length, position: 0 }
    }
}

/// Makes `path` absolute and resolves each `..`, without reading the file system.
pub(super) fn from_root(path: &Path) -> PathBuf {
    let mut whole = PathBuf::from("/");
    for part in path.components() {
        match part {
            Component::Normal(name) => whole.push(name),
            Component::ParentDir => drop(whole.pop()),
            _ => {}
        }
    }
    whole
}

impl Read for Region {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left = self
            .length
            .saturating_sub(self.position)
            .try_into()
            .unwrap_or(usize::MAX)
            .min(buffer.len());
        let length = self.file.read_at(&mut buffer[..left], self.start + self.position)?;
        self.position += length as u64;
        Ok(length)
    }
}

impl Seek for Region {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.position = match to {
            SeekFrom::Start(offset) => offset,
            SeekFrom::Current(offset) => self.position.saturating_add_signed(offset),
            SeekFrom::End(offset) => self.length.saturating_add_signed(offset),
        };
        Ok(self.position)
    }
}

//! Copies files into and out of a container, which need not be running.

use std::fs::File;
use std::io;
use std::io::Read;

use bollard::query_parameters::{
    ContainerArchiveInfoOptions, DownloadFromContainerOptions, UploadToContainerOptions,
};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use playbook_protocol::Failure;
use tokio::io::DuplexStream;
use tokio::sync::mpsc;
use tokio_util::io::{ReaderStream, StreamReader, SyncIoBridge};

use super::ContainerHandle;
use super::engine::{cannot, is_not_found};

pub(super) const CHUNK: usize = 256 << 10;
const MAX_SMALL_FILE: u64 = 16 << 20;

/// A tar archive that streams to the engine while it is written.
pub type Archive = tar::Builder<io::BufWriter<SyncIoBridge<DuplexStream>>>;

/// The thread that writes an `Archive`.
pub(super) struct PackingThread<T>(tokio::task::JoinHandle<io::Result<T>>);

impl<T: Send + 'static> PackingThread<T> {
    pub fn start(
        pack: impl FnOnce(&mut Archive) -> io::Result<T> + Send + 'static,
    ) -> (Self, ReaderStream<DuplexStream>) {
        let (writer, reader) = tokio::io::duplex(CHUNK);
        let mut archive =
            tar::Builder::new(io::BufWriter::with_capacity(CHUNK, SyncIoBridge::new(writer)));
        let packing = tokio::task::spawn_blocking(move || {
            let packed = pack(&mut archive)?;
            io::Write::flush(&mut archive.into_inner()?).map(|()| packed)
        });
        (Self(packing), ReaderStream::with_capacity(reader, CHUNK))
    }

    /// Waits for the thread. `sent` is the result of the request that carried the archive. An error
    /// in reading a file takes precedence, since it makes the request fail too.
    pub async fn finish(self, sent: Result<(), Failure>) -> Result<T, Failure> {
        match self.0.await.map_err(io::Error::other)? {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            packed => sent.and(packed.map_err(Into::into)),
        }
    }
}

/// Appends a file that root owns to `archive`.
pub fn add_file(
    archive: &mut tar::Builder<impl io::Write>,
    target: &str,
    mode: u32,
    bytes: &[u8],
) -> io::Result<()> {
    let mut header = tar::Header::new_gnu();
    header.set_mode(mode);
    header.set_size(bytes.len() as u64);
    header.set_uid(0);
    header.set_gid(0);
    archive.append_data(&mut header, target.trim_start_matches('/'), bytes)
}

impl ContainerHandle {
    /// Unpacks the entries that `pack` adds at the container's root.
    pub async fn upload<T: Send + 'static>(
        &self,
        pack: impl FnOnce(&mut Archive) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let (packing, archive) = PackingThread::start(pack);
        packing.finish(self.unpack("/", archive).await).await
    }

    /// Unpacks entries in the volume at `folder`. `pack` must add them below the name that it
    /// receives.
    pub async fn upload_to_volume<T: Send + 'static>(
        &self,
        folder: &str,
        pack: impl FnOnce(&mut Archive, &str) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        // Podman writes to no mount below the destination. Docker does not set the owner of the
        // destination itself.
        let (destination, name) =
            if self.engine.podman.is_some() { (folder, ".") } else { ("/", folder) };
        let name = name.to_owned();
        let (packing, archive) = PackingThread::start(move |archive| pack(archive, &name));
        packing.finish(self.unpack(destination, archive).await).await
    }

    /// Unpacks the archive `file` in `folder`.
    pub async fn upload_from(&self, folder: &str, file: File) -> Result<(), Failure> {
        self.unpack(folder, ReaderStream::with_capacity(tokio::fs::File::from_std(file), CHUNK))
            .await
    }

    async fn unpack(
        &self,
        folder: &str,
        archive: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
    ) -> Result<(), Failure> {
        let options = UploadToContainerOptions { path: folder.into(), ..Default::default() };
        let body = bollard::body_try_stream(archive);
        self.engine
            .with_long_timeout()
            .upload_to_container(&self.id, Some(options), body)
            .await
            .map_err(cannot("take the files"))
    }

    /// Returns the target of `path` if that is a link, and else `path`.
    pub async fn resolve(&self, path: &str) -> String {
        let options = ContainerArchiveInfoOptions { path: path.into() };
        let stat = self.engine.docker.get_container_archive_info(&self.id, Some(options)).await;
        stat.ok()
            .map(|stat| stat.link_target)
            .filter(|target| target.starts_with('/'))
            .unwrap_or(path.into())
    }

    /// Writes the archive of `path` to `file`.
    pub async fn download_to(&self, path: &str, file: File) -> Result<File, Failure> {
        let options = DownloadFromContainerOptions { path: path.into() };
        super::spool::write_to(
            file,
            self.engine.docker.download_from_container(&self.id, Some(options)),
        )
        .await
    }

    /// Calls `unpack` with the archive of `path`, on a blocking thread. Returns `None` if the
    /// container has no such path.
    pub async fn download<T: Send + 'static>(
        &self,
        path: &str,
        unpack: impl FnOnce(tar::Archive<Box<dyn Read>>) -> io::Result<T> + Send + 'static,
    ) -> Result<Option<T>, Failure> {
        let (sender, mut chunks) = mpsc::channel::<Bytes>(4);
        let chunks = futures_util::stream::poll_fn(move |context| {
            chunks.poll_recv(context).map(|chunk| chunk.map(Ok::<_, io::Error>))
        });
        let reader = SyncIoBridge::new(StreamReader::new(chunks));
        let unpacking =
            tokio::task::spawn_blocking(move || unpack(tar::Archive::new(Box::new(reader))));
        let options = DownloadFromContainerOptions { path: path.into() };
        let received = forward_chunks(
            self.engine.docker.download_from_container(&self.id, Some(options)),
            sender,
        )
        .await;
        let unpacked = unpacking.await.map_err(io::Error::other)?;
        match received {
            Err(error) if is_not_found(&error) => Ok(None),
            Err(error) => Err(cannot(&format!("hand out {path}"))(error)),
            Ok(()) => Ok(Some(unpacked?)),
        }
    }

    /// Returns the contents of `path`, or `None` unless `path` is a small, regular file.
    pub async fn read_file(&self, path: &str) -> Result<Option<Vec<u8>>, Failure> {
        let read = self.download(path, |mut archive| {
            let Some(mut entry) = archive.entries()?.next().transpose()? else { return Ok(None) };
            let mut bytes = Vec::new();
            if !entry.header().entry_type().is_file() || entry.size() > MAX_SMALL_FILE {
                return Ok(None);
            }
            entry.read_to_end(&mut bytes).map(|_| Some(bytes))
        });
        Ok(read.await?.flatten())
    }
}

/// Sends the chunks of `from` to `to`, until the stream ends or the receiver is dropped.
pub(super) async fn forward_chunks<E>(
    from: impl Stream<Item = Result<Bytes, E>>,
    to: mpsc::Sender<Bytes>,
) -> Result<(), E> {
    let mut from = std::pin::pin!(from);
    while let Some(chunk) = from.try_next().await? {
        if to.send(chunk).await.is_err() {
            break;
        }
    }
    Ok(())
}

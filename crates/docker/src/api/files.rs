//! Files into and out of a container, which need not be running.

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

use super::Created;
use super::engine::{cannot, is_not_found};

pub(super) const CHUNK: usize = 256 << 10;
const MAX_SMALL_FILE: u64 = 16 << 20;

pub type Archive = tar::Builder<io::BufWriter<SyncIoBridge<DuplexStream>>>;

/// An archive that streams from a thread of its own.
pub(super) struct Packing<T>(tokio::task::JoinHandle<io::Result<T>>);

impl<T: Send + 'static> Packing<T> {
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

    /// `sent` is how the request went. A file that could not be read is the first cause.
    pub async fn finish(self, sent: Result<(), Failure>) -> Result<T, Failure> {
        match self.0.await.map_err(io::Error::other)? {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            packed => sent.and(packed.map_err(Into::into)),
        }
    }
}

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

impl Created {
    /// Unpacks at its root what `pack` adds.
    pub async fn upload<T: Send + 'static>(
        &self,
        pack: impl FnOnce(&mut Archive) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let (packing, archive) = Packing::start(pack);
        packing.finish(self.unpack("/", archive).await).await
    }

    /// Unpacks in the volume at `folder` what `pack` adds below the name that it is given.
    pub async fn upload_to_volume<T: Send + 'static>(
        &self,
        folder: &str,
        pack: impl FnOnce(&mut Archive, &str) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        // Podman writes to no mount below the place where it unpacks. Docker gives that place no owner.
        let (place, name) =
            if self.engine.podman.is_some() { (folder, ".") } else { ("/", folder) };
        let name = name.to_owned();
        let (packing, archive) = Packing::start(move |archive| pack(archive, &name));
        packing.finish(self.unpack(place, archive).await).await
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
            .patient()
            .upload_to_container(&self.id, Some(options), body)
            .await
            .map_err(cannot("take the files"))
    }

    /// What `path` leads to, if it is a link.
    pub async fn resolve(&self, path: &str) -> String {
        let options = ContainerArchiveInfoOptions { path: path.into() };
        let about = self.engine.docker.get_container_archive_info(&self.id, Some(options)).await;
        about
            .ok()
            .map(|about| about.link_target)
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

    /// Has `unpack` read the archive of `path`, on a thread of its own. `None` if there is no such
    /// path.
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
        let received =
            pass_on(self.engine.docker.download_from_container(&self.id, Some(options)), sender)
                .await;
        let unpacked = unpacking.await.map_err(io::Error::other)?;
        match received {
            Err(error) if is_not_found(&error) => Ok(None),
            Err(error) => Err(cannot(&format!("hand out {path}"))(error)),
            Ok(()) => Ok(Some(unpacked?)),
        }
    }

    /// `None` unless `path` is a small, regular file.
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

pub(super) async fn pass_on<E>(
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

//! Files into and out of a container, which need not be running.

use std::io::{self, Read};

use bollard::query_parameters::{DownloadFromContainerOptions, UploadToContainerOptions};
use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use playbook_wire::Failure;
use tokio::sync::mpsc;
use tokio_util::io::{ReaderStream, StreamReader, SyncIoBridge};

use super::Created;
use super::engine::{cannot, is_not_found};

const CHUNK: usize = 256 << 10;
const MAX_SMALL_FILE: u64 = 16 << 20;

/// An upload is answered only once it is whole.
const UPLOAD_TIMEOUT: std::time::Duration = std::time::Duration::from_hours(24);

pub type Archive = tar::Builder<io::BufWriter<SyncIoBridge<tokio::io::DuplexStream>>>;

impl Created {
    /// Unpacks at its root what `pack` adds, which streams from a thread of its own.
    pub async fn upload<T: Send + 'static>(
        &self,
        pack: impl FnOnce(&mut Archive) -> io::Result<T> + Send + 'static,
    ) -> Result<T, Failure> {
        let (writer, reader) = tokio::io::duplex(CHUNK);
        let mut archive =
            tar::Builder::new(io::BufWriter::with_capacity(CHUNK, SyncIoBridge::new(writer)));
        let packing = tokio::task::spawn_blocking(move || {
            let packed = pack(&mut archive)?;
            io::Write::flush(&mut archive.into_inner()?).map(|()| packed)
        });
        let options = UploadToContainerOptions { path: "/".into(), ..Default::default() };
        let body = bollard::body_try_stream(ReaderStream::with_capacity(reader, CHUNK));
        let docker = self.engine.docker.clone().with_timeout(UPLOAD_TIMEOUT);
        let sent = docker
            .upload_to_container(&self.id, Some(options), body)
            .await
            .map_err(cannot("take the files"));
        match packing.await.map_err(io::Error::other)? {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
            packed => sent.and(packed.map_err(Into::into)),
        }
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

async fn pass_on<E>(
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

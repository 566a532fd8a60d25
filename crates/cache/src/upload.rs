//! Stores an entry. Its blobs go first, so that a kill leaves nothing that a lookup can find.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering;

use bytes::Bytes;
use fs_err::os::unix::fs::FileExt;
use futures_util::{StreamExt, TryStreamExt, stream};
use playbook_protocol::Digest;

use crate::layout::Object;
use crate::packing::{FileRange, Origin};
use crate::{BLOBS_IN_FLIGHT, Blob, Cache, Entry, Error, Packing, Progress, blocking, entry};

impl Cache {
    /// Stores `entry`, whose blobs are those of `packing`, in place of any with its key. With
    /// `overwrites`, even the blobs that are there already are sent.
    pub async fn store(
        &self,
        entry: &Entry,
        shape: Bytes,
        packing: &Packing,
        overwrites: bool,
        progress: Progress<'_>,
    ) -> Result<(), Error> {
        let encoded = entry.encode();
        if encoded.len() as u64 > entry::MAX_BYTES {
            let limit = entry::MAX_BYTES >> 20;
            let why = format!("its result and its list of files are over the limit of {limit} MiB");
            return Err(Error::Local(io::Error::other(why)));
        }
        let overwrites = overwrites || self.has_met_damage.load(Ordering::Relaxed);
        self.send_blobs(packing, overwrites, progress).await?;
        self.objects.put(&Object::Entry(entry.key).name(), encoded.into()).await?;
        self.objects.put(&Object::Shape(entry.lookup, entry.shape).name(), shape).await?;
        // Until the entry was there, pruning could take any of its blobs for unused.
        self.send_blobs(packing, false, &|_, _| {}).await
    }

    async fn send_blobs(
        &self,
        packing: &Packing,
        overwrites: bool,
        progress: Progress<'_>,
    ) -> Result<(), Error> {
        let total = packing.blobs.iter().map(|blob| blob.size).sum();
        let done = Cell::new(0);
        let send = async |(blob, origin): (&Blob, &Origin)| {
            self.send_blob(*blob, origin, overwrites).await?;
            done.set(done.get() + blob.size);
            progress(done.get(), total);
            Ok(())
        };
        let blobs = stream::iter(packing.blobs.iter().zip(&packing.origins));
        blobs.map(Ok).try_for_each_concurrent(BLOBS_IN_FLIGHT, &send).await
    }

    async fn send_blob(&self, blob: Blob, origin: &Origin, overwrites: bool) -> Result<(), Error> {
        let _room = self.room_for(blob.size).await;
        let name = Object::Blob(blob.digest).name();
        if !overwrites && self.objects.size(&name).await? == Some(blob.size) {
            return Ok(());
        }
        let bytes = match origin.clone() {
            Origin::Memory(bytes) => bytes,
            Origin::Files(ranges) => {
                let buffer = vec![0; blob.size.try_into().unwrap_or(0)];
                blocking(move || read(&ranges, buffer, blob.digest)).await??
            }
        };
        Ok(self.objects.put(&name, bytes).await?)
    }
}

/// Fills `buffer` from `ranges`, and fails unless it then has the digest `expected`.
fn read(ranges: &[FileRange], mut buffer: Vec<u8>, expected: Digest) -> Result<Bytes, Error> {
    let mut start = 0;
    for FileRange { path, offset, length } in ranges {
        let part = &mut buffer[start..start + length];
        let read = fs_err::File::open(path).and_then(|file| file.read_exact_at(part, *offset));
        read.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::UnexpectedEof => Error::Changed(path.clone()),
            _ => Error::Local(error),
        })?;
        start += length;
    }
    match ranges {
        _ if Digest::of(&buffer) == expected => Ok(buffer.into()),
        [only] => Err(Error::Changed(only.path.clone())),
        _ => Err(Error::Changed("one of its small files".into())),
    }
}

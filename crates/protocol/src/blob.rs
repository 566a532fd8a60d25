//! Digests, and large values that cross each channel only once.

use std::collections::{HashMap, HashSet};
use std::{fmt, io};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

/// A SHA-256 hash, which displays as hexadecimal digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest(pub [u8; 32]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        Self(Sha256::digest(bytes).into())
    }

    pub fn parse(hexadecimal: &str) -> Option<Self> {
        hex::FromHex::from_hex(hexadecimal).ok().map(Self)
    }
}

impl fmt::Display for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 64];
        hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
        f.write_str(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

/// Bytes that many jobs share. A message names a blob by its digest alone, and the bytes cross
/// each channel once, ahead of the first message that needs them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Blob {
    pub digest: Digest,
    #[serde(skip)]
    pub bytes: Bytes,
}

impl Blob {
    pub fn new(bytes: Bytes) -> Self {
        Self { digest: Digest::of(&bytes), bytes }
    }
}

/// The sender's record of what the other end of a channel already has.
#[derive(Default)]
pub struct SentBlobs(HashSet<Digest>);

impl SentBlobs {
    /// Returns the blobs that the other end lacks, and records them as sent.
    pub fn missing<'a>(&mut self, blobs: impl Iterator<Item = &'a mut Blob>) -> Vec<Blob> {
        blobs.filter(|blob| self.0.insert(blob.digest)).map(|blob| blob.clone()).collect()
    }
}

/// The receiver's store of the blobs that came over a channel.
#[derive(Default)]
pub struct KnownBlobs(HashMap<Digest, Bytes>);

impl KnownBlobs {
    pub fn insert(&mut self, digest: Digest, bytes: Bytes) {
        self.0.insert(digest, bytes);
    }

    /// Restores the bytes of the blobs in a decoded message.
    pub fn fill<'a>(&self, blobs: impl Iterator<Item = &'a mut Blob>) -> io::Result<()> {
        for blob in blobs {
            let never_sent = || io::Error::other(format!("blob {} was never sent", blob.digest));
            blob.bytes = self.0.get(&blob.digest).ok_or_else(never_sent)?.clone();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::frame;

    #[test]
    fn the_bytes_of_a_blob_cross_a_channel_once() {
        let mut blobs = [Blob::new(Bytes::from(vec![7; 10_000]))];
        let mut sent = SentBlobs::default();
        let mut known = KnownBlobs::default();
        let message = frame::to_bytes(&blobs).unwrap();
        assert_eq!(message.len(), 32);

        let mut received: [Blob; 1] = frame::from_bytes(&message).unwrap();
        assert!(known.fill(received.iter_mut()).is_err());
        for blob in sent.missing(blobs.iter_mut()) {
            known.insert(blob.digest, blob.bytes);
        }
        known.fill(received.iter_mut()).unwrap();
        assert_eq!(received[0].bytes, blobs[0].bytes);
        assert!(sent.missing(blobs.iter_mut()).is_empty());
    }
}

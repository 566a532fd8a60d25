use std::io::{PipeReader, Read};

use bytes::Bytes;

/// Output that waits in a pipe of its own, from where the kernel can pass it on with no copy.
#[derive(Debug)]
pub struct Spool {
    /// No one writes to it any more.
    pub pipe: PipeReader,
    /// How many bytes it holds.
    pub length: usize,
}

impl Spool {
    pub fn into_bytes(mut self) -> Bytes {
        let mut bytes = Vec::with_capacity(self.length);
        // A pipe that we hold has no way to fail.
        let _ = self.pipe.read_to_end(&mut bytes);
        bytes.into()
    }
}

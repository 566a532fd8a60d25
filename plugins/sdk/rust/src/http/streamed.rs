//! A response whose body is read as it arrives.

use std::io;
use std::io::Read;

use super::{Response, first_header};
use crate::{Error, Result};

/// How much of an error's body is read for its message.
const EXCERPT_BYTES: u64 = 4096;

/// An HTTP response whose body has not been read yet. Read it through [`Read`], as with
/// `std::io::copy`. A body that breaks off is an error.
pub struct StreamedResponse {
    /// The status code, such as 200.
    pub status: u16,
    /// The name and value of each header. Names are in lower case.
    pub headers: Vec<(String, String)>,
    body: Box<dyn Read>,
    max_bytes: u64,
}

impl StreamedResponse {
    pub(super) fn new(
        status: u16,
        headers: Vec<(String, String)>,
        body: impl Read + 'static,
        max_bytes: u64,
    ) -> Self {
        Self { status, headers, body: Box::new(body), max_bytes }
    }

    /// Returns the first value of the header `name`, which must be given in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        first_header(&self.headers, name)
    }

    /// Returns the response if its status is from 200 to 299, and otherwise an error.
    pub fn success(mut self) -> Result<Self> {
        if !(200..300).contains(&self.status) {
            Response::new(self.status, self.excerpt()).success()?;
        }
        Ok(self)
    }

    /// Reads the start of the body as text, for an error's message.
    pub fn excerpt(&mut self) -> String {
        let mut start = Vec::new();
        // The status is the news, whether or not the rest of the body arrives.
        let _ = self.take(EXCERPT_BYTES).read_to_end(&mut start);
        String::from_utf8_lossy(&start).into()
    }

    /// Reads the whole body, up to the request's `max_response_bytes`.
    pub fn read_all(self) -> Result<Response> {
        let Self { status, headers, body: stream, max_bytes } = self;
        let mut body = Vec::new();
        if stream.take(max_bytes.saturating_add(1)).read_to_end(&mut body)? as u64 > max_bytes {
            return Err(too_long(max_bytes));
        }
        Ok(Response { status, headers, body })
    }
}

impl Read for StreamedResponse {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.body.read(buffer)
    }
}

pub(super) fn too_long(max_bytes: u64) -> Error {
    Error::new(format!("the response is longer than {max_bytes} bytes"))
}

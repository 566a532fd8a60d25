//! A frame is four bytes of little-endian length, then one message in postcard's encoding.

use std::io::{self, ErrorKind, Read};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The length of a frame's header, in bytes.
pub const HEADER: usize = 4;

/// The longest body, in bytes, which leaves room for the largest compiled plugin.
const MAX_LENGTH: u32 = 1 << 30;

pub fn to_bytes(message: &impl Serialize) -> io::Result<Vec<u8>> {
    postcard::to_stdvec(message).map_err(bad_message)
}

pub fn from_bytes<'a, T: Deserialize<'a>>(body: &'a [u8]) -> io::Result<T> {
    postcard::from_bytes(body).map_err(bad_message)
}

/// Encodes `message` as a whole frame, with its header.
pub fn encode(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut frame = Vec::with_capacity(256);
    frame.extend([0; HEADER]);
    let mut frame = postcard::to_io(message, frame).map_err(bad_message)?;
    let length = u32::try_from(frame.len() - HEADER).unwrap_or(u32::MAX);
    frame[..HEADER].copy_from_slice(&length.to_le_bytes());
    body_length(length.to_le_bytes())?;
    Ok(frame)
}

pub fn body_length(header: [u8; HEADER]) -> io::Result<usize> {
    match u32::from_le_bytes(header) {
        length @ ..=MAX_LENGTH => Ok(length as usize),
        length => Err(bad_message(format!("{length} bytes long"))),
    }
}

/// Reads the next message. Returns `None` once the other end has closed.
pub fn read<T: DeserializeOwned>(reader: &mut impl Read) -> io::Result<Option<T>> {
    let mut header = [0; HEADER];
    match reader.read_exact(&mut header) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(None),
        other => other?,
    }
    let mut body = vec![0; body_length(header)?];
    reader.read_exact(&mut body)?;
    from_bytes(&body).map(Some)
}

fn bad_message(cause: impl std::fmt::Display) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("bad message: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Value;

    #[test]
    fn encoded_messages_are_read_back_in_order() {
        let sent = [Value::Text("é".into()), Value::Float(f64::INFINITY)];
        let stream: Vec<u8> = sent.iter().flat_map(|v| encode(v).unwrap()).collect();
        let mut reader = stream.as_slice();
        for value in sent {
            assert_eq!(read(&mut reader).unwrap(), Some(value));
        }
        assert_eq!(read::<Value>(&mut reader).unwrap(), None);
    }

    #[test]
    fn a_truncated_message_and_stray_text_are_errors() {
        let whole = encode(&Value::Text("whole".into())).unwrap();
        assert!(read::<Value>(&mut &whole[..whole.len() - 1]).is_err());
        assert!(read::<Value>(&mut b"Welcome to the machine".as_slice()).is_err());
    }
}

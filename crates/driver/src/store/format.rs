//! The text of a journal: a header with the version, and then lines of JSON that each have a
//! checksum.

use serde::Serialize;
use serde::de::DeserializeOwned;

pub const VERSION: u32 = 2;
const HEADER: &str = "playbook journal ";

pub fn header() -> String {
    format!("{HEADER}{VERSION}\n")
}

pub fn line(value: &impl Serialize) -> String {
    let json = serde_json::to_string(value).unwrap_or_default();
    format!("{:08x} {json}\n", crc32fast::hash(json.as_bytes()))
}

/// The version, and the text after the header. `None` if the header is damaged.
pub fn split(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let (header, body) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n')?);
    Some((str::from_utf8(header).ok()?.strip_prefix(HEADER)?.parse().ok()?, body))
}

/// Parses each line, giving `None` for a damaged line. A last line without a line break was cut off
/// by a kill, and is ignored.
pub fn lines<T: DeserializeOwned>(body: &[u8]) -> impl Iterator<Item = Option<T>> {
    let lines =
        body.split_inclusive(|byte| *byte == b'\n').filter_map(|line| line.strip_suffix(b"\n"));
    lines.filter(|line| !line.is_empty()).map(|line| {
        let (sum, json) = line.split_at_checked(9)?;
        let is_intact = sum == format!("{:08x} ", crc32fast::hash(json)).as_bytes();
        serde_json::from_slice(json).ok().filter(|_| is_intact)
    })
}

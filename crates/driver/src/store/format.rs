//! The text of a journal: a header with the version, and then lines of JSON that each have a
//! checksum. The records of runs are made of such lines too.

use serde::Serialize;
use serde::de::DeserializeOwned;

pub const VERSION: u32 = 2;
const HEADER: &str = "playbook journal ";

/// The length of a checksum, with the space after it.
const SUM_LENGTH: usize = 9;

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
    let lines = body.split_inclusive(|byte| *byte == b'\n');
    lines.filter(|line| line.len() > 1 && line.ends_with(b"\n")).map(parse)
}

/// Parses one line with its line break. Returns `None` if the line is damaged.
pub fn parse<T: DeserializeOwned>(line: &[u8]) -> Option<T> {
    serde_json::from_str(str::from_utf8(checked(line)?).ok()?).ok()
}

pub fn is_intact(line: &[u8]) -> bool {
    checked(line).is_some()
}

/// Whether `line` holds an object whose first key is `kind`. The rest is not looked at.
pub fn is_kind(line: &[u8], kind: &str) -> bool {
    let key = line.get(SUM_LENGTH..).and_then(|json| json.strip_prefix(b"{\""));
    key.and_then(|key| key.strip_prefix(kind.as_bytes()))
        .is_some_and(|rest| rest.starts_with(b"\""))
}

/// The JSON of `line`, if it matches its checksum.
fn checked(line: &[u8]) -> Option<&[u8]> {
    let (sum, json) = line.strip_suffix(b"\n")?.split_at_checked(SUM_LENGTH)?;
    (sum == format!("{:08x} ", crc32fast::hash(json)).as_bytes()).then_some(json)
}

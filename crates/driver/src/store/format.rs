//! The text of a journal: a header with the version, and then lines of JSON that each have a
//! checksum. The records of runs are made of such lines too.

use serde::Serialize;
use serde::de::DeserializeOwned;

pub const VERSION: u32 = 2;
const HEADER: &str = "playbook journal ";

/// A larger file counts as damaged. Compaction keeps a journal far smaller.
pub const MAX_BYTES: u64 = 2 << 30;

/// The length of a checksum, with the space after it.
const SUM_LENGTH: usize = 9;

/// Few lines are longer.
const USUAL_LENGTH: usize = 512;

pub fn header() -> String {
    format!("{HEADER}{VERSION}\n")
}

pub fn line(value: &impl Serialize) -> String {
    let mut line = Vec::with_capacity(USUAL_LENGTH);
    line.extend([b' '; SUM_LENGTH]);
    if serde_json::to_writer(&mut line, value).is_err() {
        line.truncate(SUM_LENGTH);
    }
    let sum = checksum(&line[SUM_LENGTH..]);
    line[..SUM_LENGTH].copy_from_slice(&sum);
    line.push(b'\n');
    String::from_utf8(line).unwrap_or_default()
}

/// The version, and the text after the header. `None` if the header is damaged.
pub fn split(bytes: &[u8]) -> Option<(u32, &[u8])> {
    let (header, body) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n')?);
    Some((str::from_utf8(header).ok()?.strip_prefix(HEADER)?.parse().ok()?, body))
}

/// Parses each line, giving `None` for a damaged line. A last line without a line break was cut off
/// by a kill, and is ignored.
pub fn lines<T: DeserializeOwned>(body: &[u8]) -> impl Iterator<Item = Option<T>> {
    let mut start = 0;
    let lines = memchr::memchr_iter(b'\n', body)
        .map(move |end| &body[std::mem::replace(&mut start, end + 1)..=end]);
    lines.filter(|line| line.len() > 1).map(parse)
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
    (sum == checksum(json)).then_some(json)
}

/// The CRC-32 of `json` in hexadecimal, and a space.
fn checksum(json: &[u8]) -> [u8; SUM_LENGTH] {
    let sum = crc32fast::hash(json);
    let mut text = [b' '; SUM_LENGTH];
    for (digit, shift) in text.iter_mut().zip((0..u32::BITS).step_by(4).rev()) {
        *digit = b"0123456789abcdef"[(sum >> shift & 0xf) as usize];
    }
    text
}

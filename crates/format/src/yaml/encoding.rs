//! Decodes a file as UTF-8 or UTF-16, detected as in section 5.2 of the YAML specification.

use std::path::Path;
use std::sync::Arc;

use playbook_protocol::Failure;

use crate::diagnostic::{Diagnostic, Diagnostics, Source, Span};

const SAVE_AS_UTF8: &str = "save the file as UTF-8";

pub fn decode(path: &Path, bytes: Vec<u8>) -> Result<Arc<Source>, Diagnostic> {
    let (text, invalid) = match bytes[..] {
        [0xFF, 0xFE, 0, 0, ..]
        | [0, 0, 0xFE, 0xFF, ..]
        | [0, 0, 0, 1..=255, ..]
        | [1..=255, 0, 0, 0, ..] => {
            let message = format!("{} is in UTF-32, which is not read", path.display());
            return Err(Failure::invalid(message).hint(SAVE_AS_UTF8).into());
        }
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => utf16(&bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => utf16(&bytes, u16::from_be_bytes),
        _ => match String::from_utf8(bytes) {
            Ok(text) => (text, None),
            Err(error) => (
                String::from_utf8_lossy(error.as_bytes()).into_owned(),
                Some("this file is not in UTF-8 or UTF-16; it may be in Latin-1 or Windows-1252"),
            ),
        },
    };
    let source = Source::file(path, normalize(text));
    let problem = match invalid {
        Some(why) => Some((source.text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0), why)),
        None => (source.text.find('\0')).map(|at| (at, "this file holds a NUL, so it is not text")),
    };
    match problem {
        Some((offset, why)) => {
            let span = Span::at_offset(&source, offset);
            Err(Diagnostic::error(&span, why).label(SAVE_AS_UTF8))
        }
        None => Ok(source),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> (String, Option<&'static str>) {
    let (pairs, odd) = bytes.as_chunks();
    let units: Vec<u16> = pairs.iter().copied().map(unit).collect();
    match String::from_utf16(&units) {
        Ok(text) if odd.is_empty() => (text, None),
        _ => (
            String::from_utf16_lossy(&units) + "\u{FFFD}",
            Some("this file starts as UTF-16, but is not valid UTF-16"),
        ),
    }
}

/// Turns every line break into `\n`, and removes byte order marks. Files that were joined have one
/// where each part begins.
pub fn normalize(mut text: String) -> String {
    if text.contains('\r') {
        text = text.replace("\r\n", "\n").replace('\r', "\n");
    }
    if text.contains('\u{FEFF}') {
        text = text.split_inclusive('\n').map(|line| line.trim_start_matches('\u{FEFF}')).collect();
    }
    text
}

/// Reads a text file in UTF-8 or UTF-16, with any kind of line break.
pub fn read_text(path: &Path) -> Result<String, Failure> {
    let mut problems = Diagnostics::default();
    let source = problems.ok(decode(path, fs_err::read(path)?));
    Ok(source.ok_or_else(|| problems.first_failure())?.text.clone())
}

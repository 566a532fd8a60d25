//! Reads YAML as leniently as the other tools do. There, a line between brackets or quotes may have any
//! indent, and files often close a list under its key.

use playbook_sdk::{Error, Result};

use super::{Dialect, Node, Place, reader};

/// In spaces. It changes nothing between brackets or quotes.
const DEEP: usize = 200;

/// Each costs a reading of the whole text.
const MAX_MENDED_LINES: usize = 500;

/// `start` is where `text` starts. Each line that the parser finds too far to the left is indented.
pub fn parse(
    text: &str,
    start: &Place,
    dialect: Dialect,
    warnings: &mut Vec<String>,
) -> Result<Node> {
    let first = match reader::read(text, start, dialect, warnings) {
        Ok(root) => return Ok(root),
        Err(error) => error,
    };
    let (mut lines, indent) =
        (text.split('\n').map(String::from).collect::<Vec<_>>(), " ".repeat(DEEP));
    let mut culprit = too_far_left(&first, start);
    for _ in 0..MAX_MENDED_LINES {
        let Some(index) = culprit else { break };
        let Some(line) = lines.iter_mut().skip(index).find(|line| !line.starts_with(&indent))
        else {
            break;
        };
        line.insert_str(0, &indent);
        match reader::read(&lines.join("\n"), start, dialect, warnings) {
            Ok(root) => return Ok(root),
            Err(error) => culprit = too_far_left(&error, start),
        }
    }
    Err(first)
}

/// The index of the first line that the error may be about.
fn too_far_left(error: &Error, start: &Place) -> Option<usize> {
    let (line, why) = line_and_reason(error, start)?;
    let line = (line + 1).checked_sub(start.line)?;
    match why.strip_prefix("invalid indentation")? {
        // It names the line that opens the quote.
        " in quoted scalar" => Some(line),
        _ => line.checked_sub(1),
    }
}

pub fn line_and_reason<'a>(error: &'a Error, start: &Place) -> Option<(usize, &'a str)> {
    let (line, why) =
        error.message.strip_prefix(&*start.file)?.strip_prefix(':')?.split_once(": ")?;
    Some((line.parse().ok()?, why))
}

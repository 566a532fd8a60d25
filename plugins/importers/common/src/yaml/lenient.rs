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
    Err(pasted(&first, text, start).unwrap_or(first))
}

/// What comes along with text that is copied from a page, at or just above the line to blame.
fn pasted(error: &Error, text: &str, start: &Place) -> Option<Error> {
    let (blamed, _) = line_and_reason(error, start)?;
    let mut near =
        (start.line..=blamed).zip(text.lines()).filter(|(number, _)| number + 1 >= blamed);
    near.find_map(|(number, line)| {
        let place = Place { line: number, ..start.clone() };
        if line.starts_with("```") {
            let fix = "remove this line, and the one that closes the block";
            return Some(place.error("this is Markdown's fence, and no YAML", fix));
        }
        let (before, _) = line.split_once('\u{a0}')?;
        (matches!(before.trim(), "" | "-") || before.ends_with(':')).then(|| {
            let why = "this line has a no-break space, which YAML takes for text";
            place.error(why, "type a plain space in its place")
        })
    })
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

//! Parses YAML as leniently as the imported tools do. Their parsers allow any indent on a line
//! between brackets or quotes, and real files often close a list in the column of its key.

use playbook_sdk::{Error, Result};

use super::{Dialect, Node, Place, reader};

/// The spaces added to a line that is indented too little. Between brackets or quotes, extra indent
/// does not change the meaning.
const EXTRA_INDENT: usize = 200;

/// The limit on lines that get extra indent. Each such line costs one more parse of the whole text.
const MAX_INDENTED_LINES: usize = 500;

/// Parses `text`, which begins at `start`. If the parser rejects a line for too little indent, that
/// line is indented and the text is parsed again.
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
    let mut lines = text.split('\n').map(String::from).collect::<Vec<_>>();
    let indent = " ".repeat(EXTRA_INDENT);
    let mut suspect = underindented_line(&first, start);
    for _ in 0..MAX_INDENTED_LINES {
        let Some(index) = suspect else { break };
        let Some(line) = lines.iter_mut().skip(index).find(|line| !line.starts_with(&indent))
        else {
            break;
        };
        line.insert_str(0, &indent);
        match reader::read(&lines.join("\n"), start, dialect, warnings) {
            Ok(root) => return Ok(root),
            Err(error) => suspect = underindented_line(&error, start),
        }
    }
    Err(paste_error(&first, text, start).unwrap_or(first))
}

/// Returns a clearer error if the failing line, or the line above, has a trace of being copied from
/// a web page: a Markdown fence or a no-break space.
fn paste_error(error: &Error, text: &str, start: &Place) -> Option<Error> {
    let (error_line, _) = line_and_reason(error, start)?;
    let mut near =
        (start.line..=error_line).zip(text.lines()).filter(|(number, _)| number + 1 >= error_line);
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

/// For an indentation error, returns the index of the first line that may be the cause.
fn underindented_line(error: &Error, start: &Place) -> Option<usize> {
    let (line, why) = line_and_reason(error, start)?;
    let line = (line + 1).checked_sub(start.line)?;
    match why.strip_prefix("invalid indentation")? {
        // The parser reports the line that opens the quote, so the cause is further down.
        " in quoted scalar" => Some(line),
        _ => line.checked_sub(1),
    }
}

/// Splits a parse error in the file of `start` into its line number and its message.
pub fn line_and_reason<'a>(error: &'a Error, start: &Place) -> Option<(usize, &'a str)> {
    let (line, why) =
        error.message.strip_prefix(&*start.file)?.strip_prefix(':')?.split_once(": ")?;
    Some((line.parse().ok()?, why))
}

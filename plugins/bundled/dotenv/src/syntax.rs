//! Parses the lines of a `.env` file. Errors never quote a line, since it may hold a password.

/// A `KEY=VALUE` entry of the file.
#[derive(Debug)]
pub struct Assignment {
    pub line: usize,
    pub key: String,
    /// The value with its references not yet expanded. `$$` stands for a literal `$`.
    pub value: String,
}

/// The first malformed line of a file.
#[derive(Debug)]
pub struct SyntaxError {
    pub line: usize,
    pub reason: &'static str,
}

/// Returns the assignments in the order of the file.
pub fn parse(text: &str) -> Result<Vec<Assignment>, SyntaxError> {
    let mut assignments = Vec::new();
    let mut line = 1;
    let mut rest = text;
    while !rest.is_empty() {
        rest = rest.trim_start_matches(is_blank);
        let (first, after_first) = split_line(rest);
        let after = if matches!(first.chars().next(), None | Some('#')) {
            after_first
        } else {
            let (assignment, after) =
                parse_assignment(rest, line).map_err(|reason| SyntaxError { line, reason })?;
            assignments.push(assignment);
            after
        };
        line += rest[..rest.len() - after.len()].matches('\n').count();
        rest = after;
    }
    Ok(assignments)
}

/// Whether `c` is white space within a line, or does not show at all. Text from a web page has such
/// characters, and files that were joined have a byte order mark where each part begins.
fn is_blank(c: char) -> bool {
    c != '\n' && c.is_whitespace() || matches!(c, '\u{200B}' | '\u{2060}' | '\u{FEFF}')
}

fn split_line(text: &str) -> (&str, &str) {
    text.split_once('\n').unwrap_or((text, ""))
}

/// Parses the assignment that `text` starts with. Also returns the text that follows.
fn parse_assignment(text: &str, line: usize) -> Result<(Assignment, &str), &'static str> {
    let equals = split_line(text).0.find('=').ok_or("this line has no `=`")?;
    let words = text[..equals].split(is_blank).filter(|word| !word.is_empty());
    let key = match words.collect::<Vec<_>>()[..] {
        [key] | ["export", key]
            if key.chars().all(|c| c.is_alphanumeric() || "_.-".contains(c)) =>
        {
            key
        }
        _ => return Err("a key is made of letters, digits, `_`, `.` and `-`"),
    };
    let raw = &text[equals + 1..];
    let trimmed = raw.trim_start_matches(is_blank);
    let (value, after) = if let Some(quote @ ('"' | '\'')) = trimmed.chars().next() {
        parse_quoted(&trimmed[1..], quote)?
    } else if trimmed.starts_with(['\u{2018}', '\u{201A}', '\u{201C}', '\u{201D}', '\u{201E}']) {
        return Err("the value starts with a curly quote; type straight quotes, \
            or put the value in them if the curly ones belong to it");
    } else {
        let (bare, after) = split_line(raw);
        let mut hashes = bare.match_indices('#').map(|(at, _)| at);
        let comment = hashes.find(|at| bare[..*at].ends_with(is_blank));
        (bare[..comment.unwrap_or(bare.len())].trim_matches(is_blank).to_owned(), after)
    };
    Ok((Assignment { line, key: key.to_owned(), value }, after))
}

/// Parses a quoted value, given the `text` after its opening `quote`. Also returns the lines that
/// follow.
fn parse_quoted(text: &str, quote: char) -> Result<(String, &str), &'static str> {
    let mut value = String::new();
    let mut characters = text.chars();
    loop {
        match characters.next().ok_or("a quote is never closed")? {
            c if c == quote => break,
            '\\' if quote == '"' => match characters.next() {
                Some('n') => value.push('\n'),
                Some('r') => value.push('\r'),
                Some('t') => value.push('\t'),
                Some('$') => value.push_str("$$"),
                Some(c @ ('"' | '\\')) => value.push(c),
                other => value.extend(['\\'].into_iter().chain(other)),
            },
            '$' if quote == '\'' => value.push_str("$$"),
            c => value.push(c),
        }
    }
    let (tail, after) = split_line(characters.as_str());
    match tail.trim_start_matches(is_blank).chars().next() {
        None | Some('#') => Ok((value, after)),
        Some(_) => Err("there is more text after the closing quote"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bare_quoted_and_commented_values_are_parsed() {
        for (line, value) in [
            ("A=", ""),
            ("export A = two words  # note", "two words"),
            ("A=#fff", "#fff"),
            ("A= # note", ""),
            ("A=a=b$C", "a=b$C"),
            ("A='x\\n # y' # note", "x\\n # y"),
            ("A=\"x\\n\\\"C:\\dir\"", "x\n\"C:\\dir"),
            ("  # note\n\nA=\"two\nlines\"\n", "two\nlines"),
        ] {
            let [only] = &parse(line).unwrap()[..] else { panic!("{line}") };
            assert_eq!((&*only.key, &*only.value), ("A", value), "{line}");
        }
    }

    #[test]
    fn a_syntax_error_has_its_line_number() {
        for text in ["A=1\nB", "A=1\nB='x", "A=1\nB='x'y", "\nB C=1", "#\n=1"] {
            assert_eq!(parse(text).unwrap_err().line, 2, "{text}");
        }
    }
}

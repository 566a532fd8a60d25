//! Finds the comment that describes a key in a YAML file.

use std::collections::HashMap;

use playbook_format::diagnostic::Span;

/// The lines of the files that have been asked about, by the files' names.
#[derive(Default)]
pub struct Comments<'a>(HashMap<&'a str, Vec<&'a str>>);

impl<'a> Comments<'a> {
    /// The comment at the end of the line of `key`, or else the comment right above that line.
    pub fn of(&mut self, key: &'a Span) -> String {
        let source = &key.source;
        let lines = self.0.entry(&source.name).or_insert_with(|| source.text.split('\n').collect());
        let Some((line, above)) = lines.get(..key.line()).and_then(<[_]>::split_last) else {
            return String::new();
        };
        // A comment on a line with several keys is about none of them alone.
        if !line.chars().take(key.column()).all(|c| c == ' ') {
            return String::new();
        }
        if let Some(comment) = trailing(line) {
            return comment.into();
        }
        let start = format!("{}#", " ".repeat(key.column()));
        let is_for_people = |text: &&str| {
            let is_file_name = source.name.rsplit('/').next() == Some(text);
            !is_file_name && !text.starts_with('!') && !text.starts_with("yaml-language-server:")
        };
        let comments = above.iter().rev().map_while(|line| line.strip_prefix(&start));
        let mut texts: Vec<_> = comments.map(text_of).take_while(is_for_people).collect();
        texts.reverse();
        texts.join(" ").trim().into()
    }
}

/// The comment that ends `line`. A `#` inside quotes or inside a word starts none.
fn trailing(line: &str) -> Option<&str> {
    let mut quote = None;
    let mut may_start_scalar = true;
    let mut previous = ' ';
    let mut characters = line.char_indices().peekable();
    while let Some((at, c)) = characters.next() {
        match (quote, c) {
            (Some('"'), '\\') => drop(characters.next()),
            (Some('\''), '\'') if characters.next_if(|(_, next)| *next == '\'').is_some() => {}
            (Some(open), _) if c == open => quote = None,
            (None, '#') if previous.is_whitespace() => return Some(text_of(&line[at..])),
            (None, '"' | '\'') if may_start_scalar => quote = Some(c),
            _ => {}
        }
        if !c.is_whitespace() {
            may_start_scalar = ":[{,".contains(c);
        }
        previous = c;
    }
    None
}

fn text_of(comment: &str) -> &str {
    comment.trim_start_matches('#').trim()
}

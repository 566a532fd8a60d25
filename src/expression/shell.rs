//! Puts values into a script so that they stay text. Each travels in a variable, and the script
//! gets only a reference to it, quoted as its place demands. So even a misreading of the script
//! here could split a value into words, but not run it.

use std::collections::VecDeque;

/// Linux takes 128 KiB in one variable.
const MAX_VALUE: usize = 120 << 10;

/// Stands for a value while the script is read. No script can hold it.
const HOLE: char = '\0';

const COMPARISONS: [&str; 7] = ["-eq", "-ne", "-lt", "-le", "-gt", "-ge", "-v"];

pub enum Word {
    Code(String),
    /// `None` before the run.
    Value(Option<String>),
}

#[derive(Debug)]
pub struct Script {
    pub text: String,
    pub variables: Vec<(String, String)>,
}

/// Why a value cannot go there, and what to do.
pub type Refusal = (String, &'static str);

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Bare,
    Double,
    Single,
    /// Bare or in double quotes, but Bash goes on to read the value as arithmetic.
    Number {
        quoted: bool,
    },
    Unsafe(&'static str),
}

impl Script {
    pub fn new(words: Vec<Word>) -> Result<Self, Refusal> {
        let (mut code, mut values) = (String::new(), Vec::new());
        for word in words {
            match word {
                Word::Code(text) | Word::Value(Some(text)) if text.contains(HOLE) => {
                    return Err((
                        "a value holds a NUL, which no script can".into(),
                        "read it from $PLAYBOOK_CONTEXT",
                    ));
                }
                Word::Code(text) => code.push_str(&text),
                Word::Value(value) => {
                    code.push(HOLE);
                    values.push(value);
                }
            }
        }
        let mut reader =
            Reader { rest: &code, places: Vec::new(), documents: VecDeque::new(), depth: 0 };
        reader.commands(false);
        let mut parts = code.split(HOLE);
        let mut script =
            Self { text: parts.next().unwrap_or_default().into(), variables: Vec::new() };
        for (index, (value, after)) in values.into_iter().zip(parts).enumerate() {
            script.add(
                value,
                reader
                    .places
                    .get(index)
                    .copied()
                    .unwrap_or(Place::Unsafe("a part of the script that cannot be read")),
            )?;
            script.text.push_str(after);
        }
        Ok(script)
    }

    fn add(&mut self, value: Option<String>, place: Place) -> Result<(), Refusal> {
        let name = format!("PLAYBOOK_VALUE_{}", self.variables.len() + 1);
        let is_number = |value: &String| value.parse::<i64>().is_ok();
        let reference = match place {
            Place::Unsafe(place) => {
                return Err((
                    format!("a value cannot be kept as text in {place}"),
                    "set a variable to it first, or end the expression with `| raw` if you trust it",
                ));
            }
            Place::Number { .. } if !value.as_ref().is_none_or(is_number) => {
                return Err((
                    "Bash reads a value here as arithmetic, and this one is no whole number".into(),
                    "add `| int`, or compare it with `[ ]`",
                ));
            }
            Place::Bare | Place::Number { quoted: false } => format!("\"${{{name}}}\""),
            Place::Double | Place::Number { quoted: true } => format!("${{{name}}}"),
            Place::Single => format!("'\"${{{name}}}\"'"),
        };
        self.text += &reference;
        let value = value.unwrap_or_default();
        if value.len() > MAX_VALUE {
            let why =
                format!("a value of {} KiB is too large for the environment", value.len() >> 10);
            return Err((why, "keep it in the context, and read it from $PLAYBOOK_CONTEXT"));
        }
        self.variables.push((name, value));
        Ok(())
    }
}

struct Reader<'a> {
    rest: &'a str,
    /// That of each hole so far.
    places: Vec<Place>,
    /// Here-documents whose bodies start on the next line: end word, is quoted, strips tabs.
    documents: VecDeque<(String, bool, bool)>,
    depth: usize,
}

impl<'a> Reader<'a> {
    fn eat(&mut self, start: &str) -> bool {
        self.rest.strip_prefix(start).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<char> {
        let next = self.rest.chars().next()?;
        self.rest = &self.rest[next.len_utf8()..];
        Some(next)
    }

    /// Gives every hole in the next `length` bytes that place.
    fn skip(&mut self, length: usize, place: Place) -> &'a str {
        let (skipped, rest) = self.rest.split_at(length.min(self.rest.len()));
        self.places.extend(skipped.matches(HOLE).map(|_| place));
        self.rest = rest;
        skipped
    }

    fn until(&mut self, end: char, place: Place) -> &'a str {
        let skipped = self.skip(self.rest.find(end).unwrap_or(usize::MAX), place);
        self.next();
        skipped
    }

    /// Up to an `end` that has no backslash, and matches no `open` within.
    fn enclosed(&mut self, open: Option<char>, end: char, mut depth: usize, place: &'static str) {
        while depth > 0
            && let Some(next) = self.next()
        {
            match next {
                HOLE => self.places.push(Place::Unsafe(place)),
                '\\' if !self.rest.starts_with(HOLE) => drop(self.next()),
                _ if next == end => depth -= 1,
                _ if Some(next) == open => depth += 1,
                _ => {}
            }
        }
    }

    /// With `nested`, up to the `)` of a `$(`.
    fn commands(&mut self, nested: bool) {
        // What is open: `(` and `case`, in whose patterns a `)` closes nothing.
        let mut open = Vec::new();
        // The holes of a `[[` or `let` so far, and whether it computes.
        let mut computing: Option<(usize, bool)> = None;
        let mut starts_command = true;
        while let Some(next) = self.rest.chars().next() {
            let in_test = computing.is_some() && open.last() == Some(&"[[");
            if next == '#' {
                self.skip(self.rest.find('\n').unwrap_or(usize::MAX), Place::Double);
            } else if !in_test && self.eat("((") {
                self.enclosed(Some('('), ')', 2, "arithmetic");
            } else if self.eat("<<<") || self.eat("\\\n") {
            } else if self.eat("<<") {
                self.document_word();
            } else if " \t<>\n;&|()".contains(next) {
                self.next();
                match next {
                    '(' if !in_test => open.push("("),
                    ')' if in_test || open.last() == Some(&"case") => {}
                    ')' if open.pop().is_none() && nested => return,
                    '\n' => self.document_bodies(),
                    _ => {}
                }
                if !" \t<>".contains(next) && !in_test {
                    starts_command = true;
                    self.settle(computing.take());
                }
            } else {
                let word = self.word();
                match word {
                    "case" | "[[" if starts_command => open.push(word),
                    "esac" if starts_command && open.last() == Some(&"case") => drop(open.pop()),
                    "]]" if in_test => {
                        open.pop();
                        self.settle(computing.take());
                    }
                    _ => {}
                }
                match (&mut computing, word) {
                    (None, "[[" | "let" | "declare" | "local" | "typeset") if starts_command => {
                        computing = Some((self.places.len(), word == "let"));
                    }
                    (Some((_, computes)), _) if in_test => *computes |= COMPARISONS.contains(&word),
                    (Some((_, computes)), _) => {
                        *computes |= word.starts_with('-') && word.contains('i');
                    }
                    _ => {}
                }
                starts_command =
                    ["if", "then", "else", "elif", "while", "until", "do", "!", "{", "time", "in"]
                        .contains(&word);
            }
        }
        self.settle(computing);
    }

    fn settle(&mut self, computing: Option<(usize, bool)>) {
        let Some((first, true)) = computing else { return };
        for place in &mut self.places[first..] {
            *place = match *place {
                Place::Bare | Place::Double => Place::Number { quoted: *place == Place::Double },
                Place::Single => Place::Unsafe("arithmetic"),
                other => other,
            };
        }
    }

    fn word(&mut self) -> &'a str {
        let (start, first) = (self.rest, self.places.len());
        while self.rest.starts_with(|c| !" \t\n;&|()<>".contains(c)) {
            if self.eat("'") {
                self.until('\'', Place::Single);
            } else if self.eat("\"") {
                self.quoted(Some('"'));
            } else if self.eat("$'") {
                self.enclosed(None, '\'', 1, "`$'...'`");
            } else {
                self.unit(Place::Bare);
            }
        }
        let word = &start[..start.len() - self.rest.len()];
        // An array's index, as in `a[i]=1`.
        if let Some((index, _)) = word
            .split_once("]=")
            .or(word.split_once("]+="))
            .filter(|(index, _)| index.contains('['))
        {
            let values =
                self.places.split_off((first + index.matches(HOLE).count()).min(self.places.len()));
            self.settle(Some((first, true)));
            self.places.extend(values);
        }
        word
    }

    /// The inside of double quotes, or with no `end` the body of a here-document.
    fn quoted(&mut self, end: Option<char>) {
        while self.rest.starts_with(|c| Some(c) != end) {
            self.unit(Place::Double);
        }
        self.next();
    }

    /// One character, or all of one expansion.
    fn unit(&mut self, place: Place) {
        self.depth += 1;
        if self.depth > 200 {
            self.rest = "";
        } else if self.eat("\\\0") || self.eat("$\0") {
            self.places.push(Place::Unsafe("a place right after `\\` or `$`"));
        } else if self.eat("\\") {
            self.next();
        } else if self.eat("$((") {
            self.enclosed(Some('('), ')', 2, "arithmetic");
        } else if self.eat("$[") {
            self.enclosed(Some('['), ']', 1, "arithmetic");
        } else if self.eat("`") {
            self.enclosed(None, '`', 1, "backticks; `$(...)` would do");
        } else if self.eat("$(") {
            self.commands(true);
        } else if self.eat("${") {
            self.parameter(place);
        } else if !self.eat("$$") && self.next() == Some(HOLE) {
            self.places.push(place);
        }
        self.depth -= 1;
    }

    /// Only a default, as in `${name:-VALUE}`, reads the same in all shells and is not computed.
    fn parameter(&mut self, outer: Place) {
        let operator = self.rest.trim_start_matches(|c: char| c.is_alphanumeric() || c == '_');
        if operator.strip_prefix(':').unwrap_or(operator).starts_with(['-', '=', '+']) {
            while self.rest.starts_with(|c| !"}'".contains(c)) {
                if self.eat("\"") {
                    self.quoted(Some('"'));
                } else {
                    self.unit(outer);
                }
            }
        }
        self.enclosed(Some('{'), '}', 1, "this form of `${...}`");
    }

    fn document_word(&mut self) {
        let strips_tabs = self.eat("-");
        self.rest = self.rest.trim_start_matches([' ', '\t']);
        let first = self.places.len();
        let word = self.word();
        self.places[first..].fill(Place::Unsafe("the end word of a here-document"));
        let quotes = ['\'', '"', '\\'];
        self.documents.push_back((word.replace(quotes, ""), word.contains(quotes), strips_tabs));
    }

    fn document_bodies(&mut self) {
        for (end, is_quoted, strips_tabs) in std::mem::take(&mut self.documents) {
            let is_body = |line: &&str| {
                let line = line.strip_suffix('\n').unwrap_or(line);
                end != if strips_tabs { line.trim_start_matches('\t') } else { line }
            };
            let length = self.rest.split_inclusive('\n').take_while(is_body).map(str::len).sum();
            if is_quoted {
                self.skip(length, Place::Unsafe("a here-document whose end word is quoted"));
            } else {
                let (body, after) = self.rest.split_at(length);
                let expected = self.places.len() + body.matches(HOLE).count();
                self.rest = body;
                self.quoted(None);
                self.places
                    .resize(expected, Place::Unsafe("a part of the script that cannot be read"));
                self.rest = after;
            }
            self.until('\n', Place::Unsafe("the end word of a here-document"));
        }
    }
}

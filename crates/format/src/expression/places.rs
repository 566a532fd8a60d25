//! Reads a shell script far enough to know how each value in it is quoted.

use std::collections::VecDeque;

/// Stands for a value while the script is read. No script can hold it.
pub const HOLE: char = '\0';

const COMPARISONS: [&str; 7] = ["-eq", "-ne", "-lt", "-le", "-gt", "-ge", "-v"];

const BEFORE_COMMANDS: [&str; 13] = [
    "if", "then", "else", "elif", "while", "until", "do", "!", "{", "time", "in", "builtin",
    "command",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Bare,
    Double,
    Single,
    /// Bare or in double quotes, but Bash goes on to read the value as arithmetic.
    Number {
        quoted: bool,
    },
    Unsafe(&'static str),
}

/// That of each hole in `code`, as far as it can be read.
pub fn places(code: &str) -> Vec<Place> {
    let mut reader = Reader { rest: code, ..Reader::default() };
    reader.commands(false);
    reader.places
}

/// The variable that a word such as `name=1` sets.
fn assigned(word: &str) -> Option<&str> {
    let name = word.split_once('=')?.0.trim_end_matches('+');
    name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_').then_some(name)
}

#[derive(Default)]
struct Reader<'a> {
    rest: &'a str,
    /// That of each hole so far.
    places: Vec<Place>,
    /// Here-documents whose bodies start on the next line: end word, is quoted, strips tabs.
    documents: VecDeque<(String, bool, bool)>,
    /// The variables declared with `-i`, whose every assignment Bash computes.
    integers: Vec<&'a str>,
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
        let (mut starts_command, mut is_trap) = (true, false);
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
                let first = self.places.len();
                let word = self.word();
                if is_trap {
                    self.places[first..].fill(Place::Unsafe("the code of a `trap`"));
                }
                is_trap = word == "trap" && starts_command || is_trap && word == "--";
                let assigned = assigned(word);
                if assigned.is_some_and(|name| self.integers.contains(&name)) {
                    self.settle(Some((first, true)));
                }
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
                        self.integers.extend(computes.then(|| assigned.unwrap_or(word)));
                    }
                    _ => {}
                }
                starts_command =
                    BEFORE_COMMANDS.contains(&word) || starts_command && assigned.is_some();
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

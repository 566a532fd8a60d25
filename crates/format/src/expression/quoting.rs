//! Scans a shell script far enough to know how each value in it is quoted.

use std::collections::VecDeque;

/// Stands for a value while the script is scanned. No script can contain a NUL.
pub const PLACEHOLDER: char = '\0';

const COMPARISONS: [&str; 7] = ["-eq", "-ne", "-lt", "-le", "-gt", "-ge", "-v"];

const BEFORE_COMMANDS: [&str; 13] = [
    "if", "then", "else", "elif", "while", "until", "do", "!", "{", "time", "in", "builtin",
    "command",
];

/// How a script quotes the position of a value.
#[derive(Clone, Copy, PartialEq)]
pub enum Quoting {
    Bare,
    /// Outside quotes in a word such as `name=VALUE`. A second word there might be run as a command.
    Assigned,
    Double,
    Single,
    /// Bare or in double quotes, but Bash goes on to read the value as arithmetic.
    Number {
        quoted: bool,
    },
    /// No quoting keeps the value as text here. The text names the construct, for the error.
    Unsafe(&'static str),
}

/// The quoting of each placeholder in `code`, as far as `code` can be scanned.
pub fn quotings(code: &str) -> Vec<Quoting> {
    let mut scanner = ScriptScanner { rest: code, ..ScriptScanner::default() };
    scanner.commands(false);
    scanner.quotings
}

/// The variable that a word such as `name=1` sets.
fn assigned(word: &str) -> Option<&str> {
    let name = word.split_once('=')?.0.trim_end_matches('+');
    name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_').then_some(name)
}

/// A `[[`, `let` or declaration, whose words Bash may read as arithmetic.
#[derive(Clone, Copy)]
struct ArithmeticCandidate {
    /// The index of the command's first placeholder.
    first: usize,
    is_arithmetic: bool,
}

/// A here-document whose body is still to come.
struct HereDocument {
    end: String,
    /// Whether the end word is quoted, which turns off expansion in the body.
    is_quoted: bool,
    strips_tabs: bool,
}

/// Scans a script from left to right.
#[derive(Default)]
struct ScriptScanner<'a> {
    rest: &'a str,
    /// The quoting of each placeholder so far.
    quotings: Vec<Quoting>,
    /// The here-documents whose bodies start on the next line.
    here_documents: VecDeque<HereDocument>,
    /// The variables declared with `-i`. Bash reads every assignment to them as arithmetic.
    integers: Vec<&'a str>,
    depth: usize,
}

impl<'a> ScriptScanner<'a> {
    fn eat(&mut self, start: &str) -> bool {
        self.rest.strip_prefix(start).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Option<char> {
        let next = self.rest.chars().next()?;
        self.rest = &self.rest[next.len_utf8()..];
        Some(next)
    }

    /// Skips `length` bytes, and records `quoting` for each placeholder in them.
    fn skip(&mut self, length: usize, quoting: Quoting) -> &'a str {
        let (skipped, rest) = self.rest.split_at(length.min(self.rest.len()));
        self.quotings.extend(skipped.matches(PLACEHOLDER).map(|_| quoting));
        self.rest = rest;
        skipped
    }

    fn until(&mut self, end: char, quoting: Quoting) -> &'a str {
        let skipped = self.skip(self.rest.find(end).unwrap_or(usize::MAX), quoting);
        self.next();
        skipped
    }

    /// Scans to the first `end` that is not escaped and closes no inner `open`. Each placeholder on
    /// the way is unsafe.
    fn enclosed(&mut self, open: Option<char>, end: char, mut depth: usize, within: &'static str) {
        while depth > 0
            && let Some(next) = self.next()
        {
            match next {
                PLACEHOLDER => self.quotings.push(Quoting::Unsafe(within)),
                '\\' if !self.rest.starts_with(PLACEHOLDER) => drop(self.next()),
                _ if next == end => depth -= 1,
                _ if Some(next) == open => depth += 1,
                _ => {}
            }
        }
    }

    /// Scans commands to the end of the text, or with `nested` to the `)` of a `$(`.
    fn commands(&mut self, nested: bool) {
        // The open constructs: `(`, `[[` and `case`, in whose patterns a `)` closes nothing.
        let mut open = Vec::new();
        let mut candidate: Option<ArithmeticCandidate> = None;
        let mut starts_command = true;
        let mut is_trap = false;
        while let Some(next) = self.rest.chars().next() {
            let in_test = candidate.is_some() && open.last() == Some(&"[[");
            if next == '#' {
                self.skip(self.rest.find('\n').unwrap_or(usize::MAX), Quoting::Double);
            } else if !in_test && self.eat("((") {
                self.enclosed(Some('('), ')', 2, "arithmetic");
            } else if self.eat("<<<") || self.eat("\\\n") {
            } else if self.eat("<<") {
                self.here_document_word();
            } else if " \t<>\n;&|()".contains(next) {
                self.next();
                match next {
                    '(' if !in_test => open.push("("),
                    ')' if in_test || open.last() == Some(&"case") => {}
                    ')' if open.pop().is_none() && nested => return,
                    '\n' => self.here_document_bodies(),
                    _ => {}
                }
                if !" \t<>".contains(next) && !in_test {
                    starts_command = true;
                    self.finish_candidate(candidate.take());
                }
            } else {
                let first = self.quotings.len();
                let word = self.word();
                if is_trap {
                    self.quotings[first..].fill(Quoting::Unsafe("the code of a `trap`"));
                }
                is_trap = word == "trap" && starts_command || is_trap && word == "--";
                let assigned = assigned(word);
                if assigned.is_some_and(|name| self.integers.contains(&name)) {
                    self.mark_arithmetic(first);
                }
                match word {
                    "case" | "[[" if starts_command => open.push(word),
                    "esac" if starts_command && open.last() == Some(&"case") => drop(open.pop()),
                    "]]" if in_test => {
                        open.pop();
                        self.finish_candidate(candidate.take());
                    }
                    _ => {}
                }
                match (&mut candidate, word) {
                    (None, "[[" | "let" | "declare" | "local" | "typeset") if starts_command => {
                        candidate = Some(ArithmeticCandidate {
                            first: self.quotings.len(),
                            is_arithmetic: word == "let",
                        });
                    }
                    (Some(ArithmeticCandidate { is_arithmetic, .. }), _) if in_test => {
                        *is_arithmetic |= COMPARISONS.contains(&word);
                    }
                    (Some(ArithmeticCandidate { is_arithmetic, .. }), _) => {
                        *is_arithmetic |= word.starts_with('-') && word.contains('i');
                        self.integers.extend(is_arithmetic.then(|| assigned.unwrap_or(word)));
                    }
                    _ => {}
                }
                starts_command =
                    BEFORE_COMMANDS.contains(&word) || starts_command && assigned.is_some();
            }
        }
        self.finish_candidate(candidate);
    }

    fn finish_candidate(&mut self, candidate: Option<ArithmeticCandidate>) {
        if let Some(ArithmeticCandidate { first, is_arithmetic: true }) = candidate {
            self.mark_arithmetic(first);
        }
    }

    /// Marks the placeholders from index `first` on as read by Bash's arithmetic.
    fn mark_arithmetic(&mut self, first: usize) {
        for quoting in &mut self.quotings[first..] {
            *quoting = match *quoting {
                Quoting::Bare | Quoting::Assigned | Quoting::Double => {
                    Quoting::Number { quoted: *quoting == Quoting::Double }
                }
                Quoting::Single => Quoting::Unsafe("arithmetic"),
                other => other,
            };
        }
    }

    fn word(&mut self) -> &'a str {
        let start = self.rest;
        let first = self.quotings.len();
        let mut outside_quotes = Quoting::Bare;
        while self.rest.starts_with(|c| !" \t\n;&|()<>".contains(c)) {
            if self.rest.starts_with('=') && !start.starts_with('-') {
                outside_quotes = Quoting::Assigned;
            }
            if self.eat("'") {
                self.until('\'', Quoting::Single);
            } else if self.eat("\"") {
                self.quoted(Some('"'));
            } else if self.eat("$'") {
                self.enclosed(None, '\'', 1, "`$'...'`");
            } else {
                self.unit(outside_quotes);
            }
        }
        let word = &start[..start.len() - self.rest.len()];
        // Bash reads an array's index, as in `a[i]=1`, as arithmetic.
        if let Some((index, _)) = word
            .split_once("]=")
            .or(word.split_once("]+="))
            .filter(|(index, _)| index.contains('['))
        {
            let values = self
                .quotings
                .split_off((first + index.matches(PLACEHOLDER).count()).min(self.quotings.len()));
            self.mark_arithmetic(first);
            self.quotings.extend(values);
        }
        word
    }

    /// Scans the inside of double quotes, or without `end` the body of a here-document.
    fn quoted(&mut self, end: Option<char>) {
        while self.rest.starts_with(|c| Some(c) != end) {
            self.unit(Quoting::Double);
        }
        self.next();
    }

    /// Scans one character, or one whole expansion.
    fn unit(&mut self, quoting: Quoting) {
        self.depth += 1;
        if self.depth > 200 {
            self.rest = "";
        } else if self.eat("\\\0") || self.eat("$\0") {
            self.quotings.push(Quoting::Unsafe("a place right after `\\` or `$`"));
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
            self.parameter(quoting);
        } else if !self.eat("$$") && self.next() == Some(PLACEHOLDER) {
            self.quotings.push(quoting);
        }
        self.depth -= 1;
    }

    /// Scans the rest of a `${`. A value is safe only as a default, as in `${name:-VALUE}`, which
    /// all shells read alike and never as arithmetic.
    fn parameter(&mut self, outer: Quoting) {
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

    fn here_document_word(&mut self) {
        let strips_tabs = self.eat("-");
        self.rest = self.rest.trim_start_matches([' ', '\t']);
        let first = self.quotings.len();
        let word = self.word();
        self.quotings[first..].fill(Quoting::Unsafe("the end word of a here-document"));
        let quotes = ['\'', '"', '\\'];
        self.here_documents.push_back(HereDocument {
            end: word.replace(quotes, ""),
            is_quoted: word.contains(quotes),
            strips_tabs,
        });
    }

    fn here_document_bodies(&mut self) {
        for HereDocument { end, is_quoted, strips_tabs } in std::mem::take(&mut self.here_documents)
        {
            let is_body = |line: &&str| {
                let line = line.strip_suffix('\n').unwrap_or(line);
                end != if strips_tabs { line.trim_start_matches('\t') } else { line }
            };
            let length = self.rest.split_inclusive('\n').take_while(is_body).map(str::len).sum();
            if is_quoted {
                self.skip(length, Quoting::Unsafe("a here-document whose end word is quoted"));
            } else {
                let (body, after) = self.rest.split_at(length);
                let expected = self.quotings.len() + body.matches(PLACEHOLDER).count();
                self.rest = body;
                self.quoted(None);
                self.quotings
                    .resize(expected, Quoting::Unsafe("a part of the script that cannot be read"));
                self.rest = after;
            }
            self.until('\n', Quoting::Unsafe("the end word of a here-document"));
        }
    }
}

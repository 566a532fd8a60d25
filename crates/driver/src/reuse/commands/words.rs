//! Splits a shell script into its simple commands, as far as is needed to see what they execute.

use std::iter::Peekable;
use std::str::Chars;

/// Deeper substitutions are read as plain commands, so that no script can exhaust the stack.
const MAX_DEPTH: usize = 32;

/// A part of a shell word.
pub enum Piece {
    Text(String),
    /// A variable's name, and the text of `${NAME:-TEXT}`.
    Variable(String, Option<String>),
    /// What only running the script could tell.
    Unknown,
}

pub type Word = Vec<Piece>;

#[derive(Default)]
pub struct Command {
    pub words: Vec<Word>,
    /// The files that the command's output is redirected to.
    pub written: Vec<Word>,
    /// The files that the command's output is appended to.
    pub appended: Vec<Word>,
    /// The command's here-document.
    pub input: String,
}

/// The commands of `script`, in the order in which they start. A command in a substitution comes
/// before the command around it.
pub fn commands(script: &str) -> Vec<Command> {
    let mut parser = Parser {
        rest: script.chars().peekable(),
        commands: Vec::new(),
        documents: Vec::new(),
        depth: 0,
    };
    parser.list(None);
    parser.commands
}

struct Parser<'a> {
    rest: Peekable<Chars<'a>>,
    commands: Vec<Command>,
    /// The here-documents that start on the next line: the line that ends each, and its command's
    /// index.
    documents: Vec<(String, usize)>,
    depth: usize,
}

impl Parser<'_> {
    /// Reads commands up to `end`, which closes a substitution.
    fn list(&mut self, end: Option<char>) {
        let mut command = Command::default();
        let mut endings = Vec::new();
        let mut open = 0_usize;
        loop {
            match self.rest.peek().copied() {
                Some(' ' | '\t' | '\r') => drop(self.rest.next()),
                Some('#') => while self.rest.next_if(|c| *c != '\n').is_some() {},
                Some('<' | '>') => self.redirection(&mut command, &mut endings, end),
                Some(c) if !"\n;&|()".contains(c) && Some(c) != end => {
                    let word = self.word(end);
                    let is_descriptor = matches!(self.rest.peek(), Some('<' | '>'))
                        && matches!(&word[..], [Piece::Text(text)] if text.parse::<u8>().is_ok());
                    if !is_descriptor && !word.is_empty() {
                        command.words.push(word);
                    }
                }
                separator => {
                    self.rest.next();
                    self.documents
                        .extend(endings.drain(..).map(|ending| (ending, self.commands.len())));
                    self.commands.push(std::mem::take(&mut command));
                    match separator {
                        Some('\n') => self.read_documents(),
                        Some('(') => open += 1,
                        Some(')') if open > 0 => open -= 1,
                        _ if separator.is_none() || separator == end => return,
                        _ => {}
                    }
                }
            }
        }
    }

    fn redirection(&mut self, command: &mut Command, endings: &mut Vec<String>, end: Option<char>) {
        let mut operator = String::new();
        while let Some(sign) =
            self.rest.next_if(|c| "<>&|".contains(*c) || *c == '-' && operator == "<<")
        {
            operator.push(sign);
        }
        while self.rest.next_if(|c| " \t".contains(*c)).is_some() {}
        if self.rest.next_if_eq(&'(').is_some() {
            command.words.push(vec![self.substitution(')')]);
            return;
        }
        let target = self.word(end);
        match (operator.as_str(), &target[..]) {
            ("<<" | "<<-", [Piece::Text(ending)]) => endings.push(ending.clone()),
            (">" | ">|", _) => command.written.push(target),
            (">>", _) => command.appended.push(target),
            _ => {}
        }
    }

    fn read_documents(&mut self) {
        for (ending, index) in std::mem::take(&mut self.documents) {
            while self.rest.peek().is_some() {
                let line: String = self.rest.by_ref().take_while(|c| *c != '\n').collect();
                if line.trim() == ending {
                    break;
                }
                self.commands[index].input.extend([&line, "\n"]);
            }
        }
    }

    fn word(&mut self, end: Option<char>) -> Word {
        let mut word = Word::new();
        let mut is_quoted = false;
        while let Some(c) =
            self.rest.next_if(|c| is_quoted || !" \t\r\n;&|()<>".contains(*c) && Some(*c) != end)
        {
            match c {
                '"' => is_quoted = !is_quoted,
                '\'' if !is_quoted => {
                    self.rest.by_ref().take_while(|c| *c != '\'').for_each(|c| push(&mut word, c));
                }
                '\\' => {
                    if let Some(escaped) = self.rest.next().filter(|c| *c != '\n') {
                        push(&mut word, escaped);
                    }
                }
                '`' => word.push(self.substitution('`')),
                '$' => word.push(self.after_dollar()),
                c => push(&mut word, c),
            }
        }
        word
    }

    fn after_dollar(&mut self) -> Piece {
        if self.rest.next_if_eq(&'(').is_some() {
            return self.substitution(')');
        }
        let is_braced = self.rest.next_if_eq(&'{').is_some();
        let name: String =
            std::iter::from_fn(|| self.rest.next_if(|c| c.is_ascii_alphanumeric() || *c == '_'))
                .collect();
        let mut modifier = String::new();
        let mut open = usize::from(is_braced);
        while open > 0
            && let Some(c) = self.rest.next()
        {
            open = open + usize::from(c == '{') - usize::from(c == '}');
            modifier.extend((open > 0).then_some(c));
        }
        match modifier.trim_start_matches(':').split_at_checked(1) {
            _ if name.is_empty() => Piece::Unknown,
            None | Some(("?", _)) => Piece::Variable(name, None),
            Some(("-" | "=", text)) => Piece::Variable(name, Some(text.replace(['"', '\''], ""))),
            Some(_) => Piece::Unknown,
        }
    }

    fn substitution(&mut self, end: char) -> Piece {
        if self.depth < MAX_DEPTH {
            self.depth += 1;
            self.list(Some(end));
            self.depth -= 1;
        }
        Piece::Unknown
    }
}

fn push(word: &mut Word, c: char) {
    match word.last_mut() {
        Some(Piece::Text(text)) => text.push(c),
        _ => word.push(Piece::Text(c.into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(script: &str) -> String {
        let piece = |piece: &Piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Variable(name, fallback) => {
                format!("<{name}{}>", fallback.as_deref().unwrap_or_default())
            }
            Piece::Unknown => "?".into(),
        };
        let command = |command: &Command| {
            let words = command.words.iter().map(|word| word.iter().map(piece).collect::<String>());
            words
                .chain(Some(command.input.clone()).filter(|input| !input.is_empty()))
                .collect::<Vec<_>>()
                .join(",")
        };
        commands(script)
            .iter()
            .map(command)
            .filter(|text| !text.is_empty())
            .collect::<Vec<_>>()
            .join(" | ")
    }

    #[test]
    fn commands_are_found_in_lists_pipes_and_substitutions() {
        for (script, expected) in [
            ("a 'b c' \"d $E\" >f 2>&1 <g && h # i", "a,b c,d <E> | h"),
            ("x=$(a `b`); (c) | d \\\n e", "b | a,? | x=? | c | d,e"),
            ("${P:-py} \"$(dirname \"$0\")/a\"", "dirname,<0> | <Ppy>,?/a"),
            ("a <<'END' >b\n./c\nEND\nd <(e)", "a,./c\n | e | d,?"),
        ] {
            assert_eq!(shown(script), expected, "{script}");
        }
    }

    #[test]
    fn the_parser_terminates_on_random_text() {
        let mut random = fastrand::Rng::with_seed(1);
        let signs: Vec<_> = "a1 \n'\"`$(){}<>&|;#\\-:".chars().collect();
        for _ in 0..5000 {
            let script: String =
                (0..random.usize(..24)).map(|_| signs[random.usize(..signs.len())]).collect();
            assert!(!commands(&script).is_empty(), "{script}");
        }
    }
}

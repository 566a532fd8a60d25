//! Passes values to a script so that they stay text. Each value travels in a variable, and the
//! script gets only a reference to the variable, quoted to suit its position. So even if the script
//! is scanned wrongly, a value can be split into words but never run.

use super::quoting::{PLACEHOLDER, Quoting, quotings};
use crate::lookalike::Lookalike;

/// Linux allows 128 KiB in one variable.
const MAX_VALUE_BYTES: usize = 120 << 10;

/// Linux allows 2 MiB for a program's variables and arguments together, and a word is in both.
const MAX_WORDS_BYTES: usize = 900 << 10;

/// What a word takes in the environment beside its text: its variable's name, and a pointer.
const WORD_OVERHEAD: usize = 32;

/// A part of a script: code, or the value of an expression.
pub enum ScriptPart {
    Code(String),
    /// The value is `None` if it is not known before the run.
    Value(Option<String>),
    /// The items of a list that has passed through `words`.
    Words(Vec<String>),
}

impl ScriptPart {
    fn texts(&self) -> &[String] {
        match self {
            Self::Code(text) => std::slice::from_ref(text),
            Self::Value(value) => value.as_slice(),
            Self::Words(words) => words,
        }
    }
}

/// The first lookalike that stands outside the quotes, comments and here-documents of `code`.
pub fn unquoted_lookalike(code: &str) -> Option<Lookalike> {
    let found: Vec<_> = Lookalike::in_code(code).collect();
    if found.is_empty() {
        return None;
    }
    let is_found = |at| found.binary_search_by_key(&at, |(offset, _)| *offset).is_ok();
    let marked: String =
        code.char_indices().map(|(at, c)| if is_found(at) { PLACEHOLDER } else { c }).collect();
    let mut quoted = quotings(&marked).into_iter().zip(&found);
    let first = quoted.find(|(quoting, _)| matches!(quoting, Quoting::Bare | Quoting::Assigned));
    first.map(|(_, (_, lookalike))| *lookalike)
}

/// A script, and the environment variables that carry its values.
#[derive(Debug)]
pub struct Script {
    pub text: String,
    pub variables: Vec<(String, String)>,
}

/// Why a value cannot stand at its position, and the fix.
type Refusal = (String, &'static str);

impl Script {
    /// Joins `parts` into a script. An error holds the index of the refused value.
    pub fn new(parts: Vec<ScriptPart>) -> Result<Self, (usize, Refusal)> {
        let mut code = String::new();
        let mut values = Vec::new();
        for part in parts {
            if part.texts().iter().any(|text| text.contains(PLACEHOLDER)) {
                let why = "a value holds a NUL, which no script can".into();
                return Err((values.len(), (why, "read it from $PLAYBOOK_CONTEXT")));
            } else if let ScriptPart::Code(text) = part {
                code.push_str(&text);
            } else {
                code.push(PLACEHOLDER);
                values.push(part);
            }
        }
        let quotings = quotings(&code);
        let mut fragments = code.split(PLACEHOLDER);
        let mut script =
            Self { text: fragments.next().unwrap_or_default().into(), variables: Vec::new() };
        for (index, (value, after)) in values.into_iter().zip(fragments).enumerate() {
            let quoting = quotings
                .get(index)
                .copied()
                .unwrap_or(Quoting::Unsafe("a part of the script that cannot be read"));
            let added = match value {
                ScriptPart::Words(words) if quoting == Quoting::Bare => script.add_words(words),
                ScriptPart::Value(value) => script.add(value, quoting),
                other => script.add(Some(other.texts().join(" ")), quoting),
            };
            added.map_err(|refusal| (index, refusal))?;
            script.text.push_str(after);
        }
        Ok(script)
    }

    fn add_words(&mut self, words: Vec<String>) -> Result<(), Refusal> {
        if words.iter().map(|word| word.len() + WORD_OVERHEAD).sum::<usize>() > MAX_WORDS_BYTES {
            let why = format!("these {} words are too many for a command line", words.len());
            return Err((why, "keep them in the context, and read them from $PLAYBOOK_CONTEXT"));
        }
        for (index, word) in words.into_iter().enumerate() {
            self.text.extend((index > 0).then_some(' '));
            self.add(Some(word), Quoting::Bare)?;
        }
        Ok(())
    }

    fn add(&mut self, value: Option<String>, quoting: Quoting) -> Result<(), Refusal> {
        let name = format!("PLAYBOOK_VALUE_{}", self.variables.len() + 1);
        let is_number = |value: &String| value.parse::<i64>().is_ok();
        let reference = match quoting {
            Quoting::Unsafe("arithmetic") => {
                return Err((
                    "a value cannot be kept as text in arithmetic".into(),
                    "end the expression with `| int | raw`",
                ));
            }
            Quoting::Unsafe(within) => {
                return Err((
                    format!("a value cannot be kept as text in {within}"),
                    "set a variable to it first, or end the expression with `| raw` if you trust it",
                ));
            }
            Quoting::Number { .. } if !value.as_ref().is_none_or(is_number) => {
                return Err((
                    "Bash reads a value here as arithmetic, and this one is no whole number".into(),
                    "add `| int`, or compare it with `[ ]`",
                ));
            }
            Quoting::Bare | Quoting::Assigned | Quoting::Number { quoted: false } => {
                format!("\"${{{name}}}\"")
            }
            Quoting::Double | Quoting::Number { quoted: true } => format!("${{{name}}}"),
            Quoting::Single => format!("'\"${{{name}}}\"'"),
        };
        self.text += &reference;
        let value = value.unwrap_or_default();
        if value.len() > MAX_VALUE_BYTES {
            let why =
                format!("a value of {} KiB is too large for the environment", value.len() >> 10);
            return Err((why, "keep it in the context, and read it from $PLAYBOOK_CONTEXT"));
        }
        self.variables.push((name, value));
        Ok(())
    }
}

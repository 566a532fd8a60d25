//! Puts values into a script so that they stay text. Each travels in a variable, and the script
//! gets only a reference to it, quoted as its place demands. So even a misreading of the script
//! here could split a value into words, but not run it.

use super::places::{HOLE, Place, places};

/// Linux takes 128 KiB in one variable.
const MAX_VALUE: usize = 120 << 10;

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
type Refusal = (String, &'static str);

impl Script {
    /// A refusal comes with the index of its value.
    pub fn new(words: Vec<Word>) -> Result<Self, (usize, Refusal)> {
        let (mut code, mut values) = (String::new(), Vec::new());
        for word in words {
            match word {
                Word::Code(text) | Word::Value(Some(text)) if text.contains(HOLE) => {
                    let why = "a value holds a NUL, which no script can".into();
                    return Err((values.len(), (why, "read it from $PLAYBOOK_CONTEXT")));
                }
                Word::Code(text) => code.push_str(&text),
                Word::Value(value) => {
                    code.push(HOLE);
                    values.push(value);
                }
            }
        }
        let places = places(&code);
        let mut parts = code.split(HOLE);
        let mut script =
            Self { text: parts.next().unwrap_or_default().into(), variables: Vec::new() };
        for (index, (value, after)) in values.into_iter().zip(parts).enumerate() {
            script
                .add(
                    value,
                    places
                        .get(index)
                        .copied()
                        .unwrap_or(Place::Unsafe("a part of the script that cannot be read")),
                )
                .map_err(|refusal| (index, refusal))?;
            script.text.push_str(after);
        }
        Ok(script)
    }

    fn add(&mut self, value: Option<String>, place: Place) -> Result<(), Refusal> {
        let name = format!("PLAYBOOK_VALUE_{}", self.variables.len() + 1);
        let is_number = |value: &String| value.parse::<i64>().is_ok();
        let reference = match place {
            Place::Unsafe("arithmetic") => {
                return Err((
                    "a value cannot be kept as text in arithmetic".into(),
                    "end the expression with `| int | raw`",
                ));
            }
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

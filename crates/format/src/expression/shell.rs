//! Passes values to a script so that they stay text. Each value travels in a variable, and the
//! script gets only a reference to the variable, quoted to suit its position. So even if the script
//! is scanned wrongly, a value can be split into words but never run.

use super::quoting::{PLACEHOLDER, Quoting, quotings};

/// Linux allows 128 KiB in one variable.
const MAX_VALUE_BYTES: usize = 120 << 10;

/// A part of a script: code, or the value of an expression.
pub enum ScriptPart {
    Code(String),
    /// The value is `None` if it is not known before the run.
    Value(Option<String>),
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
            match part {
                ScriptPart::Code(text) | ScriptPart::Value(Some(text))
                    if text.contains(PLACEHOLDER) =>
                {
                    let why = "a value holds a NUL, which no script can".into();
                    return Err((values.len(), (why, "read it from $PLAYBOOK_CONTEXT")));
                }
                ScriptPart::Code(text) => code.push_str(&text),
                ScriptPart::Value(value) => {
                    code.push(PLACEHOLDER);
                    values.push(value);
                }
            }
        }
        let quotings = quotings(&code);
        let mut fragments = code.split(PLACEHOLDER);
        let mut script =
            Self { text: fragments.next().unwrap_or_default().into(), variables: Vec::new() };
        for (index, (value, after)) in values.into_iter().zip(fragments).enumerate() {
            script
                .add(
                    value,
                    quotings
                        .get(index)
                        .copied()
                        .unwrap_or(Quoting::Unsafe("a part of the script that cannot be read")),
                )
                .map_err(|refusal| (index, refusal))?;
            script.text.push_str(after);
        }
        Ok(script)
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
            Quoting::Bare | Quoting::Number { quoted: false } => format!("\"${{{name}}}\""),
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

//! Scalars, typed by the core schema of YAML 1.2.

use std::sync::Arc;

use playbook_protocol::Value;

/// A scalar with its spelling, so that `3.10` can be a float and still read `3.10` as text.
#[derive(Clone, Debug)]
pub struct Scalar {
    pub text: Arc<str>,
    pub ty: Type,
}

/// The type of a scalar.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Type {
    Null,
    Bool,
    Int,
    Float,
    Text,
    /// Text with expressions that have not been expanded yet.
    Template,
    /// A part of a result that cannot be passed on. The scalar's text gives the reason, and the
    /// scalar is written as null.
    NotData,
}

impl Type {
    /// The type of a scalar that has no quotes and no tag.
    pub fn of_plain(text: &str) -> Self {
        match text {
            "" | "~" | "null" | "Null" | "NULL" => Self::Null,
            "true" | "True" | "TRUE" | "false" | "False" | "FALSE" => Self::Bool,
            _ if integer(text).is_some() => Self::Int,
            _ if float(text).is_some() => Self::Float,
            _ => Self::Text,
        }
    }
}

impl Scalar {
    pub fn value(&self) -> Value {
        let text = &*self.text;
        let number = match self.ty {
            Type::Null => return Value::Null,
            Type::Bool => return Value::Bool(text.eq_ignore_ascii_case("true")),
            Type::NotData => return Value::NotData(text.into()),
            Type::Int => integer(text),
            Type::Float => float(text).map(Value::Float),
            Type::Text | Type::Template => None,
        };
        number.unwrap_or_else(|| Value::Text(text.to_owned()))
    }
}

/// Parses a word where a boolean is expected. `yes`, `no`, `on` and `off` count as in YAML 1.1, in
/// any letter case.
pub fn flag(text: &str) -> Option<bool> {
    let is_any = |words: [&str; 3]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_any(["true", "yes", "on"]) {
        Some(true)
    } else {
        is_any(["false", "no", "off"]).then_some(false)
    }
}

fn all_digits(text: &str, radix: u32) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_digit(radix))
}

fn unsigned(text: &str) -> &str {
    text.strip_prefix(['+', '-']).unwrap_or(text)
}

fn integer(text: &str) -> Option<Value> {
    let (digits, radix) = match text.split_at_checked(2) {
        Some(("0x", digits)) => (digits, 16),
        Some(("0o", digits)) => (digits, 8),
        _ => return all_digits(unsigned(text), 10).then(|| Value::integer(text)),
    };
    // Past 128 bits, hexadecimal is a hash or an address, and stays text.
    let number = u128::from_str_radix(digits, radix).ok()?;
    all_digits(digits, radix).then(|| Value::integer(&number.to_string()))
}

fn float(text: &str) -> Option<f64> {
    match unsigned(text) {
        ".inf" | ".Inf" | ".INF" if text.starts_with('-') => Some(f64::NEG_INFINITY),
        ".inf" | ".Inf" | ".INF" => Some(f64::INFINITY),
        ".nan" | ".NaN" | ".NAN" if text.starts_with('.') => Some(f64::NAN),
        // Apart from the words `inf` and `nan`, Rust's grammar for floats is the core schema's.
        rest if rest.starts_with(|c: char| c.is_ascii_digit() || c == '.') => {
            // A text such as `12e4567` is a commit hash, and is not meant as infinity.
            text.parse().ok().filter(|number: &f64| number.is_finite())
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plain_scalars_follow_the_core_schema() {
        let cases = [
            (Type::Null, "~ null Null NULL"),
            (Type::Bool, "true True TRUE false False FALSE"),
            (Type::Int, "0 -1 +1 0755 0o17 0xFf 123456789012345678901234567890"),
            (Type::Float, "1. .5 -.5e3 1e-6 1E+6 3.10 .inf -.INF .NaN"),
            (
                Type::Text,
                "NO on y nULL tRue 22:22 1_000 0b1 0x 0x+1 -0x1 1e 12e4567 . inf nan -.nan +-1 é",
            ),
        ];
        for (ty, words) in cases {
            for word in words.split(' ') {
                assert_eq!(Type::of_plain(word), ty, "{word}");
            }
        }
    }
}

//! Numbers, and texts that spell one. A shell step can return only text, so both count as numbers.

use std::cmp::Ordering;

use minijinja::Value;
use minijinja::value::ValueKind;

/// From this magnitude on, neighbouring whole numbers round to the same float.
const FIRST_INEXACT: f64 = 9_007_199_254_740_992.0;

/// A float, or a whole number of any size.
#[derive(Clone)]
pub struct Number {
    float: f64,
    /// The digits of a whole number, with a `-` if it is negative and with no leading zeros.
    digits: Option<String>,
}

impl Number {
    pub fn of(value: &Value) -> Option<Self> {
        match value.kind() {
            ValueKind::Number if value.is_integer() => Self::parse(&value.to_string()),
            ValueKind::Number => f64::try_from(value.clone()).ok().map(Self::from),
            _ => Self::parse(value.as_str()?),
        }
    }

    /// Parses a number. Surrounding whitespace is ignored, since captured output ends in a newline.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let magnitude = text.strip_prefix(['+', '-']).unwrap_or(text);
        let sign = if text.starts_with('-') { "-" } else { "" };
        if !magnitude.is_empty() && magnitude.bytes().all(|byte| byte.is_ascii_digit()) {
            let digits = match magnitude.trim_start_matches('0') {
                "" => "0".into(),
                significant => format!("{sign}{significant}"),
            };
            return Some(Self { float: digits.parse().ok()?, digits: Some(digits) });
        }
        // YAML spells infinity and NaN with a dot.
        if [".inf", ".nan"].iter().any(|word| word.eq_ignore_ascii_case(magnitude)) {
            return Self::parse(&format!("{sign}{}", &magnitude[1..]));
        }
        let float: f64 = text.parse().ok()?;
        // A text such as `12e4567` is a commit hash, and not infinity.
        let overflows = float.is_infinite() && magnitude.contains(|c: char| c.is_ascii_digit());
        (!overflows).then(|| float.into())
    }

    pub fn float(&self) -> f64 {
        self.float
    }

    pub fn is_whole(&self) -> bool {
        self.digits.is_some()
    }

    /// The value as an integer, or `None` for a float and for a whole number that does not fit.
    pub fn integer(&self) -> Option<i128> {
        self.digits.as_ref()?.parse().ok()
    }

    /// Converts to minijinja's value. A whole number that is too large for minijinja becomes text.
    pub fn to_value(&self) -> Value {
        let Some(digits) = &self.digits else { return self.float.into() };
        let small = digits.parse::<i64>().map(Value::from);
        small
            .or_else(|_| digits.parse::<i128>().map(Value::from))
            .or_else(|_| digits.parse::<u128>().map(Value::from))
            .unwrap_or_else(|_| digits.as_str().into())
    }

    /// Compares exactly, whatever the size. Returns `None` if either number is NaN.
    pub fn compare(&self, other: &Self) -> Option<Ordering> {
        let rough = self.float.partial_cmp(&other.float)?;
        if rough.is_ne() || self.float.abs() < FIRST_INEXACT {
            return Some(rough);
        }
        let by_size = self.magnitude().cmp(&other.magnitude());
        Some(if self.float < 0.0 { by_size.reverse() } else { by_size })
    }

    /// The number of digits and the digits themselves, which together sort by magnitude.
    fn magnitude(&self) -> (usize, String) {
        let digits = match &self.digits {
            Some(digits) => digits.trim_start_matches('-').into(),
            None if self.float.is_infinite() => return (usize::MAX, String::new()),
            None => format!("{:.0}", self.float.abs()),
        };
        (digits.len(), digits)
    }
}

/// Whether `text` is a number as a spreadsheet shows it, with a decimal comma or with its thousands
/// grouped. No such text is read as a number, since `1,200` has two meanings.
pub fn is_formatted(text: &str) -> bool {
    const MARKS: [char; 4] = [',', '.', '\u{a0}', '\u{202f}'];
    let magnitude = text.strip_prefix(['+', '-']).unwrap_or(text);
    let parts: Vec<_> = magnitude.split(MARKS).collect();
    let [_, thousands @ .., _] = &parts[..] else { return false };
    magnitude.contains(|c| c != '.' && MARKS.contains(&c))
        && parts
            .iter()
            .all(|part| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit()))
        && thousands.iter().all(|part| part.len() == 3)
}

impl From<f64> for Number {
    fn from(float: f64) -> Self {
        Self { float, digits: None }
    }
}

//! Resolves a plain scalar to null, a boolean, a number or text, by the rules of YAML 1.1.

use playbook_sdk::{Value, serde_json};

/// The language whose YAML library the imported tool uses. The libraries differ in details.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Ruby,
    Python,
}

impl Dialect {
    pub(super) fn value(self, text: &str) -> Value {
        let lower = text.to_lowercase();
        let is_usual_case =
            text.get(1..).is_some_and(|rest| lower.ends_with(rest)) || text == text.to_uppercase();
        let word =
            if self == Self::Ruby || is_usual_case || text.is_empty() { &lower } else { text };
        match word {
            "" | "~" | "null" => Value::Null,
            "yes" | "true" | "on" => true.into(),
            "no" | "false" | "off" => false.into(),
            _ if self == Self::Python && text.contains(',') => text.into(),
            _ => self.number(text).unwrap_or_else(|| text.into()),
        }
    }

    fn number(self, text: &str) -> Option<Value> {
        let sign = if text.starts_with('-') { -1 } else { 1 };
        let body = text.strip_prefix(['-', '+']).unwrap_or(text);
        if !body.starts_with(|first: char| first.is_ascii_digit() || first == '.')
            || body.ends_with([',', '_'])
        {
            return None;
        }
        let body = body.replace(['_', ','], "");
        if body.contains(':') {
            return self.base_60(&body, sign);
        }
        let whole = |digits: &str, base| {
            Some((sign * i64::try_from(u64::from_str_radix(digits, base).ok()?).ok()?).into())
        };
        match (body.strip_prefix("0x"), body.strip_prefix("0b"), body.split_once('.')) {
            (Some(digits), ..) => whole(digits, 16),
            (_, Some(digits), _) => whole(digits, 2),
            (.., None) if body.starts_with('0') => whole(&body, 8),
            (.., None) => decimal(&body, sign),
            // An exponent needs its sign.
            (.., Some((_, rest))) if rest.contains(['e', 'E']) && !rest.contains(['+', '-']) => {
                None
            }
            _ => {
                let number: f64 = text.replace(['_', ','], "").parse().ok()?;
                number.is_finite().then(|| number.into())
            }
        }
    }

    /// Parses a base-60 number such as `22:22`. Ruby reads the first part as hours, while Python
    /// reads the last part as units.
    fn base_60(self, body: &str, sign: i64) -> Option<Value> {
        let (first, rest) = body.split_once(':')?;
        let base_60_digit = |part: &str| {
            let is_short = part.len() <= 2 && part.bytes().all(|byte| byte.is_ascii_digit());
            part.parse::<i64>().ok().filter(|number| is_short && *number < 60)
        };
        let rest: Vec<_> = rest.split(':').map(base_60_digit).collect::<Option<_>>()?;
        let lead = i64::from(first.parse::<u32>().ok()?);
        let number = match (self, &rest[..]) {
            (Self::Ruby, [minutes]) => sign * lead * 3600 + minutes * 60,
            (Self::Ruby, [minutes, seconds]) => sign * lead * 3600 + minutes * 60 + seconds,
            (Self::Python, _) if !first.starts_with('0') => {
                sign * rest
                    .iter()
                    .try_fold(lead, |sum, part| sum.checked_mul(60)?.checked_add(*part))?
            }
            _ => return None,
        };
        Some(number.into())
    }
}

/// Parses a whole number of any size. Returns `None` if a JSON number would round it, so that the
/// scalar stays text.
fn decimal(digits: &str, sign: i64) -> Option<Value> {
    if !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let spelling = format!("{}{digits}", if sign < 0 { "-" } else { "" });
    let number: Value = serde_json::from_str(&spelling).ok()?;
    (serde_json::to_string(&number).ok()? == spelling).then_some(number)
}

#[cfg(test)]
mod tests {
    use playbook_sdk::json;

    use super::*;

    #[test]
    fn ruby_and_python_resolve_plain_scalars_as_their_libraries_do() {
        let both = |text| [Dialect::Ruby, Dialect::Python].map(|dialect| dialect.value(text));
        assert_eq!(both("22:22"), [json!(80520), json!(1342)]);
        assert_eq!(both("1,000"), [json!(1000), json!("1,000")]);
        assert_eq!(both("yEs"), [json!(true), json!("yEs")]);
        for (text, value) in [
            ("Yes", json!(true)),
            ("OFF", json!(false)),
            ("010", json!(8)),
            ("80:80", json!("80:80")),
            ("1e3", json!("1e3")),
            ("", json!(null)),
        ] {
            assert_eq!(both(text), [value.clone(), value]);
        }
    }
}

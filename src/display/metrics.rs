//! The latest metrics of a running task, as its live row shows them.

use std::fmt;

use playbook_format::diagnostic::shorten;
use playbook_protocol::Value;

/// A row has no room for more names than this.
const MAX_NAMES: usize = 8;

/// The last value of each name, in the order in which the names were first logged.
#[derive(Default)]
pub struct LatestMetrics(Vec<(String, Value)>);

impl LatestMetrics {
    pub fn update(&mut self, values: &Value) {
        let Value::Map(entries) = values else { return };
        for entry in entries {
            let (Value::Text(name), value) = entry else { continue };
            if matches!(value, Value::List(_) | Value::Map(_)) {
                continue;
            }
            if let Some((_, latest)) = self.0.iter_mut().find(|(known, _)| known == name) {
                latest.clone_from(value);
            } else if self.0.len() < MAX_NAMES {
                self.0.push((name.clone(), value.clone()));
            }
        }
    }
}

/// Writes nothing, or text such as `  epoch 3  loss 0.2`.
impl fmt::Display for LatestMetrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, value) in &self.0 {
            let text = match value {
                Value::Bool(flag) => flag.to_string(),
                Value::Int(number) => number.to_string(),
                Value::Float(number) => rounded(*number),
                Value::Text(text) | Value::BigInt(text) => shorten(text, 20).into(),
                _ => continue,
            };
            write!(f, "  {} {text}", shorten(name, 20))?;
        }
        Ok(())
    }
}

/// Spells `number` with at most four significant digits.
fn rounded(number: f64) -> String {
    let rounded = format!("{number:.3e}").parse().unwrap_or(number);
    format!("{rounded:?}")
}

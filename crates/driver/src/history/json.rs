//! A user's value, as a record stores it.

use playbook_format::context::json;
use playbook_format::diagnostic::{Source, Span};
use playbook_format::mask::Mask;
use playbook_format::yaml::Node;
use playbook_protocol::Value;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

/// JSON that is parsed only on demand. Keys keep their order, and integers their digits.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Json(Box<RawValue>);

impl Json {
    pub fn of(value: &Value) -> Self {
        let raw = json::to_string(value).ok().and_then(|text| RawValue::from_string(text).ok());
        Self(raw.unwrap_or_default())
    }

    pub fn encode(value: &impl Serialize) -> Self {
        Self(serde_json::value::to_raw_value(value).unwrap_or_default())
    }

    pub(super) fn decode<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(self.text()).ok()
    }

    pub fn text(&self) -> &str {
        self.0.get()
    }

    pub fn value(&self) -> Value {
        json::parse(self.text()).unwrap_or(Value::Null)
    }

    pub fn node(&self) -> Node {
        Node::from_value(&Span::new(&Source::named("history", ""), 1, 0, 0), &self.value())
    }

    pub(super) fn mask(&mut self, mask: &Mask) {
        let node = self.node();
        // A value that is too large to parse cannot be checked either, and becomes null.
        if node.is_null() || mask.holds_secret(&node) {
            *self = Self::of(&mask.node(&node).to_value());
        }
    }
}

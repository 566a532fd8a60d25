//! A span in OTLP's JSON encoding, where ids are hexadecimal and 64-bit numbers are texts.

use std::hash::{BuildHasher, RandomState};

use playbook_sdk::{Value, json};

const KIND_INTERNAL: u8 = 1;
const STATUS_UNSET: u8 = 0;
const STATUS_OK: u8 = 1;
const STATUS_ERROR: u8 = 2;

pub struct Span {
    fields: Value,
    attributes: Vec<Value>,
    events: Vec<Value>,
}

impl Span {
    pub fn new(trace_id: &str, id: String, parent: Option<&str>, start: u64) -> Self {
        let mut fields = json!({
            "traceId": trace_id, "spanId": id, "kind": KIND_INTERNAL,
            "startTimeUnixNano": start.to_string(),
        });
        if let Some(parent) = parent {
            fields["parentSpanId"] = parent.into();
        }
        Self { fields, attributes: Vec::new(), events: Vec::new() }
    }

    /// Adds an attribute, unless its value is null.
    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        let value = value.into();
        if !value.is_null() {
            self.attributes.push(attribute(key, &value));
        }
    }

    pub fn add_event(&mut self, name: &str, time: u64, message: &str) {
        let attributes = [attribute("message", &message.into())];
        self.events.push(
            json!({"name": name, "timeUnixNano": time.to_string(), "attributes": attributes}),
        );
    }

    /// Returns the whole span. `status` is the word of the task's or the run's last event.
    pub fn end(self, name: &str, time: u64, status: &str, error: Option<&str>) -> Value {
        let Self { mut fields, attributes, events } = self;
        fields["name"] = format!("{name:.250}").into();
        fields["endTimeUnixNano"] = time.to_string().into();
        fields["attributes"] = attributes.into();
        fields["events"] = events.into();
        fields["status"] = match status {
            "ok" | "reused" => json!({"code": STATUS_OK}),
            "failed" | "stopped" => {
                json!({"code": STATUS_ERROR, "message": format!("{:.2000}", error.unwrap_or(status))})
            }
            _ => json!({"code": STATUS_UNSET}),
        };
        fields
    }
}

pub fn attribute(key: &str, value: &Value) -> Value {
    let value = match value {
        Value::Bool(_) => json!({"boolValue": value}),
        Value::Number(number) if number.is_i64() => json!({"intValue": number.to_string()}),
        Value::Number(number) if number.is_f64() => json!({"doubleValue": value}),
        _ => json!({"stringValue": format!("{:.2000}", text(value))}),
    };
    json!({"key": key, "value": value})
}

/// Text as it is, and any other value as JSON.
pub fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

/// Eight random bytes, which are not all zero. Each `RandomState` has keys of its own.
pub fn random_id() -> String {
    format!("{:016x}", RandomState::new().hash_one(0).max(1))
}

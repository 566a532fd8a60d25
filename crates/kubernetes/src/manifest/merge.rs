//! Merges the user's `pod` into the fields that playbook has set.

use serde_json::Value;

/// Mappings merge key by key, and lists grow. An item merges into the one with the same
/// `mountPath`, or else the same `name`.
pub fn merge(lower: &mut Value, higher: Value) {
    fn identity(item: &Value) -> Option<&Value> {
        item.get("mountPath").or(item.get("name"))
    }
    match (lower, higher) {
        (Value::Object(lower), Value::Object(higher)) => {
            for (key, value) in higher {
                merge(lower.entry(key).or_insert(Value::Null), value);
            }
        }
        (Value::Array(lower), Value::Array(higher)) => {
            for item in higher {
                let is_same = |own: &&mut Value| {
                    identity(own).is_some_and(|own| Some(own) == identity(&item))
                };
                match lower.iter_mut().find(is_same) {
                    Some(own) => merge(own, item),
                    None => lower.push(item),
                }
            }
        }
        (lower, higher) => *lower = higher,
    }
}

/// Removes the keys that are null, which is how a manifest here leaves a field out.
pub fn remove_nulls(value: &mut Value) {
    match value {
        Value::Object(entries) => {
            entries.retain(|_, value| !value.is_null());
            entries.values_mut().for_each(remove_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(remove_nulls),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_item_merges_into_its_namesake_and_any_other_is_added() {
        let mut spec = json!({"containers": [
            {"name": "step", "image": "a", "volumeMounts": [{"name": "v", "mountPath": "/a"}]},
        ]});
        let mounts = json!([{"name": "v", "mountPath": "/b"}]);
        merge(
            &mut spec,
            json!({"containers": [{"name": "step", "volumeMounts": mounts}, {"name": "b"}]}),
        );
        let mounts = json!([{"name": "v", "mountPath": "/a"}, {"name": "v", "mountPath": "/b"}]);
        let step = json!({"name": "step", "image": "a", "volumeMounts": mounts});
        assert_eq!(spec, json!({"containers": [step, {"name": "b"}]}));
    }
}

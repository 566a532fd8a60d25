use std::collections::BTreeMap;

use playbook_wire::Value;
use serde::{Deserialize, Serialize};

use super::{Fingerprint, Imports};
use crate::diagnostic::{Diagnostics, Source, Span};
use crate::yaml::{self, Entry as Pair, Node, Writer};

/// One run of a step that succeeded.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Entry {
    pub fingerprint: Fingerprint,
    /// The ids of its image and its services'.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub images: String,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub imports: Imports,
    /// The digest of what `generates` matched afterwards.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub generated: String,
    /// A YAML mapping of `data` or of `not_data`. JSON would lose types.
    #[serde(skip_serializing_if = "String::is_empty")]
    result: String,
    /// The parts of `data` that are null since they are not data: the positions that lead to each, and why.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    parts_not_data: Vec<(Vec<usize>, String)>,
}

impl Entry {
    pub fn set_result(&mut self, result: &Value, span: &Span) {
        let pair = match result {
            Value::Null => return,
            Value::NotData(why) => Pair::named("not_data", Node::new_text(span, why)),
            data => {
                let parts = data.parts_not_data().into_iter();
                self.parts_not_data = parts.map(|(path, why)| (path, why.into())).collect();
                Pair::named("data", Node::from_value(span, data))
            }
        };
        self.result = Writer::new(false).mapping([pair].iter()).0;
    }

    /// `None` if it cannot be read back.
    pub fn result(&self) -> Option<Value> {
        let mut problems = Diagnostics::default();
        let root = yaml::parse(&Source::named("journal", &self.result), &mut problems)
            .filter(|_| problems.fault().is_none())?;
        if let Some(why) = root.get_text("not_data") {
            return Some(Value::NotData(why.into()));
        }
        let mut result = root.get("data").map_or(Value::Null, Node::to_value);
        for (path, why) in &self.parts_not_data {
            let part =
                path.iter().try_fold(&mut result, |outer, position| outer.child_mut(*position))?;
            *part = Value::NotData(why.clone());
        }
        Some(result)
    }
}

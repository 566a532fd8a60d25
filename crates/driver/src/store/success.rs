//! The journal's record of a successful attempt.

use playbook_format::diagnostic::{Diagnostics, Source, Span};
use playbook_format::mask::Mask;
use playbook_format::yaml;
use playbook_format::yaml::{Entry as Pair, Node, Writer};
use playbook_protocol::{Digest, Value};
use serde::{Deserialize, Serialize};

use super::key::digest_of_json;
use super::{Items, Part, TaskKey};

/// What identifies a task from one run to the next.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TaskIdentity {
    /// A short name made of `step` and the item, as in version 1.
    pub id: String,
    /// The step's id, or else its label.
    pub step: String,
    pub number: usize,
    /// A short name for the item alone, which is empty outside a sweep.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub item: String,
}

/// A successful attempt, with all that is needed to decide whether it can be reused.
#[derive(Clone, Serialize, Deserialize)]
pub struct Success {
    pub task: TaskIdentity,
    /// When the attempt began and ended, in nanoseconds since 1970.
    pub began: u64,
    pub ended: u64,
    pub key: TaskKey,
    /// The task's outputs, or `None` if the step declares none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub outputs: Option<StoredOutputs>,
    /// The digest of the file that a `sys_file` has written, by its path.
    #[serde(default, skip_serializing_if = "Items::is_empty")]
    pub written: Items,
    /// The generated files that were there before the attempt, and that it did not write. Only the
    /// history reads this part, whose values are empty.
    #[serde(default, skip_serializing_if = "Part::is_empty")]
    pub untouched: Part,
    /// Whether the attempt has removed generated files that were there, and left none as it was.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_cleared: bool,
    #[serde(flatten)]
    pub result: StoredResult,
    /// Where the history has the attempt. `None` if a playbook without a history made it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub made_by: Option<Origin>,
}

/// A task of a certain run.
#[derive(Clone, Serialize, Deserialize)]
pub struct Origin {
    /// The run's id.
    pub run: String,
    /// The task's number in that run.
    pub task: usize,
}

/// What a task has made. The parts hold the digest of each file, by path.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct StoredOutputs {
    pub generated: Part,
    pub artifacts: Part,
    /// The ids of the images, if the step makes one.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub images: String,
}

impl StoredOutputs {
    /// The fingerprint of a task that has made these outputs and `result`.
    pub fn fingerprint(&self, result: &StoredResult) -> Digest {
        digest_of_json(&(self, result))
    }
}

impl Success {
    /// The digest that goes into the task keys of this task's dependents.
    pub fn fingerprint(&self) -> Digest {
        match &self.outputs {
            Some(outputs) => outputs.fingerprint(&self.result),
            None if self.written.is_empty() => {
                digest_of_json(&(self.key.digest().to_string(), &self.result))
            }
            None => digest_of_json(&(self.key.digest().to_string(), &self.written)),
        }
    }

    pub(super) fn parts(&self) -> impl Iterator<Item = &Part> {
        let outputs =
            self.outputs.iter().flat_map(|outputs| [&outputs.generated, &outputs.artifacts]);
        self.key.parts().into_iter().chain(outputs).chain([&self.untouched])
    }

    pub(super) fn parts_mut(&mut self) -> impl Iterator<Item = &mut Part> {
        let outputs = (self.outputs.iter_mut())
            .flat_map(|outputs| [&mut outputs.generated, &mut outputs.artifacts]);
        self.key.parts_mut().into_iter().chain(outputs).chain([&mut self.untouched])
    }
}

/// A task's result, as a journal stores it.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StoredResult {
    /// A YAML mapping of `data` or of `not_data`. JSON would lose types.
    #[serde(skip_serializing_if = "String::is_empty")]
    result: String,
    /// The parts of `data` that are null since they are not data: the positions that lead to each,
    /// and why.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    parts_not_data: Vec<(Vec<usize>, String)>,
}

impl StoredResult {
    pub fn of(result: &Value, span: &Span) -> Self {
        let mut stored = Self::default();
        let pair = match result {
            Value::Null => return stored,
            Value::NotData(why) => Pair::named("not_data", Node::new_text(span, why)),
            data => {
                let parts = data.parts_not_data().into_iter();
                stored.parts_not_data = parts.map(|(path, why)| (path, why.into())).collect();
                Pair::named("data", Node::from_value(span, data))
            }
        };
        stored.result = Writer::new(false).mapping([pair].iter()).0;
        stored
    }

    pub fn is_null(&self) -> bool {
        self.result.is_empty()
    }

    pub(super) fn holds_secret(&self, mask: &Mask) -> bool {
        let span = Span::new(&Source::named("journal", ""), 1, 0, 0);
        self.value().is_none_or(|value| mask.holds_secret(&Node::from_value(&span, &value)))
    }

    /// Parses the result. Returns `None` if the stored text is invalid.
    pub fn value(&self) -> Option<Value> {
        if self.is_null() {
            return Some(Value::Null);
        }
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

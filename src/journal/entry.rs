use std::collections::BTreeMap;

use playbook_wire::Returned;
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
}

impl Entry {
    pub fn set_result(&mut self, returned: &Returned, span: &Span) {
        let pair = match returned {
            Returned::Data(playbook_wire::Value::Null) => return,
            Returned::Data(value) => Pair::named("data", Node::from_value(span, value)),
            Returned::NotData(why) => Pair::named("not_data", Node::new_text(span, why)),
        };
        self.result = Writer::new(false).mapping([pair].iter()).0;
    }

    /// `None` if it cannot be read back.
    pub fn result(&self) -> Option<Returned> {
        let mut problems = Diagnostics::default();
        let root = yaml::parse(&Source::named("journal", &self.result), &mut problems)
            .filter(|_| problems.fault().is_none())?;
        Some(match (root.get("data"), root.get_text("not_data")) {
            (_, Some(why)) => Returned::NotData(why.into()),
            (data, None) => data.map_or(Returned::NOTHING, |data| Returned::Data(data.to_value())),
        })
    }
}

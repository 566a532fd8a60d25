//! A task's key: all that its result depends on, in named parts, so that a change can be named too.
//! Paths in a key are relative, so a project has the same keys in any folder.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use playbook_protocol::Digest;
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};

/// A change to what any part means needs a new version.
pub const VERSION: u32 = 2;

/// A part with more items is stored in a file of its own, which is read only when it is needed.
const MAX_INLINE: usize = 16;

/// The named inputs of one part. Each value is a short text, or a SHA-256 in hexadecimal.
pub type Items = BTreeMap<String, String>;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct TaskKey {
    pub declared: Declared,
    pub observed: Observed,
}

/// The parts that are known before the task starts.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Declared {
    /// The value of each expression in the script, by the expression's text.
    #[serde(skip_serializing_if = "Part::is_empty")]
    pub values: Part,
    /// The step's reserved keys and a built-in's parameters, by paths such as `docker.image`.
    #[serde(skip_serializing_if = "Part::is_empty")]
    pub settings: Part,
    /// The script, function or plugin, and the project's files that they execute.
    #[serde(skip_serializing_if = "Part::is_empty")]
    pub code: Part,
    #[serde(skip_serializing_if = "Part::is_empty")]
    pub sources: Part,
    /// The fingerprints of the task's dependencies, which are the names of these items.
    #[serde(skip_serializing_if = "Part::is_empty")]
    pub upstream: Part,
}

/// The parts that are known only after the task has run. To check such a part, the same names are
/// looked up again.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Observed {
    /// The context keys that the task has read.
    #[serde(skip_serializing_if = "Part::is_empty")]
    pub context: Part,
    /// Whether `context` holds every key, so that a new one is a change.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_whole_context: bool,
    /// The task's interpreter, packages, modules and variables on the host, by `ProbeSubject`.
    #[serde(skip_serializing_if = "Part::is_empty")]
    pub local: Part,
    /// The task's interpreter, packages, modules and variables on its remote machine.
    #[serde(skip_serializing_if = "Part::is_empty")]
    pub remote: Part,
    /// The ids of the task's images. For a build, push or deploy, what shows that its work still
    /// stands.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub images: String,
}

/// A named part of a key. A small part is stored in the journal, and a large part in its own
/// file.
#[derive(Clone, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Part {
    Inline(Items),
    External(ExternalPart),
}

/// A large part, which a journal names by its digest.
#[derive(Clone, Serialize)]
#[serde(transparent)]
pub struct ExternalPart {
    pub digest: String,
    /// The items, or `None` if the part was read from a journal.
    #[serde(skip)]
    pub items: Option<Arc<Items>>,
}

impl TaskKey {
    pub fn digest(&self) -> Digest {
        digest_of_json(&(VERSION, self))
    }

    pub(super) fn parts(&self) -> [&Part; 8] {
        let Declared { values, settings, code, sources, upstream } = &self.declared;
        let Observed { context, local, remote, has_whole_context: _, images: _ } = &self.observed;
        [values, settings, code, sources, upstream, context, local, remote]
    }

    pub(super) fn parts_mut(&mut self) -> [&mut Part; 8] {
        let Declared { values, settings, code, sources, upstream } = &mut self.declared;
        let Observed { context, local, remote, .. } = &mut self.observed;
        [values, settings, code, sources, upstream, context, local, remote]
    }
}

impl Part {
    pub fn is_empty(&self) -> bool {
        matches!(self, Self::Inline(items) if items.is_empty())
    }

    /// `None` if the items are only in their file.
    pub fn items(&self) -> Option<&Items> {
        match self {
            Self::Inline(items) => Some(items),
            Self::External(external) => external.items.as_deref(),
        }
    }
}

impl Default for Part {
    fn default() -> Self {
        Self::Inline(Items::new())
    }
}

impl From<Items> for Part {
    fn from(items: Items) -> Self {
        if items.len() <= MAX_INLINE {
            return Self::Inline(items);
        }
        Self::External(ExternalPart {
            digest: digest_of_json(&items).to_string(),
            items: Some(Arc::new(items)),
        })
    }
}

/// The derived code would copy each part into a buffer first, and a journal is mostly parts.
impl<'de> Deserialize<'de> for Part {
    fn deserialize<D: Deserializer<'de>>(json: D) -> Result<Self, D::Error> {
        json.deserialize_any(PartVisitor)
    }
}

struct PartVisitor;

impl<'de> Visitor<'de> for PartVisitor {
    type Value = Part;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a mapping of items, or a digest")
    }

    fn visit_map<A: MapAccess<'de>>(self, items: A) -> Result<Part, A::Error> {
        Items::deserialize(MapAccessDeserializer::new(items)).map(Part::Inline)
    }

    fn visit_str<E: de::Error>(self, digest: &str) -> Result<Part, E> {
        Ok(Part::External(ExternalPart { digest: digest.into(), items: None }))
    }
}

impl PartialEq for ExternalPart {
    fn eq(&self, other: &Self) -> bool {
        self.digest == other.digest
    }
}

pub fn digest_of_json(value: &impl Serialize) -> Digest {
    Digest::of(&serde_json::to_vec(value).unwrap_or_default())
}

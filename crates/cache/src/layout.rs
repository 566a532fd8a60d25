//! The names of a cache's objects.

use playbook_protocol::Digest;
use playbook_system::draft;

/// The folder of this version's objects. Another layout gets another folder beside it.
pub const ROOT: &str = "v1";
pub const ENTRIES: &str = "v1/entries";
pub const DRAFTS: &str = "v1/drafts";

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Object {
    /// Bytes of files or of a log, by their digest.
    Blob(Digest),
    /// What a task has made, by its whole key.
    Entry(Digest),
    /// What else the keys under a lookup key hold, by that key and by the shape's own digest.
    Shape(Digest, Digest),
    /// An empty object whose time is that of an entry's last restore.
    Use(Digest),
}

impl Object {
    pub fn name(self) -> String {
        let spread =
            |folder: &str, digest: Digest| format!("{ROOT}/{folder}/{:02x}/{digest}", digest.0[0]);
        match self {
            Self::Blob(digest) => spread("blobs", digest),
            Self::Entry(key) => spread("entries", key),
            Self::Shape(lookup, digest) => format!("{}/{digest}", spread("shapes", lookup)),
            Self::Use(key) => spread("used", key),
        }
    }

    /// Returns `None` for a name that this layout never gives.
    pub fn parse(name: &str) -> Option<Self> {
        let object = match name.split('/').collect::<Vec<_>>()[..] {
            [ROOT, "blobs", _, digest] => Self::Blob(Digest::parse(digest)?),
            [ROOT, "entries", _, key] => Self::Entry(Digest::parse(key)?),
            [ROOT, "shapes", _, lookup, digest] => {
                Self::Shape(Digest::parse(lookup)?, Digest::parse(digest)?)
            }
            [ROOT, "used", _, key] => Self::Use(Digest::parse(key)?),
            _ => return None,
        };
        (object.name() == name).then_some(object)
    }
}

/// The folder of the shapes under `lookup`.
pub fn shapes_of(lookup: Digest) -> String {
    format!("{ROOT}/shapes/{:02x}/{lookup}", lookup.0[0])
}

/// Whether `name` is that of a file that a writer has not yet moved to its place.
pub fn is_draft(name: &str) -> bool {
    name.rsplit_once('/')
        .is_some_and(|(folder, file)| folder == DRAFTS && draft::is_draft(file.as_ref()))
}

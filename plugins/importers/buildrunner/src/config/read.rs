//! Converts YAML nodes to typed records, with errors that point at the line.

use importer_common::yaml::{Kind, Node, Place};
use playbook_sdk::{Error, Result, Value};

use crate::jinja::python_text;

/// A type that can be read from a YAML node.
pub trait Read: Sized {
    /// Reads `node`, which errors call `key`.
    fn read(node: &Node, key: &str) -> Result<Self>;

    /// The value of a null or missing key, or `None` if the key is required.
    fn absent() -> Option<Self> {
        None
    }

    /// Like [`Self::read`], but reads null as [`Self::absent`].
    fn given(node: &Node, key: &str) -> Result<Self> {
        match node.kind {
            Kind::Null => Self::absent()
                .ok_or_else(|| node.place.error(format!("`{key}` has no value"), "give it one")),
            _ => Self::read(node, key),
        }
    }
}

/// An entry of a [`Named`] mapping.
pub struct Entry<T> {
    pub name: String,
    pub place: Place,
    pub value: T,
}

/// A mapping whose keys the user chooses, in the order of the file.
pub struct Named<T>(pub Vec<Entry<T>>);

/// Any value, converted to text as Python's `str` does.
pub struct PythonText(pub String);

/// Declares a struct that is read from a mapping, and rejects unknown keys. `= "KEY"` accepts a
/// scalar as shorthand for a mapping with only that key. `..field: Type` includes the keys of
/// another record, and `field as "KEY"` reads a key that is spelled differently from its field.
macro_rules! record {
    (
        $(#[$about:meta])*
        $name:ident $(= $short:literal)? {
            $(..$base:ident: $base_type:ty,)?
            $($(#[$field_about:meta])* $field:ident $(as $key:literal)?: $type:ty,)*
        }
    ) => {
        $(#[$about])*
        pub struct $name {
            #[allow(dead_code, reason = "no message needs it for some records")]
            pub place: importer_common::yaml::Place,
            $(pub $base: $base_type,)?
            $($(#[$field_about])* pub $field: $type,)*
        }

        impl $name {
            fn keys() -> Vec<&'static str> {
                let own = [$([$($key,)? stringify!($field)][0]),*].into_iter();
                own$(.chain(<$base_type>::keys()))?.collect()
            }

            fn fields(node: &importer_common::yaml::Node) -> playbook_sdk::Result<Self> {
                Ok(Self {
                    place: node.place.clone(),
                    $($base: <$base_type>::fields(node)?,)?
                    $($field: $crate::config::read::field(node, [$($key,)? stringify!($field)][0])?,)*
                })
            }
        }

        impl $crate::config::read::Read for $name {
            fn read(node: &importer_common::yaml::Node, key: &str) -> playbook_sdk::Result<Self> {
                $(let node = &$crate::config::read::expand_shorthand(node, $short);)?
                $crate::config::read::check_keys(node, key, &Self::keys())?;
                Self::fields(node)
            }
        }
    };
}
pub(super) use record;

pub fn field<T: Read>(record: &Node, key: &str) -> Result<T> {
    match record.get(key) {
        Some(node) => T::read(node, key),
        None => {
            T::absent().ok_or_else(|| record.place.error(format!("`{key}` is missing"), "add it"))
        }
    }
}

/// Expands a scalar to the mapping `{key: scalar}`. Any other node is returned as it is.
pub fn expand_shorthand(node: &Node, key: &str) -> Node {
    match node.kind {
        Kind::Scalar { .. } => {
            Node { place: node.place.clone(), kind: Kind::Map(vec![(key.into(), node.clone())]) }
        }
        _ => node.clone(),
    }
}

pub fn check_keys(node: &Node, what: &str, known: &[&str]) -> Result<()> {
    let unknown = mapping(node, what)?.iter().find(|(key, _)| !known.contains(&key.as_str()));
    unknown.map_or(Ok(()), |(key, value)| {
        Err(value.place.error(format!("`{what}` has no key `{key}`"), &suggestion(key, known)))
    })
}

/// Returns the hint for an unknown name: the nearest of the `known` names, or a list of them all.
pub fn suggestion(wrong: &str, known: &[&str]) -> String {
    let distances = known.iter().map(|name| (strsim::damerau_levenshtein(wrong, name), name));
    match distances.min().filter(|(distance, _)| *distance <= 2) {
        Some((_, nearest)) => format!("did you mean `{nearest}`?"),
        None => format!("use one of {}", known.join(", ")),
    }
}

fn mapping<'a>(node: &'a Node, key: &str) -> Result<&'a [(String, Node)]> {
    match &node.kind {
        Kind::Map(entries) => Ok(entries),
        _ => Err(node.place.error(format!("`{key}` is no mapping"), "write `NAME: VALUE` lines")),
    }
}

fn wrong_type(node: &Node, key: &str, kind: &str) -> Error {
    node.place.error(
        format!("`{key}` cannot be `{}`", python_text(&node.value())),
        &format!("write {kind}"),
    )
}

impl Read for String {
    fn read(node: &Node, key: &str) -> Result<Self> {
        node.spelled(key).map(Into::into)
    }
}

impl Read for bool {
    fn read(node: &Node, key: &str) -> Result<Self> {
        match node.spelled(key).unwrap_or_default().to_lowercase().as_str() {
            "true" | "yes" | "on" | "y" | "t" | "1" => Ok(true),
            "false" | "no" | "off" | "n" | "f" | "0" => Ok(false),
            _ => Err(wrong_type(node, key, "true or false")),
        }
    }
}

impl Read for u32 {
    fn read(node: &Node, key: &str) -> Result<Self> {
        python_text(&node.value()).parse().map_err(|_| wrong_type(node, key, "a whole number"))
    }
}

impl Read for f64 {
    fn read(node: &Node, key: &str) -> Result<Self> {
        let number =
            python_text(&node.value()).parse().ok().filter(|number: &Self| number.is_finite());
        number.ok_or_else(|| wrong_type(node, key, "a number"))
    }
}

impl Read for PythonText {
    fn read(node: &Node, _: &str) -> Result<Self> {
        Ok(Self(match &node.kind {
            // `3.10` is a version far more often than a number.
            Kind::Scalar { spelling, value: Value::Number(number) } if number.is_f64() => {
                spelling.clone()
            }
            _ => python_text(&node.value()),
        }))
    }
}

impl Read for Node {
    fn read(node: &Node, _: &str) -> Result<Self> {
        Ok(node.clone())
    }

    fn absent() -> Option<Self> {
        Some(Self::default())
    }
}

impl<T: Read> Read for Option<T> {
    fn read(node: &Node, key: &str) -> Result<Self> {
        T::read(node, key).map(Some)
    }

    fn absent() -> Option<Self> {
        Some(None)
    }
}

/// A single item may be written without a list around it.
impl<T: Read> Read for Vec<T> {
    fn read(node: &Node, key: &str) -> Result<Self> {
        match &node.kind {
            Kind::List(items) => items.iter().map(|item| T::given(item, key)).collect(),
            _ => Ok(vec![T::read(node, key)?]),
        }
    }

    fn absent() -> Option<Self> {
        Some(Self::new())
    }
}

impl<T: Read> Read for Named<T> {
    fn read(node: &Node, key: &str) -> Result<Self> {
        let entry = |(name, node): &(String, Node)| {
            Ok(Entry {
                name: name.clone(),
                place: node.place.clone(),
                value: T::given(node, name)?,
            })
        };
        mapping(node, key)?.iter().map(entry).collect::<Result<_>>().map(Self)
    }

    fn absent() -> Option<Self> {
        Some(Self(Vec::new()))
    }
}

impl<T> Named<T> {
    pub fn iter(&self) -> std::slice::Iter<'_, Entry<T>> {
        self.0.iter()
    }

    pub fn get(&self, name: &str) -> Option<&T> {
        self.iter().find(|entry| entry.name == name).map(|entry| &entry.value)
    }

    pub fn names(&self) -> Vec<&str> {
        self.iter().map(|entry| entry.name.as_str()).collect()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<'a, T> IntoIterator for &'a Named<T> {
    type Item = &'a Entry<T>;
    type IntoIter = std::slice::Iter<'a, Entry<T>>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

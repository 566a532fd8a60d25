//! Keeps secrets out of all that playbook prints or stores.

mod forms;
mod stream;

use std::borrow::Cow;
use std::sync::{Arc, PoisonError, RwLock};

use aho_corasick::AhoCorasick;
pub use stream::Stream;

use crate::yaml::{Entry, Kind, Node};

pub const MASK: &str = "***";

/// One for the process, so that no printer can be without it.
static SECRETS: RwLock<Option<Arc<Secrets>>> = RwLock::new(None);

struct Secrets {
    /// Without line breaks, since text is compared without them.
    patterns: Vec<Vec<u8>>,
    finder: AhoCorasick,
}

impl Secrets {
    fn new(mut patterns: Vec<Vec<u8>>) -> Option<Self> {
        patterns.sort();
        patterns.dedup();
        Some(Self { finder: AhoCorasick::new(&patterns).ok()?, patterns })
            .filter(|secrets| !secrets.patterns.is_empty())
    }

    fn current() -> Option<Arc<Self>> {
        SECRETS.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

pub fn add(secret: &str) {
    add_all(&[secret]);
}

pub fn add_all(new: &[&str]) {
    let mut secrets = SECRETS.write().unwrap_or_else(PoisonError::into_inner);
    let known = secrets.iter().flat_map(|known| known.patterns.clone());
    if let Some(more) =
        Secrets::new(known.chain(new.iter().flat_map(|secret| forms::of(secret))).collect())
    {
        *secrets = Some(Arc::new(more));
    }
}

pub fn is_active() -> bool {
    Secrets::current().is_some()
}

pub fn text(text: &str) -> Cow<'_, str> {
    let Some(secrets) = Secrets::current() else { return text.into() };
    let masked = Stream::default().pass_with(&secrets, text.as_bytes(), true);
    if masked == text.as_bytes() {
        text.into()
    } else {
        String::from_utf8_lossy(&masked).into_owned().into()
    }
}

pub fn holds_secret(node: &Node) -> bool {
    is_active() && node.any_scalar(&|scalar| matches!(text(&scalar.text), Cow::Owned(_)))
}

/// Done before a tree is written or shortened, either of which could hide a secret from the mask.
pub fn node(tree: &Node) -> Node {
    match &tree.kind {
        _ if !holds_secret(tree) => tree.clone(),
        Kind::Scalar(scalar) => Node::new_text(&tree.span, &text(&scalar.text)),
        Kind::List(items) => Node::new_list(&tree.span, items.iter().map(node)),
        Kind::Map(entries) => Node::new_map(&tree.span, entries.iter().map(entry)),
    }
}

pub fn entry(entry: &Entry) -> Entry {
    Entry { key: node(&entry.key), value: node(&entry.value) }
}

pub fn has_private_part(tree: &Node) -> bool {
    let mut children = tree.items().iter().chain(tree.entries().iter().map(|entry| &entry.value));
    tree.span.is_private || children.any(has_private_part)
}

/// `entry` with a mask in the place of each private value.
pub fn without_private(entry: &Entry) -> Entry {
    fn hidden(tree: &Node) -> Node {
        match &tree.kind {
            _ if tree.span.is_private => Node::new_text(&tree.span, MASK),
            Kind::List(items) if has_private_part(tree) => {
                Node::new_list(&tree.span, items.iter().map(hidden))
            }
            Kind::Map(entries) if has_private_part(tree) => {
                Node::new_map(&tree.span, entries.iter().map(without_private))
            }
            _ => tree.clone(),
        }
    }
    Entry { key: entry.key.clone(), value: hidden(&entry.value) }
}

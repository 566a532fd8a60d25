//! Keeps secrets out of all that playbook prints or stores.

pub mod credentials;
mod echoes;
mod forms;
mod stream;

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use aho_corasick::AhoCorasick;
pub use echoes::Echoes;
pub use stream::Stream;
use stream::{ELLIPSIS, MAX_HARMLESS_PREFIX};

use crate::yaml::{Entry, Kind, Node};

pub const MASK: &str = "***";

const MAX_VERDICTS: usize = 256;

/// The secrets of one run. Clones share them, so a secret that one clone adds is masked by all.
#[derive(Clone, Default)]
pub struct Mask(Arc<RwLock<Option<Arc<Secrets>>>>);

struct Secrets {
    /// The spellings of all secrets. Line breaks are removed, since text is compared without them.
    patterns: Vec<Vec<u8>>,
    finder: AhoCorasick,
    /// Whether a large tree holds a secret, by its address. Each task of a sweep may ask again.
    verdicts: Mutex<HashMap<usize, (Node, bool)>>,
}

impl Secrets {
    fn new(mut patterns: Vec<Vec<u8>>) -> Option<Self> {
        patterns.sort();
        patterns.dedup();
        Some(Self {
            finder: AhoCorasick::new(&patterns).ok()?,
            patterns,
            verdicts: Mutex::default(),
        })
        .filter(|secrets| !secrets.patterns.is_empty())
    }
}

impl Mask {
    pub fn add(&self, secret: &str) {
        self.add_all(&[secret]);
    }

    pub fn add_all(&self, new: &[&str]) {
        let mut secrets = self.0.write().unwrap_or_else(PoisonError::into_inner);
        let known = secrets.iter().flat_map(|known| known.patterns.clone());
        if let Some(more) =
            Secrets::new(known.chain(new.iter().flat_map(|secret| forms::of(secret))).collect())
        {
            *secrets = Some(Arc::new(more));
        }
    }

    /// The secrets so far, without those that a clone adds later.
    #[must_use]
    pub fn snapshot(&self) -> Self {
        Self(Arc::new(self.secrets().into()))
    }

    /// The secrets that have been added since `snapshot` was taken.
    #[must_use]
    pub fn since(&self, snapshot: &Self) -> Self {
        let (now, then) = (self.secrets(), snapshot.secrets());
        let is_new = |pattern: &&Vec<u8>| {
            then.as_ref().is_none_or(|then| then.patterns.binary_search(pattern).is_err())
        };
        let new = now.iter().flat_map(|now| &now.patterns).filter(is_new).cloned().collect();
        Self(Arc::new(Secrets::new(new).map(Arc::new).into()))
    }

    pub fn is_active(&self) -> bool {
        self.secrets().is_some()
    }

    /// How many spellings are masked. The number rises with each new secret.
    pub fn pattern_count(&self) -> usize {
        self.secrets().map_or(0, |secrets| secrets.patterns.len())
    }

    /// Every spelling that is masked.
    pub fn spellings(&self) -> Vec<String> {
        let text = |pattern: &Vec<u8>| String::from_utf8_lossy(pattern).into_owned();
        self.secrets().map(|known| known.patterns.iter().map(text).collect()).unwrap_or_default()
    }

    /// Where `text` has one of the `spellings`, from left to right. Of two that overlap, the
    /// earlier counts, or else the longer.
    pub fn find_in(&self, text: &str) -> Vec<Range<usize>> {
        let Some(secrets) = self.secrets() else { return Vec::new() };
        let mut found: Vec<_> =
            secrets.finder.find_overlapping_iter(text).map(|found| found.range()).collect();
        found.sort_by_key(|range| (range.start, usize::MAX - range.end));
        found.dedup_by(|later, earlier| later.start < earlier.end);
        found
    }

    /// How many bytes at the start of `text` may be the rest of a secret that a cut has split.
    pub fn split_off_rest(&self, text: &[u8]) -> usize {
        let Some(secrets) = self.secrets() else { return 0 };
        let rests = secrets.patterns.iter().filter_map(|pattern| {
            (1..pattern.len()).map(|cut| &pattern[cut..]).find(|rest| text.starts_with(rest))
        });
        rests.map(<[u8]>::len).filter(|length| *length > MAX_HARMLESS_PREFIX).max().unwrap_or(0)
    }

    pub fn text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let Some(secrets) = self.secrets() else { return text.into() };
        // Only a line break or a cut can keep the finder from seeing a secret.
        let is_whole =
            memchr::memchr3(b'\n', b'\r', ELLIPSIS.as_bytes()[0], text.as_bytes()).is_none();
        if is_whole && !secrets.finder.is_match(text) {
            return text.into();
        }
        let masked = Stream::default().pass_with(&secrets, text.as_bytes(), true);
        if masked == text.as_bytes() {
            text.into()
        } else {
            String::from_utf8_lossy(&masked).into_owned().into()
        }
    }

    pub fn holds_secret(&self, node: &Node) -> bool {
        let Some(secrets) = self.secrets() else { return false };
        let search = || node.any_scalar(&|scalar| matches!(self.text(&scalar.text), Cow::Owned(_)));
        if !node.is_large() {
            return search();
        }
        let mut verdicts = secrets.verdicts.lock().unwrap_or_else(PoisonError::into_inner);
        if verdicts.len() >= MAX_VERDICTS {
            verdicts.clear();
        }
        verdicts.entry(node.address()).or_insert_with(|| (node.clone(), search())).1
    }

    /// Masks the secrets in `tree`. Call this before a tree is written or shortened, since either
    /// could change a secret so that it is not found.
    pub fn node(&self, tree: &Node) -> Node {
        match &tree.kind {
            _ if !self.holds_secret(tree) => tree.clone(),
            Kind::Scalar(scalar) => Node::new_text(&tree.span, &self.text(&scalar.text)),
            Kind::List(items) => {
                Node::new_list(&tree.span, items.iter().map(|item| self.node(item)))
            }
            Kind::Map(entries) => {
                Node::new_map(&tree.span, entries.iter().map(|entry| self.entry(entry)))
            }
        }
    }

    pub fn entry(&self, entry: &Entry) -> Entry {
        Entry { key: self.node(&entry.key), value: self.node(&entry.value) }
    }

    fn secrets(&self) -> Option<Arc<Secrets>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

pub fn has_private_part(tree: &Node) -> bool {
    tree.summary().has_private_part
}

/// Returns `entry` with `***` in place of each private value.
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

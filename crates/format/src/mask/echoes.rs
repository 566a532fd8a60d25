//! Hides the pieces of secrets that a plugin quotes from a server. An error page may repeat only
//! the path of a secret URL, and a plugin may cut the page off in the middle of a token.

use std::collections::HashSet;
use std::sync::Arc;

use playbook_protocol::Failure;

use super::{MASK, Mask};

/// A shorter piece could be an ordinary word.
const PIECE_BYTES: usize = 8;

/// The secrets in one plugin's `config`.
#[derive(Clone)]
pub struct Echoes {
    mask: Mask,
    /// Each stretch of `PIECE_BYTES` in those secrets.
    pieces: Arc<HashSet<Vec<u8>>>,
}

impl Echoes {
    pub fn of(config: &str, mask: &Mask) -> Self {
        let parts = mask.find_in(config).into_iter().flat_map(|found| without_host(&config[found]));
        let pieces = parts.flat_map(|part| part.as_bytes().windows(PIECE_BYTES)).map(Vec::from);
        Self { mask: mask.clone(), pieces: Arc::new(pieces.collect()) }
    }

    pub fn hide(&self, text: &str) -> String {
        if self.pieces.is_empty() {
            return text.into();
        }
        // A secret that has lost some of its pieces would no longer be found as a whole.
        let text = self.mask.text(text);
        let mut is_hidden = vec![false; text.len()];
        for (start, piece) in text.as_bytes().windows(PIECE_BYTES).enumerate() {
            if self.pieces.contains(piece) {
                is_hidden[start..start + PIECE_BYTES].fill(true);
            }
        }
        let mut shown = String::new();
        for (at, character) in text.char_indices() {
            if !is_hidden[at] {
                shown.push(character);
            } else if !shown.ends_with(MASK) {
                shown.push_str(MASK);
            }
        }
        shown
    }

    pub fn hide_in(&self, mut failure: Failure) -> Failure {
        for text in failure.hints.iter_mut().chain([&mut failure.message]) {
            *text = self.hide(text);
        }
        failure
    }
}

/// The login of a URL and all that follows its host, or else the whole `secret`. The host stays
/// visible, since an error must be able to say which host to grant.
fn without_host(secret: &str) -> [&str; 2] {
    let Some((_, address)) = secret.split_once("://") else { return [secret, ""] };
    let (authority, rest) =
        address.split_at(address.find(['/', '?', '#']).unwrap_or(address.len()));
    [authority.rsplit_once('@').map_or("", |(login, _)| login), rest]
}

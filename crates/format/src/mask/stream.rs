//! Masks output that comes in pieces. A secret is found across writes and across line breaks.

use bytes::Bytes;

use super::{MASK, Mask, Secrets};

/// A line that ends in at most this many of a secret's first bytes is shown at once. Such a match
/// is nearly always chance, and holding it would delay the line. If the match is real, only those
/// bytes are given away.
pub(super) const MAX_HARMLESS_PREFIX: usize = 3;

/// The most bytes that are held back, so that line breaks alone cannot hold output without end.
const MAX_HELD: usize = 1 << 20;

/// Marks where playbook has shortened a text, perhaps in a container that knows no secrets.
pub(super) const ELLIPSIS: &str = "…";

/// The masking state of one output stream.
#[derive(Default)]
pub struct Stream {
    /// The end of the output, as far back as a secret may have started.
    tail: Vec<u8>,
    /// For each byte of `tail`, whether the byte is known to be part of a secret.
    hidden: Vec<bool>,
    /// The number of bytes of `tail` that have been passed on.
    passed: usize,
    /// Whether the last output was `***`, which also covers the hidden bytes that follow.
    in_mask: bool,
    /// Whether the stream echoes what the user types, which must not be delayed.
    pub is_terminal: bool,
}

fn is_break(byte: u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

impl Stream {
    /// Adds `bytes`, and returns the masked output that is safe to show. With `last`, nothing is
    /// held back.
    pub fn pass(&mut self, mask: &Mask, bytes: Bytes, last: bool) -> Bytes {
        match mask.secrets() {
            Some(secrets) => self.pass_with(&secrets, &bytes, last).into(),
            None => bytes,
        }
    }

    pub(super) fn pass_with(&mut self, secrets: &Secrets, bytes: &[u8], last: bool) -> Vec<u8> {
        self.tail.extend(bytes);
        self.hidden.resize(self.tail.len(), false);
        let offsets: Vec<_> = (0..self.tail.len()).filter(|at| !is_break(self.tail[*at])).collect();
        let joined: Vec<_> = offsets.iter().map(|at| self.tail[*at]).collect();
        for found in secrets.finder.find_overlapping_iter(&joined) {
            for at in &offsets[found.range()] {
                self.hidden[*at] = true;
            }
        }
        let prefix_before = |end: usize| {
            secrets
                .patterns
                .iter()
                .map(|pattern| prefix_at_end(&joined[..end], pattern))
                .max()
                .unwrap_or(0)
        };
        for cut in memchr::memmem::find_iter(&joined, ELLIPSIS) {
            let length = Some(prefix_before(cut))
                .filter(|length| *length > MAX_HARMLESS_PREFIX)
                .unwrap_or(0);
            for at in &offsets[cut - length..cut] {
                self.hidden[*at] = true;
            }
        }
        let prefix_length = prefix_before(joined.len());
        let kept = offsets
            .get(joined.len() - prefix_length)
            .copied()
            .filter(|start| self.tail.len() - start < MAX_HELD)
            .unwrap_or(self.tail.len());
        let at_rest = self.is_terminal || self.tail.last().is_some_and(|byte| is_break(*byte));
        let shown = if last || at_rest && prefix_length <= MAX_HARMLESS_PREFIX {
            self.tail.len()
        } else {
            kept.max(self.passed)
        };

        let mut output = Vec::with_capacity(shown - self.passed);
        for at in self.passed..shown {
            match (self.hidden[at], self.in_mask) {
                (true, true) => {}
                (true, false) => output.extend(MASK.as_bytes()),
                (false, _) => output.push(self.tail[at]),
            }
            self.in_mask = self.hidden[at];
        }
        self.passed = shown - kept;
        self.tail.drain(..kept);
        self.hidden.drain(..kept);
        output
    }
}

/// The length of the longest proper prefix of `pattern` that `text` ends with.
fn prefix_at_end(text: &[u8], pattern: &[u8]) -> usize {
    (1..pattern.len().min(text.len() + 1))
        .rev()
        .find(|length| text.ends_with(&pattern[..*length]))
        .unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::mask::forms;

    fn masked(secret: &str, text: &str, chunk: usize) -> String {
        let secrets = Secrets::new(forms::of(secret)).unwrap();
        let mut stream = Stream::default();
        let mut output: Vec<u8> = text
            .as_bytes()
            .chunks(chunk)
            .flat_map(|chunk| stream.pass_with(&secrets, chunk, false))
            .collect();
        output.extend(stream.pass_with(&secrets, &[], true));
        String::from_utf8(output).unwrap()
    }

    #[test]
    fn masking_is_the_same_however_the_output_is_split() {
        for chunk in 1..40 {
            assert_eq!(
                masked("abcabd-é", "abcabcabd-é abcab\nd-é abcabd", chunk),
                "abc*** ***\n*** abcabd"
            );
            assert_eq!(
                masked("line-one\nline-two", "> line-one\n> line-two\n", chunk),
                "> ***\n> ***\n"
            );
        }
    }

    #[test]
    fn no_secret_shows_in_any_output_and_nothing_else_changes() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let mut word = |letters: &str, length| -> String {
                (0..length)
                    .filter_map(|_| random.choice(letters.chars().collect::<Vec<_>>()))
                    .collect()
            };
            let secret = word("abé", 8);
            let other = word("xy \n", 20);
            let text = [&*word("abé", 5), &secret, &other, &secret, &word("abé", 5)].concat();
            let whole = masked(&secret, &text, text.len());
            let chunk = random.usize(1..12);
            assert_eq!(masked(&secret, &text, chunk), whole, "{secret} {text:?} {chunk}");
            assert!(
                !whole.contains(&secret) && whole.contains(&format!("***{other}***")),
                "{whole:?}"
            );
            assert_eq!(masked(&secret, &other, chunk), other);
        }
    }

    #[test]
    fn a_line_that_ends_in_a_short_prefix_of_a_secret_is_not_delayed() {
        let secrets = Secrets::new(forms::of("secret-value")).unwrap();
        let mut stream = Stream::default();
        assert_eq!(stream.pass_with(&secrets, b"workers\n", false), b"workers\n");
        assert_eq!(stream.pass_with(&secrets, b"ecret-value\n", false), b"***\n");
    }
}

//! Masks output that comes in pieces. A secret is found across writes and across line breaks.

use bytes::Bytes;

use super::{MASK, Mask, Secrets};

/// A line that ends in fewer of a secret's first bytes is shown at once. Nearly always that is
/// chance, and the line would be late. If it is not, only those bytes are given away.
const HARMLESS: usize = 3;

/// Line breaks alone must not make us hold output without end.
const MAX_HELD: usize = 1 << 20;

/// Where playbook has shortened a text, perhaps in a container that knows no secrets.
const CUT: &str = "…";

#[derive(Default)]
pub struct Stream {
    /// The end of the output, as far as it may be the start of a secret.
    tail: Vec<u8>,
    /// Which of those bytes are part of one already.
    hidden: Vec<bool>,
    /// How many of them have been passed on.
    passed: usize,
    in_mask: bool,
    /// Whether what the user types is echoed here, and cannot wait.
    pub is_terminal: bool,
}

fn is_break(byte: u8) -> bool {
    matches!(byte, b'\n' | b'\r')
}

impl Stream {
    /// What can be shown now. With `last`, that is all.
    pub fn pass(&mut self, mask: &Mask, bytes: Bytes, last: bool) -> Bytes {
        match mask.secrets() {
            Some(secrets) => self.pass_with(&secrets, &bytes, last).into(),
            None => bytes,
        }
    }

    pub(super) fn pass_with(&mut self, secrets: &Secrets, bytes: &[u8], last: bool) -> Vec<u8> {
        self.tail.extend(bytes);
        self.hidden.resize(self.tail.len(), false);
        let places: Vec<_> = (0..self.tail.len()).filter(|at| !is_break(self.tail[*at])).collect();
        let joined: Vec<_> = places.iter().map(|at| self.tail[*at]).collect();
        for found in secrets.finder.find_overlapping_iter(&joined) {
            for at in &places[found.range()] {
                self.hidden[*at] = true;
            }
        }
        let begun_before = |end: usize| {
            secrets.patterns.iter().map(|pattern| begun(&joined[..end], pattern)).max().unwrap_or(0)
        };
        for cut in memchr::memmem::find_iter(&joined, CUT) {
            let length = Some(begun_before(cut)).filter(|length| *length > HARMLESS).unwrap_or(0);
            for at in &places[cut - length..cut] {
                self.hidden[*at] = true;
            }
        }
        let begun = begun_before(joined.len());
        let kept = places
            .get(joined.len() - begun)
            .copied()
            .filter(|start| self.tail.len() - start < MAX_HELD)
            .unwrap_or(self.tail.len());
        let at_rest = self.is_terminal || self.tail.last().is_some_and(|byte| is_break(*byte));
        let shown = if last || at_rest && begun <= HARMLESS {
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

/// How many bytes at the end of `text` start `pattern`, short of all of it.
fn begun(text: &[u8], pattern: &[u8]) -> usize {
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
        let (secrets, mut stream) = (Secrets::new(forms::of(secret)).unwrap(), Stream::default());
        let mut output: Vec<u8> = text
            .as_bytes()
            .chunks(chunk)
            .flat_map(|chunk| stream.pass_with(&secrets, chunk, false))
            .collect();
        output.extend(stream.pass_with(&secrets, &[], true));
        String::from_utf8(output).unwrap()
    }

    #[test]
    fn the_result_is_the_same_however_the_output_is_split() {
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
            let (secret, other) = (word("abé", 8), word("xy \n", 20));
            let text = [&*word("abé", 5), &secret, &other, &secret, &word("abé", 5)].concat();
            let (whole, chunk) = (masked(&secret, &text, text.len()), random.usize(1..12));
            assert_eq!(masked(&secret, &text, chunk), whole, "{secret} {text:?} {chunk}");
            assert!(
                !whole.contains(&secret) && whole.contains(&format!("***{other}***")),
                "{whole:?}"
            );
            assert_eq!(masked(&secret, &other, chunk), other);
        }
    }

    #[test]
    fn a_line_that_only_ends_like_a_secrets_start_is_not_late() {
        let (secrets, mut stream) =
            (Secrets::new(forms::of("secret-value")).unwrap(), Stream::default());
        assert_eq!(stream.pass_with(&secrets, b"workers\n", false), b"workers\n");
        assert_eq!(stream.pass_with(&secrets, b"ecret-value\n", false), b"***\n");
    }
}

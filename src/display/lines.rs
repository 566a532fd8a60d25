//! Splits the output of concurrent tasks into whole lines, so that they do not mix.

use std::time::{Duration, Instant};

use super::ci::{self, Ci};

/// A longer line is broken, so that one task cannot fill the memory.
const MAX_LINE: usize = 1 << 20;

/// How often a line that ends in a carriage return is shown.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// The unfinished line of one stream of one task.
#[derive(Default)]
pub struct LineBuffer {
    partial: Vec<u8>,
    /// Whether the last byte was a carriage return, which a line feed may yet follow.
    after_return: bool,
    /// The latest state of a progress bar, if the state has not been shown.
    withheld: Vec<u8>,
    last_progress: Option<Instant>,
    /// Whether a workflow command gets no prefix, behind which GitHub would not see it.
    passes_commands: bool,
}

impl LineBuffer {
    pub fn new(ci: Option<Ci>) -> Self {
        Self { passes_commands: ci == Some(Ci::GitHub), ..Self::default() }
    }

    /// Returns the lines that `bytes` complete, each after `prefix`.
    pub fn push(&mut self, bytes: &[u8], prefix: &str) -> Vec<u8> {
        let mut output = Vec::with_capacity(bytes.len() + prefix.len());
        let prefix = Prefix { text: prefix, passes_commands: self.passes_commands };
        for piece in bytes.split_inclusive(|byte| matches!(byte, b'\n' | b'\r')) {
            let after_return = std::mem::replace(&mut self.after_return, piece.ends_with(b"\r"));
            match piece.split_last() {
                // What looked like a progress bar was a line, or is the bar's last state.
                Some((b'\n', [])) if after_return => {
                    emit(&mut self.withheld, prefix, &mut output, false);
                }
                Some((b'\n', text)) => {
                    self.withheld.clear();
                    self.partial.extend(text);
                    emit(&mut self.partial, prefix, &mut output, true);
                }
                Some((b'\r', text)) if !text.is_empty() || !self.partial.is_empty() => {
                    self.partial.extend(text);
                    self.withheld = std::mem::take(&mut self.partial);
                    if self.last_progress.is_none_or(|last| last.elapsed() >= PROGRESS_INTERVAL) {
                        self.last_progress = Some(Instant::now());
                        emit(&mut self.withheld, prefix, &mut output, false);
                    }
                }
                Some((b'\r', _)) => {}
                _ => self.partial.extend(piece),
            }
            if self.partial.len() >= MAX_LINE {
                emit(&mut self.partial, prefix, &mut output, true);
            }
        }
        output
    }

    /// Returns the text that is left at the end of the stream.
    pub fn finish(mut self, prefix: &str) -> Vec<u8> {
        let mut output = Vec::new();
        let prefix = Prefix { text: prefix, passes_commands: self.passes_commands };
        emit(
            if self.partial.is_empty() { &mut self.withheld } else { &mut self.partial },
            prefix,
            &mut output,
            false,
        );
        output
    }
}

#[derive(Clone, Copy)]
struct Prefix<'a> {
    text: &'a str,
    passes_commands: bool,
}

fn emit(line: &mut Vec<u8>, prefix: Prefix, output: &mut Vec<u8>, even_if_empty: bool) {
    if even_if_empty || !line.is_empty() {
        if !prefix.passes_commands || ci::command_name(line).is_none() {
            output.extend(prefix.text.as_bytes());
        }
        output.append(line);
        output.push(b'\n');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_emitted_whole_and_progress_bars_are_throttled() {
        for chunk in 1..20 {
            let mut lines = LineBuffer::default();
            let text = b"one\r\ntwo\r\n\n\r1%\r2%\r3%\r\nthree\n8%\r9%\r";
            let mut output: Vec<u8> =
                text.chunks(chunk).flat_map(|chunk| lines.push(chunk, "> ")).collect();
            output.extend(lines.finish("> "));
            assert_eq!(
                String::from_utf8(output).unwrap(),
                "> one\n> two\n> \n> 3%\n> three\n> 9%\n"
            );
        }
    }
}

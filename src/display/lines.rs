//! Keeps the output of steps that run side by side apart, line by line.

use std::time::{Duration, Instant};

/// A longer line is broken, so that one step cannot fill our memory.
const MAX_LINE: usize = 1 << 20;

/// How often a line that ends in a carriage return is shown.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// One stream of one run.
#[derive(Default)]
pub struct Lines {
    partial: Vec<u8>,
    /// Whether the last byte was a carriage return, which a line feed may yet follow.
    after_return: bool,
    /// The latest state of a progress bar, if it has not been shown.
    withheld: Vec<u8>,
    last_progress: Option<Instant>,
}

impl Lines {
    /// The lines that `bytes` complete, each after `prefix`.
    pub fn push(&mut self, bytes: &[u8], prefix: &str) -> Vec<u8> {
        let mut output = Vec::with_capacity(bytes.len() + prefix.len());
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

    /// What is left at its end.
    pub fn finish(mut self, prefix: &str) -> Vec<u8> {
        let mut output = Vec::new();
        emit(
            if self.partial.is_empty() { &mut self.withheld } else { &mut self.partial },
            prefix,
            &mut output,
            false,
        );
        output
    }
}

fn emit(line: &mut Vec<u8>, prefix: &str, output: &mut Vec<u8>, even_if_empty: bool) {
    if even_if_empty || !line.is_empty() {
        output.extend(prefix.as_bytes());
        output.append(line);
        output.push(b'\n');
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_come_whole_and_a_bar_only_now_and_then() {
        for chunk in 1..20 {
            let mut lines = Lines::default();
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

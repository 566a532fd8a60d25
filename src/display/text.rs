//! Decodes the steps' output as UTF-8, although a character may be split between two events.

use std::collections::HashMap;

use playbook_driver::schedule::{EventKind, RunEvent};
use playbook_protocol::Stream;

/// A piece of output that ends with a whole character. Bytes that are not UTF-8 are U+FFFD.
pub struct Decoded {
    /// The id of the task that wrote the output.
    pub task: Option<usize>,
    pub stream: Stream,
    pub text: String,
}

#[derive(Default)]
pub struct Decoder {
    /// The start of a character that a stream's next event may complete, by the task's id and by
    /// whether the stream is stdout.
    partial: HashMap<(Option<usize>, bool), Vec<u8>>,
}

impl Decoder {
    /// Returns the text that `event` completes. The end of a task completes both of its streams.
    pub fn decode(&mut self, event: &RunEvent) -> impl Iterator<Item = Decoded> + use<> {
        let texts = match &event.kind {
            EventKind::Output { task, stream, bytes } => {
                [self.push(task.as_ref().map(|task| task.id), *stream, bytes, false), None]
            }
            EventKind::TaskEnd(record) => [Stream::Stdout, Stream::Stderr]
                .map(|stream| self.push(Some(record.task.id), stream, &[], true)),
            _ => [None, None],
        };
        texts.into_iter().flatten()
    }

    fn push(
        &mut self,
        task: Option<usize>,
        stream: Stream,
        bytes: &[u8],
        is_last: bool,
    ) -> Option<Decoded> {
        let key = (task, stream == Stream::Stdout);
        let mut bytes = [&self.partial.remove(&key).unwrap_or_default(), bytes].concat();
        let unfinished = bytes.utf8_chunks().last().map_or(0, |chunk| chunk.invalid().len());
        if unfinished > 0 && !is_last {
            self.partial.insert(key, bytes.split_off(bytes.len() - unfinished));
        }
        let text = String::from_utf8_lossy(&bytes).into_owned();
        (!text.is_empty()).then_some(Decoded { task, stream, text })
    }
}

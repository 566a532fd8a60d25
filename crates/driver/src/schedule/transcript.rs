//! What a task has printed and logged, as the shared cache keeps it.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes};
use playbook_format::diagnostic::Span;
use playbook_format::mask::{self, Mask};
use playbook_format::yaml::Node;
use playbook_protocol::{JobEvent, Stream, Value};

use super::metrics;

/// This much is kept of the start of the output, and this much of its end.
const KEPT_BYTES: usize = 4 << 20;
const MAX_METRIC_BYTES: usize = 32 << 20;

/// The kinds of frame. A frame is its kind, its length as four bytes, and its bytes.
const STDOUT: u8 = 1;
const STDERR: u8 = 2;
const METRICS: u8 = 3;

/// Collects a running job's output and metrics.
#[derive(Default)]
pub struct Transcriber {
    /// The frames of the output's start.
    start: Vec<u8>,
    end: VecDeque<(u8, Vec<u8>)>,
    end_bytes: usize,
    /// How many bytes between the start and the end are dropped.
    dropped: usize,
    metrics: Vec<u8>,
    lacks_metrics: bool,
}

/// The output and the metrics of a restored task, with this run's secrets masked.
pub struct Transcript {
    pub output: Vec<(Stream, Bytes)>,
    pub metrics: Vec<Value>,
}

impl Transcriber {
    pub fn add_output(&mut self, stream: Stream, bytes: &[u8]) {
        let kind = if stream == Stream::Stdout { STDOUT } else { STDERR };
        if self.start.len() < KEPT_BYTES {
            return put_frame(&mut self.start, kind, bytes);
        }
        self.end_bytes += bytes.len();
        self.end.push_back((kind, bytes.into()));
        while self.end_bytes > KEPT_BYTES
            && let Some((_, oldest)) = self.end.pop_front()
        {
            self.end_bytes -= oldest.len();
            self.dropped += oldest.len();
        }
    }

    pub fn add_metrics(&mut self, event: &JobEvent) {
        match event {
            JobEvent::Metrics(bytes) if self.metrics.len() + bytes.len() <= MAX_METRIC_BYTES => {
                self.metrics.extend_from_slice(bytes);
            }
            _ => self.lacks_metrics = true,
        }
    }

    /// `None` if the metrics are over their limit. A search could not rank the task by a part of them.
    pub fn encode(&self) -> Option<Bytes> {
        let mut frames = self.start.clone();
        if self.dropped > 0 {
            let gap = format!("\n[The cache lacks {} bytes of output here]\n", self.dropped);
            put_frame(&mut frames, STDERR, gap.as_bytes());
        }
        for (kind, bytes) in &self.end {
            put_frame(&mut frames, *kind, bytes);
        }
        put_frame(&mut frames, METRICS, &self.metrics);
        (!self.lacks_metrics).then(|| frames.into())
    }
}

fn put_frame(frames: &mut Vec<u8>, kind: u8, bytes: &[u8]) {
    if !bytes.is_empty() {
        frames.put_u8(kind);
        frames.put_u32_le(bytes.len().try_into().unwrap_or(u32::MAX));
        frames.put_slice(bytes);
    }
}

impl Transcript {
    pub fn decode(mut frames: &[u8], mask: &Mask, span: &Span) -> Self {
        let mut transcript = Self { output: Vec::new(), metrics: Vec::new() };
        let mut masks = [Stream::Stdout, Stream::Stderr].map(|it| (it, mask::Stream::default()));
        while let (Ok(kind), Ok(length)) = (frames.try_get_u8(), frames.try_get_u32_le())
            && let Some(bytes) = frames.split_off(..length as usize)
        {
            if kind == METRICS {
                let lines = bytes.split(|byte| *byte == b'\n');
                let lines = lines.filter_map(|line| metrics::parse(line).ok()?);
                let masked = |values: Value| mask.node(&Node::from_value(span, &values)).to_value();
                transcript.metrics.extend(lines.map(masked));
            } else {
                let (stream, own) = &mut masks[usize::from(kind != STDOUT)];
                let masked = own.pass(mask, Bytes::copy_from_slice(bytes), false);
                transcript.output.push((*stream, masked));
            }
        }
        let rests = masks.map(|(stream, mut own)| (stream, own.pass(mask, Bytes::new(), true)));
        transcript.output.extend(rests);
        transcript
    }
}

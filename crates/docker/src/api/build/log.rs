//! What a builder tells as it goes, as log lines.

use std::collections::{HashMap, VecDeque};

use bollard::models::{BuildInfo, BuildInfoAux};
use bollard_buildkit_proto::moby::buildkit::v1::{StatusResponse, Vertex};
use playbook_protocol::{Failure, JobEvent, Level, Progress};
use playbook_system::channel::JobLink;

use crate::api::causes;

/// How many of its last lines a failure repeats.
const TAIL: usize = 10;
const MAX_LINE: usize = 64 << 10;

pub struct Log<'a> {
    link: &'a JobLink,
    /// BuildKit runs several parts of a build at once, each known by a digest.
    parts: HashMap<String, Part>,
    failed: String,
    image: Option<String>,
}

#[derive(Default)]
struct Part {
    /// Such as `#3 `.
    prefix: String,
    is_announced: bool,
    unfinished: Vec<u8>,
    tail: VecDeque<String>,
}

impl<'a> Log<'a> {
    pub fn new(link: &'a JobLink) -> Self {
        Self { link, parts: HashMap::new(), failed: String::new(), image: None }
    }

    pub fn take(&mut self, answer: BuildInfo) {
        if let Some(text) = &answer.stream {
            self.parts.entry(String::new()).or_default().write(text.as_bytes(), self.link);
        }
        if let Some(status) = answer.status.filter(|_| answer.progress_detail.is_none()) {
            self.link.log(Level::Info, status);
        }
        match answer.aux {
            Some(BuildInfoAux::BuildKit(status)) => self.take_status(&status),
            Some(BuildInfoAux::Default(image)) => self.image = image.id.or(self.image.take()),
            None => {}
        }
    }

    fn take_status(&mut self, status: &StatusResponse) {
        status.vertexes.iter().for_each(|vertex| self.take_vertex(vertex));
        for log in &status.logs {
            self.parts.entry(log.vertex.clone()).or_default().write(&log.msg, self.link);
        }
        for warning in &status.warnings {
            self.link.log(Level::Warn, String::from_utf8_lossy(&warning.short));
        }
        for transfer in status.statuses.iter().filter(|transfer| transfer.total > 0) {
            let [done, total] = [transfer.current, transfer.total].map(i64::cast_unsigned);
            self.link.emit(JobEvent::Progress(Progress { label: "Pulling".into(), done, total }));
        }
    }

    fn take_vertex(&mut self, vertex: &Vertex) {
        let is_routine =
            vertex.name.starts_with("[internal]") || vertex.name.starts_with("exporting");
        let number = self.parts.values().filter(|part| !part.prefix.is_empty()).count() + 1;
        let part = self.parts.entry(vertex.digest.clone()).or_default();
        if vertex.started.is_some() && !std::mem::replace(&mut part.is_announced, true) {
            part.prefix = if is_routine { String::new() } else { format!("#{number} ") };
            let cached = if vertex.cached { " (cached)" } else { "" };
            self.link.log(
                if is_routine { Level::Debug } else { Level::Info },
                format!("{}{}{cached}", part.prefix, vertex.name),
            );
        }
        if !vertex.error.is_empty() && !causes::is_cancelled_build(&vertex.error) {
            self.failed.clone_from(&vertex.digest);
        }
    }

    fn flush(&mut self) {
        self.parts.values_mut().for_each(|part| part.write(b"\n", self.link));
    }

    pub fn image(mut self) -> Result<String, Failure> {
        self.flush();
        let last_lines = self.parts.get("").into_iter().flat_map(|part| &part.tail);
        let mut told = last_lines
            .filter_map(|line| line.strip_prefix("Successfully built ").map(String::from));
        self.image
            .clone()
            .or(told.next_back())
            .ok_or_else(|| Failure::system("the engine ended the build without an image"))
    }

    pub fn failure(mut self, reason: &str) -> Failure {
        self.flush();
        let mut failure =
            Failure::step(format!("the build failed: {}", causes::bare_build_error(reason)));
        if let Some(mut part) = self.parts.remove(&self.failed).filter(|part| !part.tail.is_empty())
        {
            failure =
                failure.hint(format!("its log ends:\n{}", part.tail.make_contiguous().join("\n")));
        }
        failure
    }
}

impl Part {
    fn write(&mut self, bytes: &[u8], link: &JobLink) {
        for piece in bytes.split_inclusive(|byte| b"\n\r".contains(byte)) {
            self.unfinished.extend(piece);
            if piece.ends_with(b"\n") || piece.ends_with(b"\r") || self.unfinished.len() > MAX_LINE
            {
                let bytes = std::mem::take(&mut self.unfinished);
                let text =
                    anstream::adapter::strip_str(&String::from_utf8_lossy(&bytes)).to_string();
                if !text.trim().is_empty() {
                    link.log(Level::Info, format!("{}{}", self.prefix, text.trim_end()));
                    self.tail.push_back(text.trim_end().into());
                    self.tail.drain(..self.tail.len().saturating_sub(TAIL));
                }
            }
        }
    }
}

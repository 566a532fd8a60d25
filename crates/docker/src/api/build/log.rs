//! Turns a builder's progress messages into log lines.

use std::collections::{HashMap, VecDeque};

use bollard::models::{BuildInfo, BuildInfoAux};
use bollard_buildkit_proto::moby::buildkit::v1::{StatusResponse, Vertex};
use playbook_protocol::{Failure, JobEvent, Level, Progress};
use playbook_system::channel::JobLink;

use crate::api::causes;

/// How many of the last log lines a build's failure repeats.
const TAIL_LINES: usize = 10;
const MAX_LINE: usize = 64 << 10;

/// Logs the output of one build, and keeps what is needed to report its image or its failure.
pub struct BuildLog<'a> {
    link: &'a JobLink,
    /// The output of each vertex, by its digest. A vertex is a unit of work, of which BuildKit runs
    /// several at once. The classic builder's output has the empty key.
    vertex_logs: HashMap<String, VertexLog>,
    /// The digest of the vertex that failed.
    failed_vertex: String,
    image: Option<String>,
}

/// The output of one vertex of a build.
#[derive(Default)]
struct VertexLog {
    /// The prefix of the vertex's log lines, such as `#3 `.
    prefix: String,
    is_announced: bool,
    unfinished: Vec<u8>,
    tail: VecDeque<String>,
}

impl<'a> BuildLog<'a> {
    pub fn new(link: &'a JobLink) -> Self {
        Self { link, vertex_logs: HashMap::new(), failed_vertex: String::new(), image: None }
    }

    pub fn record(&mut self, info: BuildInfo) {
        if let Some(text) = &info.stream {
            self.vertex_logs.entry(String::new()).or_default().write(text.as_bytes(), self.link);
        }
        if let Some(status) = info.status.filter(|_| info.progress_detail.is_none()) {
            self.link.log(Level::Info, status);
        }
        match info.aux {
            Some(BuildInfoAux::BuildKit(status)) => self.record_status(&status),
            Some(BuildInfoAux::Default(image)) => self.image = image.id.or(self.image.take()),
            None => {}
        }
    }

    fn record_status(&mut self, status: &StatusResponse) {
        status.vertexes.iter().for_each(|vertex| self.record_vertex(vertex));
        for log in &status.logs {
            self.vertex_logs.entry(log.vertex.clone()).or_default().write(&log.msg, self.link);
        }
        for warning in &status.warnings {
            self.link.log(Level::Warn, String::from_utf8_lossy(&warning.short));
        }
        for transfer in status.statuses.iter().filter(|transfer| transfer.total > 0) {
            let [done, total] = [transfer.current, transfer.total].map(i64::cast_unsigned);
            self.link.emit(JobEvent::Progress(Progress { label: "Pulling".into(), done, total }));
        }
    }

    fn record_vertex(&mut self, vertex: &Vertex) {
        let is_routine =
            vertex.name.starts_with("[internal]") || vertex.name.starts_with("exporting");
        let number =
            self.vertex_logs.values().filter(|vertex_log| !vertex_log.prefix.is_empty()).count()
                + 1;
        let vertex_log = self.vertex_logs.entry(vertex.digest.clone()).or_default();
        if vertex.started.is_some() && !std::mem::replace(&mut vertex_log.is_announced, true) {
            vertex_log.prefix = if is_routine { String::new() } else { format!("#{number} ") };
            let cached = if vertex.cached { " (cached)" } else { "" };
            self.link.log(
                if is_routine { Level::Debug } else { Level::Info },
                format!("{}{}{cached}", vertex_log.prefix, vertex.name),
            );
        }
        if !vertex.error.is_empty() && !causes::is_cancelled_build(&vertex.error) {
            self.failed_vertex.clone_from(&vertex.digest);
        }
    }

    fn flush(&mut self) {
        self.vertex_logs.values_mut().for_each(|vertex_log| vertex_log.write(b"\n", self.link));
    }

    /// Returns the id of the image that the build produced.
    pub fn image(mut self) -> Result<String, Failure> {
        self.flush();
        let last_lines =
            self.vertex_logs.get("").into_iter().flat_map(|vertex_log| &vertex_log.tail);
        let mut logged_ids = last_lines
            .filter_map(|line| line.strip_prefix("Successfully built ").map(String::from));
        self.image
            .clone()
            .or(logged_ids.next_back())
            .ok_or_else(|| Failure::system("the engine ended the build without an image"))
    }

    pub fn failure(mut self, reason: &str) -> Failure {
        self.flush();
        let mut failure =
            Failure::step(format!("the build failed: {}", causes::bare_build_error(reason)));
        if let Some(mut vertex_log) = self
            .vertex_logs
            .remove(&self.failed_vertex)
            .filter(|vertex_log| !vertex_log.tail.is_empty())
        {
            failure = failure
                .hint(format!("its log ends:\n{}", vertex_log.tail.make_contiguous().join("\n")));
        }
        failure
    }
}

impl VertexLog {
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
                    self.tail.drain(..self.tail.len().saturating_sub(TAIL_LINES));
                }
            }
        }
    }
}

//! Forwards what a process appends to `$PLAYBOOK_METRICS`. The driver splits and checks the lines.

use std::convert::Infallible;
use std::ffi::OsStr;
use std::io;
use std::time::Duration;

use playbook_protocol::{JobEvent, Level, Signal};
use playbook_system::channel::JobLink;
use playbook_system::process::append_file::AppendFile;

/// How often the file is looked at. A pipe would need no timer, but only a file keeps the long
/// lines of several writers apart, and lets every language open it for appending.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

const CHUNK_BYTES: u64 = 64 << 10;

/// The most unread bytes. The file is in memory, and nothing makes its writers wait.
const MAX_BACKLOG: u64 = 256 << 20;

/// The metrics file of one process and its descendants.
pub struct Metrics(AppendFile);

impl Metrics {
    pub const VARIABLE: &str = "PLAYBOOK_METRICS";

    pub fn new() -> io::Result<Self> {
        AppendFile::new().map(Self)
    }

    pub fn path(&self) -> String {
        self.0.path()
    }

    /// Forwards the file as it grows. Safe to cancel.
    pub async fn follow(&mut self, link: &JobLink) -> Infallible {
        loop {
            tokio::time::sleep(POLL_INTERVAL).await;
            self.drain(link).await;
        }
    }

    /// Forwards all that was written before this call. Safe to cancel.
    pub async fn drain(&mut self, link: &JobLink) {
        let mut left = self.0.unread();
        while left > 0 {
            if self.0.unread() > MAX_BACKLOG && self.0.close() {
                let message = format!(
                    "${} takes no more lines: the step has written {} MiB more than playbook \
                    could pass on; log less often",
                    Self::VARIABLE,
                    MAX_BACKLOG >> 20
                );
                report_loss(link, message);
            }
            if !link.has_room() && left > CHUNK_BYTES {
                if link.signal() == Some(Signal::Kill) {
                    return report_loss(
                        link,
                        "The last metrics of a killed step are dropped".into(),
                    );
                }
                let _ = tokio::time::timeout(POLL_INTERVAL, link.room()).await;
                continue;
            }
            let length = left.min(CHUNK_BYTES);
            match self.0.read(length) {
                Ok(bytes) => link.emit(JobEvent::Metrics(bytes.into())),
                Err(error) => {
                    return report_loss(link, format!("Cannot read the metrics: {error}"));
                }
            }
            left -= length;
        }
    }

    /// Makes later writes fail, since nothing would read them.
    pub fn close(&mut self) {
        self.0.close();
    }
}

fn report_loss(link: &JobLink, message: String) {
    link.log(Level::Warn, message);
    link.emit(JobEvent::MetricsCut);
}

/// Whether `script` has a redirection such as `>"$PLAYBOOK_METRICS"`.
pub fn is_overwritten_by(script: &OsStr) -> bool {
    let script = script.to_string_lossy();
    script.match_indices(Metrics::VARIABLE).any(|(at, _)| {
        let before = script[..at].trim_end_matches(['$', '{', '"', ' ']);
        before.ends_with('>') && !before.ends_with(">>")
    })
}

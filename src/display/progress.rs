//! Shows the progress of a transfer, as a bar or as occasional log lines.

use std::io;
use std::io::IsTerminal;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use playbook_protocol::Progress;
use tracing::Level;

use super::{Console, Verbosity};

/// How often a transfer is logged where there is no terminal to draw a bar on.
const LOG_INTERVAL: Duration = Duration::from_secs(5);

/// When a transfer last reported progress, and when progress was last logged.
static TIMES: Mutex<Option<[Instant; 2]>> = Mutex::new(None);

impl Console {
    /// Whether stderr can show text that is redrawn in place.
    pub(super) fn animates(&self) -> bool {
        #[expect(clippy::disallowed_methods, reason = "the terminal belongs to the process")]
        let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        self.verbosity > Verbosity::Quiet && io::stderr().is_terminal() && !is_dumb
    }

    /// Shows the progress of a transfer. With `alone`, nothing else is being printed, so a bar can
    /// be drawn.
    pub(super) fn progress(&self, progress: Progress, alone: bool) {
        if alone && self.animates() {
            return self.printer.progress(progress);
        }
        let now = Instant::now();
        let mut times = TIMES.lock().unwrap_or_else(PoisonError::into_inner);
        // After a pause, progress is that of a new transfer, which may end before it is worth a
        // line.
        let logged = times
            .filter(|[reported, _]| now - *reported < LOG_INTERVAL)
            .map_or(now, |[_, logged]| logged);
        let is_due = now - logged >= LOG_INTERVAL && self.verbosity > Verbosity::Quiet;
        *times = Some([now, if is_due { now } else { logged }]);
        if is_due {
            let Progress { label, done, total } = progress;
            self.log(
                Level::INFO,
                &format!("{label}: {} of {}", HumanBytes(done), HumanBytes(total)),
            );
        }
    }
}

/// A progress bar on the terminal. Dropping it clears its line.
pub struct Bar(ProgressBar);

impl Bar {
    pub fn new() -> Self {
        let style = ProgressStyle::with_template(
            "{msg} [{wide_bar}] {bytes}/{total_bytes} {bytes_per_sec}",
        )
        .map_or_else(|_| ProgressStyle::default_bar(), |style| style.progress_chars("=> "));
        Self(ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear))
    }

    pub fn show(&self, progress: Progress) {
        self.0.update(|state| {
            state.set_len(progress.total);
            state.set_pos(progress.done);
        });
        self.0.set_message(progress.label);
    }
}

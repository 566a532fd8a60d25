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

/// When a transfer was last heard of, and last logged.
static TIMES: Mutex<Option<[Instant; 2]>> = Mutex::new(None);

impl Console {
    /// Whether stderr can show what changes in place.
    pub(super) fn animates(&self) -> bool {
        #[expect(clippy::disallowed_methods, reason = "the terminal belongs to the process")]
        let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        self.verbosity > Verbosity::Quiet && io::stderr().is_terminal() && !is_dumb
    }

    /// With `alone`, nothing else is being printed, so it can have a bar.
    pub(super) fn progress(&self, progress: Progress, alone: bool) {
        if alone && self.animates() {
            return self.printer.progress(progress);
        }
        let (now, mut times) =
            (Instant::now(), TIMES.lock().unwrap_or_else(PoisonError::into_inner));
        // After a silence it is a new transfer, which may be over before it is worth a line.
        let logged = times
            .filter(|[heard, _]| now - *heard < LOG_INTERVAL)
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

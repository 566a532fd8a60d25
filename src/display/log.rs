//! `tracing` events as lines such as `[2026-01-31 10:51:15] INFO Step 1: Train`.

use std::sync::{Mutex, PoisonError};
use std::time::SystemTime;

use anstyle::{AnsiColor, Style};
use chrono::{DateTime, Local, Utc};
use playbook_format::diagnostic::escape_controls;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::{Console, Verbosity};
use crate::log_line::{LogLine, OWN_TARGETS};

/// The modules whose log lines show a run's events, which the run's record has too.
const SHOWN_EVENTS: [&str; 2] = ["playbook::display::run", "playbook_format::diagnostic"];

pub fn install(console: &Console) {
    let (own, libraries) = match console.verbosity {
        Verbosity::Quiet => (LevelFilter::WARN, LevelFilter::OFF),
        Verbosity::Normal => (LevelFilter::INFO, LevelFilter::OFF),
        Verbosity::Verbose => (LevelFilter::DEBUG, LevelFilter::OFF),
        Verbosity::Libraries => (LevelFilter::DEBUG, LevelFilter::DEBUG),
    };
    let filter = Targets::new().with_default(libraries).with_target(OWN_TARGETS, own);
    let subscriber = tracing_subscriber::registry().with(filter).with(LogLayer(console.clone()));
    // This call fails only if a subscriber is set already, which then stays.
    let _ = tracing::subscriber::set_global_default(subscriber);
}

struct LogLayer(Console);

impl<S: Subscriber> Layer<S> for LogLayer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        match LogLine::of(event) {
            LogLine::Message(message) => {
                let level = *event.metadata().level();
                if level <= Level::WARN && !SHOWN_EVENTS.contains(&event.metadata().target()) {
                    let time = timestamp(self.0.now());
                    self.0.printer.note(format!("{time} {level} {}\n", self.0.mask.text(&message)));
                }
                self.0.log(level, &message);
            }
            LogLine::Progress(progress) => self.0.progress(progress, true),
        }
    }
}

impl Console {
    pub(super) fn log(&self, level: Level, message: &str) {
        let color = match level {
            Level::ERROR => AnsiColor::Red,
            Level::WARN => AnsiColor::Yellow,
            Level::INFO => AnsiColor::Green,
            _ => AnsiColor::Cyan,
        };
        let time = if self.shows_time() {
            self.paint(Style::new().dimmed(), timestamp(self.now())) + " "
        } else {
            String::new()
        };
        let level = self.paint(color.on_default().bold(), level);
        self.printer
            .lines(format!("{time}{level} {}\n", escape_controls(&self.mask.text(message))));
    }
}

/// Returns the timestamp of a log line. The text is cached for a second, since formatting it costs
/// a quick step much of its time.
fn timestamp(moment: SystemTime) -> String {
    static LAST: Mutex<(i64, String)> = Mutex::new((i64::MIN, String::new()));
    let now = DateTime::<Utc>::from(moment);
    let mut last = LAST.lock().unwrap_or_else(PoisonError::into_inner);
    if last.0 != now.timestamp() {
        *last =
            (now.timestamp(), now.with_timezone(&Local).format("[%Y-%m-%d %H:%M:%S]").to_string());
    }
    last.1.clone()
}

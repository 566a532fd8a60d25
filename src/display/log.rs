//! `tracing` events as lines such as `[2026-01-31 10:51:15] INFO Step 1: Train`.

use std::fmt::{Debug, Write as _};
use std::sync::{Mutex, PoisonError};

use anstyle::{AnsiColor, Style};
use chrono::{Local, Utc};
use playbook_format::diagnostic::{PROGRESS, escape_controls};
use playbook_protocol::Progress;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::{Console, Verbosity};

pub fn install(console: &Console) {
    let (own, libraries) = match console.verbosity {
        Verbosity::Quiet => (LevelFilter::WARN, LevelFilter::OFF),
        Verbosity::Normal => (LevelFilter::INFO, LevelFilter::OFF),
        Verbosity::Verbose => (LevelFilter::DEBUG, LevelFilter::OFF),
        Verbosity::Libraries => (LevelFilter::DEBUG, LevelFilter::DEBUG),
    };
    let filter = Targets::new().with_default(libraries).with_target(env!("CARGO_CRATE_NAME"), own);
    let subscriber = tracing_subscriber::registry().with(filter).with(Lines(console.clone()));
    // It fails only if one is set already, which then serves.
    let _ = tracing::subscriber::set_global_default(subscriber);
}

struct Transfer(Progress);

impl Visit for Transfer {
    fn record_u64(&mut self, field: &Field, value: u64) {
        *if field.name() == "done" { &mut self.0.done } else { &mut self.0.total } = value;
    }

    fn record_str(&mut self, _: &Field, label: &str) {
        self.0.label = label.into();
    }

    fn record_debug(&mut self, _: &Field, _: &dyn Debug) {}
}

struct Lines(Console);

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        if event.metadata().target() == PROGRESS {
            let mut transfer = Transfer(Progress { label: String::new(), done: 0, total: 0 });
            event.record(&mut transfer);
            return self.0.progress(transfer.0, true);
        }
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(message, " {name}={value:?}"),
            };
        });
        self.0.log(*event.metadata().level(), &message);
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
            self.paint(Style::new().dimmed(), now()) + " "
        } else {
            String::new()
        };
        let level = self.paint(color.on_default().bold(), level);
        self.printer
            .lines(format!("{time}{level} {}\n", escape_controls(&self.mask.text(message))));
    }
}

/// Made once a second, since that costs a quick step much of its time.
fn now() -> String {
    static LAST: Mutex<(i64, String)> = Mutex::new((i64::MIN, String::new()));
    let (now, mut last) = (Utc::now(), LAST.lock().unwrap_or_else(PoisonError::into_inner));
    if last.0 != now.timestamp() {
        *last =
            (now.timestamp(), now.with_timezone(&Local).format("[%Y-%m-%d %H:%M:%S]").to_string());
    }
    last.1.clone()
}

//! `tracing` events as lines such as `[2026-01-31 10:51:15] INFO Step 1: Train`.

use std::fmt::{Debug, Write as _};

use anstyle::{AnsiColor, Style};
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use super::{Console, Verbosity};
use crate::diagnostic::escape_controls;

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

struct Lines(Console);

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(message, " {name}={value:?}"),
            };
        });
        let level = *event.metadata().level();
        let color = match level {
            Level::ERROR => AnsiColor::Red,
            Level::WARN => AnsiColor::Yellow,
            Level::INFO => AnsiColor::Green,
            _ => AnsiColor::Cyan,
        };
        let time = chrono::Local::now();
        let time = self.0.paint(Style::new().dimmed(), time.format("[%Y-%m-%d %H:%M:%S]"));
        let level = self.0.paint(color.on_default().bold(), level);
        self.0
            .printer
            .lines(format!("{time} {level} {}\n", escape_controls(&crate::mask::text(&message))));
    }
}

//! All that the user sees. Stdout gets what the steps write there; the rest goes to stderr.

mod console;
mod diagnostics;
mod lines;
mod log;
mod page;
pub mod preview;
mod printer;
mod progress;
mod recorder;
mod run;
mod summary;
mod table;

pub use console::{Console, Verbosity};
pub use recorder::Recorder;
pub use run::{Purpose, RunDisplay};

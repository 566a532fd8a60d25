//! Everything that the user sees. Stdout gets what the steps write there; the rest goes to stderr.

mod comments;
mod console;
mod diagnostics;
pub mod history;
mod json;
mod json_writer;
mod lines;
mod log;
mod metrics;
mod observers;
pub mod outline;
mod page;
pub mod preview;
mod printer;
mod progress;
mod run;
mod summary;
mod table;
mod text;

pub use console::{Console, Verbosity};
pub use observers::Observers;
pub use run::RunKind;

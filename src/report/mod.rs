//! All that the user sees. Stdout gets what the steps write there; the rest goes to stderr.

mod console;
mod diagnostics;
mod log;
mod printer;
mod progress;
mod run;
mod summary;

pub use console::{Console, Verbosity};
pub use run::RunDisplay;

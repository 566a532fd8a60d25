//! All that the user sees. Stdout gets what the steps write there; the rest goes to stderr.

mod console;
mod diagnostics;
mod json;
mod json_writer;
mod lines;
mod log;
mod page;
pub mod preview;
mod printer;
mod progress;
mod readers;
mod run;
mod summary;
mod table;
mod text;

pub use console::{Console, Verbosity};
pub use readers::Readers;
pub use run::Purpose;

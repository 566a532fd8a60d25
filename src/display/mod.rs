//! Everything that the user sees. Stdout gets what the steps write there; the rest goes to stderr.

mod ci;
mod comments;
mod console;
mod diagnostics;
mod failures;
pub mod grants;
pub mod graph;
pub mod history;
pub mod json;
mod json_writer;
mod junit;
mod lines;
mod live;
mod log;
mod metrics;
mod observers;
pub mod outline;
pub mod page;
pub mod preview;
mod printer;
mod progress;
mod run;
mod stages;
mod summary;
mod sweep_table;
mod table;
mod tail;
mod text;

pub use console::{Console, Verbosity};
pub use observers::{Observers, OutputFiles};
pub use run::RunKind;
pub use sweep_table::rounded;
pub use table::align;
pub use text::Decoder;

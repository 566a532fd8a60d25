//! Write plugins for playbook in Rust.
//!
//! A plugin is a `cdylib` of plain functions, built for `wasm32-wasip2`. Contexts and results are
//! any types that serde knows. [`export!`] names the functions.
//!
//! ```
//! use playbook_sdk::Result;
//!
//! #[derive(serde::Deserialize)]
//! struct Context {
//!     who: String,
//! }
//!
//! fn hello(context: Context) -> Result<String> {
//!     Ok(format!("Hello, {}!", context.who))
//! }
//!
//! playbook_sdk::export!(r#"{"name": "greet", "version": "1.0.0"}"#, actions: [hello]);
//! ```

#[doc(hidden)]
pub mod bindings;
mod changes;
mod error;
mod export;
pub mod fs;
#[doc(hidden)]
pub mod glue;
pub mod host;
#[cfg(feature = "http")]
pub mod http;
mod import;
pub mod process;
mod review;

pub use bindings::language_runner::exports::playbook::plugin::language_runner::Source;
pub use changes::Changes;
pub use error::{Error, Result};
pub use import::{Imported, Options};
pub use review::{Mount, MountKind, Step, Verdict};
pub use serde_json::{self, Value, json};

/// A JSON object, in the order of its keys.
pub type Map = serde_json::Map<String, Value>;

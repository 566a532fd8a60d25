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
//!
//! assert_eq!(hello(Context { who: "Ada".into() }), Ok("Hello, Ada!".into()));
//! ```
//!
//! | For | Use |
//! |---|---|
//! | Errors | `?` on any error, [`bail!`], [`Explain`], [`Error::hint`] |
//! | Output and the log | `println!`, [`info!`], [`warn!`], [`debug!`] |
//! | The plugin's `config` | [`host::config`] |
//! | Schemas, which `playbook check` enforces | [`schemars`], as [`export!`] shows |
//! | Granted folders and variables | `std::fs`, [`fs::open`], `std::env` |
//! | The network | `http`, with the feature of that name |
//! | Programs | [`process`] |
//! | A part of a result that is not data | [`results`] |
//! | Unit tests | [`testing`] |

#![warn(missing_docs)]

pub mod admission;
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
pub mod launcher;
mod macros;
pub mod observer;
pub mod process;
pub mod results;
mod review;
pub mod sampler;
#[doc(hidden)]
pub mod schema;
#[doc(hidden)]
pub mod secret_source;
#[cfg(not(target_family = "wasm"))]
pub mod testing;

pub use bindings::language_runner::exports::playbook::plugin::language_runner::Source;
pub use changes::Changes;
pub use error::{Error, Explain, Result};
pub use import::{Imported, Options, Wants};
pub use review::{Mount, MountKind, Step, Verdict};
pub use schema::NoConfig;
pub use schemars;
pub use serde_json::{self, Value, json};

/// A JSON object, in the order of its keys.
pub type Map = serde_json::Map<String, Value>;

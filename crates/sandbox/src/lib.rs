//! The sandbox in which plugins run. No other module names wasmtime.

mod artifact;
mod bindings;
mod blank;
pub mod bundled;
mod cache;
mod call;
mod capability;
mod causes;
mod contract;
mod description;
mod download;
mod explain;
mod host;
mod last_words;
mod limits;
mod output;
mod playbook_artifact;
mod prepare;
mod runtime;
mod sandbox;
mod session;
mod state;
mod tool;
mod wasm;

pub use artifact::push;
pub use blank::Blank;
pub use call::{Call, Changes, Verdict};
pub use capability::{Command, Exit, PluginHost, granted_folder};
pub use description::{Description, Detects};
pub use download::{download, download_playbook};
pub use playbook_artifact::push_playbook;
pub use prepare::{describe, prepare};
pub use session::Session;
pub use tool::{CommandLine, ExitCodes, Reads, Tool, flag_values};
pub use wasm::Wasm;

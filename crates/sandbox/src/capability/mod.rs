//! The capabilities that `allow` can grant. Each makes its decisions without WebAssembly, so it can
//! be tested alone.

mod denials;
pub mod env;
mod exec;
pub mod files;
pub mod folders;
mod http;
mod masked_body;
mod net;
mod opening;

pub use denials::Denials;
pub use exec::{Command, Exec, Exit};
pub use folders::granted_folder;
use futures_util::future::BoxFuture;
pub use http::Net;
use playbook_protocol::Failure;

/// Provides a plugin's environment variables and starts its programs, wherever the plugin runs.
pub trait PluginHost: Send + Sync {
    fn variables(&self) -> Vec<(String, String)>;

    /// Runs `command`. Dropping the future kills the program and all its descendants.
    fn start(&self, command: Command) -> BoxFuture<'_, Result<Exit, Failure>>;
}

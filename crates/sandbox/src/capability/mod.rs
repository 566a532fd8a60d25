//! What `allow` can give. Each capability decides by itself, with no WebAssembly in sight.

mod denials;
pub mod env;
mod exec;
pub mod folders;
mod http;
mod net;

pub use denials::Denials;
pub use exec::{Command, Exec, Exit};
pub use folders::granted_folder;
use futures_util::future::BoxFuture;
pub use http::Net;
use playbook_protocol::Failure;

/// Where a plugin runs, which has its variables and starts its programs.
pub trait PluginHost: Send + Sync {
    fn variables(&self) -> Vec<(String, String)>;

    /// Dropping the future kills the program, with all that it started.
    fn start(&self, command: Command) -> BoxFuture<'_, Result<Exit, Failure>>;
}

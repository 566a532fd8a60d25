//! The sandbox in which plugins run. No other module names wasmtime.

mod bindings;
mod cache;
mod call;
mod contract;
mod description;
mod host;
mod limits;
mod output;
mod prepare;
mod runtime;

pub use call::run_action;
pub use description::Description;
pub use prepare::prepare;

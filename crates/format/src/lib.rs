//! The playbook format: YAML with positions, diagnostics, expressions, layered contexts and the
//! typed specification. Nothing here starts a process or reaches the network.

#![forbid(unsafe_code)]

pub mod context;
pub mod diagnostic;
pub mod env_file;
pub mod expression;
pub mod json_schema;
pub mod lookalike;
pub mod markers;
pub mod mask;
pub mod paths;
pub mod pattern;
pub mod public_key;
pub mod sheet;
pub mod spec;
pub mod yaml;

/// Looks up an environment variable that the run has inherited.
pub type Getenv<'a> = &'a dyn Fn(&str) -> Option<String>;

//! A YAML tree to a typed, validated playbook.
//!
//! `keys` and `docker_keys` say what shape each reserved key has, and `check` holds a tree to
//! that. The readers then take what is well-formed and skip the rest, so that one run finds
//! every error.

mod address;
mod built_in;
mod built_in_table;
mod case;
mod check;
mod delivery;
mod details;
mod docker;
mod docker_keys;
mod docker_options;
pub mod dollars;
pub mod foreign;
mod grant;
mod grid;
mod hooks;
mod hops;
pub mod indentation;
mod keep;
mod keys;
pub mod overlay;
mod playbook;
mod plugin;
mod policy;
mod port;
mod schema;
mod secret;
mod service;
mod settings;
mod shape;
mod site;
mod sockets;
mod step;
mod units;
mod volume;

pub use address::{Address, OciAddress};
pub use built_in::{delivery_work, file_edit, pattern, served};
pub use built_in_table::{BuiltIn, Place};
pub use case::{CallKind, Case};
pub use delivery::public_part;
pub use details::{OnFailure, StepOptions, is_shell};
pub use docker::flag;
pub use grid::{Grid, exclusions};
pub use hops::{HOP_KEYS, HopKey, Setting, check_container_beyond};
pub use keys::is_reserved;
pub use playbook::Playbook;
pub use plugin::{PluginDeclaration, PluginSource, digest};
pub use policy::{Allowed, Max, Rules};
pub use schema::schema;
pub use secret::{Secret, SecretSource};
pub use settings::Whitelisted;
pub use step::{StepSpec, Work, each_step};

/// After matrices and forks.
pub const MAX_STEPS: usize = 100_000;

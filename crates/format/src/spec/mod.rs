//! Turns a YAML tree into a typed, validated playbook.
//!
//! `keys` and `docker_keys` declare the shape of each reserved key, and `check` validates a tree
//! against the shapes. The readers then take what is well-formed and skip the rest, so that one
//! pass finds every error.

mod address;
mod built_in;
mod built_in_table;
mod case;
mod check;
mod delivery;
mod docker;
mod docker_keys;
mod docker_options;
pub mod dollars;
mod env_file;
pub mod foreign;
mod grant;
mod grid;
mod hooks;
mod hops;
mod http_server;
mod inclusion;
pub mod indentation;
mod keep;
mod keys;
pub mod overlay;
mod playbook;
mod plugin;
mod policy;
mod policy_limits;
mod port;
mod python;
mod resources;
mod schema;
mod search;
mod secret;
mod service;
mod settings;
mod shape;
mod sockets;
mod step;
mod step_list;
mod step_options;
mod units;
mod volume;

pub use address::{Address, OciAddress};
pub use built_in::{file_edit, foresee_delivery, pattern, read_delivery, read_http_server};
pub use built_in_table::{BuiltIn, BuiltInPlace};
pub use case::{CallKind, Case};
pub use delivery::public_part;
pub use docker::{flag, image_name};
pub use env_file::EnvFile;
pub use grant::read as read_grant;
pub use grid::{Grid, exclusions};
pub use hops::{HOP_KEYS, HopKey, ReuseSetting, check_container_beyond, check_pod};
pub use inclusion::{Inclusion, PlaybookSource};
pub use keys::is_reserved;
pub use playbook::Playbook;
pub use plugin::{PluginDeclaration, PluginSource, digest};
pub use policy::{AllowList, KubernetesRules, MaxGrant, Rules};
pub use policy_limits::{Measure, PortList, Signers, StepLimit};
pub use python::{ENVIRONMENT_KEYS, EnvironmentSpec};
pub use schema::schema;
pub use search::{SAMPLER_KEY, Search};
pub use secret::{Secret, SecretSource};
pub use settings::Whitelisted;
pub use step::{StepSpec, Work, each_step};
pub use step_options::{OnFailure, StepOptions, is_shell};
pub use units::{MIN_MEMORY, size};

/// The most tasks that a run may have, counting each item of a sweep.
pub const MAX_STEPS: usize = 100_000;

//! Loads and plans a playbook, schedules its tasks under the policy, and stores what they did.

pub mod load;
pub mod plan;
pub mod policy;
pub mod reuse;
pub mod schedule;
pub mod store;

pub static BACKENDS: std::sync::OnceLock<playbook_agent::backends::Backends> =
    std::sync::OnceLock::new();

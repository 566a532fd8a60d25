//! Loads and plans a playbook, schedules its tasks under the policy, and stores what they did.

#![forbid(unsafe_code)]

mod context;
pub mod environment;
pub mod history;
pub mod load;
pub mod observers;
pub mod plan;
pub mod policy;
pub mod relocation;
pub mod reuse;
pub mod schedule;
pub mod store;
pub mod watch;

pub use self::context::DriverContext;

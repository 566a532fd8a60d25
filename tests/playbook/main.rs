//! Tests of the real binary against real parts, filed by feature. `scripts/test` runs them.

#[macro_use]
mod support;

mod background;
mod built_ins;
mod command_line;
mod composition;
mod container_keys;
mod containers;
mod context;
mod desktop;
mod engines;
mod examples;
mod expressions;
mod file_actions;
mod gpus;
mod grants;
mod graph;
mod importers;
mod layout;
mod network;
mod plugins;
mod policy;
mod portability;
mod pulling;
mod python;
mod quoting;
mod reading;
mod reports;
mod results;
mod resume;
mod run_steps;
mod runners;
mod sandbox;
mod secrets;
mod seeing;
mod services;
mod signals;
mod sweeps;
mod transformers;
mod up_to_date;
mod users;
mod validation;
mod volume_policies;
mod whitelist;
mod workflow_policy;

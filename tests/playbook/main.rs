//! Tests of the real binary against real parts, filed by feature. `scripts/test` runs them.

#[macro_use]
mod support;

mod command_line;
mod container_keys;
mod containers;
mod context;
mod desktop;
mod engines;
mod examples;
mod gpus;
mod grants;
mod importers;
mod layout;
mod network;
mod plugins;
mod policy;
mod portability;
mod pulling;
mod python;
mod reading;
mod run_steps;
mod runners;
mod sandbox;
mod services;
mod signals;
mod transformers;
mod users;
mod validation;
mod volume_policies;
mod whitelist;

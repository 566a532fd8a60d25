//! Tests of the real binary against real parts, filed by feature. `scripts/test` runs them.

#[macro_use]
mod support;

mod command_line;
mod containers;
mod context;
mod examples;
mod layout;
mod plugins;
mod portability;
mod pulling;
mod python;
mod reading;
mod run_steps;
mod signals;
mod validation;
mod whitelist;

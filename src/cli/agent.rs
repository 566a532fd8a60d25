//! The hidden subcommand under which the binary resumes in a container, or on another machine.

use std::{env, io};

use super::{args, block_on};
use crate::{agent, route};

pub fn run(args: &args::Agent) -> io::Result<()> {
    if let Some(arrival) = &args.arrival {
        let home = route::settle_in(arrival)?;
        // SAFETY: no other thread has started yet.
        unsafe { env::set_var("HOME", home) };
    }
    block_on(agent::serve(agent::Post { is_far: args.far, pulse: args.pulse }))?
}

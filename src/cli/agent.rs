//! The hidden subcommand under which the binary resumes in a container, or on another machine.

use std::io;
use std::sync::Arc;

use playbook_agent::Post;
use playbook_driver::policy::LocalPolicy;
use playbook_system::file_tree;
use playbook_system::process::current;
use playbook_system::process::tree::Guardian;

use super::{args, block_on};

pub fn run(args: &args::Agent) -> io::Result<()> {
    let mut post =
        Post { backends: crate::backends, is_far: args.far, pulse: args.pulse, warden: None };
    // A container ends with its agent, and was judged by the policy of the machine that made it.
    let _guardian = if let Some(arrival) = &args.arrival {
        let home = playbook_docker::settle_in(arrival)?;
        current::set_variable("HOME", home)?;
        None
    } else {
        let guardian = Guardian::start()?;
        file_tree::remove_abandoned();
        post.warden = Some(Arc::new(LocalPolicy::read()));
        Some(guardian)
    };
    block_on(playbook_agent::serve(post))?
}

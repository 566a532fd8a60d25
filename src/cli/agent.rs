//! The hidden subcommand under which the binary resumes in a container, or on another machine.

use std::io;
use std::sync::Arc;

use playbook_agent::ServeOptions;
use playbook_driver::DriverContext;
use playbook_driver::policy::LocalPolicy;
use playbook_system::file_tree;
use playbook_system::process::current;
use playbook_system::process::tree::Guardian;
use playbook_system::run_context::RunContext;

use super::{args, block_on};

pub fn run(args: &args::Agent) -> io::Result<()> {
    // A container ends with its agent, and was judged by the policy of the machine that made it.
    let _guardian = if let Some(arrival) = &args.arrival {
        let home = playbook_docker::settle_in(arrival)?;
        current::set_variable("HOME", home)?;
        None
    } else {
        Some(Guardian::start()?)
    };
    // The run is created only here, so that its variables have the HOME of a container.
    let run = RunContext::from_process();
    let mut post = ServeOptions {
        run,
        backends: crate::backends,
        is_far: args.far,
        pulse: args.pulse,
        warden: None,
    };
    if args.arrival.is_none() {
        file_tree::remove_abandoned(&post.run);
        let driver = DriverContext::new(post.run.clone(), post.backends);
        post.warden = Some(Arc::new(LocalPolicy::read(&driver)));
    }
    block_on(playbook_agent::serve(post))?
}

//! The hidden subcommand that runs the binary as an agent, in a container or on another machine.

use std::io;
use std::sync::Arc;

use playbook_agent::ServeOptions;
use playbook_agent::backends::relay::relay;
use playbook_agent::container::startup::initialize_agent;
use playbook_driver::DriverContext;
use playbook_driver::policy::LocalPolicy;
use playbook_system::file_tree;
use playbook_system::process::current;
use playbook_system::process::tree::Guardian;
use playbook_system::run_context::RunContext;

use super::{args, block_on};

pub fn run(args: &args::Agent) -> io::Result<()> {
    if let Some(ticket) = &args.relay {
        return block_on(relay(ticket, &RunContext::from_process()))?;
    }
    if args.keep {
        return super::moved::host::serve();
    }
    if let Some(role) = args.pod {
        role.prepare()?;
        return block_on(role.perform(crate::backends))?;
    }
    // A container needs no guardian, since it ends with its agent. The policy of the machine that
    // created the container has reviewed it already.
    let _guardian = if let Some(startup) = &args.startup {
        let home = initialize_agent(startup)?;
        current::set_variable("HOME", home)?;
        None
    } else {
        Some(Guardian::start()?)
    };
    // The run is created only here, so that its variables have the HOME of a container.
    let run = RunContext::from_process();
    let mut options = ServeOptions {
        run,
        backends: crate::backends,
        is_remote: args.is_remote,
        heartbeat: args.heartbeat,
        policy: None,
    };
    if args.startup.is_none() {
        file_tree::remove_abandoned(&options.run);
        let driver = DriverContext::new(options.run.clone(), options.backends);
        options.policy = Some(Arc::new(LocalPolicy::read(&driver)));
    }
    block_on(playbook_agent::serve(options))?
}

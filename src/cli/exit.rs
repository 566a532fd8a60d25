//! The exit codes of the tools whose command lines playbook takes.

use playbook_driver::schedule::Stop;
use playbook_protocol::Fault;
use playbook_sandbox::ExitCodes;

/// Maps an exit code to another tool's. A refusal by the policy keeps its code, since no other tool
/// has one for it.
pub fn for_other_tool(stop: Stop, codes: ExitCodes) -> Stop {
    let own = match stop {
        Stop::Fault(Fault::Step) => codes.step,
        Stop::Fault(Fault::Invalid) => codes.invalid,
        Stop::NoImage => codes.missing_image,
        Stop::Fault(Fault::Usage | Fault::System) => None,
        _ => return stop,
    };
    Stop::Code(own.or(codes.other).unwrap_or(1))
}

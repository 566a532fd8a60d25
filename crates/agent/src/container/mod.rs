//! What the back ends of containers have in common, whatever engine they drive.

pub mod accounts;
pub mod environments;
pub mod gpus;
pub mod greeting;
pub mod job_adapter;
pub mod key_agent;
pub mod links;
pub mod mounts;
pub mod protected_mounts;
pub mod sockets;
pub mod startup;

use playbook_format::diagnostic::{one_of, shorten};
use playbook_protocol::{Container, ContainerEngine, Failure};
use playbook_system::run_context::RunContext;

/// Where playbook's own files are in a container.
pub const OWN_FOLDER: &str = "/.playbook";

/// A folder of the step's own that serves as HOME where the image has none to write to.
pub const FALLBACK_HOME: &str = "/.playbook/home";

/// Libraries built for the image's libc must not be loaded into the agent, which brings its own.
pub const LOADER_VARIABLES: [&str; 2] = ["LD_PRELOAD", "LD_AUDIT"];

/// The folder of a container that holds the workspace by default.
pub fn usual_home(run: &RunContext) -> String {
    format!("/home/{}", run.user())
}

/// The container's `environment`, in which a name alone has got this machine's value.
pub fn environment(container: &Container, run: &RunContext) -> Vec<(String, String)> {
    let with_value = |(name, value): &(String, Option<String>)| {
        Some((name.clone(), value.clone().or_else(|| run.var(name))?))
    };
    container.environment.iter().filter_map(with_value).collect()
}

/// The engine that `PLAYBOOK_ENGINE` names for this machine, if it is set.
pub fn site_engine(run: &RunContext) -> Result<Option<ContainerEngine>, Failure> {
    let value = run.var_os(ContainerEngine::VARIABLE).unwrap_or_default();
    let value = value.to_string_lossy();
    let name = value.trim().to_ascii_lowercase();
    if name.is_empty() {
        return Ok(None);
    }
    ContainerEngine::named(&name).map(Some).ok_or_else(|| {
        let message = format!(
            "{} is `{}`, which is no engine",
            ContainerEngine::VARIABLE,
            shorten(&value, 50)
        );
        Failure::invalid(message)
            .hint(format!("set it to {}", one_of(ContainerEngine::NAMES.iter().copied())))
    })
}

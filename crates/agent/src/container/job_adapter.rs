//! Adapts a job to the container that runs it.

use std::path::PathBuf;

use playbook_net::http::tls::trusted_roots;
use playbook_protocol::{Action, Change, ChownRequest, Contents, Failure, FileEdit, Job};
use playbook_system::run_context::RunContext;

use super::mounts::PathMap;

/// The changes that each job needs, to run in one container.
pub struct JobAdapter {
    pub path_map: PathMap,
    /// The variables travel over the channel, where `docker inspect` does not see them.
    pub variables: Vec<(String, Option<String>)>,
    pub cookie: Option<Vec<u8>>,
    pub change_owner: Option<ChownRequest>,
    /// Where the container's mounts would show the files of secrets.
    pub withheld: Vec<PathBuf>,
    pub links: super::links::OutwardLinks,
    pub memory: Option<u64>,
    /// Whether the agent is another build, which cannot run plugins that this build has compiled.
    pub foreign: bool,
    /// The words that run the image's own command.
    pub image_command: Vec<String>,
}

impl JobAdapter {
    pub fn adapt(&self, job: &mut Job, run: &RunContext) -> Result<(), Failure> {
        // The container's agent starts in the workspace, which is the job's folder.
        job.set_folder("".as_ref());
        let process = &mut job.process;
        process.variables.splice(..0, self.variables.iter().cloned());
        process
            .files
            .extend(self.cookie.iter().map(|cookie| ("XAUTHORITY".into(), cookie.clone())));
        process.change_owner.clone_from(&self.change_owner);
        process.memory_limit = self.memory;
        if let Some(artifacts) = &mut job.keep.artifacts {
            artifacts.withheld.clone_from(&self.withheld);
        }
        if let Action::OfImage { captures } = job.action {
            job.process.captures = captures;
            if self.image_command.is_empty() {
                return Err(Failure::step("its image has no command").hint("give the step a `run`"));
            }
            job.action = Action::Command(self.image_command.clone());
        }
        job.action.paths().for_each(|path| *path = self.path_map.inside(path));
        equip_action(&mut job.action, self.foreign, run)
    }
}

/// Gives `action` what an image may lack: this machine's trusted certificates, and with
/// `is_foreign` a plugin in the form that another build of the agent can run.
pub fn equip_action(
    action: &mut Action,
    is_foreign: bool,
    run: &RunContext,
) -> Result<(), Failure> {
    if let Action::File(FileEdit {
        change: Change::Write { contents: Contents::Url(_, roots), .. },
        ..
    }) = action
    {
        *roots = Some(trusted_roots().clone());
    }
    let Some(plugin) = action.plugin_mut() else { return Ok(()) };
    if !plugin.grant.net.is_empty() {
        plugin.roots.get_or_insert_with(|| trusted_roots().clone());
    }
    if is_foreign {
        plugin.compiled = playbook_sandbox::Wasm::portable(plugin, run)?;
    }
    Ok(())
}

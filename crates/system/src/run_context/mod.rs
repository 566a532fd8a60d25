//! The state that belongs to one run and not to the process, which may hold several runs at once.

mod timers;
mod variables;

use std::collections::{HashMap, HashSet};
use std::ffi::{OsStr, OsString};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock};

use playbook_format::mask::Mask;
use playbook_protocol::Login;
use tokio::process::Command;
use tokio::sync::OnceCell;

use self::timers::Timers;
pub use self::variables::Variables;
use crate::gpu::Gpu;
use crate::lock::MachineLock;
use crate::process::descriptors;
use crate::sync::lock;
use crate::{accounts, random};

/// A handle to one run's id, variables, secrets, logins and timers. Clones are cheap, and share
/// all of these. An agent in another process has a `RunContext` of its own.
#[derive(Clone)]
pub struct RunContext {
    shared: Arc<Shared>,
    only_inspects: bool,
    is_embedded: bool,
    agent_binary: Option<Arc<Path>>,
}

#[derive(Default)]
struct Shared {
    id: OnceLock<String>,
    variables: Mutex<Arc<Variables>>,
    /// The variables that `command` leaves out.
    withheld: Mutex<HashSet<String>>,
    mask: Mask,
    /// The logins of `sys_login`, by server.
    logins: Mutex<HashMap<String, Login>>,
    policy_paths: Mutex<Vec<PathBuf>>,
    observer_paths: Mutex<Vec<PathBuf>>,
    private_files: Mutex<Arc<Vec<PathBuf>>>,
    downloads: Mutex<HashSet<PathBuf>>,
    timers: Timers,
    liveness: Mutex<Option<MachineLock>>,
    warned: Mutex<HashSet<&'static str>>,
    gpus: OnceCell<Vec<Gpu>>,
}

impl RunContext {
    /// A new run, which inherits these environment variables and no others.
    pub fn new(variables: impl IntoIterator<Item = (OsString, OsString)>) -> Self {
        let variables = Mutex::new(Arc::new(Variables::new(variables)));
        let shared = Arc::new(Shared { variables, ..Shared::default() });
        Self { shared, only_inspects: false, is_embedded: false, agent_binary: None }
    }

    /// A new run, which inherits the environment variables of this process.
    #[expect(clippy::disallowed_methods, reason = "this takes the snapshot that all else reads")]
    pub fn from_process() -> Self {
        Self::new(std::env::vars_os())
    }

    /// Another run with the variables that this run has now. The two share their mask, since they
    /// print to the same place.
    #[must_use]
    pub fn another(&self) -> Self {
        let variables = Mutex::new(self.variables());
        let shared = Shared { variables, mask: self.mask().clone(), ..Shared::default() };
        Self { shared: Arc::new(shared), ..self.clone() }
    }

    /// Marks the run as an inspection, such as `check`, which must be safe on a playbook that no
    /// one has read.
    #[must_use]
    pub fn only_inspecting(self) -> Self {
        Self { only_inspects: true, ..self }
    }

    /// Marks the run as embedded in another program, which uses playbook as a library.
    #[must_use]
    pub fn embedded(self) -> Self {
        Self { is_embedded: true, ..self }
    }

    /// Whether this executable is not `playbook`. The executable then cannot be an agent, and the
    /// run must not handle its signals.
    pub fn is_embedded(&self) -> bool {
        self.is_embedded
    }

    /// Names the `playbook` binary that becomes the agent in containers and on other machines, in
    /// place of this executable. The binary must run on the loader and libraries of this process.
    #[must_use]
    pub fn with_agent_binary(self, path: PathBuf) -> Self {
        Self { agent_binary: Some(path.into()), ..self }
    }

    /// The run's id, which starts with the time, so that ids sort by age.
    pub fn id(&self) -> &str {
        self.shared.id.get_or_init(|| {
            let random = random::number() >> 32;
            format!("{}-{random:08x}", chrono::Utc::now().format("%Y%m%d-%H%M%S"))
        })
    }

    /// Gives the run the id that another process has chosen for it. Call this before `id`.
    pub fn adopt_id(&self, id: &str) {
        let _ = self.shared.id.set(id.into());
    }

    /// Whether the run must start no program that the playbook or its folder chooses.
    pub fn only_inspects(&self) -> bool {
        self.only_inspects
    }

    /// The binary that becomes an agent. `None` stands for this executable.
    pub fn agent_binary(&self) -> Option<&Path> {
        self.agent_binary.as_deref()
    }

    pub fn mask(&self) -> &Mask {
        &self.shared.mask
    }

    /// A snapshot of the run's current environment variables.
    pub fn variables(&self) -> Arc<Variables> {
        Arc::clone(&lock(&self.shared.variables))
    }

    /// The value of an environment variable, if it is set and is valid UTF-8.
    pub fn var(&self, name: &str) -> Option<String> {
        self.var_os(name)?.into_string().ok()
    }

    pub fn var_os(&self, name: &str) -> Option<OsString> {
        self.variables().get(name).map(Into::into)
    }

    /// Hides a variable from all that the run starts from here on. The process keeps the variable.
    pub fn remove_var(&self, name: &str) {
        Arc::make_mut(&mut lock(&self.shared.variables)).remove(name);
    }

    /// Keeps a variable from the programs that `command` starts. The run can still read it.
    pub fn withhold_from_commands(&self, name: &str) {
        lock(&self.shared.withheld).insert(name.into());
    }

    /// A command that gets the run's variables, and whose program is looked up on the run's PATH.
    #[expect(clippy::disallowed_methods, reason = "the variables of the process are cleared")]
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.env_clear().envs(self.variables().iter());
        for name in lock(&self.shared.withheld).iter() {
            command.env_remove(name);
        }
        descriptors::restore_limit_in_child(&mut command);
        command
    }

    /// The caller's user name, in a form that is valid as a folder's name.
    pub fn user(&self) -> String {
        let known = accounts::own_name();
        let is_valid = |name: &String| {
            !matches!(name.as_str(), "" | "." | "..") && !name.contains(['/', ':', '\n'])
        };
        known.or_else(|| self.var("USER")).filter(is_valid).unwrap_or_else(|| "user".into())
    }

    /// Keeps a registry's login for the rest of the run, in memory alone.
    pub fn add_login(&self, server: &str, login: Login) {
        lock(&self.shared.logins).insert(server.into(), login);
    }

    pub fn login(&self, server: &str) -> Option<Login> {
        lock(&self.shared.logins).get(server).cloned()
    }

    /// Adds to the paths that `policy_paths` returns. The `paths` must be absolute.
    pub fn add_policy_paths(&self, paths: &[PathBuf]) {
        let mut known = lock(&self.shared.policy_paths);
        for path in paths {
            if !known.contains(path) {
                known.push(path.clone());
            }
        }
    }

    /// The files of the policies in force, and the folders in which a new one would be found.
    pub fn policy_paths(&self) -> Vec<PathBuf> {
        lock(&self.shared.policy_paths).clone()
    }

    /// Sets the paths that `observer_paths` returns. The `paths` must be absolute.
    pub fn set_observer_paths(&self, paths: Vec<PathBuf>) {
        *lock(&self.shared.observer_paths) = paths;
    }

    /// The paths that the policies' observers write to, such as the folder of an audit log.
    pub fn observer_paths(&self) -> Vec<PathBuf> {
        lock(&self.shared.observer_paths).clone()
    }

    /// Marks a file as one that holds secrets or variables, so that the run's record leaves it out.
    pub fn add_private_file(&self, path: &Path) {
        let path = playbook_format::paths::resolve(path);
        let mut known = lock(&self.shared.private_files);
        if !known.contains(&path) {
            Arc::make_mut(&mut known).push(path);
        }
    }

    /// The resolved paths that `add_private_file` was given.
    pub fn private_files(&self) -> Arc<Vec<PathBuf>> {
        Arc::clone(&lock(&self.shared.private_files))
    }

    /// Notes that the run uses this entry of the cache of downloads.
    pub fn add_download(&self, path: PathBuf) {
        lock(&self.shared.downloads).insert(path);
    }

    /// The paths that `add_download` was given, which need not exist.
    pub fn downloads(&self) -> Vec<PathBuf> {
        lock(&self.shared.downloads).iter().cloned().collect()
    }

    /// Makes `is_alive` true for this run, until its last handle is dropped or its process ends.
    pub fn hold_liveness_lock(&self) -> io::Result<()> {
        let mut held = lock(&self.shared.liveness);
        if held.is_none() {
            *held = MachineLock::try_take(&liveness_lock_name(self.id()))?;
        }
        Ok(())
    }

    /// Whether the run with this `id` holds its liveness lock. In doubt, a run counts as alive.
    pub fn is_alive(id: &str) -> bool {
        !MachineLock::is_free(&liveness_lock_name(id))
    }

    /// Returns true the first time that the run asks about `topic`, and false from then on.
    pub fn is_first_warning(&self, topic: &'static str) -> bool {
        lock(&self.shared.warned).insert(topic)
    }

    /// The machine's GPUs, once a GPU driver's tool on the run's PATH has listed them.
    pub(crate) fn gpus(&self) -> &OnceCell<Vec<Gpu>> {
        &self.shared.gpus
    }
}

fn liveness_lock_name(id: &str) -> String {
    format!("run/{id}")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run_with(variables: &[(&str, &str)]) -> RunContext {
        RunContext::new(variables.iter().map(|(name, value)| (name.into(), value.into())))
    }

    #[tokio::test]
    async fn a_command_gets_the_variables_of_its_run_and_no_others() {
        let run = run_with(&[("KEPT", "a=b"), ("TOKEN", "secret"), ("KEPT", "later")]);
        run.clone().remove_var("TOKEN");
        let output = run.command("/usr/bin/env").output().await.unwrap();
        assert_eq!(output.stdout, b"KEPT=a=b\n");
    }

    #[test]
    fn two_runs_share_neither_ids_nor_secrets_nor_policies() {
        let first = run_with(&[]);
        let second = run_with(&[]);
        first.clone().mask().add("first-secret");
        first.add_policy_paths(&["/policy.yml".into()]);
        assert_ne!(first.id(), second.id());
        assert_eq!(first.mask().text("first-secret"), "***");
        assert_eq!(second.mask().text("first-secret"), "first-secret");
        assert!(second.policy_paths().is_empty());
    }
}

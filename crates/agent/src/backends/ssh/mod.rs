//! The SSH back end. Each remote machine has one `ssh` and one agent for all of its jobs.

pub mod download;
mod fetch;
pub mod listing;
mod login;
mod workspace;

use std::collections::HashMap;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use playbook_format::paths;
use playbook_format::pattern::is_glob;
use playbook_protocol::{
    Action, AgentRequest, Failure, Fault, Hop, HopKind, Job, JobEvent, Level, Mount, MountReview,
    Outcome, Plugin, Query, Ssh,
};
use playbook_system::channel::JobLink;
use playbook_system::folders::utf8;
use tokio::sync::Mutex;

pub use self::listing::{FileSelection, stamp};
use self::login::{Login, log_in};
pub use self::login::{READY, start_program};
pub use self::workspace::{RemoteCopy, Workspace};
use super::peer::{Peer, PeerLocation};
use super::transport::Transport;
use crate::actions::MIRROR_TREE;
use crate::backends::{Backend, own_bug};

/// A host, the options of `ssh`, and the folder that `ssh` starts in.
type SessionKey = (String, Vec<String>, PathBuf);

/// Holds `None` until the remote machine is connected.
type SessionSlot = Arc<Mutex<Option<Arc<SshSession>>>>;

/// Runs jobs on remote machines, in a copy of the workspace.
#[derive(Default)]
pub struct SshBackend {
    sessions: Mutex<HashMap<SessionKey, SessionSlot>>,
    /// How many running jobs may be changing local files.
    active_writers: AtomicUsize,
    /// How many such jobs have ended. While this stays equal and none runs, there is nothing new to
    /// send.
    finished_writers: AtomicUsize,
}

/// A login to a remote machine, with its agent.
struct SshSession {
    host: String,
    ssh: Mutex<Transport>,
    peer: Peer,
    /// The remote folder that holds the copy of the workspace.
    root: PathBuf,
    /// Whether the remote agent is another build than this one.
    is_foreign: bool,
    workspace: Mutex<Workspace>,
}

impl Backend for SshBackend {
    fn kind(&self) -> HopKind {
        HopKind::Ssh
    }

    fn run<'a>(&'a self, hop: Hop, job: Job, link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let Hop::Ssh(remote) = hop else { return Err(own_bug()) };
            self.run_remotely(&remote, job, link).await
        })
    }

    fn before_other_job<'a>(&'a self, _: &'a Job, _: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(async {
            self.active_writers.fetch_add(1, SeqCst);
        })
    }

    fn after_other_job(&self, _: bool) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.finished_writers.fetch_add(1, SeqCst);
            self.active_writers.fetch_sub(1, SeqCst);
        })
    }

    fn close<'a>(&'a self, link: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(self.finish(link))
    }
}

impl SshBackend {
    /// Runs a job that may change this machine's files.
    async fn as_writer<T>(&self, work: impl Future<Output = T>) -> T {
        self.active_writers.fetch_add(1, SeqCst);
        let done = work.await;
        self.finished_writers.fetch_add(1, SeqCst);
        self.active_writers.fetch_sub(1, SeqCst);
        done
    }

    async fn run_remotely(&self, remote: &Ssh, mut job: Job, link: &JobLink) -> Outcome {
        let base = paths::resolve(&job.process.folder);
        let selection = select_files(remote, &job, &base);
        let generates: Vec<_> =
            remote.generates.iter().filter_map(|glob| relative_glob(glob, &base)).collect();
        let prepare = async {
            let copied = selection.roots.iter().map(|root| (root.clone(), false));
            review_copies(
                copied
                    .chain(generates.iter().map(|glob| (glob_root(glob, &base), true)))
                    .collect::<Vec<_>>(),
                link,
            )
            .await?;
            let session = self.session(remote, &base, link).await?;
            let mut workspace = session.workspace.lock().await;
            let finished_writers =
                (self.active_writers.load(SeqCst) == 0).then(|| self.finished_writers.load(SeqCst));
            workspace.send(&*session, selection.clone(), finished_writers, link).await?;
            drop(workspace);
            Ok(session)
        };
        let session = link.unless_signalled(Box::pin(prepare)).await?;
        session.map_paths(&mut job, &selection.roots)?;
        let is_read_only = matches!(
            job.action,
            Action::Query(
                Query::IdentifyImages
                    | Query::IdentifyDelivery { .. }
                    | Query::Probe { .. }
                    | Query::Capacity
                    | Query::Environment(_)
            )
        );
        let has_artifacts = job.keep.artifacts.is_some();
        let mut earlier = None;
        if !generates.is_empty() && !is_read_only {
            let listing = Box::pin(session.earlier_outputs(generates.clone(), base.clone()));
            earlier = Some(link.unless_signalled(listing).await?);
        }
        let outcome = session.run_job(job, link).await;
        if let Some(earlier) = earlier.filter(|_| outcome.is_ok()) {
            link.emit(JobEvent::Ended);
            let fetch = Box::pin(session.fetch(generates, &base, earlier, link));
            let fetch = link.unless_signalled(fetch);
            self.as_writer(fetch).await.map_err(|failure| Failure {
                message: format!("what it `generates` cannot be brought back: {}", failure.message),
                ..failure
            })?;
        }
        self.finished_writers.fetch_add(has_artifacts.into(), SeqCst);
        outcome
    }

    /// The session for `remote`. Connects if there is none, or if its connection is lost.
    /// Sub-workflows share the session, and so one copy of the files, whatever their `base` is.
    async fn session(
        &self,
        remote: &Ssh,
        base: &Path,
        link: &JobLink,
    ) -> Result<Arc<SshSession>, Failure> {
        let top = std::env::current_dir()?;
        let start = if names_a_file(&remote.ssh_options, [base, &top]) { base } else { &top };
        let key = (remote.host.clone(), remote.ssh_options.clone(), start.to_owned());
        let slot = Arc::clone(self.sessions.lock().await.entry(key).or_default());
        let mut slot = slot.lock().await;
        if let Some(session) = slot.as_ref().filter(|session| !session.is_lost()) {
            return Ok(Arc::clone(session));
        }
        link.log(Level::Info, format!("Connecting to {}", remote.host));
        let Login { ssh, connection, root, is_foreign } = log_in(remote, &top, start, link).await?;
        let workspace = Workspace::new(!remote.continues && slot.is_none());
        let host = remote.host.clone();
        let peer = Peer::new(connection, PeerLocation::Network, link.run());
        Ok(Arc::clone(slot.insert(Arc::new(SshSession {
            host,
            ssh: ssh.into(),
            peer,
            root,
            is_foreign,
            workspace: workspace.into(),
        }))))
    }

    /// Ends all sessions. Call this once all jobs are done.
    async fn finish(&self, link: &JobLink) {
        let slots = std::mem::take(&mut *self.sessions.lock().await);
        join_all(slots.into_values().map(|slot| async move {
            let Some(session) = slot.lock().await.take() else { return };
            session.peer.request(|id| AgentRequest::Finish(id, link.signal()), link).await;
            if session.peer.hang_up().await {
                let _ = tokio::time::timeout(
                    Duration::from_secs(1),
                    session.ssh.lock().await.child.wait(),
                )
                .await;
            }
        }))
        .await;
    }
}

impl SshSession {
    fn is_lost(&self) -> bool {
        self.peer.is_gone()
    }

    async fn run_job(&self, job: Job, link: &JobLink) -> Outcome {
        match self.peer.request(|id| AgentRequest::Start(id, Box::new(job)), link).await {
            Some(outcome) => outcome,
            None if link.signal().is_some() => Err(Failure::step("it was stopped")),
            None => {
                let mut ssh = self.ssh.lock().await;
                let reasons = [self.peer.disconnect_reason(), ssh.final_stderr().await];
                // The remote agent then sees the end of its input, if anything still gets through.
                let _ = ssh.child.start_kill();
                let why = reasons
                    .iter()
                    .find_map(|reason| reason.lines().last())
                    .map(|why| format!(": {why}"))
                    .unwrap_or_default();
                Err(Failure::system(format!("the connection to {} is lost{why}", self.host))
                    .hint("its work there stops by itself; `--resume` goes on from this step"))
            }
        }
    }

    /// Maps the paths of `job` into the remote copy. Paths outside `roots` are taken to be the
    /// remote machine's own.
    fn map_paths(&self, job: &mut Job, roots: &[PathBuf]) -> Result<(), Failure> {
        let map_path = |path: &mut PathBuf| {
            if roots.iter().any(|root| path.starts_with(root))
                && let Ok(rest) = path.strip_prefix("/")
            {
                *path = self.root.join(MIRROR_TREE).join(rest);
            }
        };
        job.action.paths().for_each(map_path);
        job.withheld().into_iter().flatten().for_each(map_path);
        // The remote agent protects its own policy files, and has none of this machine's.
        job.policy_files.clear();
        if let Some(cwd) = job.process.cwd.as_mut().filter(|_| job.route.container().is_none()) {
            let mut path = PathBuf::from(&*cwd);
            map_path(&mut path);
            *cwd = utf8(&path)?.into();
        }
        for container in job.route.container_mut().into_iter().chain(job.action.containers()) {
            container.code.iter_mut().for_each(map_path);
            container.agent_binary = None;
        }
        if let Some(Plugin { grant, .. }) = job.route.launcher_mut() {
            grant.exposed.iter_mut().chain([&mut grant.base]).for_each(map_path);
        }
        let plugins = job.action.plugin_mut().into_iter().chain(job.route.launcher_mut());
        for plugin in plugins.filter(|_| self.is_foreign) {
            plugin.compiled = playbook_sandbox::Wasm::portable(plugin, self.peer.run())?;
        }
        Ok(())
    }
}

fn select_files(remote: &Ssh, job: &Job, base: &Path) -> FileSelection {
    let mut roots = vec![base.to_owned()];
    let mut code = remote.code.clone();
    code.sort();
    for folder in code.into_iter().filter(|folder| folder.exists()) {
        if !roots.iter().any(|root| folder.starts_with(root)) {
            roots.push(folder);
        }
    }
    let function = match &job.action {
        Action::Python(function) | Action::Runner { function, .. } => Some(function.source.clone()),
        _ => None,
    };
    FileSelection {
        roots,
        sources: remote.sources.clone(),
        files: Vec::from_iter(function),
        withheld: remote.withheld.clone(),
    }
}

/// Whether one of the `options` of `ssh` has a relative path to a file in one of `folders`, as in
/// `-i key`, `-Fconfig` or `IdentityFile=key`.
fn names_a_file(options: &[String], folders: [&Path; 2]) -> bool {
    let words = options.iter().flat_map(|option| option.split([' ', '=']));
    words
        .filter_map(|word| if word.starts_with('-') { word.get(2..) } else { Some(word) })
        .filter(|word| !word.starts_with('/'))
        .any(|word| folders.iter().any(|folder| folder.join(word).is_file()))
}

/// `glob` relative to `base`, or `None` if the glob leads outside `base`.
pub fn relative_glob(glob: &str, base: &Path) -> Option<String> {
    let path = Path::new(glob).strip_prefix(base).unwrap_or(glob.as_ref());
    let stays =
        path.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
    path.to_str().filter(|_| stays && !glob.starts_with('~')).map(Into::into)
}

/// The path under which all matches of `glob` lie.
pub fn glob_root(glob: &str, base: &Path) -> PathBuf {
    let plain = Path::new(glob).iter().take_while(|part| !is_glob(&part.to_string_lossy()));
    paths::resolve(&base.join(plain.collect::<PathBuf>()))
}

/// Has the volume policy review `paths`, each with whether it is written. An upload counts as a
/// mount, and a download as a writable mount.
async fn review_copies(
    paths: impl IntoIterator<Item = (PathBuf, bool)>,
    link: &JobLink,
) -> Result<(), Failure> {
    let mounts = paths
        .into_iter()
        .map(|(path, writable)| utf8(&path).map(|path| Mount::bind(path, path, writable)))
        .collect::<Result<Vec<_>, _>>()?;
    let allowed =
        link.review(MountReview { mounts: mounts.clone(), ..MountReview::default() }).await?;
    match mounts.iter().zip(&allowed).find(|(asked, allowed)| asked != allowed) {
        Some((asked, _)) => Err(Failure::new(
            Fault::Refused,
            format!("a volume policy does not let {} be copied as it is", asked.source),
        )),
        None => Ok(()),
    }
}

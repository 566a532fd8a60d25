//! The hop to another machine: one `ssh` and one agent for all of its steps.

mod fetch;
mod listing;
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
    Outcome, Query, Ssh,
};
use playbook_system::channel::JobLink;
use playbook_system::folders::utf8;
use tokio::sync::Mutex;

use self::listing::Needs;
use self::login::{Login, log_in};
use self::workspace::Workspace;
use super::peer::{Distance, Peer};
use super::transport::Transport;
use crate::actions::MIRROR_TREE;
use crate::backends::{Backend, misrouted};

/// `None` until it is reached.
type Slot = Arc<Mutex<Option<Arc<SshSession>>>>;

#[derive(Default)]
pub struct SshBackend {
    /// By their hosts and options.
    stations: Mutex<HashMap<(String, Vec<String>), Slot>>,
    /// How many jobs are changing files here, and how many have. Without any, there is nothing new to send.
    at_work: AtomicUsize,
    work_done: AtomicUsize,
}

/// A machine that we are logged in to.
struct SshSession {
    host: String,
    ssh: Mutex<Transport>,
    peer: Peer,
    root: PathBuf,
    is_foreign: bool,
    workspace: Mutex<Workspace>,
}

impl Backend for SshBackend {
    fn kind(&self) -> HopKind {
        HopKind::Ssh
    }

    fn run<'a>(&'a self, hop: Hop, job: Job, link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let Hop::Ssh(remote) = hop else { return Err(misrouted()) };
            self.run_remotely(&remote, job, link).await
        })
    }

    fn before_other_job<'a>(&'a self, _: &'a Job, _: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(async {
            self.at_work.fetch_add(1, SeqCst);
        })
    }

    fn after_other_job(&self, _: bool) -> BoxFuture<'_, ()> {
        Box::pin(async {
            self.work_done.fetch_add(1, SeqCst);
            self.at_work.fetch_sub(1, SeqCst);
        })
    }

    fn close<'a>(&'a self, link: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(self.finish(link))
    }
}

impl SshBackend {
    /// Runs a job that may change this machine's files.
    async fn beside<T>(&self, work: impl Future<Output = T>) -> T {
        self.at_work.fetch_add(1, SeqCst);
        let done = work.await;
        self.work_done.fetch_add(1, SeqCst);
        self.at_work.fetch_sub(1, SeqCst);
        done
    }

    async fn run_remotely(&self, remote: &Ssh, mut job: Job, link: &JobLink) -> Outcome {
        let base = std::env::current_dir()?;
        let needs = needs(remote, &job, &base);
        let generates: Vec<_> =
            remote.generates.iter().filter_map(|glob| inside(glob, &base)).collect();
        let prepare = async {
            let copied = needs.roots.iter().map(|root| (root.clone(), false));
            review(
                copied.chain(generates.iter().map(|glob| (start(glob), true))).collect::<Vec<_>>(),
                link,
            )
            .await?;
            let station = self.station(remote, &base, link).await?;
            let mut workspace = station.workspace.lock().await;
            let work_done = (self.at_work.load(SeqCst) == 0).then(|| self.work_done.load(SeqCst));
            workspace.send(&station, needs.clone(), work_done, link).await?;
            drop(workspace);
            Ok(station)
        };
        let station = link.unless_signalled(Box::pin(prepare)).await?;
        station.fit(&mut job, &needs.roots)?;
        let only_asks = matches!(
            job.action,
            Action::Query(
                Query::IdentifyImages | Query::IdentifyDelivery { .. } | Query::Probe { .. }
            )
        );
        let (has_artifacts, generates) = (
            job.keep.artifacts.is_some(),
            Some(generates).filter(|globs| !globs.is_empty() && !only_asks),
        );
        let outcome = station.ask(job, link).await;
        if let Some(globs) = generates.filter(|_| outcome.is_ok()) {
            link.emit(JobEvent::Ended);
            self.beside(link.unless_signalled(Box::pin(station.fetch(globs, &base, link))))
                .await
                .map_err(|failure| Failure {
                message: format!("what it `generates` cannot be brought back: {}", failure.message),
                ..failure
            })?;
        }
        self.work_done.fetch_add(has_artifacts.into(), SeqCst);
        outcome
    }

    /// One whose connection is lost is reached anew.
    async fn station(
        &self,
        remote: &Ssh,
        base: &Path,
        link: &JobLink,
    ) -> Result<Arc<SshSession>, Failure> {
        let key = (remote.host.clone(), remote.ssh_options.clone());
        let slot = Arc::clone(self.stations.lock().await.entry(key).or_default());
        let mut slot = slot.lock().await;
        if let Some(station) = slot.as_ref().filter(|station| !station.is_lost()) {
            return Ok(Arc::clone(station));
        }
        link.log(Level::Info, format!("Connecting to {}", remote.host));
        let Login { ssh, connection, root, is_foreign } = log_in(remote, base, link).await?;
        let workspace = Workspace::new(!remote.continues && slot.is_none());
        let (host, peer) =
            (remote.host.clone(), Peer::new(connection, Distance::Network, link.run()));
        Ok(Arc::clone(slot.insert(Arc::new(SshSession {
            host,
            ssh: ssh.into(),
            peer,
            root,
            is_foreign,
            workspace: workspace.into(),
        }))))
    }

    /// Call it once all jobs are done.
    async fn finish(&self, link: &JobLink) {
        let slots = std::mem::take(&mut *self.stations.lock().await);
        join_all(slots.into_values().map(|slot| async move {
            let Some(station) = slot.lock().await.take() else { return };
            station.peer.ask(|id| AgentRequest::Finish(id, link.signal()), link).await;
            if station.peer.hang_up().await {
                let _ = tokio::time::timeout(
                    Duration::from_secs(1),
                    station.ssh.lock().await.child.wait(),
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

    async fn ask(&self, job: Job, link: &JobLink) -> Outcome {
        match self.peer.ask(|id| AgentRequest::Start(id, Box::new(job)), link).await {
            Some(outcome) => outcome,
            None if link.signal().is_some() => Err(Failure::step("it was stopped")),
            None => {
                let mut ssh = self.ssh.lock().await;
                let said = [self.peer.last_words(), ssh.last_words().await];
                // The far side then sees the end of its input, if anything still gets through.
                let _ = ssh.child.start_kill();
                let why = said
                    .iter()
                    .find_map(|said| said.lines().last())
                    .map(|why| format!(": {why}"))
                    .unwrap_or_default();
                Err(Failure::system(format!("the connection to {} is lost{why}", self.host))
                    .hint("its work there stops by itself; `--resume` goes on from this step"))
            }
        }
    }

    /// Leads the paths of `job` into the copy. Those outside `roots` are taken to be the far side's own.
    fn fit(&self, job: &mut Job, roots: &[PathBuf]) -> Result<(), Failure> {
        let lead = |path: &mut PathBuf| {
            if let Some(rest) = path
                .strip_prefix("/")
                .ok()
                .filter(|_| roots.iter().any(|root| path.starts_with(root)))
            {
                *path = self.root.join(MIRROR_TREE).join(rest);
            }
        };
        job.action.paths().for_each(lead);
        job.withheld().into_iter().flatten().for_each(lead);
        // The machine's agent protects its own policy, and has no file of ours.
        job.policy_files.clear();
        if let Some(cwd) = job.environment.cwd.as_mut().filter(|_| job.route.container().is_none())
        {
            let mut path = PathBuf::from(&*cwd);
            lead(&mut path);
            *cwd = utf8(&path)?.into();
        }
        for container in job.route.container_mut().into_iter().chain(job.action.containers()) {
            container.code.iter_mut().for_each(lead);
            container.agent_binary = None;
        }
        if let Some(plugin) = job.action.plugin_mut().filter(|_| self.is_foreign) {
            plugin.compiled = playbook_sandbox::Wasm::portable(plugin, self.peer.run())?;
        }
        Ok(())
    }
}

fn needs(remote: &Ssh, job: &Job, base: &Path) -> Needs {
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
    Needs { roots, sources: remote.sources.clone(), function, withheld: remote.withheld.clone() }
}

/// `glob` as it goes from `base`, unless it leads elsewhere.
fn inside(glob: &str, base: &Path) -> Option<String> {
    let path = Path::new(glob).strip_prefix(base).unwrap_or(glob.as_ref());
    let stays =
        path.components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
    path.to_str().filter(|_| stays && !glob.starts_with('~')).map(Into::into)
}

/// Where the matches of `glob` are.
fn start(glob: &str) -> PathBuf {
    let plain = Path::new(glob).iter().take_while(|part| !is_glob(&part.to_string_lossy()));
    paths::resolve(&plain.collect::<PathBuf>())
}

/// What is copied there is as good as mounted, and what comes back as good as mounted writable.
async fn review(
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

//! The Slurm back end. Slurm queues and places each job, while playbook waits and reports the job's
//! state.

mod causes;
mod queue;
mod srun;
mod throttle;

use std::convert::Infallible;
use std::path::Path;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use playbook_protocol::{AgentRequest, Failure, Hop, HopKind, Job, JobEvent, Outcome, Slurm};
use playbook_system::channel::{Connection, JobLink};
use playbook_system::run_context::RunContext;
use tokio::sync::{Mutex, watch};
use tokio::time::Instant;

use self::causes::EndCause;
use self::queue::Queue;
use self::srun::{Placement, Srun, SrunExit};
use self::throttle::{Throttle, Ticket};
use super::node::{NodeImages, SharedBinary};
use super::peer::{Peer, PeerLocation};
use crate::backends::{Backend, own_bug};

/// The delay before the first `squeue`. Most Slurm jobs start sooner, and are never polled.
const FIRST_POLL: Duration = Duration::from_secs(2);
const MAX_POLL_INTERVAL: Duration = Duration::from_mins(1);

/// Runs each job through an `srun` of its own.
#[derive(Default)]
pub struct SlurmBackend {
    binary: SharedBinary,
    queue: Queue,
    throttle: Throttle,
    /// Slurm gives overlapping job steps the same GPUs, so this lock lets only one run at a time.
    overlapping: Mutex<()>,
    images: NodeImages,
}

impl Backend for SlurmBackend {
    fn kind(&self) -> HopKind {
        HopKind::Slurm
    }

    fn run<'a>(&'a self, hop: Hop, job: Job, link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let Hop::Slurm(slurm) = hop else { return Err(own_bug()) };
            self.images.run("", job, link, |job| Box::pin(self.submit(&slurm, job, link))).await
        })
    }

    fn after_other_job(&self, may_have_changed_images: bool) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            if may_have_changed_images {
                self.images.forget().await;
            }
        })
    }

    fn close<'a>(&'a self, _: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(async {})
    }
}

impl SlurmBackend {
    async fn submit(&self, slurm: &Slurm, mut job: Job, link: &JobLink) -> Outcome {
        // `srun` starts in the job's folder, and so do its `setup` and the node's agent.
        let folder = std::mem::take(&mut job.process.folder);
        job.set_folder(Path::new(""));
        let launch = self.binary.command("--far", link).await?;
        let shares_gpus = slurm.asks_for_gpus()
            && srun::is_in_a_step(link.run())
            && srun::allocation(slurm, link.run()).is_some();
        let overlap_guard =
            async { Ok(if shares_gpus { Some(self.overlapping.lock().await) } else { None }) };
        let _overlap_guard = link.unless_signalled(overlap_guard).await?;
        let mut ticket = link.unless_signalled(async { Ok(self.throttle.enter().await) }).await?;
        let (srun, connection, greeted) = loop {
            let (mut srun, streams) = Srun::start(slurm, &launch, &folder, link)?;
            let mut connection = Connection::new(streams.into());
            let greeting = async { Ok(connection.read_greeting().await?) };
            let placement = srun.placement.clone();
            let greeted = tokio::select! {
                biased;
                greeted = link.unless_signalled(greeting) => greeted,
                never = self.report_waiting(slurm, placement, &mut ticket, link) => match never {},
            };
            if !matches!(greeted, Ok(false)) {
                break (srun, connection, greeted);
            }
            let exit = srun.wait().await;
            let id = srun.placement.borrow().id.clone();
            let Some(why) = ticket.obstacle(&exit.stderr).filter(|_| !exit.in_setup) else {
                drop(ticket);
                return Err(link
                    .unless_signalled(async {
                        Ok(self.explain(slurm, id, &exit, None, link.run()).await)
                    })
                    .await?);
            };
            link.emit(JobEvent::Situation(format!("It waits to be submitted: {why}")));
            link.unless_signalled(ticket.wait().map(Ok)).await?;
        };
        drop(ticket);
        self.run_on_node(slurm, (srun, connection), greeted.map(drop), job, link).await
    }

    /// Runs `job` on the node's agent, if that has `greeted`, and waits for `srun` to exit.
    async fn run_on_node(
        &self,
        slurm: &Slurm,
        (mut srun, connection): (Srun, Connection),
        greeted: Result<(), Failure>,
        job: Job,
        link: &JobLink,
    ) -> Outcome {
        let Placement { id, node } = srun.placement.borrow().clone();
        let outcome = match greeted {
            Ok(()) => {
                let peer = Peer::new(connection, PeerLocation::Cluster, link.run());
                let mut placement = srun.placement.clone();
                // The node's name comes on stderr, and so may arrive later than the greeting.
                let reported = tokio::time::timeout(
                    FIRST_POLL,
                    placement.wait_for(|latest| latest.node.is_some()),
                )
                .await;
                let Placement { id, node } = reported
                    .ok()
                    .and_then(Result::ok)
                    .map_or(Placement { id, node }, |latest| latest.clone());
                link.emit(JobEvent::Situation(format!(
                    "Job {} runs on {}",
                    id.unwrap_or_default(),
                    node.unwrap_or_default()
                )));
                let outcome = peer.request(|id| AgentRequest::Start(id, Box::new(job)), link).await;
                link.emit(JobEvent::Ended);
                peer.request(|id| AgentRequest::Finish(id, link.signal()), link).await;
                if !peer.hang_up().await {
                    srun.cancel();
                }
                outcome
            }
            Err(failure) => {
                srun.cancel();
                Some(Err(failure))
            }
        };
        let exit = srun.wait().await;
        let id = srun.placement.borrow().id.clone();
        self.throttle.notify_job_ended();
        match outcome {
            _ if link.signal().is_some() => Err(Failure::step("it was stopped")),
            Some(outcome) if exit.succeeded => outcome,
            outcome => Err(link
                .unless_signalled(async {
                    Ok(self.explain(slurm, id, &exit, outcome, link.run()).await)
                })
                .await?),
        }
    }

    /// Reports why the Slurm job waits, until it has a node. Never returns.
    async fn report_waiting(
        &self,
        slurm: &Slurm,
        mut placement: watch::Receiver<Placement>,
        ticket: &mut Ticket<'_>,
        link: &JobLink,
    ) -> Infallible {
        if let Some(id) = srun::allocation(slurm, link.run()) {
            tokio::time::sleep(FIRST_POLL).await;
            if placement.borrow().node.is_none() {
                link.emit(JobEvent::Situation(format!(
                    "It waits until job {id} has room for what it asks for"
                )));
            }
        }
        let latest =
            placement.wait_for(|latest| latest.id.is_some()).await.map(|latest| latest.clone());
        if latest.is_ok() {
            ticket.release();
        }
        if let Ok(Placement { id: Some(id), node: None }) = latest {
            link.emit(JobEvent::Situation(format!("Job {id} is queued")));
            let mut last_reason = String::new();
            let mut since = Instant::now();
            let mut pause = FIRST_POLL;
            loop {
                tokio::time::sleep(pause).await;
                if placement.borrow().node.is_some() {
                    break;
                }
                // An `squeue` for another job may have fetched this job's state too.
                let state = self.queue.state(slurm, &id, since + pause / 2, link.run()).await;
                if let Some(state) = state.filter(|state| {
                    state.name == "PENDING" && state.reason != "None" && state.reason != last_reason
                }) {
                    link.emit(JobEvent::Situation(format!("Job {id} waits: {}", state.reason)));
                    last_reason = state.reason;
                }
                since = Instant::now();
                pause = MAX_POLL_INTERVAL.min(pause * 4);
            }
        }
        std::future::pending().await
    }

    /// The failure of a Slurm job that was refused or ended badly. `outcome` is what its agent
    /// reported, if anything, and may be a success, since a step can end cleanly on Slurm's TERM.
    async fn explain(
        &self,
        slurm: &Slurm,
        id: Option<String>,
        exit: &SrunExit,
        outcome: Option<Outcome>,
        run: &RunContext,
    ) -> Failure {
        let stderr = if exit.stderr.is_empty() { "`srun` says nothing" } else { &exit.stderr };
        let Some(id) = id else {
            return Failure::system(format!(
                "Slurm does not take the job: {}",
                causes::errors_on_one_line(stderr)
            ))
            .hint(srun::allocation(slurm, run).map_or(
                "check the keys under `slurm`".into(),
                |id| {
                    format!(
                        "it must fit into job {id}, which playbook runs in; \
                    for jobs of their own, unset SLURM_JOB_ID"
                    )
                },
            ));
        };
        let mut cause = EndCause::of_stderr(stderr);
        if cause.is_none() && exit.in_setup && !causes::mentions_cancellation(stderr) {
            return Failure::step(format!("the `setup` of job {id} failed")).hint(stderr);
        }
        if cause.is_none() {
            let state = self
                .queue
                .state(slurm, &id, Instant::now(), run)
                .await
                .map(|state| state.name)
                .unwrap_or_default();
            cause = EndCause::of_state(&state, stderr);
        }
        match (cause, outcome) {
            (Some(cause), _) => {
                let part = if srun::allocation(slurm, run).is_some() { "its part of " } else { "" };
                Failure::step(format!("{part}job {id} {cause}")).hint(cause.hint())
            }
            (None, Some(Err(failure))) => failure.hint(stderr),
            (None, _) => {
                Failure::system(format!("job {id} ended before its step did")).hint(stderr).hint(
                    "the nodes must see the working directory, \
                and playbook's folder under XDG_CACHE_HOME",
                )
            }
        }
    }
}

//! The hop into a job of Slurm's. Slurm queues and places it; we only wait, and tell what happens.

mod causes;
mod queue;
mod srun;
mod throttle;

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use playbook_protocol::{
    Action, AgentRequest, Container, Failure, Hop, HopKind, Job, JobEvent, Outcome, Query, Slurm,
    Value,
};
use playbook_system::channel::{Connection, JobLink};
use playbook_system::run_context::RunContext;
use playbook_system::sync::blocking;
use tokio::sync::{Mutex, OnceCell, watch};
use tokio::time::Instant;

use self::causes::EndCause;
use self::queue::Queue;
use self::srun::{Ending, Srun, Whereabouts};
use self::throttle::{Entry, Throttle};
use super::binary::Binary;
use super::peer::{Distance, Peer};
use crate::backends::{Backend, misrouted};

/// Most jobs start at once, and are never asked about.
const FIRST_LOOK: Duration = Duration::from_secs(2);
const NEXT_LOOK: Duration = Duration::from_mins(1);

#[derive(Default)]
pub struct SlurmBackend {
    launch: OnceCell<String>,
    queue: Queue,
    throttle: Throttle,
    /// Slurm gives steps that overlap the same GPUs, so those take turns by this.
    overlapping: Mutex<()>,
    /// The ids of images by their names, which takes a job to find out.
    images: Mutex<HashMap<Vec<String>, String>>,
}

impl Backend for SlurmBackend {
    fn kind(&self) -> HopKind {
        HopKind::Slurm
    }

    fn run<'a>(&'a self, hop: Hop, job: Job, link: &'a JobLink) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            let Hop::Slurm(slurm) = hop else { return Err(misrouted()) };
            self.run_in_job(&slurm, job, link).await
        })
    }

    fn after_other_job(&self, may_have_changed_images: bool) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            if may_have_changed_images {
                self.forget_images().await;
            }
        })
    }

    fn close<'a>(&'a self, _: &'a JobLink) -> BoxFuture<'a, ()> {
        Box::pin(async {})
    }
}

impl SlurmBackend {
    async fn run_in_job(&self, slurm: &Slurm, job: Job, link: &JobLink) -> Outcome {
        let commits = job.keep.commit.is_some();
        let outcome = match &job.action {
            Action::Query(Query::IdentifyImages) if !commits => {
                Box::pin(self.identify(slurm, job, link)).await
            }
            _ => Box::pin(self.submit(slurm, job, link)).await,
        };
        if commits {
            self.forget_images().await;
        }
        outcome
    }

    /// Call it when a step may have changed one.
    async fn forget_images(&self) {
        self.images.lock().await.clear();
    }

    /// Once for all runs of a sweep.
    async fn identify(&self, slurm: &Slurm, job: Job, link: &JobLink) -> Outcome {
        let containers = job.route.container().into_iter().flat_map(Container::with_services);
        let names: Vec<_> = containers
            .map(|container| {
                format!("{:?}", (&container.image, &container.platform, &container.host))
            })
            .collect();
        let mut images = self.images.lock().await;
        if !images.contains_key(&names) {
            self.submit(slurm, job, link).await?;
            images.insert(names.clone(), link.images());
        }
        link.emit(JobEvent::Images(images[&names].clone()));
        Ok(Value::Null)
    }

    async fn submit(&self, slurm: &Slurm, job: Job, link: &JobLink) -> Outcome {
        let install = || {
            let run = link.run().clone();
            blocking(move || {
                Ok(Binary::own(&run).and_then(|own| own.launch(&own.keep(&run)?, "--far")))
            })
        };
        let launch =
            link.unless_signalled(self.launch.get_or_try_init(async || install().await?)).await?;
        let shares_gpus = slurm.asks_for_gpus()
            && srun::is_in_a_step(link.run())
            && srun::allocation(slurm, link.run()).is_some();
        let turn =
            async { Ok(if shares_gpus { Some(self.overlapping.lock().await) } else { None }) };
        let _turn = link.unless_signalled(turn).await?;
        let mut entry = link.unless_signalled(async { Ok(self.throttle.enter().await) }).await?;
        let (srun, connection, arrived) = loop {
            let (mut srun, streams) = Srun::start(slurm, launch, link)?;
            let mut connection = Connection::new(streams.into());
            let arrived = tokio::select! {
                biased;
                arrived = link.unless_signalled(async { Ok(connection.read_greeting().await?) }) => arrived,
                never = self.watch(slurm, srun.whereabouts.clone(), &mut entry, link) => match never {},
            };
            if !matches!(arrived, Ok(false)) {
                break (srun, connection, arrived);
            }
            let (ending, id) = (srun.end().await, srun.whereabouts.borrow().id.clone());
            let Some(why) = entry.obstacle(&ending.said).filter(|_| !ending.in_setup) else {
                drop(entry);
                return Err(link
                    .unless_signalled(async {
                        Ok(self.explain(slurm, id, &ending, None, link.run()).await)
                    })
                    .await?);
            };
            link.emit(JobEvent::Situation(format!("It waits to be submitted: {why}")));
            link.unless_signalled(entry.wait().map(Ok)).await?;
        };
        drop(entry);
        self.attend(slurm, (srun, connection), arrived.map(drop), job, link).await
    }

    /// Runs `job` by the agent that has `arrived`, and waits for the end of its `srun`.
    async fn attend(
        &self,
        slurm: &Slurm,
        (mut srun, connection): (Srun, Connection),
        arrived: Result<(), Failure>,
        job: Job,
        link: &JobLink,
    ) -> Outcome {
        let Whereabouts { id, node } = srun.whereabouts.borrow().clone();
        let outcome = match arrived {
            Ok(()) => {
                let peer = Peer::new(connection, Distance::Cluster, link.run());
                let mut whereabouts = srun.whereabouts.clone();
                // It is said on another stream than the greeting, and so may be later.
                let told = tokio::time::timeout(
                    FIRST_LOOK,
                    whereabouts.wait_for(|known| known.node.is_some()),
                )
                .await;
                let Whereabouts { id, node } = told
                    .ok()
                    .and_then(Result::ok)
                    .map_or(Whereabouts { id, node }, |known| known.clone());
                link.emit(JobEvent::Situation(format!(
                    "Job {} runs on {}",
                    id.unwrap_or_default(),
                    node.unwrap_or_default()
                )));
                let outcome = peer.ask(|id| AgentRequest::Start(id, Box::new(job)), link).await;
                link.emit(JobEvent::Ended);
                peer.ask(|id| AgentRequest::Finish(id, link.signal()), link).await;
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
        let (ending, id) = (srun.end().await, srun.whereabouts.borrow().id.clone());
        self.throttle.note_end();
        match outcome {
            _ if link.signal().is_some() => Err(Failure::step("it was stopped")),
            Some(outcome) if ending.succeeded => outcome,
            outcome => Err(link
                .unless_signalled(async {
                    Ok(self.explain(slurm, id, &ending, outcome, link.run()).await)
                })
                .await?),
        }
    }

    /// Tells why it waits, for as long as it does.
    async fn watch(
        &self,
        slurm: &Slurm,
        mut whereabouts: watch::Receiver<Whereabouts>,
        entry: &mut Entry<'_>,
        link: &JobLink,
    ) -> Infallible {
        if let Some(id) = srun::allocation(slurm, link.run()) {
            tokio::time::sleep(FIRST_LOOK).await;
            if whereabouts.borrow().node.is_none() {
                link.emit(JobEvent::Situation(format!(
                    "It waits until job {id} has room for what it asks for"
                )));
            }
        }
        let known =
            whereabouts.wait_for(|known| known.id.is_some()).await.map(|known| known.clone());
        if known.is_ok() {
            entry.make_way();
        }
        if let Ok(Whereabouts { id: Some(id), node: None }) = known {
            link.emit(JobEvent::Situation(format!("Job {id} is queued")));
            let (mut told, mut since, mut pause) = (String::new(), Instant::now(), FIRST_LOOK);
            loop {
                tokio::time::sleep(pause).await;
                if whereabouts.borrow().node.is_some() {
                    break;
                }
                // Another job's question may have answered for this one.
                let state = self.queue.state(slurm, &id, since + pause / 2, link.run()).await;
                if let Some(state) = state.filter(|state| {
                    state.name == "PENDING" && state.reason != "None" && state.reason != told
                }) {
                    link.emit(JobEvent::Situation(format!("Job {id} waits: {}", state.reason)));
                    told = state.reason;
                }
                (since, pause) = (Instant::now(), NEXT_LOOK.min(pause * 4));
            }
        }
        std::future::pending().await
    }

    /// `outcome` is what its agent reported, if anything. A step may well end cleanly on Slurm's TERM.
    async fn explain(
        &self,
        slurm: &Slurm,
        id: Option<String>,
        ending: &Ending,
        outcome: Option<Outcome>,
        run: &RunContext,
    ) -> Failure {
        let said = if ending.said.is_empty() { "`srun` says nothing" } else { &ending.said };
        let Some(id) = id else {
            return Failure::system(format!(
                "Slurm does not take the job: {}",
                causes::errors_on_one_line(said)
            ))
            .hint(srun::allocation(slurm, run).map_or("check the keys under `slurm`".into(), |id| {
                format!("it must fit into job {id}, which playbook runs in; for jobs of their own, unset SLURM_JOB_ID")
            }));
        };
        let mut cause = EndCause::of_stderr(said);
        if cause.is_none() && ending.in_setup && !causes::mentions_cancellation(said) {
            return Failure::step(format!("the `setup` of job {id} failed")).hint(said);
        }
        if cause.is_none() {
            let state = self
                .queue
                .state(slurm, &id, Instant::now(), run)
                .await
                .map(|state| state.name)
                .unwrap_or_default();
            cause = EndCause::of_state(&state, said);
        }
        match (cause, outcome) {
            (Some(cause), _) => {
                let part = if srun::allocation(slurm, run).is_some() { "its part of " } else { "" };
                Failure::step(format!("{part}job {id} {cause}")).hint(cause.hint())
            }
            (None, Some(Err(failure))) => failure.hint(said),
            (None, _) => {
                Failure::system(format!("job {id} ended before its step did")).hint(said).hint(
                    "the nodes must see the working directory, \
                and playbook's folder under XDG_CACHE_HOME",
                )
            }
        }
    }
}

//! A Slurm job that has an `srun` of its own, from its submission to the cause of its end.

use std::future::pending;
use std::path::Path;
use std::sync::Arc;

use futures_util::FutureExt;
use playbook_protocol::{Failure, JobEvent, Slurm};
use playbook_system::channel::{Connection, JobLink};
use playbook_system::run_context::RunContext;
use tokio::sync::{OwnedMutexGuard, watch};
use tokio::time::Instant;

use super::allocation::{Allocation, Holder, ended_early};
use super::callback::ExpectedRanks;
use super::causes::{self, EndCause};
use super::cluster::{Cluster, CountedSrun};
use super::queue::FIRST_POLL;
use super::ranks::Rank;
use super::srun::{self, Placement, Srun, SrunExit};
use super::throttle::Ticket;
use crate::backends::peer::{Peer, PeerLocation};
use crate::backends::relay::{JobFolder, Node, NotStarted};
use crate::backends::transport::Streams;

pub struct SrunJob {
    srun: Srun,
    _counted: CountedSrun,
    _overlap: Option<OwnedMutexGuard<()>>,
}

/// How a Slurm job's `srun` has ended.
pub struct SrunJobExit {
    pub srun: SrunExit,
    id: Option<String>,
}

/// Why an `srun` has led to no agents.
enum NoAgents {
    /// `srun` ends by itself, and tells why.
    Exit,
    /// The `setup` of a rank has failed.
    Setup(NotStarted),
    /// The Slurm job must be cancelled.
    Failed(Failure),
}

/// Submits the Slurm job, again if the cluster takes no more for now, and waits for its agents.
pub async fn allocate(
    cluster: &Arc<Cluster>,
    slurm: &Slurm,
    folder: &Path,
    link: &JobLink,
) -> Result<Allocation, Failure> {
    let counted = cluster.count_srun();
    let shares_gpus = slurm.asks_for_gpus()
        && srun::is_in_a_step(link.run())
        && srun::allocation(slurm, link.run()).is_some();
    let mut overlap = None;
    if shares_gpus {
        let lock = Arc::clone(&cluster.overlapping).lock_owned();
        overlap = Some(link.unless_signalled(lock.map(Ok)).await?);
    }
    let mut ticket = link.unless_signalled(cluster.throttle.enter().map(Ok)).await?;
    loop {
        let (mut srun, started) = attempt(cluster, slurm, folder, &mut ticket, link).await?;
        let why = match started {
            Ok(ranks) => {
                let id = srun.placement.borrow().id.clone().unwrap_or_default();
                let job = SrunJob { srun, _counted: counted, _overlap: overlap };
                return Ok(Allocation::new(cluster, slurm, id, ranks, Holder::Srun(job), link));
            }
            Err(why) => why,
        };
        if !matches!(why, NoAgents::Exit) {
            srun.cancel();
        }
        let exit = SrunJobExit::of(&mut srun).await;
        let obstacle = match why {
            NoAgents::Exit => ticket.obstacle(&exit.srun.stderr).filter(|_| !exit.srun.in_setup),
            NoAgents::Failed(failure) => return Err(failure),
            NoAgents::Setup(why) => {
                let id = exit.id.unwrap_or_default();
                return Err(why.failure(&id).unwrap_or_else(|| ended_early(&id)));
            }
        };
        let Some(obstacle) = obstacle else {
            drop(ticket);
            let explanation = exit.explain(cluster, slurm, None, None, link.run());
            return Err(link.unless_signalled(explanation.map(Ok)).await?);
        };
        link.emit(JobEvent::Situation(format!("It waits to be submitted: {obstacle}")));
        link.unless_signalled(ticket.wait().map(Ok)).await?;
    }
}

/// Starts one `srun`, and waits for its agents. A lone agent uses the streams of `srun`, and each
/// rank connects through a relay.
async fn attempt(
    cluster: &Cluster,
    slurm: &Slurm,
    folder: &Path,
    ticket: &mut Ticket<'_>,
    link: &JobLink,
) -> Result<(Srun, Result<Vec<Rank>, NoAgents>), Failure> {
    let mut relays = None;
    let launch = if slurm.has_ranks() {
        let (mut expected, tickets) = ExpectedRanks::new(cluster, slurm, folder, link).await?;
        expected.leave_variables_to_srun();
        let files = JobFolder::create(link.run())?;
        for (rank, ticket) in tickets.iter().enumerate() {
            files.write_ticket(&rank.to_string(), ticket)?;
        }
        let flags = files.relay_flags("$SLURM_PROCID")?;
        relays = Some((expected, files));
        cluster.binary.command(&flags, link).await?
    } else {
        cluster.binary.command("--far", link).await?
    };
    let (mut srun, streams) = Srun::start(slurm, &launch, folder, link)?;
    let mut placement = srun.placement.clone();
    let waiting = report_waiting(cluster, slurm, placement.clone(), ticket, link);
    let agents = async {
        let mut ranks = match relays {
            None => lone_agent(streams, link).await?,
            Some((expected, _files)) => tokio::select! {
                biased;
                ranks = expected.started(|| (), link) => ranks.map_err(|why| match why {
                    NotStarted::Lost => NoAgents::Exit,
                    NotStarted::Setup { .. } => NoAgents::Setup(why),
                })?,
                () = srun.exited() => return Err(NoAgents::Exit),
            },
        };
        // The node's name comes on stderr, and so may arrive later than the agent's greeting.
        let placed = placement.wait_for(|latest| latest.node.is_some());
        let _ = tokio::time::timeout(FIRST_POLL, placed).await;
        if !slurm.has_ranks() {
            ranks[0].node.name = placement.borrow().node.clone().unwrap_or_default();
        }
        Ok(ranks)
    };
    let started = tokio::select! {
        biased;
        started = link.unless_signalled(agents.map(Ok)) => started,
        failure = waiting => Err(failure),
    };
    Ok((srun, started.unwrap_or_else(|failure| Err(NoAgents::Failed(failure)))))
}

async fn lone_agent(streams: Streams, link: &JobLink) -> Result<Vec<Rank>, NoAgents> {
    let mut connection = Connection::new(streams.into());
    match connection.read_greeting().await {
        Ok(true) => {
            let peer = Peer::new(connection, PeerLocation::Cluster, link.run());
            Ok(vec![Rank { peer, node: Node::default() }])
        }
        Ok(false) => Err(NoAgents::Exit),
        Err(error) => Err(NoAgents::Failed(error.into())),
    }
}

/// Reports why the Slurm job waits, until it has a node. Returns only if the job can never start.
async fn report_waiting(
    cluster: &Cluster,
    slurm: &Slurm,
    mut placement: watch::Receiver<Placement>,
    ticket: &mut Ticket<'_>,
    link: &JobLink,
) -> Failure {
    if let Some(id) = srun::allocation(slurm, link.run()) {
        tokio::time::sleep(FIRST_POLL).await;
        if placement.borrow().node.is_none() {
            let text = format!("It waits until job {id} has room for what it asks for");
            link.emit(JobEvent::Situation(text));
        }
    }
    let latest = placement.wait_for(|latest| latest.id.is_some()).await.map(|it| it.clone());
    if latest.is_ok() {
        ticket.release();
    }
    if let Ok(Placement { id: Some(id), node: None }) = latest {
        let placed = placement.wait_for(|latest| latest.node.is_some()).map(drop);
        tokio::select! {
            biased;
            Err(failure) = cluster.queue.report_waiting(slurm, &id, link) => return failure,
            () = placed => {}
        }
    }
    pending().await
}

impl SrunJob {
    /// Waits for `srun` to exit. With `cancels`, first cancels the Slurm job.
    pub async fn end(mut self, cancels: bool) -> SrunJobExit {
        if cancels {
            self.srun.cancel();
        }
        SrunJobExit::of(&mut self.srun).await
    }
}

impl SrunJobExit {
    async fn of(srun: &mut Srun) -> Self {
        let exit = srun.wait().await;
        Self { srun: exit, id: srun.placement.borrow().id.clone() }
    }

    /// The failure of a Slurm job that was refused or ended badly. `reported` is the failure that
    /// its agent has reported, and `lost` the one for an agent that has gone.
    pub async fn explain(
        &self,
        cluster: &Cluster,
        slurm: &Slurm,
        reported: Option<Failure>,
        lost: Option<Failure>,
        run: &RunContext,
    ) -> Failure {
        let exit = &self.srun;
        let stderr = if exit.stderr.is_empty() { "`srun` says nothing" } else { &exit.stderr };
        let enclosing = srun::allocation(slurm, run);
        let Some(id) = &self.id else {
            let errors = causes::errors_on_one_line(stderr);
            let hint = enclosing.map_or("check the keys under `slurm`".into(), |id| {
                format!(
                    "it must fit into job {id}, which playbook runs in; \
                    for jobs of their own, unset SLURM_JOB_ID"
                )
            });
            return Failure::system(format!("Slurm does not take the job: {errors}")).hint(hint);
        };
        let mut cause = EndCause::of_stderr(stderr);
        if cause.is_none() && exit.in_setup && !causes::mentions_cancellation(stderr) {
            return Failure::step(format!("the `setup` of job {id} failed")).hint(stderr);
        }
        let has_had_agents = lost.is_some();
        // What Slurm says of a job that playbook has cancelled is not the cause.
        if let Some(lost) = lost.filter(|_| cause.is_none() && exit.was_cancelled) {
            return lost;
        }
        if cause.is_none() {
            let state = cluster.queue.state(slurm, id, Instant::now(), run).await;
            cause = EndCause::of_state(&state.unwrap_or_default().name, stderr);
        }
        match (cause, reported) {
            (Some(cause), _) if enclosing.is_some() => {
                cause.failure(&format!("its part of job {id}"))
            }
            (Some(cause), _) => cause.failure(&format!("job {id}")),
            (None, Some(failure)) => failure.hint(stderr),
            (None, None) if has_had_agents => ended_early(id).hint(stderr),
            (None, None) => ended_early(id).hint(stderr).hint(
                "the nodes must see the working directory, \
                and playbook's folder under XDG_CACHE_HOME",
            ),
        }
    }
}

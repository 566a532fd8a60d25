//! A Slurm job whose agents have started: runs jobs in it, ends it, and says why it has ended early.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::join_all;
use playbook_protocol::{
    Action, AgentRequest, Cause, Failure, Job, JobEvent, Level, Outcome, Query, Signal, Slurm,
};
use playbook_system::channel::JobLink;

use super::array::Element;
use super::clock::Clock;
use super::cluster::Cluster;
use super::ranks::{self, Rank};
use super::srun_job::SrunJob;

/// How many nodes the log names.
const MAX_NAMED_NODES: usize = 4;

/// What keeps a Slurm job in the queue.
pub enum Holder {
    Srun(SrunJob),
    Element(Element),
}

pub struct Allocation {
    cluster: Arc<Cluster>,
    slurm: Slurm,
    id: String,
    ranks: Vec<Rank>,
    holder: Holder,
    pub clock: Clock,
    /// Whether a step has been stopped because the time limit was near.
    is_out_of_time: AtomicBool,
}

impl Allocation {
    pub fn new(
        cluster: &Arc<Cluster>,
        slurm: &Slurm,
        id: String,
        ranks: Vec<Rank>,
        holder: Holder,
        link: &JobLink,
    ) -> Self {
        Self {
            clock: Clock::start(cluster, slurm, &id, link.run()),
            cluster: Arc::clone(cluster),
            slurm: slurm.clone(),
            id,
            ranks,
            holder,
            is_out_of_time: AtomicBool::new(false),
        }
    }

    /// Runs `job` on each rank. Returns `None` if an agent has gone.
    pub async fn run(&self, job: Job, link: &JobLink) -> Option<Outcome> {
        link.emit(JobEvent::Situation(format!("Job {} runs on {}", self.id, self.nodes())));
        let signal = self.slurm.signal.filter(|_| !matches!(job.action, Action::Query(_)));
        let (inner, controls) = link.with_own_signals();
        let notice = async {
            let Some(signal) = signal else { return pending().await };
            self.clock.deadline().await;
            self.is_out_of_time.store(true, Relaxed);
            let name =
                nix::sys::signal::Signal::try_from(signal.number).map_or("", |it| it.as_str());
            let text = format!("Job {} is near its time limit, so its step gets {name}", self.id);
            link.log(Level::Warn, text);
            controls.signal(Signal::TimeLimit(signal.number));
            pending().await
        };
        let work = self.supervise(&inner, |link| async move {
            if self.slurm.has_ranks() {
                return Box::pin(ranks::run(&self.ranks, job, &link)).await;
            }
            self.ranks[0].peer.request(|id| AgentRequest::Start(id, Box::new(job)), &link).await
        });
        tokio::select! {
            biased;
            outcome = work => outcome,
            never = link.pass_signals_to(&controls) => match never {},
            never = notice => never,
        }
    }

    /// Whether each agent can take another job. An agent that Slurm has signalled may still report
    /// its step, even as a success, but answers no more.
    pub async fn is_usable(&self, link: &JobLink) -> bool {
        let noop = |id| AgentRequest::Start(id, Box::new(Job::query(Query::Noop)));
        !self.is_out_of_time.load(Relaxed) && self.first_silent_rank(noop, link).await.is_none()
    }

    /// Ends the Slurm job. Returns `outcome`, which is that of the last job, unless Slurm has ended
    /// the job first.
    pub async fn close(self, outcome: Option<Outcome>, link: &JobLink) -> Outcome {
        let finish = |id| AgentRequest::Finish(id, link.signal());
        let silent = self.first_silent_rank(finish, link).await;
        let have_ended = join_all(self.ranks.iter().map(|rank| rank.peer.hang_up())).await;
        let have_ended = have_ended.into_iter().all(|has_ended| has_ended);
        let lost = silent.map(|rank| self.lost(rank));
        let Self { cluster, slurm, id, holder, is_out_of_time, .. } = self;
        let is_out_of_time = is_out_of_time.into_inner();
        let is_whole = outcome.is_some() && lost.is_none();
        let failure = outcome.clone().and_then(Result::err);
        let early_end = match holder {
            Holder::Srun(job) => {
                let exit = job.end(!have_ended).await;
                cluster.throttle.notify_job_ended();
                let explanation = async {
                    if is_out_of_time || is_whole && exit.srun.succeeded {
                        return Ok(None);
                    }
                    Ok(Some(exit.explain(&cluster, &slurm, failure, lost, link.run()).await))
                };
                link.unless_signalled(explanation).await
            }
            Holder::Element(mut element) => {
                element.ends_by_itself = is_whole && have_ended;
                // Slurm may have killed the step, and left its agent alone.
                let cause = failure.and_then(|failure| failure.cause);
                let was_killed = matches!(cause, Some(Cause::Exit(137 | 143)));
                let explanation = async {
                    if is_out_of_time || is_whole && !was_killed {
                        return Ok(None);
                    }
                    Ok(element.explain(&cluster, &slurm, lost, link.run()).await)
                };
                let explained = link.unless_signalled(explanation).await;
                cluster.throttle.notify_job_ended();
                explained
            }
        };
        match early_end? {
            _ if is_out_of_time => {
                Err(Failure::step(format!("job {id} was about to reach its time limit"))
                    .hint("with `retry`, it is queued again; or raise `time` under `slurm`"))
            }
            Some(failure) => Err(failure),
            None => outcome.unwrap_or_else(|| Err(ended_early(&id))),
        }
    }

    /// Sends each agent a request, and returns the first rank that has not answered.
    async fn first_silent_rank(
        &self,
        request: impl Fn(playbook_protocol::JobId) -> AgentRequest + Copy,
        link: &JobLink,
    ) -> Option<usize> {
        let answers = self.supervise(link, |link| async move {
            join_all(self.ranks.iter().map(|rank| rank.peer.request(request, &link))).await
        });
        answers.await.iter().position(Option::is_none)
    }

    /// Runs `work` with a link that gets the signals of `link`, and is killed once Slurm lists the
    /// job as ended.
    async fn supervise<F: Future>(
        &self,
        link: &JobLink,
        work: impl FnOnce(JobLink) -> F,
    ) -> F::Output {
        let (inner, controls) = link.with_own_signals();
        let give_up = async {
            self.clock.ended().await;
            controls.signal(Signal::Kill);
            pending().await
        };
        tokio::select! {
            biased;
            output = work(inner) => output,
            never = link.pass_signals_to(&controls) => match never {},
            never = give_up => never,
        }
    }

    /// The failure for a rank that has gone while Slurm knows of no cause.
    fn lost(&self, rank: usize) -> Failure {
        let node = &self.ranks[rank].node.name;
        let part = if self.ranks.len() > 1 { format!("rank {rank} of ") } else { String::new() };
        Failure::step(format!("the connection to {part}job {}, on {node}, is lost", self.id))
            .hint("the node may be down; with `retry`, the job is queued again")
    }

    fn nodes(&self) -> String {
        let mut names: Vec<&str> = Vec::new();
        for rank in &self.ranks {
            if names.len() < MAX_NAMED_NODES && !names.contains(&rank.node.name.as_str()) {
                names.push(&rank.node.name);
            }
        }
        match (self.slurm.node_count() as usize).saturating_sub(MAX_NAMED_NODES) {
            0 => names.join(", "),
            more => format!("{} and {more} more", names.join(", ")),
        }
    }
}

pub fn ended_early(id: &str) -> Failure {
    Failure::system(format!("job {id} ended before its step did"))
}

//! Runs one job on several agents at once, and makes their events look like those of one.

use std::collections::VecDeque;
use std::pin::pin;

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use playbook_protocol::{
    AgentMessage, AgentRequest, Failure, Gpus, Input, Job, JobEvent, JobId, Level, MountReview,
    Outcome, Signal, Stdin, Stream, Usage,
};
use playbook_system::channel::{JobControls, JobLink, queue};
use tokio::time::Instant;

use crate::backends::peer::Peer;
use crate::backends::relay::Node;

/// A line that grows past this length is passed on unfinished.
const MAX_LINE_BYTES: usize = 1 << 20;

/// One of the agents of a Slurm job.
pub struct Rank {
    pub peer: Peer,
    pub node: Node,
}

/// Runs `job` on all `ranks`. Returns the first failure, or else the result of rank 0. Returns
/// `None` if the first failure is that an agent has gone.
pub async fn run(ranks: &[Rank], job: Job, link: &JobLink) -> Option<Outcome> {
    let (sender, mut messages) = queue::new();
    let mut merger = Merger::new(ranks, link);
    let mut requests = FuturesUnordered::new();
    for (number, (rank, job)) in ranks.iter().zip(jobs_for(ranks, &job)).enumerate() {
        let (own, controls) =
            JobLink::new(link.run(), JobId(number), sender.clone(), link.signal());
        merger.states.push(RankState::new(controls, job.process.awaits_ranks));
        requests.push(async move {
            let outcome =
                rank.peer.request(|id| AgentRequest::Start(id, Box::new(job)), &own).await;
            (number, outcome)
        });
    }
    let mut passed_on = link.signal();
    while !requests.is_empty() {
        let kill_at = merger.kill_at;
        let mut kill = pin!(tokio::time::sleep_until(kill_at.unwrap_or_else(Instant::now)));
        let next = async {
            link.room().await;
            messages.recv().await
        };
        tokio::select! {
            biased;
            signal = link.signal_after(passed_on) => {
                passed_on = Some(signal);
                merger.signal(signal);
            }
            () = &mut kill, if kill_at.is_some() => {
                merger.kill_at = None;
                merger.signal(Signal::Kill);
            }
            Some((number, outcome)) = requests.next() => {
                // All that the rank has reported is in the queue by now.
                while let Some(message) = messages.try_recv() {
                    merger.take(message);
                }
                merger.end(number, outcome);
            }
            input = link.input() => merger.feed(input),
            Some(message) = next => merger.take(message),
        }
    }
    merger.finish()
}

/// The job of each rank, with the variables that `torch.distributed` and its like read.
fn jobs_for(ranks: &[Rank], job: &Job) -> Vec<Job> {
    // The ranks of each node, in the order of their first ranks.
    let mut nodes: Vec<(&str, Vec<usize>)> = Vec::new();
    for (number, rank) in ranks.iter().enumerate() {
        match nodes.iter_mut().rfind(|(name, _)| *name == rank.node.name) {
            Some((_, numbers)) => numbers.push(number),
            None => nodes.push((&rank.node.name, vec![number])),
        }
    }
    let mut jobs = vec![job.clone(); ranks.len()];
    for (node_rank, (_, numbers)) in nodes.iter().enumerate() {
        for (local_rank, number) in numbers.iter().enumerate() {
            let variables = [
                ("RANK", number.to_string()),
                ("LOCAL_RANK", local_rank.to_string()),
                ("NODE_RANK", node_rank.to_string()),
                ("WORLD_SIZE", ranks.len().to_string()),
                ("LOCAL_WORLD_SIZE", numbers.len().to_string()),
                ("MASTER_ADDR", ranks[0].node.host.clone()),
                ("MASTER_PORT", ranks[0].node.free_port.to_string()),
            ];
            // The step's own `env` comes later, and so wins.
            let variables = variables.map(|(name, value)| (name.into(), Some(value)));
            jobs[*number].process.variables.splice(..0, variables);
        }
    }
    for container in jobs.iter_mut().filter_map(|job| job.route.container_mut()) {
        // `LOCAL_RANK` can choose a GPU only if each rank sees all that the job has on its node.
        if container.gpu_count() > 0 {
            container.gpus = Some(Gpus::All);
        }
    }
    jobs[0].process.awaits_ranks = job.keep.artifacts.is_some();
    for job in &mut jobs[1..] {
        job.keep = playbook_protocol::Keep::default();
        job.process.stdin = Stdin::Empty;
        if let Some(background) = &mut job.process.background {
            background.ready = None;
        }
    }
    jobs
}

struct RankState {
    controls: JobControls,
    /// The unfinished lines of stdout and stderr.
    lines: [BytesMut; 2],
    /// Whether the rank's own code has ended.
    has_ended: bool,
    /// Whether the rank is yet to be told that it may collect the artifacts.
    awaits_ranks: bool,
}

impl RankState {
    fn new(controls: JobControls, awaits_ranks: bool) -> Self {
        Self { controls, lines: Default::default(), has_ended: false, awaits_ranks }
    }
}

/// Turns the events of all ranks into those of one job.
struct Merger<'a> {
    ranks: &'a [Rank],
    link: &'a JobLink,
    states: Vec<RankState>,
    has_started: bool,
    /// How many ranks still run their own code.
    running: usize,
    /// The mount reviews that await a verdict. Only the first has been sent on, since a job may
    /// have only one open.
    reviews: VecDeque<(usize, Box<MountReview>)>,
    usage: Option<Box<Usage>>,
    peak_memory: u64,
    result: Option<Outcome>,
    has_failed: bool,
    /// When the ranks are killed that a failure has not stopped.
    kill_at: Option<Instant>,
}

impl<'a> Merger<'a> {
    fn new(ranks: &'a [Rank], link: &'a JobLink) -> Self {
        Self {
            ranks,
            link,
            states: Vec::new(),
            has_started: false,
            running: ranks.len(),
            reviews: VecDeque::new(),
            usage: None,
            peak_memory: 0,
            result: None,
            has_failed: false,
            kill_at: None,
        }
    }

    fn signal(&self, signal: Signal) {
        self.states.iter().for_each(|state| state.controls.signal(signal));
    }

    fn send(&self, rank: usize, input: Input) {
        let _ = self.states[rank].controls.input.send(input);
    }

    fn feed(&mut self, input: Input) {
        if !matches!(input, Input::Verdict(_)) {
            return self.send(0, input);
        }
        if let Some((rank, _)) = self.reviews.pop_front() {
            self.send(rank, input);
        }
        if let Some((_, review)) = self.reviews.front() {
            self.link.emit(JobEvent::Review(review.clone()));
        }
    }

    fn take(&mut self, AgentMessage { job: JobId(rank), event }: AgentMessage) {
        match event {
            JobEvent::Output(stream, bytes) if self.ranks.len() > 1 => {
                self.print(rank, stream, &bytes);
            }
            JobEvent::Started if self.has_started => {}
            JobEvent::Started => {
                self.has_started = true;
                self.link.emit(event);
            }
            JobEvent::Ended => self.note_ended(rank),
            JobEvent::Review(review) => {
                if self.reviews.is_empty() {
                    self.link.emit(JobEvent::Review(review.clone()));
                }
                self.reviews.push_back((rank, review));
            }
            // A task in a queue keeps its slot while it waits.
            JobEvent::Blocked => {}
            JobEvent::Unblocked => self.send(rank, Input::Proceed),
            JobEvent::PeakMemory(bytes) => self.peak_memory = self.peak_memory.max(bytes),
            JobEvent::Used(usage) => match &mut self.usage {
                Some(known) => add_usage(known, *usage),
                None => self.usage = Some(usage),
            },
            event if rank == 0 => self.link.emit(event),
            JobEvent::Log(level, text) => self.link.log(level, format!("Rank {rank}: {text}")),
            JobEvent::Metrics(_) if self.link.run().is_first_warning("metrics of ranks") => {
                let text = format!("Rank {rank} logs metrics, but only those of rank 0 are kept");
                self.link.log(Level::Info, text);
            }
            _ => {}
        }
    }

    /// Passes on only whole lines. Pieces of several ranks' lines would be unreadable, and could
    /// split a secret so that it is not masked.
    fn print(&mut self, rank: usize, stream: Stream, bytes: &Bytes) {
        let line = &mut self.states[rank].lines[usize::from(stream == Stream::Stderr)];
        let end = memchr::memrchr2(b'\n', b'\r', bytes).map(|last| line.len() + last + 1);
        line.extend_from_slice(bytes);
        if let Some(end) = end.or((line.len() > MAX_LINE_BYTES).then_some(line.len())) {
            self.link.emit(JobEvent::Output(stream, line.split_to(end).freeze()));
        }
    }

    fn note_ended(&mut self, rank: usize) {
        if std::mem::replace(&mut self.states[rank].has_ended, true) {
            return;
        }
        self.running -= 1;
        if self.running == 0 {
            self.link.emit(JobEvent::Ended);
            if std::mem::take(&mut self.states[0].awaits_ranks) {
                self.send(0, Input::Proceed);
            }
        }
    }

    fn end(&mut self, rank: usize, outcome: Option<Outcome>) {
        self.note_ended(rank);
        if self.has_failed {
            return;
        }
        if let Some(Ok(_)) = outcome {
            if rank == 0 {
                self.result = outcome;
            }
            return;
        }
        self.has_failed = true;
        let node = &self.ranks[rank].node.name;
        let place = |failure: Failure| Failure {
            message: format!("{}, in rank {rank} on {node}", failure.message),
            ..failure
        };
        self.result = outcome.map(|outcome| outcome.map_err(place));
        // After a signal, each rank keeps all the time that it was given to save its work.
        if self.link.signal().is_none() {
            self.signal(Signal::Terminate);
            self.kill_at = Some(Instant::now() + self.link.run().grace());
        }
    }

    fn finish(mut self) -> Option<Outcome> {
        for state in &mut self.states {
            for (line, stream) in state.lines.iter_mut().zip([Stream::Stdout, Stream::Stderr]) {
                if !line.is_empty() {
                    line.extend_from_slice(b"\n");
                    self.link.emit(JobEvent::Output(stream, line.split().freeze()));
                }
            }
        }
        if let Some(usage) = self.usage {
            self.link.emit(JobEvent::Used(usage));
        }
        if self.peak_memory > 0 {
            self.link.emit(JobEvent::PeakMemory(self.peak_memory));
        }
        self.result
    }
}

/// Adds what another rank has used, since a change to that must also run the step again.
fn add_usage(known: &mut Usage, other: Usage) {
    fn add<T: PartialEq>(known: &mut Vec<T>, other: Vec<T>) {
        // Most ranks use just the same.
        if *known != other {
            let new: Vec<_> = other.into_iter().filter(|item| !known.contains(item)).collect();
            known.extend(new);
        }
    }
    let Usage { keys, variables, commands, modules, packages, has_children } = other;
    for (known, other) in [(&mut known.keys, keys), (&mut known.variables, variables)] {
        match known.as_mut().zip(other) {
            Some((known, other)) => add(known, other),
            None => *known = None,
        }
    }
    add(&mut known.commands, commands);
    add(&mut known.modules, modules);
    add(&mut known.packages, packages);
    known.has_children |= has_children;
}

//! Seeded property tests. Random graphs of tasks go through the queue in random orders, while a
//! model with its own books checks every grant.

use fastrand::Rng;

use super::{Amounts, Grant, Kept, Lane, Lookahead, PoolId, Position, Queue, Request, TaskId};

const SEEDS: u64 = 3000;
const STEPS: usize = 5;

/// The pool with this index is the local one.
const LOCAL: usize = 0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Unstarted,
    Running,
    Paused,
    /// The task has asked to go on.
    Waiting,
    Ended,
}

struct ModelTask {
    id: TaskId,
    position: Position,
    needs: Vec<usize>,
    phase: Phase,
    passed: bool,
    /// What the task will ask for, once.
    wish: Option<Request>,
    /// What the task has asked for.
    request: Request,
    /// How many tasks had started before this one.
    ticket: usize,
    is_in_parallel: bool,
    /// Whether the task's request was larger than its pool when it was granted.
    is_oversized: bool,
    /// How often the task may still pause.
    pauses: usize,
}

struct Model {
    rng: Rng,
    queue: Queue<usize>,
    tasks: Vec<ModelTask>,
    widths: [usize; 3],
    capacities: Vec<Amounts>,
    parallel: Vec<Option<usize>>,
    kept: Vec<Kept>,
    started: usize,
    /// How many more tasks the running ones may add.
    budget: usize,
}

fn sum(amounts: impl Iterator<Item = Amounts>) -> Amounts {
    amounts.fold(Amounts::default(), Amounts::plus)
}

impl ModelTask {
    fn amounts_in(&self, pool: PoolId) -> Option<Amounts> {
        self.request.amounts.filter(|(own, _)| *own == pool).map(|(_, amounts)| amounts)
    }
}

impl Model {
    fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let widths = [usize::MAX, rng.usize(1..6), rng.usize(1..3)];
        let mut queue = Queue::new(widths[1], widths[2]);
        if rng.bool() {
            queue.lookahead = Lookahead { of_step: rng.usize(1..4), of_run: rng.usize(1..6) };
        }
        let capacities: Vec<_> =
            (0..2).map(|_| Amounts { cpus: rng.u64(1..8), memory: rng.u64(1..8) }).collect();
        for (index, capacity) in capacities.iter().enumerate() {
            queue.add_pool(*capacity, index == LOCAL);
        }
        let parallel = (0..STEPS).map(|_| (rng.u8(..3) == 0).then(|| rng.usize(1..3))).collect();
        let tasks = Vec::new();
        let kept = Vec::new();
        Self { rng, queue, tasks, widths, capacities, parallel, kept, started: 0, budget: 15 }
    }

    fn add_task(&mut self) {
        let rng = &mut self.rng;
        let index = self.tasks.len();
        let step = rng.usize(..STEPS);
        let lane = match rng.u8(..8) {
            0 => Lane::Free,
            1 => Lane::Queued,
            _ => Lane::Local,
        };
        let amounts = Amounts { cpus: rng.u64(..5), memory: rng.u64(..5) };
        let amounts = (amounts != Amounts::default() && lane != Lane::Queued)
            .then(|| (PoolId(rng.usize(..2)), amounts));
        let wish = (rng.u8(..4) > 0).then_some(Request { amounts, parallel: self.parallel[step] });
        let position = Position {
            step,
            rank: [rng.usize(..10)].into(),
            lane,
            is_alone: lane == Lane::Local && rng.u8(..20) == 0,
            may_reserve: wish.is_some(),
        };
        let needs: Vec<_> = (0..rng.usize(..3).min(index)).map(|_| rng.usize(..index)).collect();
        let id = self.queue.add(position.clone(), index);
        for need in &needs {
            self.queue.add_need(id, self.tasks[*need].id);
        }
        self.tasks.push(ModelTask {
            id,
            position,
            needs,
            phase: Phase::Unstarted,
            passed: false,
            wish,
            request: Request::default(),
            ticket: 0,
            is_in_parallel: false,
            is_oversized: false,
            pauses: 2,
        });
    }

    fn tasks_in(&self, phase: Phase) -> impl Iterator<Item = &ModelTask> {
        self.tasks.iter().filter(move |task| task.phase == phase)
    }

    fn available(&self, pool: PoolId) -> Amounts {
        let kept = self.kept.iter().filter(|kept| kept.pool == pool).map(|kept| kept.amounts);
        self.capacities[pool.0].minus(sum(kept))
    }

    fn in_parallel(&self, step: usize) -> usize {
        self.tasks.iter().filter(|task| task.position.step == step && task.is_in_parallel).count()
    }

    fn is_held_by_parallel(&self, task: &ModelTask) -> bool {
        let is_full = |limit| self.in_parallel(task.position.step) >= limit;
        !task.is_in_parallel && task.request.parallel.is_some_and(is_full)
    }

    fn takes_all_slots(task: &ModelTask, is_oversized: bool) -> bool {
        let is_local = task.amounts_in(PoolId(LOCAL)).is_some();
        task.position.is_alone || is_oversized && is_local && task.position.lane != Lane::Free
    }

    fn is_too_large(&self, task: &ModelTask) -> bool {
        task.request.amounts.is_some_and(|(pool, wanted)| !wanted.fits_into(self.available(pool)))
    }

    fn has_slots(&self, task: &ModelTask) -> bool {
        let lane = task.position.lane;
        let running: Vec<_> =
            self.tasks_in(Phase::Running).filter(|other| other.position.lane == lane).collect();
        if Self::takes_all_slots(task, self.is_too_large(task)) {
            return running.is_empty();
        }
        running.len() < self.widths[lane as usize]
            && !running.iter().any(|other| Self::takes_all_slots(other, other.is_oversized))
    }

    /// Whether the task's amounts fit beside the running tasks and all that earlier tasks wait for.
    fn has_amounts(&self, task: &ModelTask) -> bool {
        let Some((pool, wanted)) = task.request.amounts else { return true };
        let earlier = self
            .tasks_in(Phase::Waiting)
            .filter(|other| other.ticket < task.ticket && !self.is_held_by_parallel(other))
            .map(|other| (other, self.is_too_large(other)));
        let running = self.tasks_in(Phase::Running).map(|other| (other, other.is_oversized));
        let others: Vec<_> = running
            .chain(earlier)
            .filter_map(|(other, is_oversized)| Some((other.amounts_in(pool)?, is_oversized)))
            .collect();
        if self.is_too_large(task) {
            return others.is_empty();
        }
        let taken = sum(others.iter().map(|(amounts, _)| *amounts));
        !others.iter().any(|(_, is_oversized)| *is_oversized)
            && wanted.fits_into(self.available(pool).minus(taken))
    }

    /// The waiting tasks of `lane` that have all but perhaps their slots, first come first.
    fn next_for_slots(&self, lane: Lane) -> Option<&ModelTask> {
        self.tasks_in(Phase::Waiting)
            .filter(|task| task.position.lane == lane && !self.is_held_by_parallel(task))
            .filter(|task| self.has_amounts(task))
            .min_by_key(|task| task.ticket)
    }

    fn is_ready(&self, task: &ModelTask) -> bool {
        task.needs.iter().all(|need| self.tasks[*need].phase == Phase::Ended)
    }

    fn start(&mut self, index: usize, needs_passed: bool) {
        let task = &self.tasks[index];
        assert_eq!(task.phase, Phase::Unstarted, "a task has started twice");
        assert!(self.is_ready(task), "a task has started before its needs have ended");
        assert_eq!(needs_passed, task.needs.iter().all(|need| self.tasks[*need].passed));
        assert!(self.has_slots(task), "a task has started without a slot");
        let lane = task.position.lane;
        let is_overtaking = lane != Lane::Free && self.next_for_slots(lane).is_some();
        assert!(!is_overtaking, "a new task has taken the slot of one that waits");
        self.tasks[index].phase = Phase::Running;
        self.tasks[index].ticket = self.started;
        self.started += 1;
    }

    fn resume(&mut self, index: usize) {
        let task = &self.tasks[index];
        assert_eq!(task.phase, Phase::Waiting);
        assert!(!self.is_held_by_parallel(task), "a step has exceeded its `parallel`");
        assert!(self.has_amounts(task), "a task has taken what others hold or wait for");
        assert!(self.has_slots(task), "a task has gone on without a slot");
        let first = self.next_for_slots(task.position.lane).map(|first| first.id);
        assert_eq!(first, Some(task.id), "a task has taken the slot of an earlier one");
        let is_oversized = self.is_too_large(task);
        let task = &mut self.tasks[index];
        task.phase = Phase::Running;
        task.is_oversized = is_oversized;
        task.is_in_parallel = task.request.parallel.is_some();
    }

    /// Takes all grants, and checks that nothing is left idle which a task could use.
    fn take_grants(&mut self) {
        while let Some(grant) = self.queue.next_ready() {
            match grant {
                Grant::Start { work, needs_passed, .. } => self.start(work, needs_passed),
                Grant::Resume(id) => self.resume(id.0),
            }
        }
        for lane in super::LANES {
            if let Some(first) = self.next_for_slots(lane) {
                assert!(!self.has_slots(first), "a task waits for nothing");
            } else if self.queue.lookahead.of_step == super::LOOKAHEAD.of_step {
                let ready = self.tasks_in(Phase::Unstarted).filter(|task| self.is_ready(task));
                let first = ready
                    .filter(|task| task.position.lane == lane)
                    .min_by_key(|task| (&task.position.rank, task.id));
                assert!(first.is_none_or(|task| !self.has_slots(task)), "a slot is left idle");
            }
        }
    }

    fn reserve(&mut self, index: usize, request: Option<Request>) {
        let task = &mut self.tasks[index];
        task.phase = Phase::Waiting;
        task.request = request.unwrap_or(task.request);
        if self.queue.reserve(task.id, request) {
            self.resume(index);
        }
    }

    fn finish(&mut self, index: usize) {
        let task = &mut self.tasks[index];
        // Some of what is kept is never given back, as a background step lasts for the whole run.
        if task.position.lane == Lane::Free {
            self.kept.extend(self.queue.keep(task.id));
        }
        task.phase = Phase::Ended;
        task.is_in_parallel = false;
        task.passed = self.rng.u8(..8) > 0;
        self.queue.finish(task.id, task.passed);
    }

    /// Lets a task that runs or is paused do the next thing.
    fn act(&mut self, index: usize) {
        let task = &mut self.tasks[index];
        match self.rng.u8(..12) {
            0 => self.finish(index),
            _ if task.phase == Phase::Paused => self.reserve(index, None),
            1 if self.budget > 0 => {
                self.budget -= 1;
                self.add_task();
            }
            choice @ 2..=4 if task.pauses > 0 => {
                task.pauses -= 1;
                task.phase = Phase::Paused;
                if choice == 2 {
                    task.is_in_parallel = false;
                    self.queue.pause(task.id);
                } else {
                    self.queue.block(task.id);
                }
            }
            5 if !self.kept.is_empty() => self.queue.give_back(self.kept.remove(0)),
            _ => match task.wish.take() {
                Some(request) => self.reserve(index, Some(request)),
                None => self.finish(index),
            },
        }
    }

    fn run(&mut self) {
        for _ in 0..self.rng.usize(1..40) {
            self.add_task();
        }
        loop {
            // Several tasks may act before the queue is next asked.
            if self.rng.u8(..4) > 0 || self.active().is_empty() {
                self.take_grants();
            }
            let active = self.active();
            let Some(index) = self.rng.choice(active) else { break };
            self.act(index);
        }
        assert_eq!(self.tasks_in(Phase::Ended).count(), self.tasks.len(), "a deadlock");
        assert_eq!(self.queue.lanes.each_ref().map(|slots| slots.free), self.widths);
        assert!(self.queue.pools.iter().all(|pool| pool.used == Amounts::default()));
    }

    fn active(&self) -> Vec<usize> {
        let active = self.tasks_in(Phase::Running).chain(self.tasks_in(Phase::Paused));
        active.map(|task| task.id.0).collect()
    }
}

#[test]
fn the_queue_never_deadlocks_oversubscribes_lets_a_task_overtake_or_starts_one_early() {
    for seed in 0..SEEDS {
        let outcome = std::panic::catch_unwind(|| Model::new(seed).run());
        assert!(outcome.is_ok(), "with the seed {seed}");
    }
}

fn local_position(step: usize, rank: usize) -> Position {
    Position { step, rank: [rank].into(), lane: Lane::Local, is_alone: false, may_reserve: true }
}

/// Small tasks keep arriving and have the better rank, yet a large task waits only for those that
/// were running when it asked.
#[test]
fn an_endless_stream_of_small_tasks_does_not_starve_a_large_one() {
    for seed in 0..200 {
        let mut rng = Rng::with_seed(seed);
        let cores = rng.u64(2..9);
        let mut queue = Queue::new(rng.usize(2..12), 0);
        let pool = queue.add_pool(Amounts { cpus: cores, memory: 1 }, true);
        let request =
            |cpus| Request { amounts: Some((pool, Amounts { cpus, memory: 0 })), parallel: None };
        for _ in 0..cores {
            queue.add(local_position(0, 0), 1);
        }
        let large = queue.add(local_position(1, 1), cores + rng.u64(..2));
        let mut running = Vec::new();
        let mut ends_since_it_asked = None;
        while !running.contains(&large) {
            match queue.next_ready() {
                Some(Grant::Start { id, work: cpus, .. }) => {
                    running.extend(queue.reserve(id, Some(request(cpus))).then_some(id));
                    ends_since_it_asked = ends_since_it_asked.or((id == large).then_some(0));
                }
                Some(Grant::Resume(id)) => running.push(id),
                None => {
                    queue.finish(running.swap_remove(rng.usize(..running.len())), true);
                    if let Some(ends) = &mut ends_since_it_asked {
                        *ends += 1;
                        assert!(*ends <= cores, "with the seed {seed}");
                        queue.add(local_position(0, 0), 1);
                    }
                }
            }
        }
        assert_eq!(running, [large], "with the seed {seed}");
    }
}

#[test]
fn only_a_bounded_number_of_tasks_start_to_wait_and_other_tasks_pass_them() {
    for (steps, limit) in [(1, super::LOOKAHEAD.of_step), (1000, super::LOOKAHEAD.of_run)] {
        let mut queue = Queue::new(2, 0);
        for index in 0..1000 {
            queue.add(local_position(index % steps, index), ());
        }
        let plain = queue.add(Position { may_reserve: false, ..local_position(steps, 1000) }, ());
        let mut started = Vec::new();
        while let Some(Grant::Start { id, .. }) = queue.next_ready() {
            queue.block(id);
            started.push(id);
        }
        assert_eq!((started.len(), started.last()), (limit + 1, Some(&plain)));
    }
}

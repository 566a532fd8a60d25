//! Decides which task goes next. The queue does no I/O and knows nothing of playbooks, so its rules
//! can be tested as properties.
//!
//! A task starts once its needs have ended and a slot is free. Only then can it know what else it
//! needs, since its request may be an expression and an up-to-date task needs nothing. So a running
//! task may give its slot back, and wait for a slot together with its request.

mod pool;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap};
use std::rc::Rc;

use self::pool::Pool;
pub use self::pool::{Amounts, Request};

/// How many tasks of one step may have started and be without a slot. Each holds its context in
/// memory, so the step's other tasks do not start until there are fewer.
const MAX_PAUSED: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TaskId(usize);

/// Which slots a task takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lane {
    /// The task takes no slot.
    Free,
    /// The slots of `-j`.
    Local,
    /// The slots for jobs in the queue of a back end.
    Queued,
}

const LANES: [Lane; 3] = [Lane::Free, Lane::Local, Lane::Queued];

/// Where a task stands in the queue.
#[derive(Clone, Debug)]
pub struct Position {
    /// The index of the task's step.
    pub step: usize,
    /// Of the tasks that are ready, the one with the lowest rank starts first.
    pub rank: Rc<[usize]>,
    pub lane: Lane,
    /// Whether the task takes all slots of its lane.
    pub is_alone: bool,
}

/// What may happen next.
#[derive(Debug)]
pub enum Grant<T> {
    /// A task starts. `needs_passed` is false if one of its needs has not passed.
    Start { id: TaskId, work: T, needs_passed: bool },
    /// A task that has waited now has its slot and its request.
    Resume(TaskId),
}

pub struct Queue<T> {
    tasks: Vec<Task<T>>,
    /// The tasks below this index have been checked for needs since they were added.
    checked: usize,
    lanes: [Slots; 3],
    steps: HashMap<usize, StepLoad>,
    pools: HashMap<String, Pool>,
    /// The tasks that wait for a slot and their request, by when they first started.
    waiting: BTreeMap<usize, Waiter>,
    started: usize,
}

struct Task<T> {
    position: Position,
    /// `None` once the task has started.
    work: Option<T>,
    state: State,
    open_needs: usize,
    needs_passed: bool,
    followers: Vec<TaskId>,
    /// How many tasks had started before this one.
    ticket: usize,
    request: Option<Box<Request>>,
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Unstarted,
    /// The task holds this many slots, and its request.
    Running(usize),
    Paused,
    Ended {
        passed: bool,
    },
}

type ByRank = BinaryHeap<Reverse<(Rc<[usize]>, TaskId)>>;

struct Slots {
    width: usize,
    free: usize,
    ready: ByRank,
}

#[derive(Default)]
struct StepLoad {
    /// How many of the step's tasks hold a request.
    reserved: usize,
    paused: usize,
    /// The ready tasks that `MAX_PAUSED` holds back.
    deferred: ByRank,
}

struct Waiter {
    id: TaskId,
    /// The part of the request that later tasks must leave free: each amount that has ever been
    /// short. A task that waits for a GPU thus leaves the cores to others, and still cannot starve.
    claimed: Amounts,
}

impl<T> Queue<T> {
    pub fn new(local_slots: usize, queued_slots: usize) -> Self {
        let slots = |width| Slots { width, free: width, ready: ByRank::new() };
        Self {
            tasks: Vec::new(),
            checked: 0,
            lanes: [usize::MAX, local_slots, queued_slots].map(slots),
            steps: HashMap::new(),
            pools: HashMap::new(),
            waiting: BTreeMap::new(),
            started: 0,
        }
    }

    /// Adds a task. Give it its needs before the next call of `next_ready`.
    pub fn add(&mut self, position: Position, work: T) -> TaskId {
        self.tasks.push(Task {
            position,
            work: Some(work),
            state: State::Unstarted,
            open_needs: 0,
            needs_passed: true,
            followers: Vec::new(),
            ticket: 0,
            request: None,
        });
        TaskId(self.tasks.len() - 1)
    }

    /// Makes `task` wait for `need`. The task must be new, or still wait for another need.
    pub fn add_need(&mut self, task: TaskId, need: TaskId) {
        if let State::Ended { passed } = self.tasks[need.0].state {
            self.tasks[task.0].needs_passed &= passed;
        } else {
            self.tasks[need.0].followers.push(task);
            self.tasks[task.0].open_needs += 1;
        }
    }

    /// Gives a pool its size, unless it has one. A pool without a size has no limit.
    #[allow(dead_code)]
    pub fn add_pool(&mut self, name: &str, capacity: Amounts) {
        self.pools.entry(name.into()).or_insert_with(|| Pool::new(capacity));
    }

    /// Returns what may happen now, or `None` until a task is added, pauses or ends.
    pub fn next_ready(&mut self) -> Option<Grant<T>> {
        for index in std::mem::replace(&mut self.checked, self.tasks.len())..self.tasks.len() {
            if self.tasks[index].open_needs == 0 {
                self.mark_ready(TaskId(index));
            }
        }
        // A task without a slot may add tasks of a lower rank than those that are ready.
        if let Some(grant) = self.start_next(Lane::Free) {
            return Some(grant);
        }
        let mut is_closed = [false; 3];
        if let Some(id) = self.resume_next(&mut is_closed) {
            return Some(Grant::Resume(id));
        }
        let mut open = LANES.into_iter().filter(|lane| !is_closed[*lane as usize]);
        open.find_map(|lane| self.start_next(lane))
    }

    /// Takes back the slot and the request of a task that has started.
    pub fn pause(&mut self, id: TaskId) {
        if matches!(self.tasks[id.0].state, State::Running(_)) {
            self.release(id);
            self.tasks[id.0].state = State::Paused;
            self.load_of(id).paused += 1;
        }
    }

    /// Pauses a task until a slot is free together with `request`. With `None`, the task asks for
    /// what it had before.
    pub fn reserve(&mut self, id: TaskId, request: Option<Request>) {
        self.pause(id);
        let task = &mut self.tasks[id.0];
        if let Some(request) = request {
            task.request = Some(Box::new(request));
        }
        self.waiting.entry(task.ticket).or_insert(Waiter { id, claimed: Amounts::default() });
    }

    /// Makes a task that has started ready again, as if it had not.
    pub fn put_back(&mut self, id: TaskId, work: T) {
        self.release(id);
        self.tasks[id.0].state = State::Unstarted;
        self.tasks[id.0].work = Some(work);
        self.mark_ready(id);
    }

    /// Ends a task that has started, whether it runs, is paused or waits.
    pub fn finish(&mut self, id: TaskId, passed: bool) {
        self.release(id);
        let task = &mut self.tasks[id.0];
        task.state = State::Ended { passed };
        task.request = None;
        for follower in std::mem::take(&mut task.followers) {
            let next = &mut self.tasks[follower.0];
            next.needs_passed &= passed;
            next.open_needs -= 1;
            if next.open_needs == 0 && follower.0 < self.checked {
                self.mark_ready(follower);
            }
        }
        self.admit_deferred(id);
    }

    fn mark_ready(&mut self, id: TaskId) {
        let Position { rank, lane, .. } = &self.tasks[id.0].position;
        self.lanes[*lane as usize].ready.push(Reverse((Rc::clone(rank), id)));
    }

    fn load_of(&mut self, id: TaskId) -> &mut StepLoad {
        self.steps.entry(self.tasks[id.0].position.step).or_default()
    }

    fn start_next(&mut self, lane: Lane) -> Option<Grant<T>> {
        let slots = &mut self.lanes[lane as usize];
        loop {
            let Reverse((_, id)) = *slots.ready.peek()?;
            let task = &mut self.tasks[id.0];
            let load = self.steps.get_mut(&task.position.step);
            if let Some(load) = load.filter(|load| load.paused >= MAX_PAUSED) {
                load.deferred.extend(slots.ready.pop());
                continue;
            }
            let wanted = if task.position.is_alone { slots.width } else { 1 };
            slots.free = slots.free.checked_sub(wanted)?;
            slots.ready.pop();
            task.state = State::Running(wanted);
            task.ticket = self.started;
            self.started += 1;
            return Some(Grant::Start {
                id,
                work: task.work.take()?,
                needs_passed: task.needs_passed,
            });
        }
    }

    /// Resumes the first waiting task that can have its request. `is_closed` is set for each lane
    /// in which a task lacks only slots, which no later task may then take.
    fn resume_next(&mut self, is_closed: &mut [bool; 3]) -> Option<TaskId> {
        let mut claims: HashMap<&str, Amounts> = HashMap::new();
        let mut found = None;
        for (ticket, waiter) in &mut self.waiting {
            let Task { position, request, .. } = &self.tasks[waiter.id.0];
            let lane = position.lane as usize;
            let mut is_alone = position.is_alone;
            if let Some(request) = request {
                let reserved = self.steps.get(&position.step).map_or(0, |load| load.reserved);
                if request.parallel.is_some_and(|limit| reserved >= limit) {
                    continue;
                }
                if let Some(pool) = self.pools.get(&request.pool) {
                    is_alone |=
                        pool.is_too_small_for(request.amounts) && position.lane != Lane::Free;
                    let claimed = claims.entry(&request.pool).or_default();
                    let short = pool.shortage(request.amounts, *claimed);
                    waiter.claimed = waiter.claimed.max(short);
                    *claimed = claimed.plus(waiter.claimed);
                    if short != Amounts::default() {
                        continue;
                    }
                }
            }
            let wanted = if is_alone { self.lanes[lane].width } else { 1 };
            is_closed[lane] |= self.lanes[lane].free < wanted;
            if !is_closed[lane] {
                found = Some((*ticket, waiter.id, wanted));
                break;
            }
        }
        let (ticket, id, slots) = found?;
        self.waiting.remove(&ticket);
        self.load_of(id).paused -= 1;
        let task = &mut self.tasks[id.0];
        task.state = State::Running(slots);
        self.lanes[task.position.lane as usize].free -= slots;
        if let Some(request) = &task.request {
            if let Some(pool) = self.pools.get_mut(&request.pool) {
                pool.take(request.amounts);
            }
            self.load_of(id).reserved += 1;
        }
        self.admit_deferred(id);
        Some(id)
    }

    /// Takes back all that a task holds or waits for. The caller sets the task's new state.
    fn release(&mut self, id: TaskId) {
        let task = &self.tasks[id.0];
        match task.state {
            State::Running(slots) => {
                self.lanes[task.position.lane as usize].free += slots;
                if let Some(request) = &task.request {
                    if let Some(pool) = self.pools.get_mut(&request.pool) {
                        pool.give_back(request.amounts);
                    }
                    self.load_of(id).reserved -= 1;
                }
            }
            State::Paused => {
                self.waiting.remove(&task.ticket);
                self.load_of(id).paused -= 1;
            }
            State::Unstarted | State::Ended { .. } => {}
        }
    }

    /// Makes two deferred tasks of the step of `id` ready. One would only replace `id`, and the
    /// step would never fill more slots again.
    fn admit_deferred(&mut self, id: TaskId) {
        let Some(load) = self.steps.get_mut(&self.tasks[id.0].position.step) else { return };
        for Reverse((_, id)) in [load.deferred.pop(), load.deferred.pop()].into_iter().flatten() {
            self.mark_ready(id);
        }
    }
}

//! Decides which task goes next. The queue does no I/O and knows nothing of playbooks, so its rules
//! can be tested as properties.
//!
//! A task starts once its needs have ended and a slot is free. Only then can it know what else it
//! needs, since its request may be an expression and an up-to-date task needs nothing. So a running
//! task may give its slot back, and wait for a slot together with its request.

mod pool;
#[cfg(test)]
mod tests;
mod waiting;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap};
use std::rc::Rc;

use self::pool::Pool;
pub use self::pool::{Amounts, Kept, PoolId, Request};

/// How many tasks may have started and be without a slot. Each holds its context in memory and its
/// lock open, so further tasks are deferred until there are fewer.
#[derive(Clone, Copy)]
struct Lookahead {
    of_step: usize,
    /// The limit for all steps together, which defers only tasks that `may_reserve`.
    of_run: usize,
}

const LOOKAHEAD: Lookahead = Lookahead { of_step: 64, of_run: 256 };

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
    /// Whether the task is likely to wait for resources once it has started.
    pub may_reserve: bool,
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
    pools: Vec<Pool>,
    /// The tasks that wait for a slot and their request, by when they first started.
    waiting: BTreeMap<usize, TaskId>,
    started: usize,
    paused: usize,
    lookahead: Lookahead,
    /// The ready tasks that `Lookahead::of_run` holds back.
    deferred: ByRank,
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
    reservation: Option<Box<Reservation>>,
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
    /// How many of the step's tasks count towards its `parallel`.
    in_parallel: usize,
    paused: usize,
    /// The ready tasks that `Lookahead::of_step` holds back.
    deferred: ByRank,
}

/// A task's request, and how much of it the task holds.
#[derive(Clone, Copy, Default)]
struct Reservation {
    request: Request,
    /// What the task takes from the request's pool while it runs.
    share: Amounts,
    /// Whether the task counts towards its step's `parallel`.
    is_in_parallel: bool,
}

impl<T> Queue<T> {
    pub fn new(local_slots: usize, queued_slots: usize) -> Self {
        let slots = |width| Slots { width, free: width, ready: ByRank::new() };
        Self {
            tasks: Vec::new(),
            checked: 0,
            lanes: [usize::MAX, local_slots, queued_slots].map(slots),
            steps: HashMap::new(),
            pools: Vec::new(),
            waiting: BTreeMap::new(),
            started: 0,
            paused: 0,
            lookahead: LOOKAHEAD,
            deferred: ByRank::new(),
        }
    }

    /// Gives `lane` at least `width` slots.
    pub fn widen(&mut self, lane: Lane, width: usize) {
        let slots = &mut self.lanes[lane as usize];
        let more = width.saturating_sub(slots.width);
        slots.width += more;
        slots.free += more;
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
            reservation: None,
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

    /// Makes a task that has started ready again, as if it had not.
    pub fn put_back(&mut self, id: TaskId, work: T) {
        self.release(id);
        self.leave_parallel(id);
        self.tasks[id.0].state = State::Unstarted;
        self.tasks[id.0].work = Some(work);
        self.mark_ready(id);
    }

    /// Ends a task that has started, whether it runs, is paused or waits.
    pub fn finish(&mut self, id: TaskId, passed: bool) {
        self.release(id);
        self.leave_parallel(id);
        let task = &mut self.tasks[id.0];
        task.state = State::Ended { passed };
        task.reservation = None;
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
            if let Some(load) = load.filter(|load| load.paused >= self.lookahead.of_step) {
                load.deferred.extend(slots.ready.pop());
                continue;
            }
            if task.position.may_reserve && self.paused >= self.lookahead.of_run {
                self.deferred.extend(slots.ready.pop());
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
}

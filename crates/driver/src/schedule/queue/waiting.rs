//! Tasks that have started and given up their slots, and the order in which they go on.

use std::cmp::Reverse;

use super::pool::Pool;
use super::{Amounts, Kept, Lane, PoolId, Queue, Request, State, TaskId};

/// A waiting task that can go on, with what it then takes.
struct Turn {
    id: TaskId,
    slots: usize,
    share: Amounts,
}

impl<T> Queue<T> {
    /// Adds the pool of a machine. `is_local` is whether that is the machine of the slots.
    pub fn add_pool(&mut self, capacity: Amounts, is_local: bool) -> PoolId {
        self.pools.push(Pool::new(capacity, is_local));
        PoolId(self.pools.len() - 1)
    }

    /// The size of a pool, less what is kept.
    pub fn available(&self, pool: PoolId) -> Amounts {
        self.pools[pool.0].available()
    }

    /// Takes back the slot and the request of a task that has started.
    pub fn pause(&mut self, id: TaskId) {
        self.block(id);
        self.leave_parallel(id);
    }

    /// Pauses a task that goes on counting towards its step's `parallel`. This is for a wait that
    /// ends with something in hand, such as a GPU, which would lie idle during a second wait.
    pub fn block(&mut self, id: TaskId) {
        if matches!(self.tasks[id.0].state, State::Running(_)) {
            self.release(id);
            self.tasks[id.0].state = State::Paused;
            self.load_of(id).paused += 1;
            self.paused += 1;
        }
    }

    /// Pauses a task until a slot is free together with `request`. With `None`, the task asks for
    /// what it had before. Returns true if the task goes on at once, and so gets no `Grant::Resume`.
    pub fn reserve(&mut self, id: TaskId, request: Option<Request>) -> bool {
        self.block(id);
        let task = &mut self.tasks[id.0];
        if let Some(request) = request {
            task.reservation.get_or_insert_default().request = request;
        }
        self.waiting.insert(task.ticket, id);
        let turn = self.next_turn(&mut [false; 3]).filter(|turn| turn.id == id);
        turn.map(|turn| self.resume(&turn)).is_some()
    }

    /// Leaves the amounts of a running task reserved after the task has ended, until `give_back`.
    pub fn keep(&mut self, id: TaskId) -> Option<Kept> {
        let task = &mut self.tasks[id.0];
        let is_running = matches!(task.state, State::Running(_));
        let reservation = task.reservation.as_mut().filter(|_| is_running)?;
        let (pool, amounts) = reservation.request.amounts.take()?;
        let from = &mut self.pools[pool.0];
        from.used = from.used.minus(std::mem::take(&mut reservation.share));
        from.kept = from.kept.plus(amounts);
        Some(Kept { pool, amounts })
    }

    #[expect(clippy::needless_pass_by_value, reason = "the amounts can be given back only once")]
    pub fn give_back(&mut self, kept: Kept) {
        let pool = &mut self.pools[kept.pool.0];
        pool.kept = pool.kept.minus(kept.amounts);
    }

    /// Resumes the first waiting task that can have its request. `is_closed` is set for each lane
    /// in which a task lacks only slots, which no later task may then take.
    pub(super) fn resume_next(&mut self, is_closed: &mut [bool; 3]) -> Option<TaskId> {
        let turn = self.next_turn(is_closed)?;
        self.resume(&turn);
        Some(turn.id)
    }

    /// Each task that must wait claims its whole request, which the tasks behind it leave free.
    fn next_turn(&self, is_closed: &mut [bool; 3]) -> Option<Turn> {
        if self.waiting.is_empty() {
            return None;
        }
        let mut claims = vec![Amounts::default(); self.pools.len()];
        for &id in self.waiting.values() {
            let task = &self.tasks[id.0];
            let reservation = task.reservation.as_deref().copied().unwrap_or_default();
            let is_full = |limit| self.steps[&task.position.step].in_parallel >= limit;
            if !reservation.is_in_parallel && reservation.request.parallel.is_some_and(is_full) {
                continue;
            }
            let mut is_alone = task.position.is_alone;
            let mut share = Amounts::default();
            if let Some((PoolId(index), wanted)) = reservation.request.amounts {
                let pool = &self.pools[index];
                let has_room = pool.has_room_for(wanted, claims[index]);
                share = pool.share(wanted);
                claims[index] = claims[index].plus(share);
                if !has_room {
                    continue;
                }
                is_alone |= pool.is_local
                    && task.position.lane != Lane::Free
                    && pool.is_too_small_for(wanted);
            }
            let lane = task.position.lane as usize;
            let slots = if is_alone { self.lanes[lane].width } else { 1 };
            is_closed[lane] |= self.lanes[lane].free < slots;
            if !is_closed[lane] {
                return Some(Turn { id, slots, share });
            }
        }
        None
    }

    fn resume(&mut self, &Turn { id, slots, share }: &Turn) {
        self.release(id);
        let task = &mut self.tasks[id.0];
        task.state = State::Running(slots);
        self.lanes[task.position.lane as usize].free -= slots;
        if let Some(reservation) = &mut task.reservation {
            reservation.share = share;
            if let Some((PoolId(index), _)) = reservation.request.amounts {
                self.pools[index].used = self.pools[index].used.plus(share);
            }
            if !std::mem::replace(&mut reservation.is_in_parallel, true) {
                self.load_of(id).in_parallel += 1;
            }
        }
        self.admit_deferred(id);
    }

    /// Takes back the slots and amounts that a task holds or waits for. The caller sets the task's
    /// new state.
    pub(super) fn release(&mut self, id: TaskId) {
        let task = &self.tasks[id.0];
        match task.state {
            State::Running(slots) => {
                self.lanes[task.position.lane as usize].free += slots;
                if let Some(reservation) = &task.reservation
                    && let Some((PoolId(index), _)) = reservation.request.amounts
                {
                    self.pools[index].used = self.pools[index].used.minus(reservation.share);
                }
            }
            State::Paused => {
                self.waiting.remove(&task.ticket);
                self.load_of(id).paused -= 1;
                self.paused -= 1;
            }
            State::Unstarted | State::Ended { .. } => {}
        }
    }

    pub(super) fn leave_parallel(&mut self, id: TaskId) {
        let reservation = self.tasks[id.0].reservation.as_mut();
        if reservation.is_some_and(|own| std::mem::take(&mut own.is_in_parallel)) {
            self.load_of(id).in_parallel -= 1;
        }
    }

    /// Makes two deferred tasks ready for each limit that `id` has counted towards. One would only
    /// replace `id`, and the tasks would never fill more slots again.
    pub(super) fn admit_deferred(&mut self, id: TaskId) {
        for _ in 0..2 {
            let load = self.steps.get_mut(&self.tasks[id.0].position.step);
            let of_step = load.and_then(|load| load.deferred.pop());
            for Reverse((_, id)) in of_step.into_iter().chain(self.deferred.pop()) {
                self.mark_ready(id);
            }
        }
    }
}

//! The cores, memory and GPUs of one machine, and what a task asks of them.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Amounts {
    /// Thousandths of a core.
    pub cpus: u64,
    /// Bytes.
    pub memory: u64,
    pub gpus: u64,
}

/// What a task needs besides a slot.
#[derive(Clone, Debug, Default)]
pub struct Request {
    /// The name of the pool that `amounts` come from.
    pub pool: String,
    pub amounts: Amounts,
    /// How many tasks of the step may run at once.
    pub parallel: Option<usize>,
}

pub(super) struct Pool {
    capacity: Amounts,
    free: Amounts,
}

impl Amounts {
    fn combine(self, other: Self, each: impl Fn(u64, u64) -> u64) -> Self {
        Self {
            cpus: each(self.cpus, other.cpus),
            memory: each(self.memory, other.memory),
            gpus: each(self.gpus, other.gpus),
        }
    }

    pub(super) fn plus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }

    fn minus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }

    pub(super) fn max(self, other: Self) -> Self {
        self.combine(other, u64::max)
    }
}

impl Pool {
    pub fn new(capacity: Amounts) -> Self {
        Self { capacity, free: capacity }
    }

    pub fn is_too_small_for(&self, wanted: Amounts) -> bool {
        wanted.max(self.capacity) != self.capacity
    }

    /// What a request takes. One that is larger than the pool takes all of it, and so runs alone.
    fn share(&self, wanted: Amounts) -> Amounts {
        if self.is_too_small_for(wanted) { self.capacity } else { wanted }
    }

    /// Each amount of `wanted` that is not free once earlier tasks have what they have `claimed`.
    pub fn shortage(&self, wanted: Amounts, claimed: Amounts) -> Amounts {
        let free = self.free.minus(claimed);
        self.share(wanted).combine(free, |wanted, free| if wanted > free { wanted } else { 0 })
    }

    pub fn take(&mut self, wanted: Amounts) {
        self.free = self.free.minus(self.share(wanted));
    }

    pub fn give_back(&mut self, wanted: Amounts) {
        self.free = self.free.plus(self.share(wanted));
    }
}

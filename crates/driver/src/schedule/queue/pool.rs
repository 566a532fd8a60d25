//! The cores and memory of one machine, and what a task asks of them. GPUs are not counted here,
//! since the agents reserve them across runs.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Amounts {
    /// Thousandths of a core.
    pub cpus: u64,
    /// Bytes.
    pub memory: u64,
}

/// Identifies a pool within its queue.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PoolId(pub(super) usize);

/// What a task needs besides a slot.
#[derive(Clone, Copy, Debug, Default)]
pub struct Request {
    /// The amounts to reserve, which are not all 0, and the pool that they come from.
    pub amounts: Option<(PoolId, Amounts)>,
    /// How many tasks of the step may run at once.
    pub parallel: Option<usize>,
}

/// Amounts that stay reserved after their task has left the queue, as a background task's do.
#[derive(Debug)]
pub struct Kept {
    pub(super) pool: PoolId,
    pub(super) amounts: Amounts,
}

pub(super) struct Pool {
    capacity: Amounts,
    /// Whether the slots stand for the same machine, so that a task which runs alone takes them too.
    pub is_local: bool,
    /// The sum of the running tasks' shares.
    pub used: Amounts,
    /// The sum of all that is `Kept`.
    pub kept: Amounts,
}

impl Amounts {
    /// The share of a task that runs alone, beside which nothing fits.
    const ALL: Self = Self { cpus: u64::MAX, memory: u64::MAX };

    fn combine(self, other: Self, each: impl Fn(u64, u64) -> u64) -> Self {
        Self { cpus: each(self.cpus, other.cpus), memory: each(self.memory, other.memory) }
    }

    pub(super) fn plus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }

    pub(super) fn minus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }

    pub(super) fn fits_into(self, other: Self) -> bool {
        self.cpus <= other.cpus && self.memory <= other.memory
    }
}

impl Pool {
    pub fn new(capacity: Amounts, is_local: bool) -> Self {
        Self { capacity, is_local, used: Amounts::default(), kept: Amounts::default() }
    }

    /// The most that a task can wait for. What is kept may stay so until that task has ended.
    pub fn available(&self) -> Amounts {
        self.capacity.minus(self.kept)
    }

    pub fn is_too_small_for(&self, wanted: Amounts) -> bool {
        !wanted.fits_into(self.available())
    }

    /// What a request takes. One that is larger than the pool takes all of it, and so runs alone.
    pub fn share(&self, wanted: Amounts) -> Amounts {
        if self.is_too_small_for(wanted) { Amounts::ALL } else { wanted }
    }

    /// Whether `wanted` is free once earlier tasks have what they have `claimed`.
    pub fn has_room_for(&self, wanted: Amounts, claimed: Amounts) -> bool {
        let taken = self.used.plus(claimed);
        if self.is_too_small_for(wanted) {
            return taken == Amounts::default();
        }
        wanted.fits_into(self.available().minus(taken))
    }
}

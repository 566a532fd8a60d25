//! The line in which the tasks of all runs on a machine wait for GPUs.
//!
//! A waiting task holds tickets: machine locks whose names say when the task arrived and which GPUs
//! it could use. A task leaves alone the GPUs on the tickets of those that arrived before it. The
//! line only decides whose turn it is. The locks of the GPUs keep two tasks from sharing one.

use std::io;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};
use playbook_protocol::Digest;

use super::Gpu;
use crate::lock::MachineLock;
use crate::random;

/// The start of a ticket's name, which goes on with `ARRIVAL/EXPIRY/GPU,GPU...`.
const PREFIX: &str = "gpu-line/";

/// How many GPUs fit into a ticket's name, which has at most 107 bytes.
const GPUS_PER_TICKET: usize = 5;

/// After this many missed renewals a ticket expires, so that a suspended run blocks no other run.
const MAX_MISSED_RENEWALS: u32 = 3;

/// One task's place in the line.
pub struct PlaceInLine {
    /// When the task arrived, and a random number for a tie. Arrivals sort as texts.
    arrival: String,
    /// The short id of each GPU that the task could use.
    gpus: Vec<String>,
    renewal_interval: Duration,
    next_renewal: Duration,
    tickets: Vec<MachineLock>,
    /// The tickets directly ahead: for each GPU, that of the last earlier task that waits for it.
    ahead: Vec<Ticket>,
}

/// A ticket of another task.
struct Ticket {
    name: String,
    arrival: String,
    expiry: Duration,
    gpus: Vec<String>,
}

impl PlaceInLine {
    /// The place at the end of the line for `pool`. Other tasks see it from the first `renew` on.
    pub fn new(pool: &[Gpu], renewal_interval: Duration) -> io::Result<Self> {
        Ok(Self {
            arrival: format!("{:016x}{:04x}", now()?.as_nanos(), random::number() >> 48),
            gpus: pool.iter().map(short_id).collect(),
            renewal_interval,
            next_renewal: Duration::ZERO,
            tickets: Vec::new(),
            ahead: Vec::new(),
        })
    }

    /// Keeps the tickets from expiring, and finds out who is still ahead. Listing all tickets is
    /// slow, so that is done only once a ticket directly ahead is gone.
    pub fn renew(&mut self) -> io::Result<()> {
        let now = now()?;
        let is_due = now >= self.next_renewal || self.is_aside();
        if is_due {
            self.next_renewal = now + self.renewal_interval;
            self.tickets = self.issue(now + self.renewal_interval * MAX_MISSED_RENEWALS)?;
        }
        let is_gone = |ticket: &Ticket| ticket.expiry < now || !MachineLock::is_held(&ticket.name);
        if is_due || self.ahead.iter().any(is_gone) {
            self.look_ahead(now);
        }
        Ok(())
    }

    /// Lets later tasks pass until the next `renew`, which returns to the same place.
    pub fn step_aside(&mut self) {
        self.tickets.clear();
    }

    /// Whether other tasks cannot see this place.
    pub fn is_aside(&self) -> bool {
        self.tickets.is_empty()
    }

    /// The GPUs that no earlier task waits for. `pool` is the one that `new` was given.
    pub fn unclaimed<'a>(&self, pool: &'a [Gpu]) -> Vec<&'a Gpu> {
        let is_unclaimed = |(_, id): &(&Gpu, &String)| !self.is_claimed(id);
        pool.iter().zip(&self.gpus).filter(is_unclaimed).map(|(gpu, _)| gpu).collect()
    }

    fn issue(&self, expiry: Duration) -> io::Result<Vec<MachineLock>> {
        let start = format!("{PREFIX}{}/{:x}", self.arrival, expiry.as_millis());
        let take = |gpus: &[String]| MachineLock::try_take(&format!("{start}/{}", gpus.join(",")));
        self.gpus.chunks(GPUS_PER_TICKET).map(take).filter_map(Result::transpose).collect()
    }

    fn look_ahead(&mut self, now: Duration) {
        let tickets = MachineLock::list(PREFIX).into_iter().filter_map(Ticket::parse);
        let mut earlier: Vec<_> = tickets
            .filter(|ticket| ticket.arrival < self.arrival && ticket.expiry >= now)
            .collect();
        earlier.sort_by(|first, second| second.arrival.cmp(&first.arrival));
        self.ahead.clear();
        for ticket in earlier {
            if ticket.gpus.iter().any(|id| self.gpus.contains(id) && !self.is_claimed(id)) {
                self.ahead.push(ticket);
            }
        }
    }

    fn is_claimed(&self, id: &String) -> bool {
        self.ahead.iter().any(|ticket| ticket.gpus.contains(id))
    }
}

impl Ticket {
    fn parse(name: String) -> Option<Self> {
        let mut parts = name.strip_prefix(PREFIX)?.split('/');
        Some(Self {
            arrival: parts.next()?.into(),
            expiry: Duration::from_millis(u64::from_str_radix(parts.next()?, 16).ok()?),
            gpus: parts.next()?.split(',').map(Into::into).collect(),
            name,
        })
    }
}

fn short_id(gpu: &Gpu) -> String {
    format!("{:.8}", Digest::of(gpu.uuid.as_bytes()).to_string())
}

/// The time on a clock that all processes of the machine share, and that no one sets.
fn now() -> io::Result<Duration> {
    Ok(clock_gettime(ClockId::CLOCK_MONOTONIC)?.into())
}

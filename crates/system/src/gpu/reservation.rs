//! Reserves GPUs through locks that all playbook processes of a machine share.

use std::io;
use std::time::Duration;

use playbook_format::diagnostic::count;
use playbook_protocol::{Failure, Level};

use super::line::PlaceInLine;
use super::pool::{ORDER, VISIBLE_TO_HIP, VISIBLE_TO_ROCR};
use super::{Gpu, VISIBLE, Vendor};
use crate::channel::JobLink;
use crate::lock::MachineLock;
use crate::random;

/// GPUs that no other step on this machine can reserve until this value is dropped.
#[derive(Default)]
pub struct GpuReservation {
    pub gpus: Vec<Gpu>,
    locks: Vec<MachineLock>,
}

impl GpuReservation {
    /// Takes `gpus` without reserving them, so that other steps may use them too.
    pub fn unreserved(gpus: Vec<Gpu>) -> Self {
        Self { gpus, locks: Vec::new() }
    }

    /// Waits until `wanted` GPUs of `pool` are free at once and no earlier task waits for them, and
    /// reserves them.
    pub async fn take(pool: &[Gpu], wanted: usize, link: &JobLink) -> Result<Self, Failure> {
        if wanted > pool.len() {
            let message = format!(
                "it needs {}, and this machine offers {}",
                count(wanted, "GPU"),
                pool.len()
            );
            return Err(Failure::system(message).hint(format!("ask for fewer, or check {VISIBLE}")));
        }
        if wanted == 0 {
            return Ok(Self::default());
        }
        let mut place = PlaceInLine::new(pool, link.run().heartbeat())?;
        let reservation = if let Some(free) = Self::try_take(pool, wanted, &mut place)? {
            drop(place);
            free
        } else {
            link.log(Level::Info, reason_to_wait(pool, wanted));
            link.while_blocked(Self::wait(pool, wanted, place)).await?
        };
        link.log(Level::Info, format!("Using GPU {}", reservation.indices()));
        Ok(reservation)
    }

    async fn wait(pool: &[Gpu], wanted: usize, mut place: PlaceInLine) -> Result<Self, Failure> {
        loop {
            // The delay is random, so that two tasks that want the same GPUs do not keep colliding.
            tokio::time::sleep(Duration::from_millis(20 + random::number() % 30)).await;
            if let Some(reservation) = Self::try_take(pool, wanted, &mut place)? {
                return Ok(reservation);
            }
        }
    }

    /// Reserves all the GPUs or none, since two tasks that each held half would wait for ever.
    fn try_take(pool: &[Gpu], wanted: usize, place: &mut PlaceInLine) -> io::Result<Option<Self>> {
        if place.is_aside() && needs_gpus_of_background(pool, wanted) {
            return Ok(None);
        }
        place.renew()?;
        let unclaimed = place.unclaimed(pool);
        if unclaimed.len() < wanted {
            return Ok(None);
        }
        if needs_gpus_of_background(pool, wanted) {
            place.step_aside();
            return Ok(None);
        }
        let mut reservation = Self::default();
        for gpu in unclaimed {
            if reservation.gpus.len() < wanted
                && let Some(lock) = MachineLock::try_take(&lock_name(gpu))?
            {
                reservation.gpus.push(gpu.clone());
                reservation.locks.push(lock);
            }
        }
        Ok((reservation.gpus.len() == wanted).then_some(reservation))
    }

    /// Tells waiting tasks that a background step has these GPUs.
    pub fn mark_as_background(&mut self) -> io::Result<()> {
        for gpu in &self.gpus {
            self.locks.extend(MachineLock::try_take(&background_lock_name(gpu))?);
        }
        Ok(())
    }

    /// The variables that make only the reserved GPUs visible to a process. `None` unsets a
    /// variable.
    pub fn variables(&self) -> Vec<(String, Option<String>)> {
        let variables = if self.gpus.iter().any(|gpu| gpu.vendor == Vendor::Amd) {
            // The HIP and CUDA variables would select within the ROCR list, so they are unset.
            let uuids: Vec<_> = self.gpus.iter().map(|gpu| gpu.uuid.as_str()).collect();
            vec![(VISIBLE_TO_ROCR, Some(uuids.join(","))), (VISIBLE_TO_HIP, None), (VISIBLE, None)]
        } else {
            vec![(VISIBLE, Some(self.indices())), (ORDER, Some("PCI_BUS_ID".into()))]
        };
        variables.into_iter().map(|(name, value)| (name.into(), value)).collect()
    }

    fn indices(&self) -> String {
        self.gpus.iter().map(|gpu| gpu.index.as_str()).collect::<Vec<_>>().join(",")
    }
}

fn lock_name(gpu: &Gpu) -> String {
    format!("gpu/{}", gpu.uuid)
}

fn background_lock_name(gpu: &Gpu) -> String {
    format!("gpu-background/{}", gpu.uuid)
}

/// Whether a task must wait for a background step, which keeps its GPUs until its run ends. Such a
/// task must not keep the other GPUs free, since that run may need them before it can end.
fn needs_gpus_of_background(pool: &[Gpu], wanted: usize) -> bool {
    pool.iter().filter(|gpu| !MachineLock::is_held(&background_lock_name(gpu))).count() < wanted
}

fn reason_to_wait(pool: &[Gpu], wanted: usize) -> String {
    let all = pool.len();
    let taken = pool.iter().filter(|gpu| MachineLock::is_held(&lock_name(gpu))).count();
    let line = if all - taken >= wanted { ", and an earlier task waits for GPUs too" } else { "" };
    format!("Waiting for {}: {taken} of {all} in use{line}", count(wanted, "GPU"))
}

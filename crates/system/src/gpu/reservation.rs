//! Reserves GPUs through locks that all playbook processes of a machine share.

use std::time::Duration;

use playbook_format::diagnostic::count;
use playbook_protocol::{Failure, Level};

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
    /// Waits until `wanted` GPUs of `pool` are free at once, and reserves them.
    pub async fn take(pool: &[Gpu], wanted: usize, link: &JobLink) -> Result<Self, Failure> {
        if wanted > pool.len() {
            let message = format!(
                "it needs {}, and this machine offers {}",
                count(wanted, "GPU"),
                pool.len()
            );
            return Err(Failure::system(message).hint(format!("ask for fewer, or check {VISIBLE}")));
        }
        let mut has_logged_wait = false;
        loop {
            // All or none: two steps that each held half would wait for ever.
            let mut reservation = Self::default();
            for gpu in pool {
                if reservation.gpus.len() < wanted
                    && let Some(lock) = MachineLock::try_take(&format!("gpu/{}", gpu.uuid))?
                {
                    reservation.gpus.push(gpu.clone());
                    reservation.locks.push(lock);
                }
            }
            if reservation.gpus.len() == wanted {
                if wanted > 0 {
                    link.log(Level::Info, format!("Using GPU {}", reservation.indices()));
                }
                return Ok(reservation);
            }
            if !std::mem::replace(&mut has_logged_wait, true) {
                let all = pool.len();
                let taken = all - reservation.gpus.len();
                link.log(
                    Level::Info,
                    format!("Waiting for {}: {taken} of {all} in use", count(wanted, "GPU")),
                );
            }
            drop(reservation);
            // The delay is random, so that two steps that want the same GPUs do not keep colliding.
            tokio::time::sleep(Duration::from_millis(50 + random::number() % 100)).await;
        }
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

use std::time::Duration;

use playbook_format::diagnostic::count;
use playbook_protocol::{Failure, Level};

use super::pool::{ORDER, VISIBLE_TO_HIP, VISIBLE_TO_ROCR};
use super::{Gpu, VISIBLE, Vendor};
use crate::channel::JobLink;
use crate::lock::MachineLock;
use crate::random;

/// Cards that no other step on this machine is lent, until this is dropped.
#[derive(Default)]
pub struct GpuReservation {
    pub cards: Vec<Gpu>,
    locks: Vec<MachineLock>,
}

impl GpuReservation {
    /// Waits until `wanted` of `pool` are free at once.
    pub async fn take(pool: &[Gpu], wanted: usize, link: &JobLink) -> Result<Self, Failure> {
        if wanted > pool.len() {
            let message = format!(
                "it needs {}, and this machine offers {}",
                count(wanted, "GPU"),
                pool.len()
            );
            return Err(Failure::system(message).hint(format!("ask for fewer, or check {VISIBLE}")));
        }
        let mut said = false;
        loop {
            // All or none: two steps that each held half would wait for ever.
            let mut lease = Self::default();
            for card in pool {
                if lease.cards.len() < wanted
                    && let Some(lock) = MachineLock::try_take(&format!("gpu/{}", card.uuid))?
                {
                    lease.cards.push(card.clone());
                    lease.locks.push(lock);
                }
            }
            if lease.cards.len() == wanted {
                if wanted > 0 {
                    link.log(Level::Info, format!("Using GPU {}", lease.indices()));
                }
                return Ok(lease);
            }
            if !std::mem::replace(&mut said, true) {
                let (taken, all) = (pool.len() - lease.cards.len(), pool.len());
                link.log(
                    Level::Info,
                    format!("Waiting for {}: {taken} of {all} in use", count(wanted, "GPU")),
                );
            }
            drop(lease);
            // At uneven times, so that two who want the same cards do not keep colliding.
            tokio::time::sleep(Duration::from_millis(50 + random::number() % 100)).await;
        }
    }

    /// The variables that show a process just these cards. `None` unsets one.
    pub fn variables(&self) -> Vec<(String, Option<String>)> {
        let variables = if self.cards.iter().any(|card| card.vendor == Vendor::Amd) {
            // The other two would count within the first.
            let uuids: Vec<_> = self.cards.iter().map(|card| card.uuid.as_str()).collect();
            vec![(VISIBLE_TO_ROCR, Some(uuids.join(","))), (VISIBLE_TO_HIP, None), (VISIBLE, None)]
        } else {
            vec![(VISIBLE, Some(self.indices())), (ORDER, Some("PCI_BUS_ID".into()))]
        };
        variables.into_iter().map(|(name, value)| (name.into(), value)).collect()
    }

    fn indices(&self) -> String {
        self.cards.iter().map(|card| card.index.as_str()).collect::<Vec<_>>().join(",")
    }
}

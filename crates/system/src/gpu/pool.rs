//! The cards that a process may use, as its variables say.

use playbook_protocol::Failure;

use super::drivers;
use super::drivers::{Gpu, Vendor};
use crate::run_context::RunContext;

pub const VISIBLE: &str = "CUDA_VISIBLE_DEVICES";
pub(super) const ORDER: &str = "CUDA_DEVICE_ORDER";
pub(super) const VISIBLE_TO_ROCR: &str = "ROCR_VISIBLE_DEVICES";
pub(super) const VISIBLE_TO_HIP: &str = "HIP_VISIBLE_DEVICES";

/// The values of the variables that narrow the cards.
pub struct Visibility {
    run: RunContext,
    cuda: Option<String>,
    rocr: Option<String>,
    hip: Option<String>,
    /// Whether an index counts the cards as the driver does. By default CUDA counts the fastest first.
    counts_by_bus: bool,
}

impl Visibility {
    /// The variables that a step inherits, and that could give it another job's cards.
    pub const VARIABLES: [&str; 4] =
        [VISIBLE, VISIBLE_TO_ROCR, VISIBLE_TO_HIP, "GPU_DEVICE_ORDINAL"];

    /// For a process with the run's variables and these `changes`, of which the last counts.
    pub fn with(run: &RunContext, changes: &[(String, Option<String>)]) -> Self {
        let variable = |name: &str| {
            let last = changes.iter().rfind(|(other, _)| other == name);
            last.map_or_else(|| run.var(name), |(_, value)| value.clone())
        };
        Self {
            run: run.clone(),
            cuda: variable(VISIBLE),
            rocr: variable(VISIBLE_TO_ROCR),
            hip: variable(VISIBLE_TO_HIP),
            counts_by_bus: variable(ORDER).is_some_and(|order| order == "PCI_BUS_ID")
                || variable("SLURM_JOB_ID").is_some(),
        }
    }

    pub fn is_narrowed(&self) -> bool {
        [&self.cuda, &self.rocr, &self.hip].into_iter().any(Option::is_some)
    }

    /// Whether it is narrowed to no card, which takes no driver to tell.
    pub fn is_empty(&self) -> bool {
        let mut lists = [&self.cuda, &self.rocr, &self.hip].into_iter().flatten();
        self.is_narrowed() && lists.all(|list| ["", "NoDevFiles"].contains(&list.as_str()))
    }

    pub async fn pool(&self) -> Result<Vec<Gpu>, Failure> {
        let cards = drivers::cards(&self.run).await?;
        let is_amd = cards.iter().any(|card| card.vendor == Vendor::Amd);
        let list = if is_amd {
            self.rocr.as_ref().or(self.hip.as_ref()).or(self.cuda.as_ref())
        } else {
            self.cuda.as_ref()
        };
        let Some(list) = list else { return Ok(cards.into()) };
        let selected = select(cards, list);
        let mut models = cards.iter().map(|card| &card.model).filter(|model| !model.is_empty());
        let is_mixed = models.next().is_some_and(|first| models.any(|other| other != first));
        let has_index = list.split(',').any(|entry| entry.trim().parse::<u32>().is_ok());
        if is_mixed && has_index && !self.counts_by_bus && selected.len() < cards.len() {
            return Err(Failure::system(format!("{VISIBLE}={list} may mean other cards to CUDA than to `nvidia-smi`, since their models differ"))
                .hint(format!("set {ORDER}=PCI_BUS_ID, or name the cards by UUID")));
        }
        Ok(selected)
    }
}

/// As CUDA reads a list: by index or by the start of a UUID, up to the first wrong entry. A card that
/// has slices stands for them all.
pub fn select(cards: &[Gpu], list: &str) -> Vec<Gpu> {
    let mut selected = Vec::new();
    for entry in list.split(',').map(str::trim) {
        let is_named = |index: &str, uuid: &str| {
            index == entry || entry.contains('-') && uuid.starts_with(entry)
        };
        let matches = |card: &&Gpu| {
            is_named(&card.index, &card.uuid)
                || card.parent.as_ref().is_some_and(|(index, uuid)| is_named(index, uuid))
        };
        let mut named: Vec<_> = cards.iter().filter(matches).cloned().collect();
        // Older drivers name a slice by its place, which their listing lacks.
        if named.is_empty() && entry.starts_with("MIG-") {
            named.push(Gpu {
                vendor: Vendor::Nvidia,
                index: entry.into(),
                uuid: entry.into(),
                model: String::new(),
                parent: None,
            });
        }
        if named.is_empty() || named.iter().any(|card| selected.contains(card)) {
            break;
        }
        selected.extend(named);
    }
    selected
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_variable_narrows_the_pool_as_it_does_for_cuda() {
        let cards = drivers::of_nvidia(
            "GPU 0: A (UUID: GPU-aa)\nGPU 1: A (UUID: GPU-bb)\nGPU 2: A (UUID: GPU-cc)\nGPU 3: A (UUID: GPU-dd)
              MIG 1g.5gb Device 0: (UUID: MIG-p)\n  MIG 1g.5gb Device 1: (UUID: MIG-q)",
        );
        for (visible, indices) in [
            ("2, 0", "2 0"),
            ("GPU-b", "1"),
            ("0,-1,1", "0"),
            ("", ""),
            ("1,1", "1"),
            ("7", ""),
            ("MIG-x", "MIG-x"),
            ("MIG-q", "MIG-q"),
            ("3", "MIG-p MIG-q"),
        ] {
            let selected: Vec<_> =
                select(&cards, visible).into_iter().map(|card| card.index).collect();
            assert_eq!(selected.join(" "), indices, "{visible}");
        }
    }
}

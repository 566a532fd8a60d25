//! The GPUs that a process may use, according to its environment variables.

use playbook_protocol::Failure;

use super::drivers;
use super::drivers::{Gpu, Vendor};
use crate::run_context::RunContext;

pub const VISIBLE: &str = "CUDA_VISIBLE_DEVICES";
pub(super) const ORDER: &str = "CUDA_DEVICE_ORDER";
pub(super) const VISIBLE_TO_ROCR: &str = "ROCR_VISIBLE_DEVICES";
pub(super) const VISIBLE_TO_HIP: &str = "HIP_VISIBLE_DEVICES";

/// The values of the variables that restrict which GPUs are visible.
pub struct Visibility {
    run: RunContext,
    cuda: Option<String>,
    rocr: Option<String>,
    hip: Option<String>,
    /// Whether an index counts the GPUs as the driver does. By default CUDA counts the fastest
    /// first.
    counts_by_bus: bool,
}

impl Visibility {
    /// The variables that a step inherits, and that could give the step another job's GPUs.
    pub const VARIABLES: [&str; 4] =
        [VISIBLE, VISIBLE_TO_ROCR, VISIBLE_TO_HIP, "GPU_DEVICE_ORDINAL"];

    /// The visibility for a process with the run's variables and `changes`. The last change of a
    /// variable wins.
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

    /// Whether the variables hide every GPU, which is known without asking a driver.
    pub fn is_empty(&self) -> bool {
        let mut lists = [&self.cuda, &self.rocr, &self.hip].into_iter().flatten();
        self.is_narrowed() && lists.all(|list| ["", "NoDevFiles"].contains(&list.as_str()))
    }

    /// The GPUs that the variables leave visible.
    pub async fn pool(&self) -> Result<Vec<Gpu>, Failure> {
        let gpus = drivers::list_gpus(&self.run).await?;
        let is_amd = gpus.iter().any(|gpu| gpu.vendor == Vendor::Amd);
        let list = if is_amd {
            self.rocr.as_ref().or(self.hip.as_ref()).or(self.cuda.as_ref())
        } else {
            self.cuda.as_ref()
        };
        let Some(list) = list else { return Ok(gpus.into()) };
        let selected = select(gpus, list);
        let mut models = gpus.iter().map(|gpu| &gpu.model).filter(|model| !model.is_empty());
        let is_mixed = models.next().is_some_and(|first| models.any(|other| other != first));
        let has_index = list.split(',').any(|entry| entry.trim().parse::<u32>().is_ok());
        if is_mixed && has_index && !self.counts_by_bus && selected.len() < gpus.len() {
            let message = format!(
                "{VISIBLE}={list} may mean other cards to CUDA than to `nvidia-smi`, since their \
                 models differ"
            );
            return Err(Failure::system(message)
                .hint(format!("set {ORDER}=PCI_BUS_ID, or name the cards by UUID")));
        }
        Ok(selected)
    }
}

/// Selects from `gpus` as CUDA reads `list`: by index or by the start of a UUID, up to the first
/// invalid entry. A GPU that has MIG slices stands for all of its slices.
pub fn select(gpus: &[Gpu], list: &str) -> Vec<Gpu> {
    let mut selected = Vec::new();
    for entry in list.split(',').map(str::trim) {
        let is_named = |index: &str, uuid: &str| {
            index == entry || entry.contains('-') && uuid.starts_with(entry)
        };
        let matches = |gpu: &&Gpu| {
            is_named(&gpu.index, &gpu.uuid)
                || gpu.parent.as_ref().is_some_and(|parent| is_named(&parent.index, &parent.uuid))
        };
        let mut named: Vec<_> = gpus.iter().filter(matches).cloned().collect();
        // Older drivers name a slice by its position, which their listing lacks.
        if named.is_empty() && entry.starts_with("MIG-") {
            named.push(Gpu {
                vendor: Vendor::Nvidia,
                index: entry.into(),
                uuid: entry.into(),
                model: String::new(),
                parent: None,
            });
        }
        if named.is_empty() || named.iter().any(|gpu| selected.contains(gpu)) {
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
    fn a_list_of_visible_devices_selects_gpus_as_cuda_does() {
        let gpus = drivers::parse_nvidia(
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
                select(&gpus, visible).into_iter().map(|gpu| gpu.index).collect();
            assert_eq!(selected.join(" "), indices, "{visible}");
        }
    }
}

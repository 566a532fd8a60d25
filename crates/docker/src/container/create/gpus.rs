//! Selects the GPUs that a container gets.

use playbook_agent::container::gpus;
use playbook_protocol::{Container, Failure, Gpus};
use playbook_system::gpu::{Gpu, Vendor, Visibility};

use super::ContainerBuilder;
use crate::api::GpuSelection;

impl ContainerBuilder<'_> {
    pub(super) async fn select_gpus(
        &mut self,
        container: &Container,
        is_service: bool,
    ) -> Result<Option<GpuSelection>, Failure> {
        let visibility = Visibility::with(self.link.run(), &[]);
        if let Some(Gpus::Count(count)) = container.gpus {
            let Some((own, rest)) = self.gpus.split_at_checked(count as usize) else {
                return Ok(Some(GpuSelection::Any(count)));
            };
            self.gpus = rest;
            return Ok(Some(self.selection_of(own)));
        } else if self.is_in_slurm_job() {
            // The engine is outside the job's control group, and would hand out any GPU of the node.
            let gpus = gpus::of_slurm_job(container, is_service, &visibility).await?;
            return Ok((!gpus.is_empty()).then(|| self.selection_of(&gpus)));
        }
        Ok(match &container.gpus {
            Some(Gpus::Ids(ids)) => Some(GpuSelection::Ids(ids.clone())),
            Some(Gpus::All) if self.host.shares_files && visibility.is_narrowed() => {
                Some(self.selection_of(&gpus::all_visible(&visibility).await?))
            }
            Some(_) => Some(GpuSelection::All),
            None => None,
        })
    }

    fn is_in_slurm_job(&self) -> bool {
        self.step_container.is_some_and(|step| step.is_in_slurm_job)
    }

    fn selection_of(&self, gpus: &[Gpu]) -> GpuSelection {
        let is_amd = gpus.iter().any(|gpu| gpu.vendor == Vendor::Amd);
        // The CDI files of AMD's toolkit, and of NVIDIA's before 1.15, have no UUIDs. But an index
        // is no use in a Slurm job, which numbers its GPUs from 0 while the engine does not.
        let by_index = (is_amd || self.host.engine.podman.is_some()) && !self.is_in_slurm_job();
        let name = |gpu: &Gpu| match gpu.vendor {
            _ if by_index => gpu.index.clone(),
            Vendor::Nvidia => gpu.uuid.clone(),
            Vendor::Amd => gpu.uuid.replace("GPU-", "0x"),
        };
        let names = gpus.iter().map(name).collect();
        if is_amd { GpuSelection::AmdIds(names) } else { GpuSelection::Ids(names) }
    }
}

//! Selects the GPUs that a container gets.

use playbook_protocol::{Container, Failure, Gpus};
use playbook_system::gpu;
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
            return self.select_slurm_gpus(container, is_service, &visibility).await;
        }
        Ok(match &container.gpus {
            Some(Gpus::Ids(ids)) => Some(GpuSelection::Ids(ids.clone())),
            Some(Gpus::All) if self.host.shares_files && visibility.is_narrowed() => {
                match &visibility.pool().await?[..] {
                    [] => {
                        return Err(Failure::system(format!(
                            "it needs a GPU, and {} leaves none",
                            gpu::VISIBLE
                        )));
                    }
                    gpus => Some(self.selection_of(gpus)),
                }
            }
            Some(_) => Some(GpuSelection::All),
            None => None,
        })
    }

    fn is_in_slurm_job(&self) -> bool {
        self.step_container.is_some_and(|step| step.is_in_slurm_job)
    }

    /// Selects among the GPUs of the Slurm job. The engine is outside the job's control group, and
    /// would hand out any GPU of the node.
    async fn select_slurm_gpus(
        &self,
        container: &Container,
        is_service: bool,
        visibility: &Visibility,
    ) -> Result<Option<GpuSelection>, Failure> {
        let is_asked = container.takes_gpus_by_name();
        let has_some = visibility.is_narrowed() && !visibility.is_empty();
        if !is_asked && (is_service || !has_some) {
            return Ok(None);
        }
        let mut gpus = if has_some { visibility.pool().await? } else { Vec::new() };
        if let Some(Gpus::Ids(ids)) = &container.gpus {
            let bare: Vec<_> = ids.iter().filter_map(|id| id.rsplit('=').next()).collect();
            if let Some(id) =
                bare.iter().find(|id| gpu::select(&gpus, id).iter().all(|gpu| !gpus.contains(gpu)))
            {
                return Err(Failure::system(format!(
                    "the GPU {id} is not one of those that Slurm has given its job"
                ))
                .hint("write a number as `gpus`, and leave the choice to Slurm"));
            }
            gpus = gpu::select(&gpus, &bare.join(","));
        }
        if gpus.is_empty() {
            return Err(Failure::system(
                "it needs a GPU, and its job has none that the driver lists",
            )
            .hint("set `gpus` under `slurm`"));
        }
        Ok(Some(self.selection_of(&gpus)))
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

//! Which GPUs a container gets.

use playbook_protocol::{Container, Failure, Gpus};
use playbook_system::gpu;
use playbook_system::gpu::{Gpu, Vendor, Visibility};

use super::ContainerBuilder;
use crate::api::GpuSelection;

impl ContainerBuilder<'_> {
    pub(super) async fn cards_for(
        &mut self,
        container: &Container,
        is_service: bool,
    ) -> Result<Option<GpuSelection>, Failure> {
        let visibility = Visibility::with(self.link.run(), &[]);
        if let Some(Gpus::Count(count)) = container.gpus {
            let Some((own, rest)) = self.cards.split_at_checked(count as usize) else {
                return Ok(Some(GpuSelection::Any(count)));
            };
            self.cards = rest;
            return Ok(Some(self.named(own)));
        } else if self.is_in_job() {
            return self.cards_of_job(container, is_service, &visibility).await;
        }
        Ok(match &container.gpus {
            Some(Gpus::Ids(ids)) => Some(GpuSelection::These(ids.clone())),
            Some(Gpus::All) if self.machine.shares_files && visibility.is_narrowed() => {
                match &visibility.pool().await?[..] {
                    [] => {
                        return Err(Failure::system(format!(
                            "it needs a GPU, and {} leaves none",
                            gpu::VISIBLE
                        )));
                    }
                    cards => Some(self.named(cards)),
                }
            }
            Some(_) => Some(GpuSelection::All),
            None => None,
        })
    }

    fn is_in_job(&self) -> bool {
        self.principal.is_some_and(|step| step.is_in_job)
    }

    /// The engine is outside the job's control group, and would hand out any card of the node.
    async fn cards_of_job(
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
        let mut cards = if has_some { visibility.pool().await? } else { Vec::new() };
        if let Some(Gpus::Ids(ids)) = &container.gpus {
            let bare: Vec<_> = ids.iter().filter_map(|id| id.rsplit('=').next()).collect();
            if let Some(id) = bare
                .iter()
                .find(|id| gpu::select(&cards, id).iter().all(|card| !cards.contains(card)))
            {
                return Err(Failure::system(format!(
                    "the GPU {id} is not one of those that Slurm has given its job"
                ))
                .hint("write a number as `gpus`, and leave the choice to Slurm"));
            }
            cards = gpu::select(&cards, &bare.join(","));
        }
        if cards.is_empty() {
            return Err(Failure::system(
                "it needs a GPU, and its job has none that the driver lists",
            )
            .hint("set `gpus` under `slurm`"));
        }
        Ok(Some(self.named(&cards)))
    }

    fn named(&self, cards: &[Gpu]) -> GpuSelection {
        let is_amd = cards.iter().any(|card| card.vendor == Vendor::Amd);
        // The CDI files of AMD's toolkit, and of NVIDIA's before 1.15, have no UUIDs. But a job counts
        // its cards from 0, and the engine does not.
        let by_index = (is_amd || self.machine.engine.podman.is_some()) && !self.is_in_job();
        let name = |card: &Gpu| match card.vendor {
            _ if by_index => card.index.clone(),
            Vendor::Nvidia => card.uuid.clone(),
            Vendor::Amd => card.uuid.replace("GPU-", "0x"),
        };
        let names = cards.iter().map(name).collect();
        if is_amd { GpuSelection::OfAmd(names) } else { GpuSelection::These(names) }
    }
}

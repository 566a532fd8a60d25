//! Finds the GPUs that a container asks for by name, rather than by a number to reserve.

use playbook_protocol::{Container, Failure, Gpus};
use playbook_system::gpu;
use playbook_system::gpu::{Gpu, Visibility};

/// All GPUs that are visible, of which there must be one.
pub async fn all_visible(visibility: &Visibility) -> Result<Vec<Gpu>, Failure> {
    let gpus = visibility.pool().await?;
    if !gpus.is_empty() {
        return Ok(gpus);
    }
    Err(Failure::system(if visibility.is_narrowed() {
        format!("it needs a GPU, and {} leaves none", gpu::VISIBLE)
    } else {
        "it needs a GPU, and the driver lists none".into()
    }))
}

/// The GPUs of `pool` that `ids` name. The error is the first id that names none of them.
pub fn named<'a>(pool: &[Gpu], ids: &'a [String]) -> Result<Vec<Gpu>, &'a str> {
    let bare: Vec<_> = ids.iter().filter_map(|id| id.rsplit('=').next()).collect();
    match bare.iter().find(|id| gpu::select(pool, id).iter().all(|gpu| !pool.contains(gpu))) {
        Some(unknown) => Err(unknown),
        None => Ok(gpu::select(pool, &bare.join(","))),
    }
}

/// Selects among the GPUs of the Slurm job. A step that names none gets them all.
pub async fn of_slurm_job(
    container: &Container,
    is_service: bool,
    visibility: &Visibility,
) -> Result<Vec<Gpu>, Failure> {
    let is_asked = container.takes_gpus_by_name();
    let has_some = visibility.is_narrowed() && !visibility.is_empty();
    if !is_asked && (is_service || !has_some) {
        return Ok(Vec::new());
    }
    let mut gpus = if has_some { visibility.pool().await? } else { Vec::new() };
    if let Some(Gpus::Ids(ids)) = &container.gpus {
        gpus = named(&gpus, ids).map_err(|id| {
            Failure::system(format!(
                "the GPU {id} is not one of those that Slurm has given its job"
            ))
            .hint("write a number as `gpus`, and leave the choice to Slurm")
        })?;
    }
    if gpus.is_empty() {
        return Err(Failure::system("it needs a GPU, and its job has none that the driver lists")
            .hint("set `gpus` under `slurm`"));
    }
    Ok(gpus)
}

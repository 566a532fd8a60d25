//! Requests GPUs in the way that an engine understands. An engine that is asked in another way
//! would start the step on the CPU.

use bollard::models::DeviceRequest;
use playbook_protocol::{Device, Failure};

use super::replies::Info;
use super::{Engine, Image};

const NVIDIA: &str = "nvidia";
const NVIDIA_KIND: &str = "nvidia.com/gpu=";
const AMD_KIND: &str = "amd.com/gpu=";
const VISIBLE_DEVICES: &str = "NVIDIA_VISIBLE_DEVICES";

/// The first version of Podman whose Docker API passes CDI devices on.
const PODMAN_WITH_CDI: (usize, usize) = (5, 4);

const MIN_SHARED_MEMORY: u64 = 1 << 30;

/// The settings that give a container its GPUs and other CDI devices.
#[derive(Clone, Default, PartialEq)]
pub struct GpuRequest {
    pub(super) runtime: Option<String>,
    pub(super) devices: Vec<DeviceRequest>,
    /// `NVIDIA_VISIBLE_DEVICES` as `K=V`, if NVIDIA's runtime selects the GPUs.
    pub(super) variable: Option<String>,
    /// Data loaders pass tensors through `/dev/shm`, which is 64 MiB by default.
    pub(super) shm_size: Option<u64>,
}

/// Which GPUs a container gets.
#[derive(Debug, PartialEq)]
pub enum GpuSelection {
    All,
    /// A number of GPUs that the engine picks, where playbook cannot reserve them.
    Any(u32),
    /// GPUs by index, UUID or CDI name.
    Ids(Vec<String>),
    /// GPUs that are known to be AMD's, by index, UUID or CDI name.
    AmdIds(Vec<String>),
}

impl Engine {
    /// Translates `gpus` into settings for this engine. `cdi` names further CDI devices.
    pub async fn gpu_request(
        &self,
        gpus: Option<GpuSelection>,
        runtime: Option<&str>,
        cdi: Vec<String>,
        image: &Image,
    ) -> Result<GpuRequest, Failure> {
        let gpus = gpus.or_else(|| (runtime == Some(NVIDIA)).then(|| selected_by_image(image)));
        let mut request = match gpus {
            Some(gpus) => translate(gpus, runtime, self.info().await?, self.podman.is_some()),
            None => GpuRequest { runtime: runtime.map(Into::into), ..GpuRequest::default() },
        };
        if cdi.iter().any(|name| Device::names_a_gpu(name)) {
            request.shm_size = Some(shared_memory(self.info().await?));
        }
        if !cdi.is_empty() {
            request.devices.push(cdi_request(cdi));
        }
        if !request.devices.is_empty()
            && self.podman.is_some_and(|version| version < PODMAN_WITH_CDI)
        {
            return Err(Failure::system(
                "this Podman would ignore the request for GPUs or CDI devices",
            )
            .hint("use Podman 5.4 or later, or Docker"));
        }
        Ok(request)
    }
}

fn shared_memory(info: &Info) -> u64 {
    MIN_SHARED_MEMORY.max(info.mem_total / 2)
}

fn selected_by_image(image: &Image) -> GpuSelection {
    match image.variable(VISIBLE_DEVICES) {
        None | Some("" | "all" | "void" | "none") => GpuSelection::All,
        Some(ids) => GpuSelection::Ids(ids.split(',').map(Into::into).collect()),
    }
}

fn translate(
    gpus: GpuSelection,
    runtime: Option<&str>,
    info: &Info,
    is_podman: bool,
) -> GpuRequest {
    let mut request = GpuRequest {
        runtime: runtime.filter(|name| *name != NVIDIA).map(Into::into),
        shm_size: Some(shared_memory(info)),
        ..GpuRequest::default()
    };
    let ids = match &gpus {
        GpuSelection::All => vec!["all".to_owned()],
        GpuSelection::Any(count) => (0..*count).map(|index| index.to_string()).collect(),
        GpuSelection::Ids(ids) | GpuSelection::AmdIds(ids) => ids.clone(),
    };
    let has_runtime = info.runtimes.contains_key(NVIDIA);
    let discovered =
        |name: &String| info.discovered_devices.iter().any(|device| device.id == *name);
    let is_amd = matches!(gpus, GpuSelection::AmdIds(_))
        || !discovered(&format!("{NVIDIA_KIND}all")) && discovered(&format!("{AMD_KIND}all"));
    let kind = if is_amd { AMD_KIND } else { NVIDIA_KIND };
    let cdi_names: Vec<_> = ids
        .iter()
        .map(|id| if id.contains('=') { id.clone() } else { format!("{kind}{id}") })
        .collect();
    let only_cdi = is_podman || ids.iter().any(|id| id.contains('='));

    if runtime == Some(NVIDIA) && has_runtime && !only_cdi {
        // A Jetson supports only this way.
        request.runtime = Some(NVIDIA.into());
        request.variable = Some(format!("{VISIBLE_DEVICES}={}", ids.join(",")));
    } else if only_cdi || cdi_names.iter().all(discovered) {
        request.devices.push(cdi_request(cdi_names));
    } else {
        let (count, device_ids) = match gpus {
            GpuSelection::All => (Some(-1), None),
            GpuSelection::Any(count) => (Some(count.into()), None),
            GpuSelection::Ids(ids) | GpuSelection::AmdIds(ids) => (None, Some(ids)),
        };
        let capabilities = Some(vec![
            std::iter::once("gpu").chain(is_amd.then_some("amd")).map(Into::into).collect(),
        ]);
        request.devices.push(DeviceRequest {
            count,
            device_ids,
            capabilities,
            ..Default::default()
        });
    }
    request
}

fn cdi_request(names: Vec<String>) -> DeviceRequest {
    DeviceRequest { driver: Some("cdi".into()), device_ids: Some(names), ..Default::default() }
}

//! Lists the GPUs that NVIDIA's or AMD's driver knows.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use playbook_format::diagnostic::shorten;
use playbook_protocol::Failure;

use crate::run_context::RunContext;

/// How long a driver's tool may take. With a GPU in a bad state, the tool can hang for good.
const DRIVER_TIMEOUT: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Vendor {
    Nvidia,
    Amd,
}

/// A whole GPU, or one MIG slice.
#[derive(Clone, Debug, PartialEq)]
pub struct Gpu {
    pub vendor: Vendor,
    /// The GPU's index as this process counts, in the order of the PCI buses. A slice has its UUID
    /// here.
    pub index: String,
    /// The id that is the same for every process on the machine. A GPU without a UUID has its index
    /// here.
    pub uuid: String,
    /// The model, such as `NVIDIA A100`. The text may be empty.
    pub model: String,
    /// For a MIG slice, the GPU that it is part of.
    pub parent: Option<ParentGpu>,
}

/// The whole GPU that a MIG slice is part of.
#[derive(Clone, Debug, PartialEq)]
pub struct ParentGpu {
    pub index: String,
    pub uuid: String,
}

/// Lists the machine's GPUs. A run caches the first list that it gets.
pub async fn list_gpus(run: &RunContext) -> Result<&[Gpu], Failure> {
    let list = async || {
        let nvidia = "nvidia-smi";
        let amd = "rocm-smi";
        let reason = match run_tool(run, nvidia, "--list-gpus").await {
            Ok(text) => return Ok(parse_nvidia(&text)),
            Err(error) if error.kind() != io::ErrorKind::NotFound => format!("`{nvidia}` {error}"),
            Err(_) => match run_tool(run, amd, "--showuniqueid").await {
                Ok(text) => return Ok(parse_amd(&text)),
                Err(error) if error.kind() != io::ErrorKind::NotFound => format!("`{amd}` {error}"),
                Err(_) => format!("neither `{nvidia}` nor `{amd}` is on PATH"),
            },
        };
        Err(Failure::system(format!("it needs a GPU, and {reason}")).hint(
            "install the card's driver, or run it on a machine that has one; \
                a GPU step never runs on the CPU instead",
        ))
    };
    Ok(run.gpus().get_or_try_init(list).await?)
}

/// Runs a driver's tool and returns its stdout. An error's text is worded to follow the program's
/// name.
async fn run_tool(run: &RunContext, program: &str, option: &str) -> io::Result<String> {
    let running = run.command(program).arg(option).stdin(Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(DRIVER_TIMEOUT, running)
        .await
        .map_err(|_| io::Error::other("does not answer"))?;
    let output = output
        .map_err(|error| io::Error::new(error.kind(), format!("cannot be started: {error}")))?;
    let text = String::from_utf8_lossy(&output.stdout);
    if !output.status.success() {
        let printed = format!("{text}{}", String::from_utf8_lossy(&output.stderr));
        return Err(io::Error::other(format!("fails: {}", shorten(printed.trim(), 300))));
    }
    Ok(text.into())
}

/// Parses the output of `nvidia-smi`. A GPU's line is `GPU 0: MODEL (UUID: GPU-...)`. The lines of
/// its MIG slices follow, and the slices replace the GPU.
pub(super) fn parse_nvidia(text: &str) -> Vec<Gpu> {
    let mut gpus = Vec::<Gpu>::new();
    let mut parent = None;
    for line in text.lines() {
        let words = || line.split([' ', ',', ':', '(', ')']);
        let model = line.split([':', '(']).nth(1).unwrap_or_default().trim().into();
        if let Some(uuid) = words().find(|word| word.starts_with("MIG-")) {
            gpus.pop_if(|last| last.parent.is_none());
            gpus.push(Gpu {
                vendor: Vendor::Nvidia,
                index: uuid.into(),
                uuid: uuid.into(),
                model: String::new(),
                parent: parent.clone(),
            });
        } else if let Some(index) = words().find(|word| word.parse::<u32>().is_ok()) {
            let uuid = words().find(|word| word.starts_with("GPU-")).unwrap_or(index);
            parent = Some(ParentGpu { index: index.into(), uuid: uuid.into() });
            gpus.push(Gpu {
                vendor: Vendor::Nvidia,
                index: index.into(),
                uuid: uuid.into(),
                model,
                parent: None,
            });
        }
    }
    gpus
}

/// Parses the output of `rocm-smi`. A GPU's line is `GPU[0] : Unique ID: 0x...`. The runtime knows
/// the GPU as `GPU-` and those digits.
fn parse_amd(text: &str) -> Vec<Gpu> {
    let parse_line = |line: &str| {
        let (index, rest) = line.strip_prefix("GPU[")?.split_once(']')?;
        let digits = rest.split_once("Unique ID:")?.1.trim().trim_start_matches("0x");
        let id = u64::from_str_radix(digits, 16).ok().filter(|id| *id != 0);
        let uuid = id.map_or(index.into(), |id| format!("GPU-{id:016x}"));
        Some(Gpu {
            vendor: Vendor::Amd,
            index: index.into(),
            uuid,
            model: String::new(),
            parent: None,
        })
    };
    text.lines().filter_map(parse_line).collect()
}

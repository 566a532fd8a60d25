//! The cards that NVIDIA's or AMD's driver knows.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use playbook_format::diagnostic::shorten;
use playbook_protocol::Failure;

use crate::run_context::RunContext;

/// With a card in a bad state, a driver's tool can hang for good.
const DRIVER_TIMEOUT: Duration = Duration::from_mins(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Vendor {
    Nvidia,
    Amd,
}

/// A whole card, or one MIG slice.
#[derive(Clone, Debug, PartialEq)]
pub struct Gpu {
    pub vendor: Vendor,
    /// As this process counts them, in the order of their PCI buses. A slice goes by its UUID.
    pub index: String,
    /// The same for everyone on the machine. It is the index of a card that has none.
    pub uuid: String,
    /// Such as `NVIDIA A100`. It may be empty.
    pub model: String,
    /// For a slice, the index and UUID of its card.
    pub parent: Option<(String, String)>,
}

pub async fn cards(run: &RunContext) -> Result<&[Gpu], Failure> {
    let list = async || {
        let (nvidia, amd) = ("nvidia-smi", "rocm-smi");
        let why = match ask(run, nvidia, "--list-gpus").await {
            Ok(text) => return Ok(of_nvidia(&text)),
            Err(error) if error.kind() != io::ErrorKind::NotFound => format!("`{nvidia}` {error}"),
            Err(_) => match ask(run, amd, "--showuniqueid").await {
                Ok(text) => return Ok(of_amd(&text)),
                Err(error) if error.kind() != io::ErrorKind::NotFound => format!("`{amd}` {error}"),
                Err(_) => format!("neither `{nvidia}` nor `{amd}` is on PATH"),
            },
        };
        Err(Failure::system(format!("it needs a GPU, and {why}")).hint(
            "install the card's driver, or run it on a machine that has one; \
                a GPU step never runs on the CPU instead",
        ))
    };
    Ok(run.gpus().get_or_try_init(list).await?)
}

/// An error's text follows the program's name.
async fn ask(run: &RunContext, program: &str, option: &str) -> io::Result<String> {
    let asking = run.command(program).arg(option).stdin(Stdio::null()).kill_on_drop(true).output();
    let answer = tokio::time::timeout(DRIVER_TIMEOUT, asking)
        .await
        .map_err(|_| io::Error::other("does not answer"))?;
    let answer = answer
        .map_err(|error| io::Error::new(error.kind(), format!("cannot be started: {error}")))?;
    let text = String::from_utf8_lossy(&answer.stdout);
    if !answer.status.success() {
        let said = format!("{text}{}", String::from_utf8_lossy(&answer.stderr));
        return Err(io::Error::other(format!("fails: {}", shorten(said.trim(), 300))));
    }
    Ok(text.into())
}

/// A card's line is `GPU 0: MODEL (UUID: GPU-...)`. Those of its slices follow, and take its place.
pub(super) fn of_nvidia(text: &str) -> Vec<Gpu> {
    let (mut cards, mut parent) = (Vec::<Gpu>::new(), None);
    for line in text.lines() {
        let words = || line.split([' ', ',', ':', '(', ')']);
        let model = line.split([':', '(']).nth(1).unwrap_or_default().trim().into();
        if let Some(uuid) = words().find(|word| word.starts_with("MIG-")) {
            cards.pop_if(|last| last.parent.is_none());
            cards.push(Gpu {
                vendor: Vendor::Nvidia,
                index: uuid.into(),
                uuid: uuid.into(),
                model: String::new(),
                parent: parent.clone(),
            });
        } else if let Some(index) = words().find(|word| word.parse::<u32>().is_ok()) {
            let uuid = words().find(|word| word.starts_with("GPU-")).unwrap_or(index);
            parent = Some((index.into(), uuid.into()));
            cards.push(Gpu {
                vendor: Vendor::Nvidia,
                index: index.into(),
                uuid: uuid.into(),
                model,
                parent: None,
            });
        }
    }
    cards
}

/// A card's line is `GPU[0] : Unique ID: 0x...`. The runtime knows it as `GPU-` and those digits.
fn of_amd(text: &str) -> Vec<Gpu> {
    let card = |line: &str| {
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
    text.lines().filter_map(card).collect()
}

//! The cards that the driver knows, and that this process may use.

use std::process::Stdio;
use std::time::Duration;

use playbook_wire::Failure;
use tokio::sync::OnceCell;

use crate::diagnostic::shorten;

pub const VISIBLE: &str = "CUDA_VISIBLE_DEVICES";

/// With a card in a bad state, it can hang for good.
const DRIVER_TIMEOUT: Duration = Duration::from_mins(1);

#[derive(Clone, Debug, PartialEq)]
pub struct Card {
    /// As this process counts them, in the order of their PCI buses.
    pub index: String,
    /// The same for everyone on the machine.
    pub uuid: String,
}

/// `visible` is the value of `CUDA_VISIBLE_DEVICES`.
pub async fn pool(visible: Option<&str>) -> Result<Vec<Card>, Failure> {
    static CARDS: OnceCell<Vec<Card>> = OnceCell::const_new();
    let cards = CARDS.get_or_try_init(ask_driver).await?;
    Ok(visible.map_or_else(|| cards.clone(), |visible| select(cards, visible)))
}

async fn ask_driver() -> Result<Vec<Card>, Failure> {
    let failed = |why: String| {
        Failure::system(format!("it needs a GPU, and {why}")).hint(
            "install NVIDIA's driver, or run it on a machine that has one; \
                a GPU step never runs on the CPU instead",
        )
    };
    let asking = tokio::process::Command::new("nvidia-smi")
        .args(["--query-gpu=index,uuid", "--format=csv,noheader"])
        .stdin(Stdio::null())
        .kill_on_drop(true)
        .output();
    let answer = tokio::time::timeout(DRIVER_TIMEOUT, asking).await;
    let answer = answer.map_err(|_| failed("`nvidia-smi` does not answer".into()))?;
    let answer =
        answer.map_err(|error| failed(format!("`nvidia-smi` cannot be started: {error}")))?;
    let text = String::from_utf8_lossy(&answer.stdout);
    if !answer.status.success() {
        let said = format!("{text}{}", String::from_utf8_lossy(&answer.stderr));
        return Err(failed(format!("`nvidia-smi` fails: {}", shorten(said.trim(), 300))));
    }
    Ok(text.lines().filter_map(card).collect())
}

fn card(line: &str) -> Option<Card> {
    let words = || line.split([' ', ',', ':', '(', ')']);
    let index = words().find(|word| word.parse::<u32>().is_ok())?;
    let uuid = words().find(|word| word.starts_with("GPU-")).unwrap_or(index);
    Some(Card { index: index.into(), uuid: uuid.into() })
}

/// As CUDA reads the variable: by index or by the start of a UUID, up to the first wrong entry.
fn select(cards: &[Card], visible: &str) -> Vec<Card> {
    let mut selected = Vec::new();
    for entry in visible.split(',').map(str::trim) {
        let named = |card: &&Card| {
            card.index == entry || entry.starts_with("GPU-") && card.uuid.starts_with(entry)
        };
        let slice =
            entry.starts_with("MIG-").then(|| Card { index: entry.into(), uuid: entry.into() });
        match cards.iter().find(named).cloned().or(slice) {
            Some(card) if !selected.contains(&card) => selected.push(card),
            _ => break,
        }
    }
    selected
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_variable_narrows_the_pool_as_it_does_for_cuda() {
        let cards: Vec<_> =
            ["0, GPU-aa", "1, GPU-bb", "2, GPU-cc"].into_iter().filter_map(card).collect();
        for (visible, indices) in [
            ("2, 0", "2 0"),
            ("GPU-b", "1"),
            ("0,-1,1", "0"),
            ("", ""),
            ("1,1", "1"),
            ("7", ""),
            ("MIG-x", "MIG-x"),
        ] {
            let selected: Vec<_> =
                select(&cards, visible).into_iter().map(|card| card.index).collect();
            assert_eq!(selected.join(" "), indices, "{visible}");
        }
    }
}

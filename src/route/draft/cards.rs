//! Which GPUs a container gets.

use std::env;

use playbook_wire::{Container, Failure, Gpus};

use super::Drafter;
use crate::docker::Cards;
use crate::gpu::{self, Card};

impl Drafter<'_> {
    pub(super) async fn cards_for(
        &mut self,
        container: &Container,
    ) -> Result<Option<Cards>, Failure> {
        let named = |cards: &[Card]| {
            // Podman's CDI files have the UUIDs only since version 1.15 of NVIDIA's toolkit.
            let by_index = self.machine.engine.podman.is_some();
            Cards::These(
                cards
                    .iter()
                    .map(|card| if by_index { &card.index } else { &card.uuid })
                    .cloned()
                    .collect(),
            )
        };
        Ok(match (&container.gpus, env::var(gpu::VISIBLE)) {
            (None, _) => None,
            (Some(Gpus::Ids(ids)), _) => Some(Cards::These(ids.clone())),
            (Some(Gpus::Count(count)), _) => {
                Some(match self.cards.split_at_checked(*count as usize) {
                    Some((own, rest)) => {
                        self.cards = rest;
                        named(own)
                    }
                    None => Cards::Any(*count),
                })
            }
            (Some(Gpus::All), Ok(visible)) if self.machine.shares_files => {
                match &gpu::pool(Some(&visible)).await?[..] {
                    [] => {
                        return Err(Failure::system(format!(
                            "it needs a GPU, and {}={visible} leaves none",
                            gpu::VISIBLE
                        )));
                    }
                    cards => Some(named(cards)),
                }
            }
            (Some(Gpus::All), _) => Some(Cards::All),
        })
    }
}

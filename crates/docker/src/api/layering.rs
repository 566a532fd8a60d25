//! Adds a layer of changes to an image, at a cost that depends on the size of the changes.

use std::fs::File;

use chrono::{DateTime, Utc};
use playbook_protocol::{Commit, Failure};
use playbook_system::sync::blocking;
use serde_json::{Value, json};

use super::commit::{apply_commit, without_excluded};
use super::engine::cannot;
use super::load::Layer;
use super::replies::HistoryEntry;
use super::spool::Region;
use super::{Engine, ExcludedPaths, Image};

/// The instructions of a Dockerfile that make a layer, even an empty one.
const LAYER_INSTRUCTIONS: [&str; 4] = ["ADD", "COPY", "RUN", "/bin/sh -c"];

impl Engine {
    /// Podman loads an image only with all of its layers.
    pub fn can_add_layers(&self) -> bool {
        self.podman.is_none()
    }

    /// Returns the new image's id. `changes` is a layer's archive, from which the `excluded` paths
    /// are dropped.
    pub async fn add_layer(
        &self,
        base: &Image,
        changes: File,
        commit: &Commit,
        excluded: ExcludedPaths,
    ) -> Result<String, Failure> {
        let top = blocking(move || {
            Ok(Layer::of(without_excluded(Region::of(changes)?.entries()?, &excluded)))
        })
        .await?;
        if self.has_containerd_store().await? {
            return Box::pin(self.replay(base, top, commit)).await;
        }
        let hashed = top.clone();
        let path = format!("/images/{}/history", base.id);
        let (diff_id, entries) =
            tokio::join!(blocking(move || hashed.diff_id()), self.get(&path, &[]));
        let mut config = base.description();
        config["created"] = Utc::now().to_rfc3339().into();
        config["config"] = json!(apply_commit(base.settings(), commit, &self.run));
        config["rootfs"] =
            json!({"type": "layers", "diff_ids": ([base.layers(), &[diff_id?]].concat())});
        let mut history =
            history(entries.map_err(cannot("tell the image's history"))?, base.layers().len());
        history.push(json!({"created": config["created"]}));
        config["history"] = history.into();
        self.assemble(&config, vec![None; base.layers().len()], top).await
    }
}

/// Returns the history for an image's configuration, with as many non-empty entries as the image
/// has `layers`. The engine's `entries` come newest first, and do not distinguish an empty layer
/// from no layer.
fn history(mut entries: Vec<HistoryEntry>, layers: usize) -> Vec<Value> {
    entries.reverse();
    entries.resize_with(entries.len().max(layers), HistoryEntry::default);
    let writes = |text: &str| {
        !text.contains("#(nop)") && LAYER_INSTRUCTIONS.iter().any(|word| text.starts_with(word))
    };
    let mut likeliest: Vec<_> = (0..entries.len()).collect();
    likeliest
        .sort_by_key(|index| (entries[*index].size == 0, !writes(&entries[*index].created_by)));
    likeliest.truncate(layers);
    let described = entries.iter().enumerate().map(|(index, entry)| {
        json!({
            "created": DateTime::from_timestamp(entry.created, 0).unwrap_or_default().to_rfc3339(),
            "created_by": entry.created_by,
            "comment": entry.comment,
            "empty_layer": !likeliest.contains(&index),
        })
    });
    described.collect()
}

//! Removes what killed runs have left on an engine.

use std::collections::HashMap;
use std::time::SystemTime;

use bollard::errors::Error;
use bollard::query_parameters::{ListNetworksOptions, ListVolumesOptions};
use playbook_protocol::Failure;
use serde_json::json;

use super::engine::{cannot, is_not_found};
use super::owner::{FOLDER_LABEL, LABEL, OwnerStatus};
use super::resources::ResourceKind;
use super::{Engine, owner};

/// The outcome of removing leftovers. Each resource is named as "KIND NAME".
#[derive(Default)]
pub struct Cleanup {
    pub removed: Vec<String>,
    /// The resources that stay, because their runs may still be alive.
    pub foreign: Vec<String>,
}

/// A container, network, volume or image that a run may have left.
#[derive(Clone)]
struct Candidate {
    kind: ResourceKind,
    name: String,
    labels: HashMap<String, String>,
}

impl Engine {
    /// Removes what dead runs have left on the engine, whatever their working directories.
    pub async fn remove_leftovers(&self) -> Result<Cleanup, Failure> {
        let labels = [LABEL.into()];
        let found =
            tokio::try_join!(self.labelled(&labels), self.intermediate_images(), self.unlabelled());
        let (found, intermediate_images, unlabelled) =
            found.map_err(cannot("list what is left"))?;
        self.remove_dead([found, intermediate_images, unlabelled].concat()).await
    }

    /// Removes what dead runs of the working directory have left, and returns the names.
    pub async fn remove_own_leftovers(&self) -> Result<Vec<String>, Failure> {
        let labels =
            [LABEL.into(), format!("{FOLDER_LABEL}={}", std::env::current_dir()?.display())];
        let found = self.labelled(&labels).await.map_err(cannot("list what is left"))?;
        Ok(self.remove_dead(found).await?.removed)
    }

    /// When a container with this value of the owner label last ran, if any is left.
    pub async fn last_activity(&self, owner: &str) -> Result<Option<SystemTime>, Failure> {
        let listed = self.list_containers(&json!({"label": [format!("{LABEL}={owner}")]})).await;
        let mut latest = None;
        for container in listed.map_err(cannot("list what is left"))? {
            let state = match self.inspect(&container.id).await {
                Err(error) if is_not_found(&error) => continue,
                inspected => inspected.map_err(cannot("inspect the container"))?.state,
            };
            let finished = chrono::DateTime::parse_from_rfc3339(&state.finished_at).ok();
            let active =
                if state.running { Some(SystemTime::now()) } else { finished.map(Into::into) };
            latest = latest.max(active);
        }
        Ok(latest)
    }

    /// The names of the volumes that start with `start`, and that no container has.
    pub async fn unused_volumes(&self, start: &str) -> Result<Vec<String>, Failure> {
        let filters = Some(HashMap::from([("dangling".into(), vec!["true".into()])]));
        let listed = self.docker.list_volumes(Some(ListVolumesOptions { filters })).await;
        let volumes = listed.map_err(cannot("list the volumes"))?.volumes.unwrap_or_default();
        Ok(volumes.into_iter().map(|it| it.name).filter(|name| name.starts_with(start)).collect())
    }

    pub async fn remove_volume(&self, name: &str) -> Result<(), Failure> {
        self.remove(ResourceKind::Volume, name).await
    }

    async fn remove_dead(&self, found: Vec<Candidate>) -> Result<Cleanup, Failure> {
        let mut cleanup = Cleanup::default();
        for Candidate { kind, name, labels } in found {
            match labels.get(LABEL).map(|owner| owner::status_of_label(owner)) {
                Some(OwnerStatus::Ended) => {
                    self.remove(kind, &name).await?;
                    cleanup.removed.push(format!("{kind} {name}"));
                }
                Some(OwnerStatus::Unknown) => cleanup.foreign.push(format!("{kind} {name}")),
                Some(OwnerStatus::Running) | None => {}
            }
        }
        Ok(cleanup)
    }

    /// Lists the resources that have all of `labels`. Containers come first, since a network or
    /// volume cannot be removed while a container uses it.
    async fn labelled(&self, labels: &[String]) -> Result<Vec<Candidate>, Error> {
        let by_label = json!({"label": labels});
        let (containers, networks, volumes) = tokio::try_join!(
            self.list_containers(&by_label),
            self.docker.list_networks(Some(ListNetworksOptions { filters: Some(filters(labels)) })),
            self.docker.list_volumes(Some(ListVolumesOptions { filters: Some(filters(labels)) })),
        )?;
        let containers = containers.into_iter().filter_map(|found| {
            let name = found.names.first()?.trim_start_matches('/').to_owned();
            Some(Candidate { kind: ResourceKind::Container, name, labels: found.labels })
        });
        let networks = networks.into_iter().filter_map(|found| {
            Some(Candidate {
                kind: ResourceKind::Network,
                name: found.name?,
                labels: found.labels?,
            })
        });
        let volumes = volumes.volumes.into_iter().flatten().map(|found| Candidate {
            kind: ResourceKind::Volume,
            name: found.name,
            labels: found.labels,
        });
        // Podman lists the volumes that have any one of the labels.
        let has_all = |candidate: &Candidate| {
            let mut pairs = labels.iter().filter_map(|label| label.split_once('='));
            pairs
                .all(|(name, value)| candidate.labels.get(name).is_some_and(|found| found == value))
        };
        Ok(containers.chain(networks).chain(volumes).filter(has_all).collect())
    }

    /// Lists the containers whose owner is encoded in their name, in place of a label.
    async fn unlabelled(&self) -> Result<Vec<Candidate>, Error> {
        let listed = self.list_containers(&json!({"name": [owner::NAME_PREFIX]})).await?;
        let names =
            listed.iter().flat_map(|found| &found.names).map(|name| name.trim_start_matches('/'));
        let labelled = |name: &str| {
            let labels = HashMap::from([(LABEL.into(), owner::decode_from_name(name)?)]);
            Some(Candidate { kind: ResourceKind::Container, name: name.into(), labels })
        };
        Ok(names.filter_map(labelled).collect())
    }

    /// Lists the intermediate images of commits. A named image with the owner label comes from a
    /// user's `docker commit`, and stays.
    async fn intermediate_images(&self) -> Result<Vec<Candidate>, Error> {
        let images = self.list_images(&json!({"label": [LABEL]})).await?.into_iter();
        let nameless =
            images.filter(|found| found.repo_tags.iter().all(|tag| tag.starts_with('<')));
        Ok(nameless
            .map(|found| Candidate {
                kind: ResourceKind::Image,
                name: found.id,
                labels: found.labels,
            })
            .collect())
    }
}

fn filters(labels: &[String]) -> HashMap<String, Vec<String>> {
    HashMap::from([("label".into(), labels.to_vec())])
}

//! Removes what killed runs have left on an engine.

use std::collections::HashMap;

use bollard::errors::Error;
use bollard::query_parameters::{ListNetworksOptions, ListVolumesOptions};
use playbook_protocol::Failure;
use serde_json::json;

use super::engine::cannot;
use super::owner::{FOLDER_LABEL, Fate, LABEL};
use super::resources::Kind;
use super::{Engine, owner};

/// Each as "KIND NAME".
#[derive(Default)]
pub struct Swept {
    pub removed: Vec<String>,
    /// Of runs that cannot be told to be over.
    pub foreign: Vec<String>,
}

type Labelled = Vec<(Kind, String, HashMap<String, String>)>;

impl Engine {
    pub async fn sweep(&self) -> Result<Swept, Failure> {
        let labels = [LABEL.into()];
        let found = tokio::try_join!(self.labelled(&labels), self.drafts(), self.unlabelled());
        let (found, drafts, unlabelled) = found.map_err(cannot("list what is left"))?;
        self.remove_dead([found, drafts, unlabelled].concat()).await
    }

    /// Removes what dead runs of the working directory have left, and returns its names.
    pub async fn sweep_own_folder(&self) -> Result<Vec<String>, Failure> {
        let labels =
            [LABEL.into(), format!("{FOLDER_LABEL}={}", std::env::current_dir()?.display())];
        let found = self.labelled(&labels).await.map_err(cannot("list what is left"))?;
        Ok(self.remove_dead(found).await?.removed)
    }

    async fn remove_dead(&self, found: Labelled) -> Result<Swept, Failure> {
        let mut swept = Swept::default();
        for (kind, name, labels) in found {
            match labels.get(LABEL).map(|owner| owner::fate(owner)) {
                Some(Fate::Over) => {
                    self.remove(kind, &name).await?;
                    swept.removed.push(format!("{kind} {name}"));
                }
                Some(Fate::Unknown) => swept.foreign.push(format!("{kind} {name}")),
                Some(Fate::Running) | None => {}
            }
        }
        Ok(swept)
    }

    /// What has all of `labels`. Containers come first, since they hold on to the rest.
    async fn labelled(&self, labels: &[String]) -> Result<Labelled, Error> {
        let by_label = json!({"label": labels});
        let (containers, networks, volumes) = tokio::try_join!(
            self.list_containers(&by_label),
            self.docker.list_networks(Some(ListNetworksOptions { filters: Some(filters(labels)) })),
            self.docker.list_volumes(Some(ListVolumesOptions { filters: Some(filters(labels)) })),
        )?;
        let containers = containers.into_iter().filter_map(|found| {
            let name = found.names.first()?.trim_start_matches('/').to_owned();
            Some((Kind::Container, name, found.labels))
        });
        let networks = networks
            .into_iter()
            .filter_map(|found| Some((Kind::Network, found.name?, found.labels?)));
        let volumes = volumes
            .volumes
            .into_iter()
            .flatten()
            .map(|found| (Kind::Volume, found.name, found.labels));
        // Podman lists the volumes that have any one of the labels.
        let has_all = |(.., own): &(_, _, HashMap<String, String>)| {
            let mut pairs = labels.iter().filter_map(|label| label.split_once('='));
            pairs.all(|(name, value)| own.get(name).is_some_and(|own| own == value))
        };
        Ok(containers.chain(networks).chain(volumes).filter(has_all).collect())
    }

    /// The containers that have their owner in their name.
    async fn unlabelled(&self) -> Result<Labelled, Error> {
        let listed = self.list_containers(&json!({"name": [owner::NAME_START]})).await?;
        let names =
            listed.iter().flat_map(|found| &found.names).map(|name| name.trim_start_matches('/'));
        let labelled = |name: &str| {
            Some((
                Kind::Container,
                name.into(),
                HashMap::from([(LABEL.into(), owner::in_name(name)?)]),
            ))
        };
        Ok(names.filter_map(labelled).collect())
    }

    /// The drafts of commits. An image that has a name is someone's own `docker commit`.
    async fn drafts(&self) -> Result<Labelled, Error> {
        let images = self.list_images(&json!({"label": [LABEL]})).await?.into_iter();
        let nameless =
            images.filter(|found| found.repo_tags.iter().all(|tag| tag.starts_with('<')));
        Ok(nameless.map(|found| (Kind::Image, found.id, found.labels)).collect())
    }
}

fn filters(labels: &[String]) -> HashMap<String, Vec<String>> {
    HashMap::from([("label".into(), labels.to_vec())])
}

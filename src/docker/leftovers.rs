//! Removes what killed runs have left on an engine.

use std::collections::HashMap;

use bollard::query_parameters::{
    ListContainersOptions, ListImagesOptions, ListNetworksOptions, ListVolumesOptions,
};
use playbook_wire::Failure;

use super::Engine;
use super::engine::cannot;
use super::owner::{self, Fate, LABEL};
use super::resources::Kind;

/// Each as "KIND NAME".
#[derive(Default)]
pub struct Swept {
    pub removed: Vec<String>,
    /// Of runs that cannot be told to be over.
    pub foreign: Vec<String>,
}

impl Engine {
    pub async fn sweep(&self) -> Result<Swept, Failure> {
        let mut swept = Swept::default();
        for (kind, name, labels) in self.labelled().await.map_err(cannot("list what is left"))? {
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

    /// Containers first, since they hold on to the rest.
    async fn labelled(
        &self,
    ) -> Result<Vec<(Kind, String, HashMap<String, String>)>, bollard::errors::Error> {
        let filters = || Some(HashMap::from([("label".into(), vec![LABEL.into()])]));
        let options = ListContainersOptions { all: true, filters: filters(), ..Default::default() };
        let containers =
            self.docker.list_containers(Some(options)).await?.into_iter().filter_map(|found| {
                let name = found.names?.first()?.trim_start_matches('/').to_owned();
                Some((Kind::Container, name, found.labels?))
            });
        let networks =
            self.docker.list_networks(Some(ListNetworksOptions { filters: filters() })).await?;
        let networks = networks
            .into_iter()
            .filter_map(|found| Some((Kind::Network, found.name?, found.labels?)));
        let volumes = self
            .docker
            .list_volumes(Some(ListVolumesOptions { filters: filters() }))
            .await?
            .volumes;
        let volumes =
            volumes.into_iter().flatten().map(|found| (Kind::Volume, found.name, found.labels));
        // The drafts of commits. One that has a name is someone's own `docker commit`.
        let images = self
            .docker
            .list_images(Some(ListImagesOptions { filters: filters(), ..Default::default() }))
            .await?;
        let images = images
            .into_iter()
            .filter(|found| found.repo_tags.iter().all(|tag| tag.starts_with('<')));
        let images = images.map(|found| (Kind::Image, found.id, found.labels));
        Ok(containers.chain(networks).chain(volumes).chain(images).collect())
    }
}

//! Listing the names of images, and taking them away.

use bollard::errors::Error;
use bollard::query_parameters::RemoveImageOptions;
use playbook_format::pattern::glob_matches;
use playbook_net::image_name::Reference;
use playbook_protocol::Failure;

use super::engine::{cannot, is_not_found, reason};
use super::replies::ListedImage;
use super::{Engine, Image};

pub enum Untagged {
    Removed,
    Absent,
    /// With the engine's reason.
    InUse(String),
}

impl Engine {
    /// The images of one repository whose tags match, once for each tag. `*` also takes those of it
    /// that have none.
    pub async fn tagged(&self, glob: &str) -> Result<Vec<Image>, Failure> {
        let wanted = Reference::parse(glob);
        let matches = |name: &String| {
            // Podman puts `localhost/` before a name that has no registry.
            let bare = name.strip_prefix("localhost/").filter(|_| self.podman.is_some());
            bare.into_iter().chain([name.as_str()]).map(Reference::parse).any(|own| {
                (own.registry, own.path()) == (wanted.registry, wanted.path())
                    && glob_matches(wanted.version, own.version)
            })
        };
        let names = |image: ListedImage| {
            if is_named(&image) {
                image.repo_tags.into_iter().filter(matches).collect()
            } else {
                Vec::from_iter(image.repo_digests.iter().any(matches).then_some(image.id))
            }
        };
        self.listed(None, names).await
    }

    pub async fn nameless_with(&self, label: &str) -> Result<Vec<Image>, Failure> {
        self.listed(Some(label), |image| Vec::from_iter((!is_named(&image)).then_some(image.id)))
            .await
    }

    async fn listed(
        &self,
        label: Option<&str>,
        names: impl Fn(ListedImage) -> Vec<String>,
    ) -> Result<Vec<Image>, Failure> {
        let filters =
            label.map_or(serde_json::json!({}), |label| serde_json::json!({"label": [label]}));
        let listed = self.list_images(&filters).await;
        let names: Vec<_> =
            listed.map_err(cannot("list its images"))?.into_iter().flat_map(names).collect();
        let mut images = Vec::new();
        for name in names {
            images.extend(self.find(&name, None).await?);
        }
        Ok(images)
    }

    /// The image goes with its last name, and so do the layers that only it has.
    pub async fn untag(&self, name: &str) -> Result<Untagged, Failure> {
        match self.patient().remove_image(name, None::<RemoveImageOptions>, None).await {
            Ok(_) => Ok(Untagged::Removed),
            Err(error) if is_not_found(&error) => Ok(Untagged::Absent),
            Err(error @ Error::DockerResponseServerError { status_code: 409, .. }) => {
                Ok(Untagged::InUse(reason(error)))
            }
            Err(error) => Err(cannot(&format!("remove the image {name}"))(error)),
        }
    }
}

fn is_named(image: &ListedImage) -> bool {
    image.repo_tags.iter().any(|name| !name.starts_with("<none>"))
}

//! Lists and removes the names of images.

use bollard::errors::Error;
use bollard::query_parameters::RemoveImageOptions;
use playbook_format::pattern::glob_matches;
use playbook_net::image_name::ImageName;
use playbook_protocol::Failure;

use super::engine::{cannot, is_not_found, reason};
use super::replies::ListedImage;
use super::{Engine, Image};

/// The outcome of removing an image's name.
pub enum Untagged {
    Removed,
    Absent,
    /// The engine refused, for the given reason.
    InUse(String),
}

impl Engine {
    /// Lists the images of one repository whose tags match `glob`, once for each tag. `*` also
    /// matches the repository's untagged images.
    pub async fn tagged(&self, glob: &str) -> Result<Vec<Image>, Failure> {
        let wanted = ImageName::parse(glob);
        let matches = |name: &String| {
            // Podman puts `localhost/` before a name that has no registry.
            let bare = name.strip_prefix("localhost/").filter(|_| self.podman.is_some());
            bare.into_iter().chain([name.as_str()]).map(ImageName::parse).any(|candidate| {
                (candidate.registry, candidate.path()) == (wanted.registry, wanted.path())
                    && glob_matches(wanted.version, candidate.version)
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

    /// Removes the name. With an image's last name, the engine removes the image and the layers
    /// that no other image uses.
    pub async fn untag(&self, name: &str) -> Result<Untagged, Failure> {
        match self.with_long_timeout().remove_image(name, None::<RemoveImageOptions>, None).await {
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

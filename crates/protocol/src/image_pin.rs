//! What the lock file says about an image. A pin travels beside the image's name, so that each
//! machine's policy can judge both.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Digest;

/// Which image a name stands for.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum ImagePin {
    /// The image comes from a registry.
    Registry {
        /// The digest of the manifest or the index that the tag pointed to.
        digest: Digest,
        /// The digest of the index's manifest for the container's `platform`. Docker's classic
        /// store can hold only one platform under the digest of an index.
        of_platform: Option<Digest>,
        /// Whether a policy allows the image only by its tag, which must then have the digest.
        needs_tag: bool,
    },
    /// The image is in no registry, so it can be recognised by its id, but not fetched.
    Local { id: Digest },
    /// The playbook makes the image. `--locked` lets it be pulled only if the playbook pushes it.
    Own { may_pull: bool },
}

/// The pins that a build's base images may have. Only the agent knows the Dockerfile for certain.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct BasePins {
    /// The pins by the image's full name.
    pub by_name: BTreeMap<String, ImagePin>,
    /// Under `--locked`, the command that pins an image, up to the image's name. A base without a
    /// pin is then refused.
    pub lock_command: Option<String>,
}

impl ImagePin {
    /// The name by which an engine finds the image `name`, given its `pin`.
    pub fn reference(pin: Option<Self>, name: &str) -> String {
        match pin {
            Some(Self::Registry { digest, of_platform, .. }) => {
                format!("{name}@sha256:{}", of_platform.unwrap_or(digest))
            }
            Some(Self::Local { .. } | Self::Own { .. }) | None => name.into(),
        }
    }
}

//! A playbook as an OCI artifact: one layer with the file's bytes, and an empty config.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use bytes::Bytes;
use oci_spec::image::{ANNOTATION_TITLE, ImageManifestBuilder, MediaType, SCHEMA_VERSION};
use playbook_format::spec::OciAddress;
use playbook_net::registry::manifest::descriptor;
use playbook_protocol::{Digest, Failure};
use playbook_system::run_context::RunContext;

use crate::artifact::{ArtifactKind, Layer, upload};

const ARTIFACT_TYPE: &str = "application/vnd.playbook.v1";
const LAYER: &str = "application/yaml";
const EMPTY_CONFIG: &str = "{}";

pub const PLAYBOOK: ArtifactKind = ArtifactKind {
    max_bytes: 64 << 20,
    holds_content: is_playbook,
    mismatch: "it is no playbook, which has one layer of application/yaml",
};

/// By default `oras push` labels any file as a tar archive, and only the title tells what it is.
fn is_playbook(layer: &Layer) -> bool {
    let title = layer.annotations.as_ref().and_then(|all| all.get(ANNOTATION_TITLE));
    let extension = title.and_then(|title| Path::new(title).extension());
    layer.media_type == LAYER || extension.is_some_and(|found| found == "yml" || found == "yaml")
}

/// Pushes the bytes of a playbook, and returns the digest of its manifest.
pub async fn push_playbook(
    address: &OciAddress,
    file: Bytes,
    run: &RunContext,
) -> Result<Digest, Failure> {
    let mut layer = descriptor(LAYER.into(), &file)?;
    layer.set_annotations(Some(HashMap::from([(ANNOTATION_TITLE.into(), "playbook.yml".into())])));
    let manifest = ImageManifestBuilder::default()
        .schema_version(SCHEMA_VERSION)
        .media_type(MediaType::ImageManifest)
        .artifact_type(MediaType::from(ARTIFACT_TYPE))
        .config(descriptor(MediaType::EmptyJSON, EMPTY_CONFIG.as_bytes())?)
        .layers([layer])
        .build();
    upload(address, file, EMPTY_CONFIG.into(), &manifest.map_err(io::Error::other)?, run).await
}

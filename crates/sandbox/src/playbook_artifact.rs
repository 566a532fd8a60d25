//! A playbook as an OCI artifact: one layer with the file's bytes, and an empty config.

use std::collections::HashMap;
use std::io;
use std::path::Path;

use bytes::Bytes;
use oci_spec::image::{ANNOTATION_TITLE, ImageManifestBuilder, MediaType, SCHEMA_VERSION};
use playbook_format::spec::OciAddress;
use playbook_net::registry::manifest::descriptor;
use playbook_protocol::Failure;
use playbook_system::run_context::RunContext;

use crate::artifact::{ArtifactKind, Existing, Layer, Pushed, upload};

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

pub async fn push_playbook(
    address: &OciAddress,
    file: Bytes,
    existing: Existing,
    run: &RunContext,
) -> Result<Pushed, Failure> {
    let kind = FileKind { artifact_type: ARTIFACT_TYPE, layer_type: LAYER, title: "playbook.yml" };
    push_file(address, file, &kind, existing, run).await
}

/// How the manifest of a plain file labels the file.
pub struct FileKind {
    pub artifact_type: &'static str,
    pub layer_type: &'static str,
    pub title: &'static str,
}

pub async fn push_file(
    address: &OciAddress,
    file: Bytes,
    kind: &FileKind,
    existing: Existing,
    run: &RunContext,
) -> Result<Pushed, Failure> {
    let mut layer = descriptor(kind.layer_type.into(), &file)?;
    layer.set_annotations(Some(HashMap::from([(ANNOTATION_TITLE.into(), kind.title.into())])));
    let manifest = ImageManifestBuilder::default()
        .schema_version(SCHEMA_VERSION)
        .media_type(MediaType::ImageManifest)
        .artifact_type(MediaType::from(kind.artifact_type))
        .config(descriptor(MediaType::EmptyJSON, EMPTY_CONFIG.as_bytes())?)
        .layers([layer])
        .build()
        .map_err(io::Error::other)?;
    upload(address, file, EMPTY_CONFIG.into(), &manifest, existing, run).await
}

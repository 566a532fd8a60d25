//! Pulls and pushes plugins, in the CNCF's Wasm OCI artifact layout.

use std::collections::HashMap;
use std::io;

use bytes::Bytes;
use oci_spec::image::{
    ANNOTATION_DESCRIPTION, ANNOTATION_TITLE, ANNOTATION_VERSION, ImageManifest,
    ImageManifestBuilder, MediaType, SCHEMA_VERSION,
};
use playbook_format::diagnostic::shorten;
use playbook_format::spec::OciAddress;
use playbook_net::registry::Repository;
use playbook_net::registry::manifest::{descriptor, to_json};
use playbook_protocol::{Digest, Failure, Fault};
use playbook_system::run_context::RunContext;
use serde::Deserialize;
use serde_json::json;

use crate::Description;
use crate::wasm::MAX_BYTES;

const CONFIG: &str = "application/vnd.wasm.config.v0+json";
const LAYER: &str = "application/wasm";

/// A kind of artifact whose content is a single layer.
pub struct ArtifactKind {
    pub max_bytes: u64,
    /// Whether a layer is the one with the content.
    pub holds_content: fn(&Layer) -> bool,
    /// What an error says of a manifest that has no such layer, or several.
    pub mismatch: &'static str,
}

pub const PLUGIN: ArtifactKind = ArtifactKind {
    max_bytes: MAX_BYTES,
    // Older tools have types of their own, such as `application/vnd.wasm.content.layer.v1+wasm`.
    holds_content: |layer| layer.media_type == LAYER || layer.media_type.ends_with("+wasm"),
    mismatch: "it is no Wasm artifact, which has one layer of application/wasm",
};

/// The part of a manifest that a pull needs. `oci_spec` would reject a manifest that lacks a
/// `config` or a `size`.
#[derive(Deserialize)]
struct Manifest {
    #[serde(default)]
    layers: Vec<Layer>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Layer {
    pub media_type: String,
    digest: String,
    pub annotations: Option<HashMap<String, String>>,
}

/// Pulls an artifact's content. With a `pin`, the tag is used only if the repository lacks the
/// pinned blob.
pub async fn pull(
    address: &OciAddress,
    kind: &ArtifactKind,
    pin: Option<Digest>,
    label: &str,
    run: &RunContext,
) -> Result<Vec<u8>, Failure> {
    let mut repository =
        Repository::open(&address.registry, &address.repository, false, false, run).await?;
    if let Some(pin) = pin.filter(|_| address.digest.is_none()) {
        match repository.blob(pin, kind.max_bytes, label).await {
            Err(failure) if failure.fault == Fault::Invalid => {}
            pulled => return pulled,
        }
    }
    let digest = content_digest(&repository.manifest(&address.version()).await?, kind)?;
    repository.blob(digest, kind.max_bytes, label).await
}

/// The digest of the only layer of `manifest` that holds content of this `kind`.
pub fn content_digest(manifest: &[u8], kind: &ArtifactKind) -> Result<Digest, Failure> {
    let layers =
        serde_json::from_slice(manifest).map_or(Vec::new(), |manifest: Manifest| manifest.layers);
    let mut found = layers.iter().filter(|layer| (kind.holds_content)(layer));
    let only = found.next().filter(|_| found.next().is_none());
    only.and_then(|layer| Digest::parse(layer.digest.strip_prefix("sha256:")?)).ok_or_else(|| {
        let other = layers
            .first()
            .map(|layer| format!("; its first is {}", shorten(&layer.media_type, 80)));
        Failure::invalid(format!("{}{}", kind.mismatch, other.unwrap_or_default()))
            .hint("publish it with `playbook plugin push`")
    })
}

/// What a push does if its tag exists.
#[derive(Clone, Copy, PartialEq)]
pub enum Existing {
    Keep,
    Replace,
}

/// The outcome of a push.
pub struct Pushed {
    pub manifest: Digest,
    /// Whether the tag held the same content already, so that nothing was sent.
    pub was_there: bool,
}

pub async fn push(
    address: &OciAddress,
    wasm: Bytes,
    description: &Description,
    existing: Existing,
    run: &RunContext,
) -> Result<Pushed, Failure> {
    let Description { name, version, summary, imports, exports, .. } = description;
    let created = chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Secs, true);
    let mut layer = descriptor(LAYER.into(), &wasm)?;
    // Other tools save the file under this name, so the name must not be a path.
    let file = name.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "_") + ".wasm";
    layer.set_annotations(Some(HashMap::from([(ANNOTATION_TITLE.into(), file)])));
    let config = json!({
        "created": created,
        "architecture": "wasm",
        "os": "wasip2",
        "layerDigests": [layer.digest()],
        "component": {"exports": exports, "imports": imports},
    })
    .to_string();
    let annotations: HashMap<String, String> = HashMap::from([
        (ANNOTATION_VERSION.into(), version.clone()),
        (ANNOTATION_DESCRIPTION.into(), summary.as_deref().unwrap_or(name).into()),
    ]);
    let manifest = ImageManifestBuilder::default()
        .schema_version(SCHEMA_VERSION)
        .media_type(MediaType::ImageManifest)
        .config(descriptor(CONFIG.into(), config.as_bytes())?)
        .layers([layer])
        .annotations(annotations)
        .build();
    upload(address, wasm, config, &manifest.map_err(io::Error::other)?, existing, run).await
}

/// Uploads an artifact's only layer, its config and its manifest.
pub async fn upload(
    address: &OciAddress,
    content: Bytes,
    config: String,
    manifest: &ImageManifest,
    existing: Existing,
    run: &RunContext,
) -> Result<Pushed, Failure> {
    let manifest = to_json(manifest)?;
    let digest = Digest::of(manifest.as_bytes());

    let mut repository =
        Repository::open(&address.registry, &address.repository, true, false, run).await?;
    if existing == Existing::Keep
        && let Some(old) = repository.find_manifest(&address.version()).await?
        // A sign-in page in front of the registry is no manifest, and fails the upload instead.
        && let Ok(Manifest { layers }) = serde_json::from_slice(&old)
    {
        // A new manifest for the same content would leave the old one's signatures behind.
        let own = format!("sha256:{}", Digest::of(&content));
        if matches!(&layers[..], [only] if only.digest == own) {
            return Ok(Pushed { manifest: Digest::of(&old), was_there: true });
        }
        return Err(Failure::system("that version exists already, with other contents")
            .hint("push a new version, or replace that one with --force"));
    }
    repository.put_blob(content, Some(format!("Pushing {}", address.repository))).await?;
    repository.put_blob(config.into(), None).await?;
    repository
        .put_manifest(&address.version(), MediaType::ImageManifest.as_ref(), manifest.into())
        .await?;
    Ok(Pushed { manifest: digest, was_there: false })
}

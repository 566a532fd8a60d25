//! Publishes images of several platforms under one tag.

use std::io;

use oci_spec::image::{Descriptor, MediaType, Platform, SCHEMA_VERSION, ToDockerV2S2};
use playbook_net::image_name::ImageName;
use playbook_net::registry::Repository;
use playbook_protocol::{Digest, Failure, Fault};
use playbook_system::channel::JobLink;
use playbook_system::run_context::RunContext;
use serde_json::{Value, json};

use crate::api::{Engine, Image};

/// Pushes `images` and their index, and returns the index's digest. An engine pushes only to a tag,
/// so each image gets a tag that ends in its platform. The tag of `name` moves last, for all
/// platforms at once.
pub async fn publish(
    engine: &Engine,
    images: &[Image],
    name: &str,
    link: &JobLink,
) -> Result<String, Failure> {
    let reference = ImageName::parse(name);
    let platforms: Vec<_> = images.iter().map(Image::own_platform).collect();
    for (index, platform) in platforms.iter().enumerate() {
        if let Some(other) = platforms[..index].iter().position(|other| other == platform) {
            let message = format!(
                "{} and {} are both for {}",
                images[other].name,
                images[index].name,
                platform.join("/")
            );
            return Err(Failure::step(message).hint("build each with a `platform` of its own"));
        }
    }
    let mut digests = Vec::new();
    for (image, platform) in images.iter().zip(&platforms) {
        let tagged =
            format!("{}:{}-{}", reference.repository, reference.version, platform.join("-"));
        digests.push(engine.push(&image.id, &tagged, link).await?);
    }
    let is_insecure = engine.is_insecure(reference.registry).await?;
    put_index(&reference, &digests, &platforms, is_insecure, link.run()).await.map_err(|failure| {
        Failure {
            message: format!("cannot push the index {name}: {}", failure.message),
            fault: Fault::Step,
            ..failure
        }
    })
}

async fn put_index(
    reference: &ImageName<'_>,
    digests: &[String],
    platforms: &[Vec<&str>],
    is_insecure: bool,
    run: &RunContext,
) -> Result<String, Failure> {
    let mut repository =
        Repository::open(reference.registry, &reference.path(), true, is_insecure, run).await?;
    let mut manifests = Vec::new();
    for (digest, platform) in digests.iter().zip(platforms) {
        let manifest = repository.manifest(digest).await?;
        let parsed: Value = serde_json::from_slice(&manifest).unwrap_or_default();
        // An engine that stores whole indexes pushes an index. The entries stay plain JSON, since
        // `oci_spec` would drop the keys that it does not know, such as `os.version`.
        if let Some(inner) = parsed["manifests"].as_array() {
            manifests.extend(inner.iter().cloned());
            continue;
        }
        let media_type = parsed["mediaType"].as_str().map_or(MediaType::ImageManifest, Into::into);
        let digest: oci_spec::image::Digest = digest.parse().map_err(io::Error::other)?;
        let mut descriptor = Descriptor::new(media_type, manifest.len() as u64, digest);
        descriptor.set_platform(Some(oci_platform(platform)));
        manifests.push(json!(descriptor));
    }
    let is_oci = |manifest: &Value| manifest["mediaType"] == MediaType::ImageManifest.as_ref();
    let oci_index = MediaType::ImageIndex;
    let kind = if manifests.iter().any(is_oci) {
        oci_index.as_ref()
    } else {
        oci_index.to_docker_v2s2().map_err(io::Error::other)?
    };
    let index = json!({"schemaVersion": SCHEMA_VERSION, "mediaType": kind, "manifests": manifests})
        .to_string();
    let digest = format!("sha256:{}", Digest::of(index.as_bytes()));
    repository.put_manifest(reference.version, kind, index.into()).await?;
    Ok(digest)
}

/// `parts` are the operating system, the architecture and, optionally, its variant.
fn oci_platform(parts: &[&str]) -> Platform {
    let part = |index: usize| parts.get(index).copied();
    let mut platform = Platform::default();
    platform.set_os(part(0).unwrap_or_default().into());
    platform.set_architecture(part(1).unwrap_or_default().into());
    platform.set_variant(part(2).map(Into::into));
    platform
}

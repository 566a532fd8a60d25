//! Publishes images of several platforms under one tag.

use playbook_net::image_name::Reference;
use playbook_net::registry::{MANIFEST, Repository};
use playbook_protocol::{Digest, Failure, Fault};
use playbook_system::channel::Link;
use serde_json::{Value, json};

use crate::api::{Engine, Image};

const INDEX: &str = "application/vnd.oci.image.index.v1+json";
const DOCKER_LIST: &str = "application/vnd.docker.distribution.manifest.list.v2+json";

/// Returns the digest of the index. An engine pushes only to a tag, so each image gets one that
/// ends in its platform. The tag itself moves last, and to all at once.
pub async fn publish(
    engine: &Engine,
    images: &[Image],
    name: &str,
    link: &Link,
) -> Result<String, Failure> {
    let reference = Reference::parse(name);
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
    put(&reference, &digests, &platforms, engine.is_insecure(reference.registry).await?)
        .await
        .map_err(|failure| Failure {
            message: format!("cannot push the index {name}: {}", failure.message),
            fault: Fault::Step,
            ..failure
        })
}

async fn put(
    reference: &Reference<'_>,
    digests: &[String],
    platforms: &[Vec<&str>],
    is_insecure: bool,
) -> Result<String, Failure> {
    let mut repository =
        Repository::open(reference.registry, &reference.path(), true, is_insecure).await?;
    let mut manifests = Vec::new();
    for (digest, platform) in digests.iter().zip(platforms) {
        let manifest = repository.manifest(digest).await?;
        let parsed: Value = serde_json::from_slice(&manifest).unwrap_or_default();
        // An engine that stores whole indexes pushes one.
        if let Some(inner) = parsed["manifests"].as_array() {
            manifests.extend(inner.iter().cloned());
            continue;
        }
        let platform: serde_json::Map<_, _> = ["os", "architecture", "variant"]
            .iter()
            .zip(platform)
            .map(|(key, value)| ((*key).into(), (*value).into()))
            .collect();
        manifests.push(json!({
            "mediaType": parsed["mediaType"].as_str().unwrap_or(MANIFEST),
            "digest": digest,
            "size": manifest.len(),
            "platform": platform,
        }));
    }
    let kind = if manifests.iter().any(|manifest| manifest["mediaType"] == MANIFEST) {
        INDEX
    } else {
        DOCKER_LIST
    };
    let index = json!({"schemaVersion": 2, "mediaType": kind, "manifests": manifests}).to_string();
    let digest = format!("sha256:{}", Digest::of(index.as_bytes()));
    repository.put_manifest(reference.version, kind, index.into()).await?;
    Ok(digest)
}

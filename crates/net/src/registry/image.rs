//! Finds a container image in its registry, and downloads it without an engine.

use std::io;
use std::path::Path;

use playbook_format::diagnostic::shorten;
use playbook_protocol::{Digest, Failure, Fault};
use playbook_system::run_context::RunContext;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::io::AsyncWriteExt;

use super::{MAX_MANIFEST_BYTES, Repository};
use crate::http::Method;
use crate::image_name::ImageName;

const MANIFEST_TYPE: &str = "application/vnd.oci.image.manifest.v1+json";
const CONFIG_TYPE: &str = "application/vnd.oci.image.config.v1+json";
const DOCKER_CONFIG_TYPE: &str = "application/vnd.docker.container.image.v1+json";

/// An image for one platform, of which only the manifest has been downloaded.
pub struct RemoteImage {
    registry: String,
    repository: String,
    /// The digest of what the name refers to, which may be an index of several platforms.
    pub named_digest: Digest,
    /// The digest of the manifest, which covers the settings and all layers.
    pub digest: Digest,
    config: Descriptor,
    layers: Vec<Descriptor>,
}

/// A manifest, or an index of manifests, in the format of OCI or of Docker.
#[derive(Deserialize)]
struct Document {
    manifests: Option<Vec<Descriptor>>,
    config: Option<Descriptor>,
    #[serde(default)]
    layers: Vec<Descriptor>,
}

#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "camelCase")]
struct Descriptor {
    media_type: String,
    digest: String,
    size: u64,
    #[serde(skip_serializing)]
    platform: Option<Platform>,
}

#[derive(Clone, Deserialize)]
struct Platform {
    os: String,
    architecture: String,
    variant: Option<String>,
}

impl RemoteImage {
    /// Looks up the image `name` for Linux on `architecture`, and on `variant` if one is given.
    pub async fn find(
        name: &str,
        architecture: &str,
        variant: Option<&str>,
        run: &RunContext,
    ) -> Result<Self, Failure> {
        let name = ImageName::parse(name);
        let mut repository =
            Repository::open(name.registry, &name.path(), false, false, run).await?;
        let mut bytes = repository.manifest(name.version).await?;
        let named_digest = Digest::of(&bytes);
        if let Some(manifests) = Document::parse(&bytes)?.manifests {
            let fits = |platform: &Platform| {
                platform.os == "linux"
                    && platform.architecture == architecture
                    && variant
                        .zip(platform.variant.as_deref())
                        .is_none_or(|(wanted, own)| wanted == own)
            };
            let chosen = manifests.iter().find(|entry| entry.platform.as_ref().is_some_and(fits));
            let chosen = chosen.ok_or_else(|| {
                Failure::system(format!("it has no image for linux/{architecture}"))
            })?;
            bytes = repository.manifest(&format!("sha256:{}", chosen.digest()?)).await?;
        }
        let Document { config, layers, .. } = Document::parse(&bytes)?;
        let config = config.filter(|config| {
            [CONFIG_TYPE, DOCKER_CONFIG_TYPE].contains(&config.media_type.as_str())
        });
        Ok(Self {
            registry: name.registry.into(),
            repository: name.path(),
            named_digest,
            digest: Digest::of(&bytes),
            config: config.ok_or_else(|| Failure::system("it is not a container image"))?,
            layers,
        })
    }

    /// Downloads the image into `folder`, in the OCI layout, and returns its configuration. The layers
    /// that an interrupted call has completed are kept. `progress` gets the bytes done and the total.
    pub async fn download(
        &self,
        folder: &Path,
        progress: impl Fn(u64, u64),
        run: &RunContext,
    ) -> Result<Vec<u8>, Failure> {
        let mut repository =
            Repository::open(&self.registry, &self.repository, false, false, run).await?;
        let blobs = folder.join("blobs/sha256");
        fs_err::create_dir_all(&blobs)?;
        let total = self.layers.iter().map(|layer| layer.size).fold(0, u64::saturating_add);
        let mut done = 0_u64;
        for layer in &self.layers {
            let report = |bytes| progress(done.saturating_add(bytes), total);
            repository.save_blob(layer, &blobs, report).await?;
            done = done.saturating_add(layer.size);
        }
        if self.config.size > MAX_MANIFEST_BYTES {
            return Err(Failure::system("its configuration is over the limit of 4 MiB"));
        }
        repository.save_blob(&self.config, &blobs, |_| ()).await?;

        // Not every reader of a layout takes Docker's media types.
        let layers: Vec<_> = self.layers.iter().map(Descriptor::as_oci_layer).collect();
        let config = Descriptor { media_type: CONFIG_TYPE.into(), ..self.config.clone() };
        let manifest = json!({"schemaVersion": 2, "mediaType": MANIFEST_TYPE, "config": config, "layers": layers}).to_string();
        let digest = Digest::of(manifest.as_bytes());
        let entry = json!({"mediaType": MANIFEST_TYPE, "digest": format!("sha256:{digest}"), "size": manifest.len()});
        fs_err::write(blobs.join(digest.to_string()), manifest)?;
        fs_err::write(folder.join("oci-layout"), r#"{"imageLayoutVersion":"1.0.0"}"#)?;
        fs_err::write(
            folder.join("index.json"),
            json!({"schemaVersion": 2, "manifests": [entry]}).to_string(),
        )?;
        Ok(fs_err::read(blobs.join(self.config.digest()?.to_string()))?)
    }
}

impl Document {
    fn parse(bytes: &[u8]) -> Result<Self, Failure> {
        serde_json::from_slice(bytes)
            .map_err(|error| Failure::system(format!("its manifest is not valid: {error}")))
    }
}

impl Descriptor {
    fn digest(&self) -> Result<Digest, Failure> {
        self.digest.strip_prefix("sha256:").and_then(Digest::parse).ok_or_else(|| {
            Failure::system(format!(
                "its manifest has `{}`, which is no SHA-256 digest",
                shorten(&self.digest, 80)
            ))
        })
    }

    fn as_oci_layer(&self) -> Self {
        let media_type = match self.media_type.as_str() {
            "application/vnd.docker.image.rootfs.diff.tar.gzip" => {
                "application/vnd.oci.image.layer.v1.tar+gzip"
            }
            "application/vnd.docker.image.rootfs.diff.tar" => {
                "application/vnd.oci.image.layer.v1.tar"
            }
            other => other,
        };
        Self { media_type: media_type.into(), ..self.clone() }
    }
}

impl Repository {
    /// Streams a blob into `folder`. The file gets its name, the digest, only once that is verified.
    async fn save_blob(
        &mut self,
        blob: &Descriptor,
        folder: &Path,
        progress: impl Fn(u64),
    ) -> Result<(), Failure> {
        let digest = blob.digest()?;
        let path = folder.join(digest.to_string());
        if path.exists() {
            return Ok(());
        }
        let mut response =
            self.send(self.request(Method::GET, &format!("blobs/sha256:{digest}"))?).await?;
        let partial = path.with_extension("partial");
        let mut file = tokio::fs::File::from_std(fs_err::File::create(&partial)?.into());
        let cannot_write = |error: io::Error| {
            Failure::system(format!("cannot write {}: {error}", partial.display()))
        };
        let mut hasher = Context::new(&SHA256);
        let mut size = 0;
        while size <= blob.size
            && let Some(chunk) = response.chunk().await?
        {
            hasher.update(&chunk);
            file.write_all(&chunk).await.map_err(cannot_write)?;
            size += chunk.len() as u64;
            progress(size);
        }
        file.flush().await.map_err(cannot_write)?;
        file.sync_data().await.map_err(cannot_write)?;
        if hasher.finish().as_ref() != digest.0 {
            fs_err::remove_file(&partial)?;
            let message = format!("what the registry sent does not have its digest, {digest}");
            return Err(Failure::new(Fault::Refused, message));
        }
        Ok(fs_err::rename(&partial, path)?)
    }
}

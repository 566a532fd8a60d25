//! Finds out which image a name stands for now, for `playbook lock`.

use std::collections::{BTreeMap, BTreeSet};

use playbook_net::image_name::ImageName;
use playbook_net::registry::Repository;
use playbook_protocol::{Digest, Failure};
use playbook_system::machine::go_architecture;
use playbook_system::run_context::RunContext;
use serde_json::Value;

use crate::api::Engine;

/// Asks registries, and the usual engine if one answers.
pub struct ImageLookup {
    engine: Option<Engine>,
    run: RunContext,
}

/// What the engine has under a name.
pub struct LocalImage {
    pub id: Digest,
    /// The digest under which the image was pulled from the name's repository, or pushed to it.
    pub digest: Option<Digest>,
}

impl ImageLookup {
    pub async fn new(run: &RunContext) -> Self {
        Self { engine: Engine::connect(None, run).await.ok(), run: run.clone() }
    }

    pub async fn local(&self, name: &str) -> Result<Option<LocalImage>, Failure> {
        let Some(engine) = &self.engine else { return Ok(None) };
        let Some(image) = engine.find(name, None).await? else { return Ok(None) };
        let wanted = ImageName::parse(name);
        let mut origins = image.repo_digests().iter().map(|origin| ImageName::parse(origin));
        let own = origins
            .find(|origin| (origin.registry, origin.path()) == (wanted.registry, wanted.path()));
        let digest = own.and_then(|origin| parse_digest(origin.version));
        Ok(parse_digest(&image.id).map(|id| LocalImage { id, digest }))
    }

    /// Returns the digest of what the registry has as `reference`, and for each of `platforms` the
    /// digest of that platform's manifest.
    pub async fn remote(
        &self,
        reference: &str,
        platforms: &BTreeSet<String>,
    ) -> Result<(Digest, BTreeMap<String, Digest>), Failure> {
        let name = ImageName::parse(reference);
        let is_insecure = match &self.engine {
            Some(engine) => engine.is_insecure(name.registry).await?,
            None => false,
        };
        let mut repository =
            Repository::open(name.registry, &name.path(), false, is_insecure, &self.run).await?;
        let bytes = repository.manifest(name.version).await?;
        let manifest: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        // A sign-in page in front of a registry answers 200 to anything.
        if manifest["schemaVersion"] != 2 {
            return Err(Failure::system("the registry's answer is no manifest of schema 2"));
        }
        let digest = Digest::of(&bytes);
        let of_platform = |platform: &String| {
            (platform.clone(), platform_digest(&manifest, platform).unwrap_or(digest))
        };
        Ok((digest, platforms.iter().map(of_platform).collect()))
    }
}

fn parse_digest(text: &str) -> Option<Digest> {
    Digest::parse(text.trim_start_matches("sha256:"))
}

/// The digest of the one manifest that `index` has for `platform`. Among several, such as the
/// variants of `arm`, the engine chooses.
fn platform_digest(index: &Value, platform: &str) -> Option<Digest> {
    let mut parts = platform.strip_prefix("linux/").unwrap_or(platform).split('/');
    let architecture = go_architecture(parts.next()?);
    let variant = parts.next();
    let mut matching = index["manifests"].as_array()?.iter().filter(|manifest| {
        let own = &manifest["platform"];
        own["os"] == "linux"
            && own["architecture"] == architecture
            && variant.zip(own["variant"].as_str()).is_none_or(|(wanted, own)| wanted == own)
    });
    let only = matching.next().filter(|_| matching.next().is_none())?;
    parse_digest(only["digest"].as_str()?)
}

//! Finds out who has signed a remote plugin. The cache holds signatures and no verdicts, so that a
//! key which leaves the policy stops counting at once.

use playbook_format::public_key::PublicKey;
use playbook_format::spec::{Address, OciAddress};
use playbook_net::http::{Method, Request, StatusCode};
use playbook_net::registry::{Repository, connection_failure};
use playbook_net::signature::{MAX_BYTES, Signature, cosign, ssh};
use playbook_protocol::{Digest, Failure};
use playbook_system::run_context::RunContext;

use crate::Wasm;
use crate::artifact::{ArtifactKind, Existing, PLUGIN, content_digest};
use crate::cache::{Cache, Entry};
use crate::playbook_artifact::{FileKind, push_file};

/// The most versions of a repository that are searched for the manifest of a pinned plugin.
const MAX_VERSIONS: usize = 200;

const SSH_FILE: FileKind = FileKind {
    artifact_type: "application/vnd.playbook.signature.v1",
    layer_type: "application/vnd.playbook.sshsig",
    title: "plugin.wasm.sig",
};

const SSH_ARTIFACT: ArtifactKind = ArtifactKind {
    max_bytes: MAX_BYTES,
    holds_content: |layer| layer.media_type == SSH_FILE.layer_type,
    mismatch: "it is no signature",
};

/// The signatures of one plugin that have been verified so far.
struct Search<'a> {
    wasm: &'a Wasm,
    lists: &'a [&'a [PublicKey]],
    valid: Vec<Signature>,
    signers: Vec<&'a PublicKey>,
}

/// Returns the fingerprints of the keys in `lists` that have signed `wasm`. The search ends once
/// each list has such a key.
pub async fn find_signers(
    address: &Address,
    wasm: &Wasm,
    lists: &[&[PublicKey]],
    offline: bool,
    run: &RunContext,
) -> Result<Vec<String>, Failure> {
    let mut search = Search { wasm, lists, valid: Vec::new(), signers: Vec::new() };
    let key = format!("signatures-{}", wasm.digest);
    let cached = Cache::downloads(run).ok().and_then(|cache| cache.get(&key));
    let mut known: Vec<Signature> =
        cached.and_then(|entry| serde_json::from_slice(&entry.bytes).ok()).unwrap_or_default();
    search.add(known.clone());
    if !search.is_done() && !offline {
        let searched = match address {
            Address::Oci(address) => search.in_registry(address, run).await,
            Address::Web(_) => search.beside(address, run).await,
        };
        searched.map_err(|failure| Failure {
            message: format!("cannot download the signatures of {address}: {}", failure.message),
            ..failure
        })?;
        known.retain(|signature| !search.valid.contains(signature));
        known.append(&mut search.valid);
        let bytes = serde_json::to_vec(&known).unwrap_or_default().into();
        let entry = Entry { description: address.to_string(), bytes };
        if let Err(error) = Cache::downloads(run).and_then(|cache| cache.put(&key, &entry)) {
            tracing::warn!("The signatures of {address} cannot be kept for later runs: {error}");
        }
    }
    Ok(search.signers.iter().map(|key| key.fingerprint()).collect())
}

impl Search<'_> {
    fn is_done(&self) -> bool {
        // No signature can satisfy an empty list.
        self.lists.iter().any(|keys| keys.is_empty())
            || self.lists.iter().all(|keys| keys.iter().any(|key| self.signers.contains(&key)))
    }

    fn holds_plugin(&self, manifest: &[u8]) -> bool {
        content_digest(manifest, &PLUGIN).is_ok_and(|digest| digest == self.wasm.digest)
    }

    fn add(&mut self, signatures: impl IntoIterator<Item = Signature>) {
        for signature in signatures {
            let has_signed = |key: &&PublicKey| {
                signature.is_by(key, &self.wasm.bytes, |manifest| self.holds_plugin(manifest))
            };
            let signers: Vec<_> = self.lists.iter().copied().flatten().filter(has_signed).collect();
            if !signers.is_empty() {
                self.signers.extend(signers);
                self.valid.push(signature);
            }
        }
    }

    /// Searches the files whose URLs are the plugin's with a suffix.
    async fn beside(&mut self, address: &Address, run: &RunContext) -> Result<(), Failure> {
        self.add(text_beside(address, ".sig", run).await?.map(Signature::Ssh));
        if !self.is_done() {
            self.add(text_beside(address, ".sigstore.json", run).await?.map(Signature::Blob));
        }
        Ok(())
    }

    async fn in_registry(&mut self, address: &OciAddress, run: &RunContext) -> Result<(), Failure> {
        let mut repository =
            Repository::open(&address.registry, &address.repository, false, false, run).await?;
        self.add(ssh_signatures(&mut repository, self.wasm.digest).await?.map(Signature::Ssh));
        self.in_version(&mut repository, &address.version()).await?;
        if self.is_done() || address.digest.is_some() {
            return Ok(());
        }
        // cosign signs a manifest, while a pin names the plugin, from which the tag may have moved.
        // The tags of cosign's signatures name their manifests, which may have no tag any more.
        let version = |tag: &String| match tag.strip_prefix("sha256-") {
            Some(rest) => Digest::parse(rest.strip_suffix(".sig").unwrap_or(rest))
                .map(|digest| format!("sha256:{digest}")),
            None => Some(tag.clone()),
        };
        let mut versions: Vec<_> = repository.tags().await?.iter().filter_map(version).collect();
        versions.sort();
        versions.dedup();
        versions.sort_by_key(|version| !version.starts_with("sha256:"));
        versions.truncate(MAX_VERSIONS);
        for version in versions {
            self.in_version(&mut repository, &version).await?;
        }
        Ok(())
    }

    async fn in_version(
        &mut self,
        repository: &mut Repository,
        version: &str,
    ) -> Result<(), Failure> {
        if !self.is_done()
            && let Some(manifest) = repository.find_manifest(version).await?
            && self.holds_plugin(&manifest)
            && let Ok(manifest) = String::from_utf8(manifest)
        {
            self.add(cosign::find(repository, &manifest).await?);
        }
        Ok(())
    }
}

async fn text_beside(
    address: &Address,
    suffix: &str,
    run: &RunContext,
) -> Result<Option<String>, Failure> {
    let Address::Web(url) = address else { return Ok(None) };
    let mut url = url.clone();
    url.set_path(&format!("{}{suffix}", url.path()));
    let mut response =
        Request::new(Method::GET, url, run).send().await.map_err(connection_failure)?;
    match response.status {
        StatusCode::OK => Ok(String::from_utf8(response.bytes(MAX_BYTES, None).await?).ok()),
        // S3 answers 403 for a file that is missing.
        StatusCode::NOT_FOUND | StatusCode::FORBIDDEN | StatusCode::GONE => Ok(None),
        _ => Err(Failure::system(response.status_message())),
    }
}

/// The tag under which a registry keeps the SSH signatures of the plugin with `digest`.
fn ssh_tag(digest: Digest) -> String {
    format!("sha256-{digest}.sshsig")
}

async fn ssh_signatures(
    repository: &mut Repository,
    plugin: Digest,
) -> Result<Option<String>, Failure> {
    let manifest = repository.find_manifest(&ssh_tag(plugin)).await?.unwrap_or_default();
    let Ok(layer) = content_digest(&manifest, &SSH_ARTIFACT) else { return Ok(None) };
    Ok(String::from_utf8(repository.blob(layer, SSH_ARTIFACT.max_bytes, "Downloading").await?).ok())
}

/// Fails unless `signature`, the text of the file `name`, holds valid SSH signatures of `wasm`.
pub fn check_ssh_signature(name: &str, signature: &str, wasm: &Wasm) -> Result<(), Failure> {
    if ssh::all_sign(signature, &wasm.bytes) {
        return Ok(());
    }
    Err(Failure::invalid(format!("{name} is no signature of this build of the plugin")).hint(
        format!("remove it, and sign with `ssh-keygen -Y sign -n {} -f KEY FILE`", ssh::NAMESPACE),
    ))
}

/// Adds `signature`, a file from `ssh-keygen -Y sign`, to those of the `plugin` at `address`.
pub async fn push_ssh_signature(
    address: &OciAddress,
    plugin: Digest,
    signature: &str,
    run: &RunContext,
) -> Result<(), Failure> {
    let mut repository =
        Repository::open(&address.registry, &address.repository, true, false, run).await?;
    let others = ssh_signatures(&mut repository, plugin).await?.unwrap_or_default();
    if others.contains(signature) {
        return Ok(());
    }
    let address = OciAddress { tag: Some(ssh_tag(plugin)), digest: None, ..address.clone() };
    let all = [signature, &others].concat();
    push_file(&address, all.into(), &SSH_FILE, Existing::Replace, run).await.map(drop)
}

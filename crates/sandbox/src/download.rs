//! Downloads and caches remote plugins and playbooks. A download stays in memory until it is complete and
//! verified, so a failed download leaves nothing behind.

use playbook_format::spec::Address;
use playbook_net::http::{Method, Request, StatusCode};
use playbook_net::registry::connection_failure;
use playbook_protocol::{Digest, Failure};
use playbook_system::run_context::RunContext;

use crate::artifact::ArtifactKind;
use crate::cache::{Cache, Entry};
use crate::{Wasm, artifact, describe, playbook_artifact};

/// Returns a remote plugin, from the cache if possible. The caller must still compare the plugin's
/// digest with `pin`. With `pin_overrides_tag`, the pinned blob is requested directly, even if the
/// tag has moved. A plugin that `must_be_signed` is not compiled here.
pub async fn download(
    address: &Address,
    pin: Option<Digest>,
    pin_overrides_tag: bool,
    must_be_signed: bool,
    offline: bool,
    run: &RunContext,
) -> Result<Wasm, Failure> {
    if let Some(wasm) = cached(address, pin, run) {
        return Ok(wasm);
    }
    let blob = pin.filter(|_| pin_overrides_tag);
    let wasm = Wasm::remote(address, fetch(address, &artifact::PLUGIN, blob, offline, run).await?);
    if pin.is_none() && !must_be_signed {
        // Without a length, a pin or a signature, a truncated download would go unnoticed.
        describe(wasm.clone(), run).await?;
    }
    if pin.is_none_or(|pin| pin == wasm.digest) {
        keep(address, wasm.digest, &wasm.bytes, run);
    }
    Ok(wasm)
}

/// Returns the bytes of a remote playbook, in the same way as `download` returns a plugin.
pub async fn download_playbook(
    address: &Address,
    pin: Option<Digest>,
    pin_overrides_tag: bool,
    offline: bool,
    run: &RunContext,
) -> Result<Vec<u8>, Failure> {
    let is_intact = |bytes: &Vec<u8>| address.is_fixed() || Some(Digest::of(bytes)) == pin;
    if let Some(bytes) = read_cache(address, pin, run).filter(is_intact) {
        return Ok(bytes);
    }
    let blob = pin.filter(|_| pin_overrides_tag);
    let bytes = fetch(address, &playbook_artifact::PLAYBOOK, blob, offline, run).await?;
    let digest = Digest::of(&bytes);
    if pin.is_none_or(|pin| pin == digest) {
        keep(address, digest, &bytes, run);
    }
    Ok(bytes)
}

/// Downloads `address`. A registry is asked for `blob` first, if that is given.
async fn fetch(
    address: &Address,
    kind: &ArtifactKind,
    blob: Option<Digest>,
    offline: bool,
    run: &RunContext,
) -> Result<Vec<u8>, Failure> {
    if offline {
        return Err(Failure::system(format!(
            "{address} is not in the cache, and --offline is given"
        ))
        .hint("run `playbook plugin fetch` with a network first"));
    }
    tracing::info!("Downloading {address}");
    let bytes = match address {
        Address::Oci(address) => artifact::pull(address, kind, blob, "Downloading", run).await,
        Address::Web(url) => {
            from_web(Request::new(Method::GET, url.clone(), run), kind.max_bytes).await
        }
    };
    bytes.map_err(|failure| Failure {
        message: format!("cannot download {address}: {}", failure.message),
        ..failure
    })
}

fn keep(address: &Address, digest: Digest, bytes: &[u8], run: &RunContext) {
    let entry = Entry { description: address.to_string(), bytes: bytes.to_vec().into() };
    if let Err(error) =
        Cache::downloads(run).and_then(|cache| cache.put(&key(address, digest), &entry))
    {
        tracing::warn!("{address} cannot be kept for later runs: {error}");
    }
}

pub(super) fn cached(address: &Address, pin: Option<Digest>, run: &RunContext) -> Option<Wasm> {
    Some(Wasm::remote(address, read_cache(address, pin, run)?))
        .filter(|wasm| address.is_fixed() || Some(wasm.digest) == pin)
}

fn read_cache(address: &Address, pin: Option<Digest>, run: &RunContext) -> Option<Vec<u8>> {
    let digest = pin.or(address.is_fixed().then_some(Digest([0; 32])))?;
    Some(Cache::downloads(run).ok()?.get(&key(address, digest))?.bytes.into())
}

/// The cache key of a download. The key includes the address, since a policy may trust where a
/// download came from.
fn key(address: &Address, digest: Digest) -> String {
    let address_digest = Digest::of(address.to_string().as_bytes());
    if address.is_fixed() {
        address_digest.to_string()
    } else {
        format!("{address_digest}-{digest}")
    }
}

async fn from_web(request: Request, max_bytes: u64) -> Result<Vec<u8>, Failure> {
    let mut response = request.send().await.map_err(connection_failure)?;
    match response.status {
        StatusCode::OK => Ok(response.bytes(max_bytes, Some("Downloading")).await?),
        StatusCode::NOT_FOUND => {
            Err(Failure::invalid(response.status_message()).hint("check the address"))
        }
        _ => Err(Failure::system(response.status_message())),
    }
}

//! Downloads and caches remote plugins. A download stays in memory until it is complete and
//! verified, so a failed download leaves nothing behind.

use playbook_format::spec::Address;
use playbook_net::http::{Method, Request, StatusCode};
use playbook_net::registry::connection_failure;
use playbook_protocol::{Digest, Failure};
use playbook_system::run_context::RunContext;

use crate::cache::{Cache, Entry};
use crate::wasm::MAX_BYTES;
use crate::{Wasm, artifact, describe};

/// Returns a remote plugin, from the cache if possible. The caller must still compare the plugin's
/// digest with `pin`. With `pin_overrides_tag`, the pinned blob is requested directly, even if the
/// tag has moved.
pub async fn download(
    address: &Address,
    pin: Option<Digest>,
    pin_overrides_tag: bool,
    offline: bool,
    run: &RunContext,
) -> Result<Wasm, Failure> {
    if let Some(wasm) = cached(address, pin, run) {
        return Ok(wasm);
    }
    if offline {
        return Err(Failure::system(format!(
            "{address} is not in the cache, and --offline is given"
        ))
        .hint("run `playbook plugin fetch` with a network first"));
    }
    tracing::info!("Downloading {address}");
    let bytes = match address {
        Address::Oci(address) => {
            artifact::pull(address, pin.filter(|_| pin_overrides_tag), "Downloading", run).await
        }
        Address::Web(url) => from_web(Request::new(Method::GET, url.clone(), run)).await,
    };
    let failed = |failure: Failure| Failure {
        message: format!("cannot download {address}: {}", failure.message),
        ..failure
    };
    let wasm = Wasm::remote(address, bytes.map_err(failed)?);
    if pin.is_none() {
        // Without a length or a pin, a truncated download would go unnoticed.
        describe(wasm.clone(), run).await?;
    }
    if pin.is_none_or(|pin| pin == wasm.digest) {
        let entry = Entry { description: wasm.source.clone(), bytes: wasm.bytes.to_vec().into() };
        if let Err(error) =
            Cache::downloads(run).and_then(|cache| cache.put(&key(address, wasm.digest), &entry))
        {
            tracing::warn!("{address} cannot be kept for later runs: {error}");
        }
    }
    Ok(wasm)
}

pub(super) fn cached(address: &Address, pin: Option<Digest>, run: &RunContext) -> Option<Wasm> {
    let digest = pin.or(address.is_fixed().then_some(Digest([0; 32])))?;
    let entry = Cache::downloads(run).ok()?.get(&key(address, digest))?;
    Some(Wasm::remote(address, entry.bytes.into()))
        .filter(|wasm| address.is_fixed() || wasm.digest == digest)
}

/// The cache key of a download. The key includes the address, since a policy may trust where a
/// plugin came from.
fn key(address: &Address, digest: Digest) -> String {
    let address_digest = Digest::of(address.to_string().as_bytes());
    if address.is_fixed() {
        address_digest.to_string()
    } else {
        format!("{address_digest}-{digest}")
    }
}

async fn from_web(request: Request) -> Result<Vec<u8>, Failure> {
    let mut response = request.send().await.map_err(connection_failure)?;
    match response.status {
        StatusCode::OK => Ok(response.bytes(MAX_BYTES, Some("Downloading")).await?),
        StatusCode::NOT_FOUND => {
            Err(Failure::invalid(response.status_message()).hint("check the address"))
        }
        _ => Err(Failure::system(response.status_message())),
    }
}

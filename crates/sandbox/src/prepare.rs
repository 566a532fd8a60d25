//! Compiles a component to code that any agent can run.

use std::time::{Duration, Instant};

use anyhow::anyhow;
use bytes::Bytes;
use indicatif::HumanBytes;
use playbook_protocol::{Blob, Failure, Plugin};
use playbook_system::run_context::RunContext;

use crate::cache::{Cache, Entry};
use crate::runtime::Runtime;
use crate::{Description, Wasm, call, contract};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// Returns a plugin's compiled code and its description, from the cache if possible.
pub async fn prepare(wasm: Wasm, run: &RunContext) -> Result<(Blob, Description), Failure> {
    prepare_with(wasm, None, run).await
}

/// Like `prepare`, with the `code` that compiling `wasm` would give, if that is known.
pub(crate) async fn prepare_with(
    wasm: Wasm,
    code: Option<Bytes>,
    run: &RunContext,
) -> Result<(Blob, Description), Failure> {
    let name = wasm.name.clone();
    let digest = wasm.digest;
    let not_a_plugin =
        |error: anyhow::Error| Failure::invalid(format!("{name} is not a plugin: {error:#}"));
    contract::check_header(&wasm.bytes).map_err(not_a_plugin)?;

    let runtime = Runtime::get()?;
    let key = format!("{digest}-{:016x}", runtime.compatibility());
    let cache = Cache::compiled(run);
    let cached = cache.as_ref().ok().and_then(|cache| cache.get(&key));
    let bytes = match cached.as_ref().map(|entry| entry.bytes.clone()).or(code) {
        Some(bytes) => bytes,
        None => compile(runtime, wasm).await.map_err(not_a_plugin)?,
    };
    // The blob carries the component's digest, to avoid hashing the much larger compiled code.
    let compiled = Blob { digest, bytes };
    let linked = runtime.link(&compiled).map_err(not_a_plugin)?;
    let json = match &cached {
        Some(entry) => entry.description.clone(),
        None => call::describe(&name, &compiled, run).await.map_err(|failure| Failure {
            hints: failure.hints.clone(),
            ..not_a_plugin(anyhow!("asked for its description, {failure}"))
        })?,
    };
    let description = Description {
        interfaces: contract::exports(linked.component()).collect(),
        imports: contract::imports(linked.component()),
        exports: contract::all_exports(linked.component()),
        ..Description::parse(&json).map_err(not_a_plugin)?
    };
    if cached.is_none() {
        let entry = Entry { description: json, bytes: compiled.bytes.clone() };
        Cache::warn_once(cache.and_then(|cache| cache.put(&key, &entry)), run);
    }
    Ok((compiled, description))
}

/// Returns a plugin's description. Only `describe` runs, with no capability, so no policy has to
/// allow the plugin.
#[expect(clippy::disallowed_methods, reason = "describing a plugin grants it nothing")]
pub async fn describe(wasm: Wasm, run: &RunContext) -> Result<Description, Failure> {
    Ok(prepare(wasm, run).await?.1)
}

async fn compile(runtime: &'static Runtime, wasm: Wasm) -> anyhow::Result<Bytes> {
    let Wasm { name, bytes, .. } = wasm;
    if name.starts_with(Plugin::BUNDLED) {
        tracing::debug!("Compiling {name}");
    } else {
        tracing::info!("Compiling {name} ({})", HumanBytes(bytes.len() as u64));
    }
    let began = Instant::now();
    let mut work = tokio::task::spawn_blocking(move || runtime.engine.precompile_component(&bytes));
    loop {
        if let Ok(compiled) = tokio::time::timeout(PROGRESS_INTERVAL, &mut work).await {
            let damaged = |error| anyhow!("the component is damaged: {error:#}");
            return Ok(compiled?.map_err(damaged)?.into());
        }
        tracing::info!("Still compiling {name}, after {} s", began.elapsed().as_secs());
    }
}

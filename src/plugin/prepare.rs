//! From a `.wasm` file to compiled code that any agent can run.

use std::io::Read;
use std::path::Path;

use bytes::Bytes;
use playbook_wire::{Blob, Digest, Failure};

use super::cache::{Cache, Entry};
use super::runtime::Runtime;
use super::{Description, call, contract};

const MAX_BYTES: u64 = 128 << 20;

pub async fn prepare(path: &Path) -> Result<(Blob, Description), Failure> {
    let name = path.display();
    let not_a_plugin =
        |error: anyhow::Error| Failure::invalid(format!("{name} is not a plugin: {error:#}"));
    let wasm = read(path)?;
    contract::check_header(&wasm).map_err(not_a_plugin)?;

    let runtime = Runtime::get()?;
    let digest = Digest::of(&wasm);
    let key = format!("{digest}-{:016x}", runtime.compatibility());
    let cache = Cache::open();
    let cached = cache.as_ref().ok().and_then(|cache| cache.get(&key));
    let bytes = if let Some(entry) = &cached {
        entry.compiled.clone()
    } else {
        tracing::info!("Compiling {name}");
        let compiled = runtime.engine.precompile_component(&wasm);
        Bytes::from(compiled.map_err(|error| {
            not_a_plugin(anyhow::anyhow!("the component is damaged: {error:#}"))
        })?)
    };
    // Named by its source's digest, which spares hashing the far larger code.
    let compiled = Blob { digest, bytes };
    let linked = runtime.link(&compiled).map_err(not_a_plugin)?;
    let json = match &cached {
        Some(entry) => entry.description.clone(),
        None => call::describe(&compiled)
            .await
            .map_err(|failure| not_a_plugin(anyhow::anyhow!(failure.message)))?,
    };
    let description = Description::parse(&json, contract::exports(linked.component()).collect())
        .map_err(not_a_plugin)?;
    if cached.is_none() {
        let entry = Entry { description: json, compiled: compiled.bytes.clone() };
        Cache::warn_once(cache.and_then(|cache| cache.put(&key, &entry)));
    }
    Ok((compiled, description))
}

fn read(path: &Path) -> Result<Vec<u8>, Failure> {
    let name = path.display();
    let mut wasm = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| {
        wasm.reserve(usize::try_from(file.metadata()?.len().min(MAX_BYTES)).unwrap_or(0));
        file.take(MAX_BYTES + 1).read_to_end(&mut wasm)
    });
    match read {
        Err(error) => Err(Failure::invalid(format!("cannot read the plugin {name}: {error}"))
            .hint("its path is relative to the file that declares it")),
        Ok(size) if size as u64 > MAX_BYTES => Err(Failure::invalid(format!(
            "{name} is over the limit of {} MiB for a plugin",
            MAX_BYTES >> 20
        ))
        .hint("build it in release mode, without debug information")),
        Ok(_) => Ok(wasm),
    }
}

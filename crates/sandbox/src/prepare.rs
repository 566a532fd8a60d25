//! Compiles a component to code that any agent can run.

use anyhow::anyhow;
use bytes::Bytes;
use indicatif::HumanBytes;
use playbook_protocol::{Blob, Failure, Level, Plugin};
use playbook_system::channel::JobLink;
use playbook_system::progress;
use playbook_system::run_context::RunContext;
use tokio::sync::Mutex;

use crate::cache::{Cache, Entry};
use crate::runtime::Runtime;
use crate::sandbox::load_failure;
use crate::{Description, Wasm, call, contract};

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
    let Wasm { name, source, digest, bytes: component, .. } = wasm;
    let not_a_plugin =
        |error: anyhow::Error| Failure::invalid(format!("{name} is not a plugin: {error:#}"));
    contract::check_header(&component).map_err(not_a_plugin)?;

    let runtime = Runtime::of(&source)?;
    let key = format!("{digest}-{:016x}", runtime.compatibility());
    let cache = Cache::compiled(run);
    let cached = cache.as_ref().ok().and_then(|cache| cache.get(&key));
    let bytes = match cached.as_ref().map(|entry| entry.bytes.clone()).or(code) {
        Some(bytes) => bytes,
        None => {
            compile(runtime, &name, Bytes::from_owner(component), |level, line| log(level, &line))
                .await
                .map_err(not_a_plugin)?
        }
    };
    // The blob carries the component's digest, to avoid hashing the much larger compiled code.
    let compiled = Blob { digest, bytes };
    let linked = runtime.link(&compiled).map_err(not_a_plugin)?;
    let json = match &cached {
        Some(entry) => entry.description.clone(),
        None => {
            call::describe(&name, &source, &compiled, run).await.map_err(|failure| Failure {
                hints: failure.hints.clone(),
                ..not_a_plugin(anyhow!("asked for its description, {failure}"))
            })?
        }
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

/// Compiles a plugin that a driver on another kind of machine has sent as a component. Meanwhile
/// the job shows progress and can be stopped, and the agent serves other jobs.
pub(crate) async fn compile_for_this_machine(
    plugin: &Plugin,
    link: &JobLink,
) -> Result<(), Failure> {
    static TURN: Mutex<()> = Mutex::const_new(());
    let runtime = Runtime::of(&plugin.source)?;
    if !runtime.must_compile(&plugin.compiled) {
        return Ok(());
    }
    let work = async {
        let _turn = TURN.lock().await;
        if runtime.must_compile(&plugin.compiled) {
            let Blob { digest, bytes } = plugin.compiled.clone();
            let name = if plugin.is_bundled() { &plugin.source } else { &plugin.name };
            let compiled = compile(runtime, name, bytes, |level, line| link.log(level, line)).await;
            let linked = compiled.and_then(|bytes| runtime.link(&Blob { digest, bytes }));
            linked.map_err(|error| load_failure(plugin, &error))?;
        }
        Ok(())
    };
    link.unless_signalled(Box::pin(work)).await
}

/// Compiles `component` on another thread, and gives lines about the progress to `report`.
async fn compile(
    runtime: &'static Runtime,
    name: &str,
    component: Bytes,
    report: impl Fn(Level, String),
) -> anyhow::Result<Bytes> {
    // A bundled plugin takes only a moment.
    let level = if name.starts_with(Plugin::BUNDLED) { Level::Debug } else { Level::Info };
    let size = HumanBytes(component.len() as u64);
    report(level, format!("Compiling {name} ({size}) for its first use"));
    let work = tokio::task::spawn_blocking(move || runtime.engine.precompile_component(&component));
    let still = |seconds| report(Level::Info, format!("Still compiling {name}, after {seconds} s"));
    let compiled = progress::reporting(work, still).await?;
    Ok(compiled.map_err(|error| anyhow!("the component is damaged: {error:#}"))?.into())
}

fn log(level: Level, line: &str) {
    if matches!(level, Level::Debug) {
        tracing::debug!("{line}");
    } else {
        tracing::info!("{line}");
    }
}

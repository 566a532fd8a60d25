//! The one wasmtime engine of this process. It starts on first use.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::thread::{self, Thread};
use std::time::Duration;

use anyhow::Result;
use playbook_wire::{Blob, Digest, Failure};
use wasmtime::component::{Component, HasSelf, InstancePre, Linker};
use wasmtime::{Config, Engine};

use super::bindings::Everything;
use super::contract;
use super::state::State;

/// How long a guest computes before it lets timeouts and signals have their turn.
const TIME_SLICE: Duration = Duration::from_millis(10);

static RUNNING_CALLS: AtomicUsize = AtomicUsize::new(0);

pub struct Runtime {
    pub engine: Engine,
    linker: Linker<State>,
    linked: Mutex<HashMap<Digest, InstancePre<State>>>,
    ticker: Thread,
}

impl Runtime {
    pub fn get() -> Result<&'static Self, Failure> {
        static RUNTIME: LazyLock<Result<Runtime>> = LazyLock::new(Runtime::new);
        RUNTIME
            .as_ref()
            .map_err(|error| Failure::system(format!("cannot start the plugin sandbox: {error:#}")))
    }

    fn new() -> Result<Self> {
        let mut config = Config::new();
        // Naming the target turns off this CPU's extras, so that any agent can run the code.
        config.target(env!("TARGET"))?.epoch_interruption(true);
        let engine = Engine::new(&config)?;
        let mut linker = Linker::new(&engine);
        wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
        wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker)?;
        Everything::add_to_linker::<_, HasSelf<_>>(&mut linker, |state| state)?;

        // A thread of its own, since a guest that loops keeps the async runtime from ticking.
        let ticking = engine.clone();
        let ticker = thread::Builder::new().name("epoch".into()).spawn(move || {
            loop {
                thread::sleep(TIME_SLICE);
                ticking.increment_epoch();
                while RUNNING_CALLS.load(SeqCst) == 0 {
                    thread::park();
                }
            }
        })?;
        Ok(Self { engine, linker, linked: Mutex::default(), ticker: ticker.thread().clone() })
    }

    /// Tells apart engines that cannot run each other's compiled code.
    pub fn compatibility(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.engine.precompile_compatibility_hash().hash(&mut hasher);
        hasher.finish()
    }

    /// Loads and links compiled code, once for each digest. A driver of another build sends the
    /// component instead.
    pub fn link(&self, compiled: &Blob) -> Result<InstancePre<State>> {
        let mut linked = self.linked.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(known) = linked.get(&compiled.digest) {
            return Ok(known.clone());
        }
        let component = if Engine::detect_precompiled(&compiled.bytes).is_none() {
            Component::new(&self.engine, &compiled.bytes)?
        } else {
            // SAFETY: the code is this engine's own output. It comes straight from the compiler,
            // from the user's private and checksummed cache, or from the driver that started us.
            unsafe { Component::deserialize(&self.engine, &compiled.bytes) }?
        };
        let instance = contract::link(&self.linker, &component)?;
        Ok(linked.entry(compiled.digest).or_insert(instance).clone())
    }

    /// Keeps the epoch moving while the guard lives.
    pub fn ticking(&self) -> Ticking {
        RUNNING_CALLS.fetch_add(1, SeqCst);
        self.ticker.unpark();
        Ticking(())
    }
}

pub struct Ticking(());

impl Drop for Ticking {
    fn drop(&mut self) {
        RUNNING_CALLS.fetch_sub(1, SeqCst);
    }
}

//! The wasmtime engines of this process, one for each compiler, which start on first use. A run of
//! many calls also gets a pooling engine, which wipes and reuses one instance's memory: mapping
//! fresh memory takes a third of a short call.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Mutex, OnceLock};
use std::thread;
use std::thread::Thread;
use std::time::Duration;

use anyhow::Result;
use playbook_protocol::{Blob, Digest, Failure, Plugin};
use playbook_system::sync::lock;
use wasmtime::component::{Component, HasSelf, InstancePre, Linker};
use wasmtime::{Enabled, Engine, InstanceAllocationStrategy, PoolingAllocationConfig};

use crate::bindings::Everything;
use crate::capability::files;
use crate::compiler::Compiler;
use crate::contract;
use crate::limits::MAX_TABLE_ELEMENTS;
use crate::state::State;

/// How long a guest computes before it yields to timeouts and signals.
const TIME_SLICE: Duration = Duration::from_millis(10);

/// The number of calls after which the pooling engine repays the cost of starting it.
const CALLS_BEFORE_POOL: usize = 20;
/// The most memory that a guest of the pooling engine can have.
const POOL_MEMORY: u64 = 4 << 30;

static RUNNING_CALLS: AtomicUsize = AtomicUsize::new(0);
static POOL_IS_TAKEN: AtomicBool = AtomicBool::new(false);

/// An engine for each compiler.
type Runtimes = [OnceLock<Result<Runtime>>; 2];

/// An engine, with the plugins that have been linked for it.
pub struct Runtime {
    pub engine: Engine,
    linker: Linker<State>,
    linked: Mutex<HashMap<Digest, InstancePre<State>>>,
    ticker: Thread,
}

impl Runtime {
    /// The engine for the plugin from `source`.
    pub fn of(source: &str) -> Result<&'static Self, Failure> {
        static RUNTIMES: Runtimes = [const { OnceLock::new() }; 2];
        let compiler = Compiler::of(source);
        RUNTIMES[compiler as usize]
            .get_or_init(|| Self::new(compiler, InstanceAllocationStrategy::OnDemand))
            .as_ref()
            .map_err(|error| Failure::system(format!("cannot start the plugin sandbox: {error:#}")))
    }

    /// Picks the engine for a call, and links `plugin` there. The guard must outlive the call's
    /// instance.
    pub fn for_call(&'static self, plugin: &Plugin) -> Result<(InstancePre<State>, CallGuard)> {
        static CALLS: AtomicUsize = AtomicUsize::new(0);
        static POOLED: Runtimes = [const { OnceLock::new() }; 2];
        let Plugin { compiled, grant, source, .. } = plugin;
        let compiler = Compiler::of(source);
        if CALLS.fetch_add(1, SeqCst) >= CALLS_BEFORE_POOL
            && grant.memory.is_none_or(|bytes| bytes < POOL_MEMORY)
            && let Ok(pooled) =
                POOLED[compiler as usize].get_or_init(|| Self::new(compiler, pool().into()))
            && let Some(linked) = pooled.link_if_it_fits(compiled)
            && !POOL_IS_TAKEN.swap(true, SeqCst)
        {
            return Ok((linked, pooled.begin_call(true)));
        }
        Ok((self.link(compiled)?, self.begin_call(false)))
    }

    fn link_if_it_fits(&self, compiled: &Blob) -> Option<InstancePre<State>> {
        // Compiling a component again for the pool would never pay.
        Engine::detect_precompiled(&compiled.bytes)?;
        self.link(compiled).ok()
    }

    fn new(compiler: Compiler, allocation: InstanceAllocationStrategy) -> Result<Self> {
        let engine = Engine::new(compiler.config()?.allocation_strategy(allocation))?;
        let mut linker = Linker::new(&engine);
        wasmtime_wasi::p2::add_to_linker_async(&mut linker)?;
        wasmtime_wasi_http::p2::add_only_http_to_linker_async(&mut linker)?;
        files::add_to_linker(&mut linker)?;
        Everything::add_to_linker::<_, HasSelf<_>>(&mut linker, |state| state)?;

        // The ticker has its own thread, since a guest that loops blocks the async runtime.
        let ticker_engine = engine.clone();
        let ticker = thread::Builder::new().name("epoch".into()).spawn(move || {
            loop {
                thread::sleep(TIME_SLICE);
                ticker_engine.increment_epoch();
                while RUNNING_CALLS.load(SeqCst) == 0 {
                    thread::park();
                }
            }
        })?;
        Ok(Self { engine, linker, linked: Mutex::default(), ticker: ticker.thread().clone() })
    }

    /// A hash that differs between engines that cannot run each other's compiled code.
    pub fn compatibility(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.engine.precompile_compatibility_hash().hash(&mut hasher);
        hasher.finish()
    }

    /// Whether `link` would have to compile `code` first.
    pub fn must_compile(&self, code: &Blob) -> bool {
        !lock(&self.linked).contains_key(&code.digest)
            && Engine::detect_precompiled(&code.bytes).is_none()
    }

    /// Loads and links compiled code, once for each digest. A driver of another build sends the
    /// component instead.
    #[expect(unsafe_code, reason = "wasmtime cannot validate compiled code")]
    pub fn link(&self, compiled: &Blob) -> Result<InstancePre<State>> {
        let mut linked = lock(&self.linked);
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

    /// Starts the epoch ticker, which runs while any guard lives.
    pub fn begin_call(&self, holds_pool: bool) -> CallGuard {
        RUNNING_CALLS.fetch_add(1, SeqCst);
        self.ticker.unpark();
        CallGuard { holds_pool }
    }
}

/// A pool for one instance of a typical plugin. Linking a larger plugin fails.
fn pool() -> PoolingAllocationConfig {
    let modules = 32;
    let tables = 8;
    let mut pool = PoolingAllocationConfig::new();
    pool.total_component_instances(1).total_stacks(2);
    pool.max_core_instances_per_component(modules).total_core_instances(modules);
    pool.max_tables_per_component(tables).total_tables(tables).table_elements(MAX_TABLE_ELEMENTS);
    pool.max_memories_per_component(1).total_memories(1);
    pool.linear_memory_keep_resident(2 << 20)
        .table_keep_resident(16 << 10)
        .pagemap_scan(Enabled::Auto);
    pool
}

/// Keeps the epoch advancing during a call, and releases the pool afterwards.
pub struct CallGuard {
    holds_pool: bool,
}

impl Drop for CallGuard {
    fn drop(&mut self) {
        RUNNING_CALLS.fetch_sub(1, SeqCst);
        POOL_IS_TAKEN.fetch_and(!self.holds_pool, SeqCst);
    }
}

//! The wasmtime engine of this process, which starts on first use. A run of many calls gets a second
//! one, which wipes one instance's memory between them: mapping it anew takes a third of a short call.

use std::collections::{HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{LazyLock, Mutex, PoisonError};
use std::thread;
use std::thread::Thread;
use std::time::Duration;

use anyhow::Result;
use playbook_protocol::{Blob, Digest, Failure, Plugin};
use wasmtime::component::{Component, HasSelf, InstancePre, Linker};
use wasmtime::{Config, Enabled, Engine, InstanceAllocationStrategy, PoolingAllocationConfig};

use crate::bindings::Everything;
use crate::contract;
use crate::limits::MAX_TABLE_ELEMENTS;
use crate::state::State;

/// How long a guest computes before it lets timeouts and signals have their turn.
const TIME_SLICE: Duration = Duration::from_millis(10);

/// The calls after which the second engine repays its start.
const CALLS_BEFORE_POOL: usize = 20;
/// The most that a guest there can have.
const POOL_MEMORY: u64 = 4 << 30;

static RUNNING_CALLS: AtomicUsize = AtomicUsize::new(0);
static POOL_IS_TAKEN: AtomicBool = AtomicBool::new(false);

pub struct Runtime {
    pub engine: Engine,
    linker: Linker<State>,
    linked: Mutex<HashMap<Digest, InstancePre<State>>>,
    /// What does not fit into its pool.
    unfit: Mutex<HashSet<Digest>>,
    ticker: Thread,
}

impl Runtime {
    pub fn get() -> Result<&'static Self, Failure> {
        static RUNTIME: LazyLock<Result<Runtime>> =
            LazyLock::new(|| Runtime::new(InstanceAllocationStrategy::OnDemand));
        RUNTIME
            .as_ref()
            .map_err(|error| Failure::system(format!("cannot start the plugin sandbox: {error:#}")))
    }

    /// Where a call of `plugin` is to run. The guard must outlive its instance.
    pub fn for_call(&'static self, plugin: &Plugin) -> Result<(InstancePre<State>, Ticking)> {
        static CALLS: AtomicUsize = AtomicUsize::new(0);
        static POOLED: LazyLock<Result<Runtime>> = LazyLock::new(|| Runtime::new(pool().into()));
        let Plugin { compiled, grant, .. } = plugin;
        if CALLS.fetch_add(1, SeqCst) >= CALLS_BEFORE_POOL
            && grant.memory.is_none_or(|bytes| bytes < POOL_MEMORY)
            && let Ok(pooled) = &*POOLED
            && let Some(linked) = pooled.link_if_fit(compiled)
            && !POOL_IS_TAKEN.swap(true, SeqCst)
        {
            return Ok((linked, pooled.ticking(true)));
        }
        Ok((self.link(compiled)?, self.ticking(false)))
    }

    fn link_if_fit(&self, compiled: &Blob) -> Option<InstancePre<State>> {
        let mut unfit = self.unfit.lock().unwrap_or_else(PoisonError::into_inner);
        // Compiling it a second time would never pay.
        if unfit.contains(&compiled.digest) || Engine::detect_precompiled(&compiled.bytes).is_none()
        {
            return None;
        }
        self.link(compiled).inspect_err(|_| unfit.extend([compiled.digest])).ok()
    }

    fn new(allocation: InstanceAllocationStrategy) -> Result<Self> {
        let mut config = Config::new();
        // Naming the target turns off this CPU's extras, so that any agent can run the code.
        config.target(env!("TARGET"))?.epoch_interruption(true).allocation_strategy(allocation);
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
        Ok(Self {
            engine,
            linker,
            linked: Mutex::default(),
            unfit: Mutex::default(),
            ticker: ticker.thread().clone(),
        })
    }

    /// Tells apart engines that cannot run each other's compiled code.
    pub fn compatibility(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.engine.precompile_compatibility_hash().hash(&mut hasher);
        hasher.finish()
    }

    /// Loads and links compiled code, once for each digest. A driver of another build sends the
    /// component instead.
    #[expect(unsafe_code, reason = "wasmtime cannot validate compiled code")]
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
    fn ticking(&self, holds_pool: bool) -> Ticking {
        RUNNING_CALLS.fetch_add(1, SeqCst);
        self.ticker.unpark();
        Ticking { holds_pool }
    }
}

/// Room for one instance of a usual plugin. Any other is refused as it is linked.
fn pool() -> PoolingAllocationConfig {
    let (modules, tables) = (32, 8);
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

pub struct Ticking {
    holds_pool: bool,
}

impl Drop for Ticking {
    fn drop(&mut self) {
        RUNNING_CALLS.fetch_sub(1, SeqCst);
        POOL_IS_TAKEN.fetch_and(!self.holds_pool, SeqCst);
    }
}

//! Chooses between wasmtime's two compilers.

use anyhow::Result;
use playbook_protocol::Plugin;
use wasmtime::{Config, OptLevel, Strategy};

/// The bundled plugins whose work grows with the user's data, and so repays optimised code.
const COMPUTING: [&str; 1] = ["checksum"];

/// Unoptimised code has larger frames, and must still nest as deeply as optimised code does.
const QUICK_STACK_BYTES: usize = 2 << 20;

/// Code from one compiler runs only in an engine that is set up for the same compiler.
#[derive(Clone, Copy)]
pub enum Compiler {
    /// Winch, which compiles in one pass.
    Quick,
    /// Cranelift, which takes many times as long and makes faster code.
    Optimising,
}

impl Compiler {
    /// The compiler for the plugin from `source`. The driver and its agents all make the same
    /// choice. Only bundled plugins get Winch, since it lacks features that others may use, and only
    /// on the architecture where the tests run.
    pub fn of(source: &str) -> Self {
        match source.strip_prefix(Plugin::BUNDLED) {
            Some(name) if cfg!(target_arch = "x86_64") && !COMPUTING.contains(&name) => Self::Quick,
            _ => Self::Optimising,
        }
    }

    pub fn config(self) -> Result<Config> {
        let mut config = Config::new();
        // Naming the target turns off this CPU's extensions, so that any agent can run the code.
        config.target(env!("TARGET"))?.epoch_interruption(true);
        // No message shows a guest's backtrace, so the tables for one would only cost time.
        config.generate_address_map(false).native_unwind_info(false).debug_symbols(false);
        if let Self::Quick = self {
            // Cranelift still compiles the adapters between the host and the guest.
            config.strategy(Strategy::Winch).cranelift_opt_level(OptLevel::None);
            config.max_wasm_stack(QUICK_STACK_BYTES).async_stack_size(2 * QUICK_STACK_BYTES);
        }
        Ok(config)
    }
}

//! How much of the host's memory a guest can take.

use playbook_format::diagnostic::bytes;
use wasmtime::ResourceLimiter;

pub const MAX_RESULT_BYTES: usize = 16 << 20;
/// Each handle may hold a file descriptor or a buffer of the host.
pub const MAX_HANDLES: usize = 1000;
pub const MAX_HEADER_BYTES: usize = 64 << 10;
pub const MAX_RANDOM_BYTES: u64 = 1 << 20;
pub const MAX_TABLE_ELEMENTS: usize = 1_000_000;
const MAX_INSTANCES: usize = 200;

/// How many bytes a guest may pass in one host call: a result, or its `input` in another form.
pub fn hostcall_bytes(input: usize) -> usize {
    MAX_RESULT_BYTES + (1 << 20) + 8 * input
}

/// A limit that a guest has tried to exceed.
pub struct ExceededLimit {
    /// The limit and its value, as a phrase for a message.
    pub limit: String,
    /// The change to the grant that raises the limit.
    pub hint: Option<String>,
}

/// Limits the sum of a guest's memories and tables. wasmtime's own limiter caps each separately.
pub struct Limiter {
    max_memory: usize,
    memory: usize,
    table_elements: usize,
    pub exceeded: Option<ExceededLimit>,
}

impl Limiter {
    pub fn new(max_memory: u64) -> Self {
        Self {
            max_memory: max_memory.try_into().unwrap_or(usize::MAX),
            memory: 0,
            table_elements: 0,
            exceeded: None,
        }
    }
}

fn grow(used: &mut usize, by: usize, limit: usize) -> bool {
    let wanted = used.saturating_add(by);
    if wanted <= limit {
        *used = wanted;
    }
    wanted <= limit
}

impl ResourceLimiter for Limiter {
    fn memory_growing(
        &mut self,
        current: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let granted = grow(&mut self.memory, desired.saturating_sub(current), self.max_memory);
        if !granted {
            self.exceeded = Some(ExceededLimit {
                limit: format!("its memory limit of {}", bytes(self.max_memory as u64)),
                hint: Some(format!(
                    "for more, give it `allow: {{memory: {}}}`, if the policy lets you",
                    bytes((self.max_memory as u64).saturating_mul(2).max(16 << 20))
                )),
            });
        }
        Ok(granted)
    }

    fn table_growing(
        &mut self,
        current: usize,
        desired: usize,
        _: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let granted =
            grow(&mut self.table_elements, desired.saturating_sub(current), MAX_TABLE_ELEMENTS);
        if !granted {
            self.exceeded = Some(ExceededLimit {
                limit: format!("the limit of {MAX_TABLE_ELEMENTS} table elements"),
                hint: None,
            });
        }
        Ok(granted)
    }

    fn instances(&self) -> usize {
        MAX_INSTANCES
    }

    fn tables(&self) -> usize {
        MAX_INSTANCES
    }

    fn memories(&self) -> usize {
        MAX_INSTANCES
    }
}

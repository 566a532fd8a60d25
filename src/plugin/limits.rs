//! How much of the host's memory a guest can take.

use wasmtime::ResourceLimiter;

const MAX_TABLE_ELEMENTS: usize = 1_000_000;
const MAX_INSTANCES: usize = 200;

/// Sums over all of a guest's memories and tables, where wasmtime's own limiter caps each one.
pub struct Limiter {
    max_memory: usize,
    memory: usize,
    table_elements: usize,
    /// The limit that a request ran into, with its value.
    pub hit: Option<String>,
}

impl Limiter {
    pub fn new(max_memory: u64) -> Self {
        Self {
            max_memory: max_memory.try_into().unwrap_or(usize::MAX),
            memory: 0,
            table_elements: 0,
            hit: None,
        }
    }
}

fn grow(used: &mut usize, by: usize, most: usize) -> bool {
    let wanted = used.saturating_add(by);
    if wanted <= most {
        *used = wanted;
    }
    wanted <= most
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
            self.hit = Some(format!("its memory limit of {} MiB", self.max_memory >> 20));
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
            self.hit = Some(format!("the limit of {MAX_TABLE_ELEMENTS} table elements"));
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

//! The state of one evaluation: the memory that it has asked for, and its warnings.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, PoisonError};

use minijinja::value::Object;
use minijinja::{Error, State, Value};

use super::compare::invalid;

const MAX_BYTES: usize = 256 << 20;

/// The bytes that a value takes beside its text.
pub const VALUE_BYTES: usize = 32;

#[derive(Debug, Default)]
pub struct EvaluationState {
    bytes: AtomicUsize,
    warnings: Mutex<Vec<String>>,
}

impl Object for EvaluationState {}

impl EvaluationState {
    pub fn of(state: &State) -> Arc<Self> {
        state.get_or_set_temp_object("evaluation", Self::default)
    }

    /// Counts `count` things of `bytes` each towards the limit. Call this before allocating them,
    /// so that a huge count fails at once.
    pub fn spend(&self, count: usize, bytes: usize) -> Result<(), Error> {
        let wanted = count.saturating_mul(bytes).min(MAX_BYTES + 1);
        if self.bytes.fetch_add(wanted, Ordering::Relaxed) + wanted > MAX_BYTES {
            let limit = MAX_BYTES >> 20;
            return Err(invalid(format!(
                "its value would pass the limit of {limit} MiB; use a smaller count"
            )));
        }
        Ok(())
    }

    pub fn warn(&self, warning: String) {
        self.warnings.lock().unwrap_or_else(PoisonError::into_inner).push(warning);
    }

    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

/// About how many bytes `value` takes once it is written out.
pub fn size(value: &Value) -> usize {
    let Some(object) = value.as_object() else {
        return VALUE_BYTES + value.as_str().map_or(0, str::len);
    };
    let pairs = object.try_iter_pairs().into_iter().flatten();
    VALUE_BYTES
        + pairs.map(|(key, item)| key.as_str().map_or(0, str::len) + size(&item)).sum::<usize>()
}

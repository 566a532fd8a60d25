//! Amounts of cores and memory: what a task asks for, or what a machine has.

use std::fmt::{self, Display};

use serde::{Deserialize, Serialize};

use crate::Value;

/// Cores and memory. In a request, 0 stands for a key that is left out.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resources {
    pub cpus: Cpus,
    /// The memory, in bytes.
    pub memory: u64,
}

/// A number of cores, counted in thousandths so that sums are exact.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cpus {
    pub thousandths: u64,
}

impl Resources {
    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// Encodes the amounts as the answer to `Query::Capacity`.
    pub fn to_value(self) -> Value {
        let number = |amount: u64| Value::Int(amount.try_into().unwrap_or(i64::MAX));
        Value::List(vec![number(self.cpus.thousandths), number(self.memory)])
    }

    /// Decodes what `to_value` has encoded.
    pub fn from_value(value: &Value) -> Option<Self> {
        let Value::List(amounts) = value else { return None };
        let [Value::Int(cpus), Value::Int(memory)] = amounts[..] else { return None };
        let cpus = Cpus { thousandths: cpus.try_into().ok()? };
        Some(Self { cpus, memory: memory.try_into().ok()? })
    }
}

impl Cpus {
    /// The environment variable that tells a step how many cores it has asked for.
    pub const VARIABLE: &str = "PLAYBOOK_CPUS";

    pub fn whole(cores: u32) -> Self {
        Self { thousandths: u64::from(cores) * 1000 }
    }

    /// The number of whole cores that hold this amount, or `None` for no cores.
    pub fn rounded_up(self) -> Option<u32> {
        let cores = self.thousandths.div_ceil(1000).try_into().unwrap_or(u32::MAX);
        (cores > 0).then_some(cores)
    }

    /// The amount in the unit of Docker's API.
    pub fn nanos(self) -> u64 {
        self.thousandths.saturating_mul(1_000_000)
    }
}

impl Display for Cpus {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let decimal = format!("{}.{:03}", self.thousandths / 1000, self.thousandths % 1000);
        formatter.write_str(decimal.trim_end_matches('0').trim_end_matches('.'))
    }
}

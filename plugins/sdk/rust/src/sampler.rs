//! Samplers, which choose the trials of a search and may prune a running one.
//!
//! ```
//! use playbook_sdk::sampler::{Range, Sampler, Search};
//! use playbook_sdk::{Map, Result, json};
//!
//! /// Tries the low end of every axis, and nothing else.
//! struct Lowest(Search);
//!
//! impl Sampler for Lowest {
//!     fn begin(search: Search) -> Result<Self> {
//!         Ok(Self(search))
//!     }
//!
//!     fn propose(&mut self, trial: u32) -> Result<Option<Map>> {
//!         let values = self.0.space.iter().map(|axis| (axis.name.clone(), axis.range.at(0.0)));
//!         Ok((trial == 0).then(|| values.collect()))
//!     }
//! }
//!
//! playbook_sdk::export!(r#"{"name": "lowest", "version": "1.0.0"}"#, sampler: Lowest);
//!
//! assert_eq!(Range::Int { from: 1, to: 9, log: false }.at(0.5), json!(5));
//! ```

use std::cell::RefCell;

use serde::{Deserialize, Deserializer};

use crate::glue::{Answer, parse};
use crate::{Error, Map, Result, Value};

/// A sampler's state. One value lasts for one search.
pub trait Sampler: Sized {
    /// Creates the sampler, before any trial.
    fn begin(search: Search) -> Result<Self>;

    /// Returns a value for each axis, or `None` to end the search. Other trials may be running.
    fn propose(&mut self, trial: u32) -> Result<Option<Map>>;

    /// Receives a line of a running trial's metrics, and returns whether to prune the trial.
    fn report(&mut self, _trial: u32, _progress: Progress) -> Result<bool> {
        Ok(false)
    }

    /// Receives a trial that has ended. In a resumed search, an earlier run may have proposed it.
    fn tell(&mut self, _trial: u32, _outcome: Outcome) -> Result<()> {
        Ok(())
    }
}

/// What a step's `matrix` asks for.
#[derive(Clone, Debug, Deserialize)]
pub struct Search {
    /// The axes, in the order of the playbook.
    pub space: Vec<Axis>,
    /// The most trials that will run.
    pub trials: u32,
    /// The name of the result or metric that ranks the trials.
    pub objective: String,
    /// Whether a low or a high objective is better.
    pub direction: Direction,
    /// The playbook's `seed`, or else a random one.
    pub seed: u64,
}

/// Whether a low or a high objective is better.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    /// The lowest value is the best.
    Minimize,
    /// The highest value is the best.
    Maximize,
}

/// A variable that the search sets.
#[derive(Clone, Debug, Deserialize)]
pub struct Axis {
    /// The variable's name.
    pub name: String,
    /// The values that the variable may take.
    #[serde(flatten)]
    pub range: Range,
}

/// The values of an axis. Both ends of a range belong to it.
#[derive(Clone, Debug, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
#[allow(missing_docs, reason = "the fields are the playbook's keys")]
pub enum Range {
    /// Any number in a range. With `log`, each factor of ten is as likely as the next.
    Float { from: f64, to: f64, log: bool },
    /// A whole number in a range.
    Int { from: i64, to: i64, log: bool },
    /// One value of a list.
    Choice { values: Vec<Value> },
}

/// A line of a running trial's metrics.
#[derive(Clone, Debug, Deserialize)]
pub struct Progress {
    /// The whole line.
    pub metrics: Map,
    /// The objective, if the line has it. It may be NaN or infinite.
    #[serde(deserialize_with = "optional_float")]
    pub value: Option<f64>,
    /// How many of the trial's earlier lines had the objective.
    pub index: usize,
}

/// How a trial has ended.
#[derive(Clone, Debug, Deserialize)]
pub struct Outcome {
    /// The trial's value for each axis.
    pub values: Map,
    /// Whether the trial ran to its end.
    pub status: Status,
    /// The objective, which for a pruned trial is the last one reported. It may be NaN or infinite.
    #[serde(deserialize_with = "optional_float")]
    pub value: Option<f64>,
    /// The objective's first 10,000 values in the trial's metrics.
    #[serde(deserialize_with = "floats")]
    pub curve: Vec<f64>,
}

/// Whether a trial ran to its end.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Status {
    /// The trial has succeeded.
    Ok,
    /// The sampler has stopped the trial.
    Pruned,
    /// The trial has failed.
    Failed,
    /// The step's `when` does not hold for the trial's values.
    Skipped,
}

impl Direction {
    /// Turns an objective into a number that is better the lower it is. NaN becomes the worst.
    pub fn loss(self, value: f64) -> f64 {
        match self {
            _ if value.is_nan() => f64::INFINITY,
            Self::Minimize => value,
            Self::Maximize => -value,
        }
    }
}

#[allow(
    clippy::cast_possible_truncation,
    clippy::cast_precision_loss,
    clippy::cast_sign_loss,
    reason = "playbook keeps whole numbers within what a float holds exactly"
)]
impl Range {
    /// The value at `position`, from 0 to 1. Evenly spread positions give evenly spread values.
    pub fn at(&self, position: f64) -> Value {
        let (low, high) = self.ends();
        let scaled = low + position * (high - low);
        let number = if self.is_log() { scaled.exp() } else { scaled };
        match self {
            Self::Float { from, to, .. } => number.clamp(*from, *to).into(),
            Self::Int { from, to, .. } => (number.round() as i64).clamp(*from, *to).into(),
            Self::Choice { values } => {
                values.get(number as usize).or(values.last()).cloned().unwrap_or_default()
            }
        }
    }

    /// The position from 0 to 1 at which [`Range::at`] gives `value`, if the axis has such values.
    pub fn position_of(&self, value: &Value) -> Option<f64> {
        let scaled = match self {
            Self::Choice { values } => values.iter().position(|own| own == value)? as f64 + 0.5,
            _ if self.is_log() => value.as_f64()?.ln(),
            _ => value.as_f64()?,
        };
        let (low, high) = self.ends();
        Some(if high > low { ((scaled - low) / (high - low)).clamp(0.0, 1.0) } else { 0.5 })
    }

    fn is_log(&self) -> bool {
        matches!(self, Self::Float { log: true, .. } | Self::Int { log: true, .. })
    }

    /// The ends on the axis's own scale. A whole number stands for all that round to it.
    fn ends(&self) -> (f64, f64) {
        let (low, high) = match self {
            Self::Float { from, to, .. } => (*from, *to),
            Self::Int { from, to, .. } => (*from as f64 - 0.5, *to as f64 + 0.5),
            Self::Choice { values } => (0.0, values.len() as f64),
        };
        if self.is_log() { (low.ln(), high.ln()) } else { (low, high) }
    }
}

/// A number as the contract writes it, which is as text if JSON lacks it.
#[derive(Deserialize)]
#[serde(untagged)]
enum Float {
    Finite(f64),
    Other(String),
}

impl From<Float> for f64 {
    fn from(float: Float) -> Self {
        match float {
            Float::Finite(number) => number,
            Float::Other(text) => text.parse().unwrap_or(Self::NAN),
        }
    }
}

fn optional_float<'de, D: Deserializer<'de>>(
    json: D,
) -> std::result::Result<Option<f64>, D::Error> {
    Ok(Option::<Float>::deserialize(json)?.map(f64::from))
}

fn floats<'de, D: Deserializer<'de>>(json: D) -> std::result::Result<Vec<f64>, D::Error> {
    Ok(Vec::<Float>::deserialize(json)?.into_iter().map(f64::from).collect())
}

/// Holds a plugin's sampler between the contract's calls.
#[doc(hidden)]
pub struct Instance<S>(RefCell<Option<S>>);

impl<S> Default for Instance<S> {
    fn default() -> Self {
        Self(RefCell::new(None))
    }
}

#[doc(hidden)]
impl<S: Sampler> Instance<S> {
    pub fn begin(&self, search: &str) -> Answer<()> {
        let sampler = parse("the search", search).and_then(S::begin).map_err(Error::into_host)?;
        self.0.replace(Some(sampler));
        Ok(())
    }

    pub fn propose(&self, trial: u32) -> Answer<Option<String>> {
        self.call(|sampler| {
            Ok(sampler.propose(trial)?.map(|values| Value::Object(values).to_string()))
        })
    }

    pub fn report(&self, trial: u32, progress: &str) -> Answer<bool> {
        self.call(|sampler| sampler.report(trial, parse("the progress", progress)?))
    }

    pub fn tell(&self, trial: u32, outcome: &str) -> Answer<()> {
        self.call(|sampler| sampler.tell(trial, parse("the outcome", outcome)?))
    }

    fn call<T>(&self, work: impl FnOnce(&mut S) -> Result<T>) -> Answer<T> {
        let mut sampler = self.0.borrow_mut();
        let begun = sampler.as_mut().ok_or_else(|| Error::new("the search has not begun"));
        begun.and_then(work).map_err(Error::into_host)
    }
}

/// Implements the contract's `sampler` with a type that implements [`Sampler`].
#[doc(hidden)]
#[macro_export]
macro_rules! __export_sampler {
    ($plugin:ident, $sampler:path) => {
        ::std::thread_local! {
            static __SAMPLER: $crate::sampler::Instance<$sampler> = ::std::default::Default::default();
        }

        impl $crate::bindings::sampler::exports::playbook::plugin::sampler::Guest for $plugin {
            fn begin(search: String) -> $crate::glue::Answer<()> {
                __SAMPLER.with(|sampler| sampler.begin(&search))
            }

            fn propose(trial: u32) -> $crate::glue::Answer<Option<String>> {
                __SAMPLER.with(|sampler| sampler.propose(trial))
            }

            fn report(trial: u32, progress: String) -> $crate::glue::Answer<bool> {
                __SAMPLER.with(|sampler| sampler.report(trial, &progress))
            }

            fn tell(trial: u32, outcome: String) -> $crate::glue::Answer<()> {
                __SAMPLER.with(|sampler| sampler.tell(trial, &outcome))
            }
        }
        $crate::__export!(sampler, export_sampler);
    };
}

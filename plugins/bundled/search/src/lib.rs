//! A sampler that searches by a tree-structured Parzen estimator (TPE) or at random.

#![allow(clippy::cast_precision_loss, reason = "counts of trials are far below 2^52")]

mod median;
mod random;
mod space;
mod tpe;

use std::collections::{BTreeMap, HashSet};

use playbook_sdk::sampler::{Direction, Outcome, Progress, Sampler, Search, Status};
use playbook_sdk::schemars::{self, JsonSchema};
use playbook_sdk::{Map, Result, host};
use serde::Deserialize;

use self::median::MedianRule;
use self::random::Random;
use self::space::{Point, Space};

playbook_sdk::export!(include_str!("../plugin.json"), config: Config, sampler: Searcher);

/// The first trials of a TPE search cover the space evenly, whatever their results.
const STARTUP_TRIALS: usize = 10;

/// How many random points are drawn to find one that has not been tried.
const MAX_DRAWS: usize = 1000;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Config {
    /// `tpe` learns from the finished trials, and `random` does not.
    #[serde(default)]
    method: Method,
    /// `median` stops a trial whose metrics are worse than those of half the others.
    #[serde(default)]
    prune: Prune,
    /// How many values of the objective a trial reports before it may be pruned.
    #[serde(default = "default_warmup")]
    warmup: usize,
}

#[derive(Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Method {
    #[default]
    Tpe,
    Random,
}

#[derive(Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Prune {
    #[default]
    Never,
    Median,
}

fn default_warmup() -> usize {
    3
}

struct Searcher {
    space: Space,
    direction: Direction,
    seed: u64,
    method: Method,
    pruner: Option<MedianRule>,
    /// The trials by number, so that the order in which they end does not matter.
    trials: BTreeMap<u32, Trial>,
    /// The points of all trials, as bits.
    tried: HashSet<Vec<u64>>,
}

struct Trial {
    point: Point,
    /// `None` while the trial runs, and infinite if it has ended without a score.
    loss: Option<f64>,
}

impl Sampler for Searcher {
    fn begin(search: Search) -> Result<Self> {
        let Config { method, prune, warmup } = host::config()?;
        Ok(Self {
            space: Space::new(search.space),
            direction: search.direction,
            seed: search.seed,
            method,
            pruner: (prune == Prune::Median).then(|| MedianRule::new(warmup)),
            trials: BTreeMap::new(),
            tried: HashSet::new(),
        })
    }

    fn propose(&mut self, trial: u32) -> Result<Option<Map>> {
        // Each trial has a stream of its own, so a resumed search goes on as a whole one would.
        let mut random = Random::new(self.seed, trial.into());
        let mut candidates = match self.method {
            Method::Random => Vec::new(),
            Method::Tpe if (trial as usize) < STARTUP_TRIALS => {
                vec![self.space.stratified(self.seed, trial as usize, STARTUP_TRIALS, &mut random)]
            }
            Method::Tpe => tpe::candidates(&self.space, self.trials.values(), &mut random),
        };
        let draws = std::iter::repeat_with(|| self.space.uniform(&mut random)).take(MAX_DRAWS);
        let is_new = |point: &Point| !self.tried.contains(&bits(point));
        // Only a space that is used up has its points tried again.
        let point = match candidates.iter().cloned().chain(draws).find(is_new) {
            Some(point) => point,
            None if candidates.is_empty() => self.space.uniform(&mut random),
            None => candidates.swap_remove(0),
        };
        let values = self.space.values(&point);
        self.add(trial, point, None);
        Ok(Some(values))
    }

    fn report(&mut self, trial: u32, progress: Progress) -> Result<bool> {
        let Some((pruner, value)) = self.pruner.as_mut().zip(progress.value) else {
            return Ok(false);
        };
        Ok(pruner.is_hopeless(trial, progress.index, self.direction.loss(value)))
    }

    fn tell(&mut self, trial: u32, outcome: Outcome) -> Result<()> {
        let Outcome { values, status, value, curve } = outcome;
        let score = value.filter(|_| status == Status::Ok).unwrap_or(f64::NAN);
        if let Some(point) = self.space.point_of(&values) {
            self.add(trial, point, Some(self.direction.loss(score)));
        }
        if let Some(pruner) = &mut self.pruner {
            let losses = curve.into_iter().map(|value| self.direction.loss(value));
            pruner.finish(trial, losses.filter(|_| status != Status::Failed));
        }
        Ok(())
    }
}

impl Searcher {
    fn add(&mut self, trial: u32, point: Point, loss: Option<f64>) {
        self.tried.insert(bits(&point));
        self.trials.insert(trial, Trial { point, loss });
    }
}

fn bits(point: &[f64]) -> Vec<u64> {
    point.iter().map(|position| position.to_bits()).collect()
}

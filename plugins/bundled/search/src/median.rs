//! The median stopping rule: a trial is pruned once its best loss so far is worse than the median of
//! the best losses that the ended trials had after as many reports.

use std::collections::HashMap;

/// A median of fewer trials than this prunes nothing.
const MIN_PEERS: usize = 5;

pub struct MedianRule {
    warmup: usize,
    running: HashMap<u32, Curve>,
    ended: Vec<Curve>,
}

#[derive(Default)]
struct Curve {
    reports: usize,
    /// Each loss that was the best until then, with the index of its report.
    records: Vec<(usize, f64)>,
}

impl MedianRule {
    pub fn new(warmup: usize) -> Self {
        Self { warmup, running: HashMap::new(), ended: Vec::new() }
    }

    /// Notes the `loss` of a trial's report `index`, and returns whether to prune the trial.
    pub fn is_hopeless(&mut self, trial: u32, index: usize, loss: f64) -> bool {
        let best = self.running.entry(trial).or_default().note(index, loss);
        // A trial that has diverged does not get back to its best.
        let own = if loss == f64::INFINITY { loss } else { best };
        let peers = || self.ended.iter().filter_map(|curve| curve.best_at(index));
        let count = peers().count();
        let better = peers().filter(|peer| *peer < own).count();
        index + 1 >= self.warmup && count >= MIN_PEERS && 2 * better > count
    }

    /// Makes a trial that has ended a peer of later ones.
    pub fn finish(&mut self, trial: u32, losses: impl Iterator<Item = f64>) {
        self.running.remove(&trial);
        let mut curve = Curve::default();
        for (index, loss) in losses.enumerate() {
            curve.note(index, loss);
        }
        self.ended.push(curve);
    }
}

impl Curve {
    /// Notes the report `index`, and returns the best loss so far. An index that comes again means
    /// that the reports from there on were those of a failed attempt.
    fn note(&mut self, index: usize, loss: f64) -> f64 {
        self.records.truncate(self.records.partition_point(|(at, _)| *at < index));
        self.reports = index + 1;
        match self.records.last() {
            Some(&(_, best)) if best <= loss => best,
            _ => {
                self.records.push((index, loss));
                loss
            }
        }
    }

    fn best_at(&self, index: usize) -> Option<f64> {
        let known = self.records.partition_point(|(at, _)| *at <= index);
        self.records[..known].last().filter(|_| index < self.reports).map(|(_, best)| *best)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A rule whose five ended trials have the best losses 1 to 5 from their second report on.
    fn rule(warmup: usize) -> MedianRule {
        let mut rule = MedianRule::new(warmup);
        for trial in 1..=5 {
            rule.finish(trial, [9.0, f64::from(trial), 7.0].into_iter());
        }
        rule
    }

    #[test]
    fn a_trial_is_pruned_if_its_best_is_worse_than_the_median() {
        assert!(!rule(0).is_hopeless(6, 1, 3.0));
        assert!(rule(0).is_hopeless(6, 1, 3.1));
        let mut rule = rule(0);
        assert!(!rule.is_hopeless(6, 0, 2.0));
        assert!(!rule.is_hopeless(6, 1, 8.0));
        assert!(rule.is_hopeless(6, 2, f64::INFINITY));
    }

    #[test]
    fn a_trial_is_safe_during_its_warmup_and_beyond_its_peers() {
        assert!(!rule(3).is_hopeless(6, 1, 8.0));
        assert!(rule(3).is_hopeless(6, 2, 8.0));
        assert!(!rule(3).is_hopeless(6, 3, 8.0));
    }
}

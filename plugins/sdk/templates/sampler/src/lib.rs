//! A sampler that tries the ends and the middle of every axis, and prunes a trial that diverges.

use playbook_sdk::sampler::{Axis, Outcome, Progress, Sampler, Search};
use playbook_sdk::{Map, Result, info};

playbook_sdk::export!(include_str!("../plugin.json"), sampler: Diagonal);

/// Where each trial stands on every axis, from 0 to 1.
const POSITIONS: [f64; 3] = [0.0, 0.5, 1.0];

struct Diagonal {
    space: Vec<Axis>,
}

impl Sampler for Diagonal {
    fn begin(search: Search) -> Result<Self> {
        Ok(Self {
            space: search.space,
        })
    }

    /// Returns a value for each axis, or `None` to end the search.
    fn propose(&mut self, trial: u32) -> Result<Option<Map>> {
        let Some(position) = POSITIONS.get(trial as usize) else {
            return Ok(None);
        };
        let values = self
            .space
            .iter()
            .map(|axis| (axis.name.clone(), axis.range.at(*position)));
        Ok(Some(values.collect()))
    }

    /// Returns whether to prune the running trial.
    fn report(&mut self, _trial: u32, progress: Progress) -> Result<bool> {
        Ok(progress.value.is_some_and(f64::is_nan))
    }

    /// Learns from a trial that has ended.
    fn tell(&mut self, trial: u32, outcome: Outcome) -> Result<()> {
        if let Some(value) = outcome.value {
            info!("trial {trial} has scored {value}");
        }
        Ok(())
    }
}

#[test]
fn the_second_trial_is_in_the_middle() {
    let range = playbook_sdk::sampler::Range::Int {
        from: 1,
        to: 9,
        log: false,
    };
    let mut sampler = Diagonal {
        space: vec![Axis {
            name: "x".into(),
            range,
        }],
    };
    assert_eq!(sampler.propose(1).unwrap().unwrap()["x"], 5);
    assert_eq!(sampler.propose(3), Ok(None));
}

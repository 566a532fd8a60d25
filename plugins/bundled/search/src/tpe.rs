//! The tree-structured Parzen estimator. It fits one density to the best trials and another to the
//! rest, draws candidates from the first, and prefers those where the first is the higher.

use std::f64::consts::TAU;

use playbook_sdk::sampler::Range;

use crate::Trial;
use crate::random::Random;
use crate::space::{Point, Space};

/// With fewer ended trials than this, there is nothing to learn from.
const MIN_ENDED: usize = 5;

/// One in this many of the ended trials counts as good, up to `MAX_GOOD`.
const GOOD_ONE_IN: usize = 5;
const MAX_GOOD: usize = 25;

/// A longer search fits its second density to an even sample, so that a proposal stays quick.
const MAX_OTHERS: usize = 1000;

const CANDIDATES: usize = 24;

/// A kernel is at least this wide, divided by the number of ended trials, and at least
/// `MIN_WIDTH`. A search that narrowed faster would settle on the first good place that it finds.
const EARLY_WIDTH: f64 = 1.5;
const MIN_WIDTH: f64 = 0.01;
const MAX_WIDTH: f64 = 0.5;

/// On how many axes, on average, a candidate gets a random position. That lets it leave a local
/// optimum on one axis, and keep what is good on the others.
const RANDOM_AXES: f64 = 0.5;

/// A mixture of one kernel for each of some trials, and of the uniform density with the weight 1.
struct Density<'a> {
    kernels: Vec<Kernel<'a>>,
    total_weight: f64,
}

struct Kernel<'a> {
    centre: &'a [f64],
    weight: f64,
    spreads: Vec<Spread>,
}

/// The shape of a kernel along one axis.
#[derive(Clone, Copy)]
enum Spread {
    Normal {
        width: f64,
    },
    /// The kernel keeps its own of `count` choices, and picks one at random with the chance `stray`.
    Choice {
        count: f64,
        stray: f64,
    },
}

/// Returns points to try, the most promising first. There are none if too few trials have a score.
pub fn candidates<'a>(
    space: &Space,
    trials: impl Iterator<Item = &'a Trial>,
    random: &mut Random,
) -> Vec<Point> {
    // A running trial ranks last, which keeps the trials that run together apart.
    let loss = |trial: &Trial| trial.loss.unwrap_or(f64::INFINITY);
    let mut ranked: Vec<_> = trials.collect();
    ranked.sort_by(|left, right| loss(left).total_cmp(&loss(right)));
    let ended = ranked.iter().filter(|trial| trial.loss.is_some()).count();
    let scored = ranked.partition_point(|trial| loss(trial) < f64::INFINITY);
    if ended < MIN_ENDED || scored == 0 {
        return Vec::new();
    }
    let (good, others) =
        ranked.split_at(ended.div_ceil(GOOD_ONE_IN).clamp(2, MAX_GOOD).min(scored));
    let others: Vec<_> = others.iter().copied().step_by(others.len() / MAX_OTHERS + 1).collect();
    let min_width = (EARLY_WIDTH / ended as f64).max(MIN_WIDTH);
    let best_first = |rank| ((good.len() - rank) as f64).powi(3);
    let good = Density::fit(space, good, min_width, best_first);
    let others = Density::fit(space, &others, min_width, |_| 1.0);

    let draw = |_| {
        let point = good.draw(space, random);
        (good.at(&point) / others.at(&point), point)
    };
    let mut drawn: Vec<_> = (0..CANDIDATES).map(draw).collect();
    drawn.sort_by(|(left, _), (right, _)| right.total_cmp(left));
    drawn.into_iter().map(|(_, point)| point).collect()
}

impl<'a> Density<'a> {
    /// `weight` gives the relative weight of the trial at each position of `trials`.
    fn fit(
        space: &Space,
        trials: &[&'a Trial],
        min_width: f64,
        weight: impl Fn(usize) -> f64,
    ) -> Self {
        let total_weight = trials.len() as f64;
        let scale = total_weight / (0..trials.len()).map(&weight).sum::<f64>();
        let mut kernels: Vec<_> = (trials.iter().enumerate())
            .map(|(rank, trial)| Kernel {
                centre: &trial.point,
                weight: scale * weight(rank),
                spreads: Vec::new(),
            })
            .collect();
        for (axis, range) in space.ranges().enumerate() {
            let positions: Vec<_> = trials.iter().map(|trial| trial.point[axis]).collect();
            for (kernel, spread) in kernels.iter_mut().zip(spreads(range, &positions, min_width)) {
                kernel.spreads.push(spread);
            }
        }
        Self { kernels, total_weight }
    }

    fn at(&self, point: &[f64]) -> f64 {
        let each = self.kernels.iter().map(|kernel| {
            let axes = kernel.spreads.iter().zip(kernel.centre).zip(point);
            let log: f64 = axes.map(|((spread, centre), at)| spread.log_density(at - centre)).sum();
            // The limit keeps a space of hundreds of axes from overflowing.
            kernel.weight * log.min(600.0).exp()
        });
        (each.sum::<f64>() + 1.0) / (self.total_weight + 1.0)
    }

    fn draw(&self, space: &Space, random: &mut Random) -> Point {
        let mut left = random.uniform() * self.total_weight;
        let chosen = self.kernels.iter().find(|kernel| {
            left -= kernel.weight;
            left < 0.0
        });
        let Some(kernel) = chosen else { return space.uniform(random) };
        let chance = RANDOM_AXES / kernel.centre.len() as f64;
        space.snapped(kernel.spreads.iter().zip(kernel.centre).map(|(spread, centre)| {
            if random.uniform() < chance { random.uniform() } else { spread.draw(*centre, random) }
        }))
    }
}

impl Spread {
    fn log_density(self, distance: f64) -> f64 {
        match self {
            Self::Normal { width } => -0.5 * (distance / width).powi(2) - (width * TAU.sqrt()).ln(),
            Self::Choice { count, stray } if distance.abs() * count < 0.5 => {
                (count * (1.0 - stray) + stray).ln()
            }
            Self::Choice { stray, .. } => stray.ln(),
        }
    }

    fn draw(self, centre: f64, random: &mut Random) -> f64 {
        match self {
            Self::Normal { width } => {
                // A position past an end is reflected, so that the ends are not drawn too often.
                let position = (centre + width * random.normal()).abs();
                (1.0 - (1.0 - position).abs()).max(0.0)
            }
            Self::Choice { stray, .. } if random.uniform() < stray => random.uniform(),
            Self::Choice { .. } => centre,
        }
    }
}

/// The spread of the kernel at each of `positions` on one axis. A kernel reaches as far as the
/// farther of its two neighbours.
fn spreads(range: &Range, positions: &[f64], min_width: f64) -> Vec<Spread> {
    let min_width = match range {
        Range::Float { .. } => min_width,
        // A kernel must reach the next whole number.
        Range::Int { from, to, .. } => min_width.max(0.5 / (to - from + 1) as f64),
        Range::Choice { values } => {
            let count = values.len() as f64;
            let stray = count / (count + positions.len() as f64 + 1.0);
            return vec![Spread::Choice { count, stray }; positions.len()];
        }
    };
    let mut order: Vec<_> = (0..positions.len()).collect();
    order.sort_by(|left, right| positions[*left].total_cmp(&positions[*right]));
    let mut widths = vec![min_width; positions.len()];
    for pair in order.windows(2) {
        let gap = positions[pair[1]] - positions[pair[0]];
        for index in pair {
            widths[*index] = widths[*index].max(gap);
        }
    }
    widths.into_iter().map(|width| Spread::Normal { width: width.min(MAX_WIDTH) }).collect()
}

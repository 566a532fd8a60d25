//! A search's axes as a unit cube, in which every range has the same size.

use playbook_sdk::sampler::{Axis, Range};
use playbook_sdk::{Map, Value};

use crate::random::Random;

/// A position from 0 to 1 on each axis.
pub type Point = Vec<f64>;

/// Floats are rounded to about this share of their range, which keeps the labels of tasks short.
const PRECISION: f64 = 1e-6;

pub struct Space(Vec<Axis>);

impl Space {
    pub fn new(axes: Vec<Axis>) -> Self {
        Self(axes)
    }

    pub fn ranges(&self) -> impl ExactSizeIterator<Item = &Range> {
        self.0.iter().map(|axis| &axis.range)
    }

    pub fn values(&self, point: &[f64]) -> Map {
        let axes = self.0.iter().zip(point);
        axes.map(|(axis, position)| (axis.name.clone(), value_at(&axis.range, *position))).collect()
    }

    pub fn point_of(&self, values: &Map) -> Option<Point> {
        self.0.iter().map(|axis| axis.range.position_of(values.get(&axis.name)?)).collect()
    }

    /// The point of the values that `positions` stand for. Equal values have equal points.
    pub fn snapped(&self, positions: impl Iterator<Item = f64>) -> Point {
        let snap = |(range, position): (&Range, f64)| {
            range.position_of(&value_at(range, position)).unwrap_or(position)
        };
        self.ranges().zip(positions).map(snap).collect()
    }

    pub fn uniform(&self, random: &mut Random) -> Point {
        self.snapped(std::iter::repeat_with(|| random.uniform()))
    }

    /// The point `index` of a Latin hypercube: `count` points, which have one position in each of
    /// `count` equal parts of every axis.
    pub fn stratified(&self, seed: u64, index: usize, count: usize, random: &mut Random) -> Point {
        // The streams of trials have numbers below 2^32.
        let mut shared = Random::new(seed, u64::MAX);
        let position =
            || (shared.permutation(count)[index] as f64 + random.uniform()) / count as f64;
        self.snapped(std::iter::repeat_with(position))
    }
}

fn value_at(range: &Range, position: f64) -> Value {
    let value = range.at(position);
    let (Range::Float { from, to, log }, Some(exact)) = (range, value.as_f64()) else {
        return value;
    };
    let tolerance = PRECISION * if *log { exact * (to.ln() - from.ln()) } else { to - from };
    let mut rounded = (0..17).filter_map(|digits| format!("{exact:.digits$e}").parse::<f64>().ok());
    let is_near = |short: &f64| (short - exact).abs() <= tolerance && (*from..=*to).contains(short);
    rounded.find(is_near).map_or(value, Value::from)
}

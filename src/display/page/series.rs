//! The points of one metric of one task, thinned so that a curve keeps its look.

use serde::Serialize;

/// How many counters, such as `epoch`, a task's curves can be drawn against.
pub const MAX_COUNTERS: usize = 3;

/// One value of a metric.
#[derive(Clone, Copy)]
pub struct Point {
    pub value: f64,
    /// The seconds since the task started.
    pub time: f64,
    /// The latest value of each of the task's counters, or NaN before its first.
    pub counters: [f64; MAX_COUNTERS],
}

#[derive(Default)]
pub struct Series {
    /// The points that are kept, each with its position among all points.
    points: Vec<(usize, Point)>,
    count: usize,
    /// For each counter, whether it has failed to rise between two points of one attempt.
    stalls: [bool; MAX_COUNTERS],
    /// For each counter, whether a point has been logged without it.
    lacks: [bool; MAX_COUNTERS],
    /// Whether the next point belongs to the same attempt as the last one.
    continues: bool,
}

/// A series as the page's script reads it. JSON has null in place of a number that is not finite.
#[derive(Serialize)]
pub struct Columns<'a> {
    name: &'a str,
    count: usize,
    last: serde_json::Value,
    values: Vec<f64>,
    positions: Vec<usize>,
    times: Vec<f64>,
    counters: Vec<Counter<'a>>,
}

#[derive(Serialize)]
struct Counter<'a> {
    name: &'a str,
    rises: bool,
    /// Whether every point was logged together with this counter.
    is_own: bool,
    values: Vec<f64>,
}

impl Series {
    /// Adds a point, and keeps at most about twice `limit` of them. `given` tells which counters
    /// were logged in the same line.
    pub fn push(&mut self, point: Point, given: [bool; MAX_COUNTERS], limit: usize) {
        for (lacks, is_given) in self.lacks.iter_mut().zip(given) {
            *lacks |= !is_given;
        }
        if let Some((_, last)) = self.points.last().filter(|_| self.continues) {
            for (index, stalls) in self.stalls.iter_mut().enumerate() {
                let rises = point.counters[index] > last.counters[index];
                *stalls |= !rises;
            }
        }
        self.continues = true;
        self.points.push((self.count, point));
        self.count += 1;
        if self.points.len() > 2 * limit {
            self.thin(limit);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.points.is_empty()
    }

    /// Keeps the points whose values pass `test`.
    pub fn retain(&mut self, test: impl Fn(f64) -> bool) {
        self.points.retain(|(_, point)| test(point.value));
    }

    /// Notes that another attempt begins, whose counters may start again.
    pub fn restart(&mut self) {
        self.continues = false;
    }

    /// Keeps about `limit` points: both ends, and from each stretch the lowest, the highest and the
    /// first that is not finite. A stretch's length is a power of two, so that thinning twice keeps
    /// the same points as thinning once.
    pub fn thin(&mut self, limit: usize) {
        if self.count <= limit {
            return;
        }
        let length = (2 * self.count).div_ceil(limit).next_power_of_two();
        let mut kept: Vec<_> = self.points.first().into_iter().copied().collect();
        for stretch in self.points.chunk_by(|a, b| a.0 / length == b.0 / length) {
            let finite = || stretch.iter().filter(|(_, point)| point.value.is_finite());
            kept.extend(finite().min_by(|a, b| a.1.value.total_cmp(&b.1.value)));
            kept.extend(finite().max_by(|a, b| a.1.value.total_cmp(&b.1.value)));
            kept.extend(stretch.iter().find(|(_, point)| !point.value.is_finite()));
        }
        kept.extend(self.points.last());
        kept.sort_by_key(|(position, _)| *position);
        kept.dedup_by_key(|(position, _)| *position);
        kept.shrink_to_fit();
        self.points = kept;
    }

    pub fn columns<'a>(&self, name: &'a str, counters: &'a [String]) -> Columns<'a> {
        let column = |of: &dyn Fn(&Point) -> f64| -> Vec<f64> {
            self.points.iter().map(|(_, point)| of(point)).collect()
        };
        let counters = counters.iter().enumerate().map(|(index, name)| Counter {
            name,
            rises: !self.stalls[index],
            is_own: !self.lacks[index],
            values: column(&|point| point.counters[index]),
        });
        let last = self.points.last().map_or(f64::NAN, |(_, point)| point.value);
        Columns {
            name,
            count: self.count,
            last: if last.is_finite() { last.into() } else { last.to_string().into() },
            // Seven digits are all that a chart can show, and take half the room.
            values: column(&|point| format!("{:.6e}", point.value).parse().unwrap_or(f64::NAN)),
            positions: self.points.iter().map(|(position, _)| position + 1).collect(),
            times: column(&|point| (point.time * 1e3).round() / 1e3),
            counters: counters.collect(),
        }
    }
}

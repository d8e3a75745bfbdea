//! The values of irregular rows at the times of a grid.

use crate::row::Row;

/// No line is drawn across a change of this many times the usual large one. It is a fault, or an
/// angle that wraps.
const LEAP: f64 = 6.0;

pub(crate) struct Resampler<'a> {
    /// In order of time.
    rows: &'a [Row],
    period: f64,
    /// For each output, the largest change that is interpolated.
    leaps: Vec<f64>,
}

impl<'a> Resampler<'a> {
    /// If it is `causal`, no reading reaches a step before its own.
    pub(crate) fn new(rows: &'a [Row], period: f64, causal: bool) -> Self {
        let leap = |output: usize| {
            let changes = rows
                .windows(2)
                .filter_map(|pair| Some((pair[1].output[output]? - pair[0].output[output]?).abs()));
            let mut changes: Vec<f64> = changes.collect();
            changes.sort_by(f64::total_cmp);
            changes
                .get(changes.len() * 9 / 10)
                .filter(|_| !causal)
                .map_or(0.0, |change| LEAP * change)
        };
        Self {
            rows,
            period,
            leaps: (0..rows.first().map_or(0, |row| row.output.len())).map(leap).collect(),
        }
    }

    /// Gives `step` each input's mean until the next step, and its readings as they were at `time`.
    pub(crate) fn adjust(&self, step: &mut Row, time: f64) {
        let (before, after) =
            self.rows.split_at(self.rows.partition_point(|row| row.time() <= time));
        let Some(left) = before.last() else { return };
        let within = after.iter().take_while(|row| row.time() < time + self.period);
        step.input.clone_from(&left.input);
        for (old, new) in [left].into_iter().chain(within.clone()).zip(within) {
            let share = 1.0 - (new.time() - time) / self.period;
            for (mean, (old, new)) in step.input.iter_mut().zip(old.input.iter().zip(&new.input)) {
                *mean += share * (new - old);
            }
        }
        let right = after.first().unwrap_or(left);
        let share = if after.is_empty() {
            0.0
        } else {
            (time - left.time()) / (right.time() - left.time())
        };
        for (output, reading) in step.output.iter_mut().enumerate().filter(|(_, y)| y.is_some()) {
            let is_near = |row: &&Row| (row.time() - time).abs() <= 0.5 * self.period;
            let ends = [left, right].map(|row| row.output[output]);
            *reading = match ends {
                [Some(a), Some(b)] if (b - a).abs() < self.leaps[output] => {
                    Some(a + share * (b - a))
                }
                _ => Some(if share < 0.5 { left } else { right })
                    .filter(is_near)
                    .and_then(|row| row.output[output])
                    .or(*reading),
            };
        }
    }
}

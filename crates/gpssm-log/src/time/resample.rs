//! The values of irregular rows at the times of a grid.

use super::spacing::{Manner, Spacing};
use crate::row::Row;

/// No line is drawn across a change of this many times the usual large one. It is a fault, or an
/// angle that wraps.
const LEAP: f64 = 6.0;

pub(crate) struct Resampler<'a> {
    /// In order of time.
    rows: &'a [Row],
    period: f64,
    /// Each output's readings with their times, and the largest change in them that is interpolated. The one that
    /// sets the grid has none, since its readings are already on it.
    outputs: Vec<(Vec<(f64, f64)>, f64)>,
}

impl<'a> Resampler<'a> {
    /// If it is `causal`, no reading reaches a step before its own.
    pub(crate) fn new(rows: &'a [Row], spacing: Spacing, causal: bool) -> Self {
        let output = |output: usize| {
            let is_placed = matches!(spacing.manner, Manner::Paced(pacer, _) if pacer == output);
            let read = rows.iter().filter_map(|row| Some((row.time(), row.output[output]?)));
            let readings: Vec<(f64, f64)> = read.take_while(|_| !is_placed).collect();
            let mut changes: Vec<f64> =
                readings.windows(2).map(|pair| (pair[1].1 - pair[0].1).abs()).collect();
            changes.sort_by(f64::total_cmp);
            let large = changes.get(changes.len() * 9 / 10).filter(|_| !causal);
            (readings, large.map_or(0.0, |change| LEAP * change))
        };
        let outputs = (0..rows.first().map_or(0, |row| row.output.len())).map(output).collect();
        Self { rows, period: spacing.period, outputs }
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
        for (reading, (readings, leap)) in step.output.iter_mut().zip(&self.outputs) {
            let (before, after) =
                readings.split_at(readings.partition_point(|read| read.0 <= time));
            let Some(&left) = before.last().filter(|_| reading.is_some()) else { continue };
            let right = after.first().copied().unwrap_or(left);
            let share = if after.is_empty() { 0.0 } else { (time - left.0) / (right.0 - left.0) };
            let nearest = if share < 0.5 { left } else { right };
            if (right.1 - left.1).abs() < *leap {
                *reading = Some(left.1 + share * (right.1 - left.1));
            } else if (nearest.0 - time).abs() <= 0.5 * self.period {
                *reading = Some(nearest.1);
            }
        }
    }
}

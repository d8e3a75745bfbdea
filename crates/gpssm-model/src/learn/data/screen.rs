//! Finding readings that no plant made: sentinel values, a slow or frozen sensor's repeats, and spikes.
//!
//! A true fast transient differs from a spike in two ways. The inputs may explain it, and the rows
//! after it bear its trace.

use std::cell::OnceCell;
use std::ops::Range;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Series, dense};

use super::regression::regress;
use super::scan::{likely_delays, misfit};
use crate::fitted::gate::LEAP;
use crate::fitted::seen::{Fault, SetAside};
use crate::spec::delays::{Delays, delayed};
use crate::spec::scaling::{Affine, applied, bridged, measured};

/// A spike is this many typical errors from its prediction, and at most this many rows long.
const SPIKE: f64 = 7.0;
const WIDEST_SPIKE: usize = 4;
/// The fewest equal readings of a frozen sensor.
const FROZEN: usize = 8;
/// The lags of the regression that predicts each reading, and the most rows that it is fitted to.
const LAGS: usize = 5;
const MOST_ROWS: usize = 5000;
/// An input's leaps are false if a regression gains this much without them, in twice the log-likelihood.
const TRACE: f64 = 4.0;
/// With fewer readings than this, nothing is known of what is usual.
const FEWEST: usize = 40;

/// The value that this share of `values` is below.
pub(crate) fn quantile(mut values: Vec<f64>, share: f64) -> f64 {
    let Some(last) = values.len().checked_sub(1) else { return 0.0 };
    *values.select_nth_unstable_by((last as f64 * share) as usize, f64::total_cmp).1
}

/// The readings of one output in one recording, with their rows.
struct Column {
    rows: Vec<usize>,
    values: Vec<f64>,
}

impl Column {
    fn of(series: &Series, output: usize) -> Self {
        let readings =
            series.iter().enumerate().filter_map(|(row, (_, y))| Some((row, y[output]?)));
        let (rows, values) = readings.unzip();
        Self { rows, values }
    }

    /// The stretches of equal readings.
    fn runs(&self) -> impl Iterator<Item = Range<usize>> + '_ {
        self.values.chunk_by(|a, b| a == b).scan(0, |end, run| {
            *end += run.len();
            Some(*end - run.len()..*end)
        })
    }

    /// Its values, each once, in rising order.
    fn distinct(&self) -> Vec<f64> {
        let mut distinct = self.values.clone();
        distinct.sort_by(f64::total_cmp);
        distinct.dedup();
        distinct
    }

    /// The size of each change between the readings in `range`.
    fn steps(&self, range: Range<usize>) -> Vec<f64> {
        let values =
            &self.values[range.start.min(self.values.len())..range.end.min(self.values.len())];
        values.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect()
    }

    /// Runs of an extreme value that is further from all other readings than those are from each
    /// other, or that is only ever reached and left by a leap.
    fn sentinels(&self) -> Vec<usize> {
        let distinct = self.distinct();
        // An output that takes few values is a switch, or has no noise.
        if distinct.len() < FEWEST / 4 {
            return Vec::new();
        }
        let last = distinct.len() - 1;
        let (low, high) = (distinct[last / 10], distinct[last - last / 10]);
        // A code may fill most rows, so the pace is that of the other readings.
        let usual: Vec<f64> =
            self.values.iter().copied().filter(|y| (low..=high).contains(y)).collect();
        let steps = usual.windows(2).map(|pair| (pair[1] - pair[0]).abs());
        let (bulk, pace) = (high - low, quantile(steps.filter(|&step| step > 0.0).collect(), 0.75));
        let mut runs: Vec<Range<usize>> = self.runs().filter(|run| run.len() > 1).collect();
        let ends = [(0, 1), (1, 2), (last, last - 1), (last - 1, last - 2)];
        let is_apart = |value: f64| {
            let apart = |&(end, inner): &(usize, usize)| {
                let is_outer =
                    value == distinct[end] || value == distinct[if end < 2 { 0 } else { last }];
                is_outer && (distinct[end] - distinct[inner]).abs() > bulk.max(10.0 * pace)
            };
            ends.iter().any(apart)
        };
        // A dropout to zero lies among the other readings of an output that changes sign.
        let leaps = |run: &Range<usize>| {
            let edges = [
                self.steps(run.start.saturating_sub(1)..run.start + 1),
                self.steps(run.end - 1..run.end + 1),
            ];
            edges.iter().all(|edge| edge.first().is_some_and(|&step| step > 10.0 * pace))
        };
        runs.retain(|run| {
            is_apart(self.values[run.start]) || self.values[run.start] == 0.0 && leaps(run)
        });
        let values: Vec<f64> = runs
            .iter()
            .map(|run| self.values[run.start])
            .filter(|&value| is_apart(value))
            .take(64)
            .collect();
        let others = (0..self.values.len()).filter(|&k| values.contains(&self.values[k]));
        runs.into_iter().flatten().chain(others).collect()
    }

    /// The repeats of a sensor that reads at a slower, steady rate than the logger. A coarse sensor repeats
    /// itself too, but for uneven times.
    fn repeated(&self) -> Vec<usize> {
        let runs: Vec<Range<usize>> = self.runs().collect();
        let period = quantile(runs.iter().map(|run| run.len() as f64).collect(), 0.5) as usize;
        let is_steady = |run: &&Range<usize>| {
            run.len() > 1 && (run.len().abs_diff(period) <= 1 || run.len().is_multiple_of(period))
        };
        let is_slow = period > 1
            && self.distinct().len() >= FEWEST / 4
            && 10 * runs.iter().filter(is_steady).count() >= 9 * runs.len();
        // The first reading may be a repeat of one from before the log.
        let repeats = |run: Range<usize>| {
            run.start + usize::from(run.start > 0 || run.len() >= period)..run.end
        };
        runs.into_iter().filter(|_| is_slow).flat_map(repeats).collect()
    }

    /// Runs of equal readings that are far longer than is usual, and that a moving output fell into.
    /// One that settles or sticks slows down to the sensor's resolution and starts from it, and one that saturates is at
    /// the end of its range.
    fn frozen(&self, series: &Series) -> Vec<usize> {
        let lengths: Vec<f64> = self.runs().map(|run| run.len() as f64).collect();
        let (usual, is_noisy) = (quantile(lengths.clone(), 0.95), quantile(lengths, 0.9) == 1.0);
        let steps: Vec<f64> =
            self.steps(0..usize::MAX).into_iter().filter(|&step| step > 0.0).collect();
        let [resolution, pace] = [0.0, 0.5].map(|share| quantile(steps.clone(), share));
        let (least, most) =
            (quantile(self.values.clone(), 0.0), quantile(self.values.clone(), 1.0));
        let is_frozen = |run: &Range<usize>| {
            let (value, before) =
                (self.values[run.start], self.steps(run.start.saturating_sub(6)..run.start + 1));
            let (out, is_brisk) = (self.steps(run.end - 1..run.end + 1), |step: f64| {
                step > (0.1 * pace).max(4.0 * resolution)
            });
            let was_moving = before.len() >= 3
                && is_brisk(quantile(before[before.len() - 3..].to_vec(), 0.5))
                && out.iter().copied().all(is_brisk);
            let after = self.steps(run.end..run.end + 6);
            let local = quantile([before, after].concat(), 0.75).max(pace);
            let leaps = out.first().is_some_and(|&step| step > 5.0 * local);
            let moves = |k: usize| {
                self.rows
                    .get(k)
                    .is_some_and(|&row| series.input(row) != series.input(row.saturating_sub(1)))
            };
            let (is_driven, is_driven_now) = (
                series.input_count() == 0 || (run.start + 2..run.end - 2).any(moves),
                (run.end - 2..=run.end).any(moves),
            );
            let margin = 0.01 * (most - least);
            // One that lasts to the end has no way out to be told by.
            (least + margin..most - margin).contains(&value)
                && ((was_moving || out.is_empty()) && is_noisy && is_driven
                    || leaps && !is_driven_now)
        };
        self.runs()
            .filter(|run| run.len() >= FROZEN.max(4 * usual as usize))
            .filter(is_frozen)
            .flat_map(|run| run.start + 1..run.end)
            .collect()
    }
}

/// `series` without these readings of one output.
pub(crate) fn without(series: &Series, output: usize, rows: &[usize]) -> Series {
    let (mut kept, mut outputs) = (series.slice(0..0), Vec::new());
    for (row, (input, readings)) in series.iter().enumerate() {
        outputs.clear();
        outputs.extend_from_slice(readings);
        outputs[output] = readings[output].filter(|_| rows.binary_search(&row).is_err());
        // The values come from a series of the same columns.
        let _ = kept.push(input, &outputs);
    }
    kept
}

/// The rows whose readings are far from the median of their neighbours.
fn prominent(column: &Column) -> Vec<usize> {
    let values = &column.values;
    let offset = |k: usize| {
        let around =
            values[k.saturating_sub(WIDEST_SPIKE)..values.len().min(k + WIDEST_SPIKE + 1)].to_vec();
        (values[k] - quantile(around, 0.5)).abs()
    };
    let offsets: Vec<f64> = (0..values.len()).map(offset).collect();
    let usual = quantile(offsets.clone(), 0.8).max(quantile(column.steps(0..usize::MAX), 0.5));
    (0..values.len()).filter(|&k| offsets[k] > 5.0 * usual).map(|k| column.rows[k]).collect()
}

/// The rows of one output that a regression on its past and on the inputs finds to be spikes: far
/// from their prediction, and followed by rows that do as if they had never been.
fn unexplained(
    series: &Series,
    output: usize,
    suspects: &[usize],
    delays: &Delays,
) -> Option<Vec<usize>> {
    let (calm, inputs) = (without(series, output, suspects), series.input_count());
    let series = delayed(series, delays);
    let unit = Affine::of(measured(std::slice::from_ref(&calm), output));
    let units: Vec<Affine> =
        (0..inputs).map(|i| Affine::of(applied(std::slice::from_ref(&calm), i))).collect();
    let mut past: Vec<f64> =
        bridged(&calm, output, None).into_iter().map(|y| unit.inward(y)).collect();
    let lags = LAGS.min(series.len() / (10 * (inputs + 1))).max(1);
    let regressors = |past: &[f64], row: usize| {
        let own = (1..=lags).map(|lag| past[row.saturating_sub(lag)]);
        let driven = (0..=lags).flat_map(|lag| {
            series
                .input(row.saturating_sub(lag))
                .iter()
                .zip(&units)
                .map(|(&u, unit)| unit.inward(u))
        });
        DVector::from_iterator(1 + lags + (lags + 1) * inputs, own.chain(driven).chain([1.0]))
    };
    let reading = |row: usize| series.output(row)[output].map(|y| unit.inward(y));
    let usable = (lags..series.len()).filter(|&row| reading(row).is_some());
    let rows: Vec<usize> = usable.step_by(series.len().div_ceil(MOST_ROWS)).collect();
    rows.first()?;
    // A row whose regressors are like no other's would be fitted whatever it read.
    let design =
        DMatrix::from_columns(&rows.iter().map(|&row| regressors(&past, row)).collect::<Vec<_>>());
    let spread = dense::invert(
        &(&design * design.transpose() + DMatrix::identity(design.nrows(), design.nrows()) * 1e-8),
    )
    .ok()?;
    let alike =
        rows.iter().zip(design.column_iter()).filter(|(_, own)| own.dot(&(&spread * own)) < 0.9);
    let rows: Vec<usize> = alike.map(|(&row, _)| row).collect();
    let fit = |rows: &[usize]| {
        let design: Vec<_> = rows.iter().map(|&row| regressors(&past, row)).collect();
        let targets =
            DMatrix::from_iterator(1, rows.len(), rows.iter().filter_map(|&row| reading(row)));
        regress(&targets, &DMatrix::from_columns(design.get(..).filter(|d| !d.is_empty())?), 1e-8)
            .ok()
    };
    let error = |weights: &DMatrix<f64>, past: &[f64], row: usize| {
        Some(reading(row)? - (weights * regressors(past, row))[0])
    };
    // The suspects are in the first fit, so that those which the inputs explain are explained.
    let mut weights = fit(&rows)?;
    let sizes = |weights: &DMatrix<f64>| {
        rows.iter().filter_map(|&row| error(weights, &past, row)).map(f64::abs).collect::<Vec<_>>()
    };
    let mut limit = 0.0;
    for _ in 0..4 {
        let sizes = sizes(&weights);
        limit = (SPIKE * quantile(sizes.clone(), 0.9) / 1.64).max(0.02);
        let inside: Vec<usize> = rows
            .iter()
            .zip(sizes)
            .filter(|(_, size)| *size < 0.7 * limit)
            .map(|(&row, _)| row)
            .collect();
        weights = fit(&inside)?;
    }

    // At the start and among gaps the regression is blind, so only a reading well outside the others counts.
    let (least, most) = (quantile(past.clone(), 0.0), quantile(past.clone(), 1.0));
    let is_judged = |row: usize| {
        let gaps = (row.saturating_sub(lags)..series.len().min(row + 2))
            .filter(|&at| reading(at).is_none());
        let is_outside = |y: f64| (least - y).max(y - most) > 0.25 * (most - least);
        row >= lags && gaps.count() < 2 || reading(row).is_some_and(is_outside)
    };
    let (mut spikes, mut row) = (Vec::new(), 0);
    while row < series.len() {
        let size = error(&weights, &past, row).map_or(0.0, f64::abs);
        let is_suspect = suspects.binary_search(&row).is_ok();
        let expected = if size > limit && row >= lags {
            ((&weights * regressors(&past, row))[0] - past[row - 1]).abs()
        } else {
            0.0
        };
        let mut spans = |width: usize| {
            for at in row..series.len().min(row + width) {
                past[at] = if at < lags { past[at] } else { (&weights * regressors(&past, at))[0] };
            }
            let after = (row + width..series.len().min(row + width + 2))
                .filter(|at| suspects.binary_search(at).is_err() || *at == row + width);
            after
                .filter_map(|at| error(&weights, &past, at))
                .all(|error| error.abs() < (0.25 * size).min(2.0 * limit))
        };
        let around = || {
            Some(
                (reading(row)?
                    - 0.5
                        * (reading(row.checked_sub(1)?)?
                            + reading((row + 1).min(series.len() - 1))?))
                .abs(),
            )
        };
        let stands_out =
            row >= lags && size > 1.3 * limit && around().is_some_and(|height| height > 0.7 * size);
        // Where the inputs call for a leap, missing its size is the regression's fault.
        let may_be =
            size > limit && (is_suspect || stands_out) && size > 2.0 * expected && is_judged(row);
        match may_be
            .then(|| (1..=if is_suspect { WIDEST_SPIKE } else { 1 }).find(|&width| spans(width)))
            .flatten()
        {
            Some(width) => {
                let is_wild =
                    |at: &usize| reading(*at).is_some_and(|y| (y - past[*at]).abs() > limit);
                spikes.extend((row..series.len().min(row + width)).filter(is_wild));
                row += width;
            }
            None if is_suspect && size > 10.0 * (limit + 1.0) => {
                spikes.push(row);
                row += 1;
            }
            None => {
                past[row] = reading(row).unwrap_or(past[row]);
                let calm = (row + 1..series.len().min(row + WIDEST_SPIKE))
                    .filter(|at| may_be && suspects.binary_search(at).is_err());
                calm.for_each(|at| past[at] = reading(at).unwrap_or(past[at]));
                row += 1;
            }
        }
    }
    Some(spikes)
}

/// The spikes of one output. A pulse of an input can come out as one reading, after any dead time, so
/// the dead times that the raw readings suggest get their chance to explain it too.
fn spikes(series: &Series, output: usize, delays: &OnceCell<Option<Delays>>) -> Vec<usize> {
    let suspects = prominent(&Column::of(series, output));
    let mut spikes = unexplained(series, output, &suspects, &Vec::new()).unwrap_or_default();
    let tried = (!spikes.is_empty())
        .then(|| delays.get_or_init(|| likely_delays(series)).clone())
        .flatten();
    if let Some(others) = tried.and_then(|delays| unexplained(series, output, &suspects, &delays)) {
        spikes.retain(|row| others.binary_search(row).is_ok());
    }
    spikes
}

/// `series` with one input held through these `rows`.
pub(crate) fn holding(series: &Series, input: usize, rows: &[usize]) -> Series {
    let is_sound = |row: &usize| rows.binary_search(row).is_err();
    let (mut held, mut source) =
        (series.slice(0..0), (0..series.len()).find(is_sound).unwrap_or(0));
    for (row, (inputs, readings)) in series.iter().enumerate() {
        source = if is_sound(&row) { row } else { source };
        let mut inputs = inputs.to_vec();
        inputs[input] = series.input(source)[input];
        // The values come from a series of the same columns.
        let _ = held.push(&inputs, readings);
    }
    held
}

/// The rows at which an input leaps far outside its usual range, unless the outputs bear the trace of that.
pub(crate) fn input_spikes(series: &Series, input: usize) -> Vec<usize> {
    let values: Vec<f64> = applied(std::slice::from_ref(series), input).collect();
    let [low, mut last, high] = [0.05, 0.5, 0.95].map(|share| quantile(values.clone(), share));
    let leaps = |&row: &usize| {
        let (value, range) = (values[row], high - low);
        let is_leap =
            range > 0.0 && (low - value).max(value - high).min((value - last).abs()) > LEAP * range;
        last = if is_leap { last } else { value };
        is_leap
    };
    let rows: Vec<usize> = (0..values.len()).filter(leaps).collect();
    let is_false = || Some(misfit(&holding(series, input, &rows))? < misfit(series)? - TRACE);
    if values.len() >= FEWEST && !rows.is_empty() && is_false() == Some(true) {
        rows
    } else {
        Vec::new()
    }
}

/// Empties the readings that no plant made, and lists them. Outputs that `wrap` are left as they are.
pub(crate) fn screen(data: &[Series], wraps: &[Option<f64>]) -> (Vec<Series>, Vec<SetAside>) {
    let (mut data, mut found) = (data.to_vec(), Vec::new());
    for (recording, series) in data.iter_mut().enumerate() {
        let delays = OnceCell::new();
        for output in (0..wraps.len()).filter(|&output| wraps[output].is_none()) {
            for fault in [Fault::Sentinel, Fault::Repeated, Fault::Frozen, Fault::Spike] {
                let column = Column::of(series, output);
                let at_rows =
                    |places: Vec<usize>| places.into_iter().map(|k| column.rows[k]).collect();
                let mut rows: Vec<usize> = match fault {
                    _ if column.values.len() < FEWEST => break,
                    Fault::Sentinel => at_rows(column.sentinels()),
                    Fault::Repeated => at_rows(column.repeated()),
                    Fault::Frozen => at_rows(column.frozen(series)),
                    Fault::Spike => spikes(series, output, &delays),
                };
                rows.sort_unstable();
                rows.dedup();
                let reading = |&row: &usize| {
                    Some(SetAside {
                        recording,
                        row,
                        output,
                        value: series.output(row)[output]?,
                        fault,
                    })
                };
                found.extend(rows.iter().filter_map(reading));
                if !rows.is_empty() {
                    *series = without(series, output, &rows);
                }
            }
        }
    }
    (data, found)
}

//! A process engineer's model: a gain, a lag and a dead time for each pair of input and output, and a load that
//! drifts under each output.
//!
//! It has few values, and its noise model is apart from its plant. So it gives sound gains under feedback, once one
//! more thing is allowed for. A load that reaches one output first moves that loop's input before it reaches another
//! output, which looks like a path from that input. So under feedback each output is fitted with paths from the other
//! outputs' loads too, which are then dropped.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::Times;
use rayon::prelude::*;

use crate::learn::data::record::Record;
use crate::learn::data::regression::{lagged, regress};

/// The time constants that a search for a dead time tries, in rows, and its rounds over the inputs.
const LAGS: [f64; 4] = [1.0, 4.0, 16.0, 64.0];
const ROUNDS: usize = 3;
/// The steps after each round, and after a change of rows.
const STEPS: usize = 8;
/// No mode is slower than this.
const SLOWEST: f64 = 0.9995;
/// The values of an output's offset and load, and those of a path.
const VALUES: usize = 3;

/// k e^(−delay·s) / (lag·s + 1), with times in rows.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Path {
    pub(crate) gain: f64,
    log_lag: f64,
    pub(crate) delay: f64,
}

impl Path {
    pub(crate) fn pole(&self) -> f64 {
        (-(-self.log_lag).exp()).exp().min(SLOWEST)
    }

    /// Adds its response to `signal` to `sums`, from rest.
    fn add_to(&self, sums: &mut [f64], signal: &[f64]) {
        let (pole, whole, part) = (self.pole(), self.delay as usize, self.delay.fract());
        let weights = [1.0 - part, part].map(|share| share * self.gain * (1.0 - pole));
        let (mut state, at) =
            (self.gain * signal[0], |row: usize, back| signal[row.saturating_sub(back)]);
        for (row, sum) in sums.iter_mut().enumerate() {
            *sum += state;
            state = pole * state + (weights[0] * at(row, whole) + weights[1] * at(row, whole + 1));
        }
    }
}

/// y = offset + Σ paths + d + e, where d′ = pole · d + gain · e.
#[derive(Clone, Debug)]
pub(crate) struct Output {
    /// One for each signal that moves it.
    pub(crate) paths: Vec<Option<Path>>,
    pub(crate) offset: f64,
    pub(crate) load: (f64, f64),
}

/// One output's rows. Each list has a value for each row of the `record`, and the plant runs through them all.
struct Rows<'a> {
    record: &'a Record,
    /// Those that are to be fitted.
    readings: Vec<Option<f64>>,
    /// The inputs, then any outputs' loads, with the least and the greatest dead time of each.
    signals: &'a [Vec<f64>],
    limits: &'a [(f64, f64)],
}

impl Rows<'_> {
    fn add(&self, sums: &mut [f64], signal: usize, path: &Path) {
        let mut first = 0;
        for piece in &self.record.pieces {
            path.add_to(&mut sums[first..][..piece.len()], &self.signals[signal][first..]);
            first += piece.len();
        }
    }

    /// The innovations of some `values`, under a `load` that starts where each piece does.
    fn whitened(
        &self,
        values: impl IntoIterator<Item = f64>,
        (pole, gain): (f64, f64),
    ) -> Vec<f64> {
        let (mut errors, mut rows) =
            (Vec::with_capacity(self.readings.len()), self.readings.iter().zip(values));
        for piece in &self.record.pieces {
            let mut load = None;
            for (reading, value) in rows.by_ref().take(piece.len()) {
                let error = reading.map(|_| value - *load.get_or_insert(value));
                load = load.map(|load| pole * load + gain * error.unwrap_or(0.0));
                errors.extend(error);
            }
        }
        errors
    }

    /// What the paths leave of each reading. A row with none has the last one's.
    fn misses(&self, output: &Output) -> Vec<f64> {
        let (mut sums, mut last) = (vec![output.offset; self.readings.len()], 0.0);
        for (signal, path) in output.paths.iter().enumerate() {
            path.iter().for_each(|path| self.add(&mut sums, signal, path));
        }
        for (sum, reading) in sums.iter_mut().zip(&self.readings) {
            last = reading.map_or(last, |reading| reading - *sum);
            *sum = last;
        }
        sums
    }

    fn errors(&self, output: &Output) -> Vec<f64> {
        self.whitened(self.misses(output), output.load)
    }

    /// `output` with its first values changed by so much, within their limits.
    fn moved(&self, output: &Output, mut change: impl Iterator<Item = f64>) -> Output {
        let (mut moved, mut next) =
            (output.clone(), |value: f64| value + change.next().unwrap_or(0.0));
        moved.offset = next(moved.offset);
        moved.load = (next(moved.load.0).clamp(0.0, SLOWEST), next(moved.load.1).clamp(0.0, 1.0));
        for (path, &(least, most)) in moved.paths.iter_mut().zip(self.limits) {
            *path = path.map(|path| Path {
                gain: next(path.gain),
                log_lag: next(path.log_lag).clamp(-2.0, 8.0),
                delay: next(path.delay).clamp(least, most),
            });
        }
        moved
    }

    /// Levenberg-Marquardt on the first so many values, with slopes by differences.
    fn descend(&self, mut output: Output, size: usize) -> Option<Output> {
        let (mut errors, mut damping) = (self.errors(&output), 1e-3);
        for _ in 0..STEPS {
            let slope = |k: usize, step: f64| {
                let there =
                    self.errors(&self.moved(&output, (0..size).map(|j| step * f64::from(j == k))));
                Vec::from_iter(errors.iter().zip(there).map(|(here, there)| (here - there) / step))
            };
            // A value at its upper limit moves only downwards.
            let slopes = |k| {
                Some(slope(k, 1e-6))
                    .filter(|own| lagged(own, 0) > 0.0)
                    .unwrap_or_else(|| slope(k, -1e-6))
            };
            let mut slopes =
                DMatrix::from_vec(errors.len(), size, (0..size).flat_map(slopes).collect())
                    .transpose();
            let norms = slopes.squared().diagonal().map(|square| square.sqrt().max(1e-12));
            slopes.column_iter_mut().for_each(|mut row| row.component_div_assign(&norms));
            let (targets, before) =
                (DMatrix::from_row_slice(1, errors.len(), &errors), lagged(&errors, 0));
            while damping < 1e3 {
                let step = regress(&targets, &slopes, damping).ok()?;
                let trial =
                    self.moved(&output, step.iter().zip(&norms).map(|(step, norm)| step / norm));
                let left = self.errors(&trial);
                if lagged(&left, 0) < before {
                    (output, errors, damping) = (trial, left, 0.1 * damping);
                    break;
                }
                damping *= 10.0;
            }
            if before - lagged(&errors, 0) < 0.1 * before / errors.len() as f64 {
                break;
            }
        }
        Some(output)
    }

    /// The innovations that `path` explains, for a gain of one.
    fn response(&self, (signal, path): (usize, &Path), load: (f64, f64)) -> DVector<f64> {
        let mut response = vec![0.0; self.readings.len()];
        self.add(&mut response, signal, &Path { gain: 1.0, ..*path });
        DVector::from_vec(self.whitened(response, load))
    }

    /// Gives one signal the path that explains most of what the others leave, if that is worth Schwarz's price. Their
    /// gains are fitted with it, since under feedback the inputs move together.
    fn place(&self, output: &mut Output, signal: usize) -> Option<()> {
        let (old, load) = (output.paths[signal].take(), output.load);
        let level = DVector::from_vec(self.whitened(std::iter::repeat(1.0), load));
        let responses = |output: &Output| {
            let paths =
                output.paths.iter().enumerate().filter_map(|(k, path)| Some((k, path.as_ref()?)));
            DMatrix::from_columns(&Vec::from_iter(
                paths.map(|path| self.response(path, load)).chain([level.clone()]),
            ))
        };
        let readings =
            DVector::from_vec(self.whitened(self.readings.iter().map(|y| y.unwrap_or(0.0)), load));
        let others = responses(output).qr().q();
        let (left, (least, most)) =
            (&readings - &others * others.tr_mul(&readings), self.limits[signal]);
        let delays =
            std::iter::successors(Some(least), |delay| Some(delay + 1.0 + (delay / 8.0).floor()));
        let delays = delays.take_while(|&delay| delay <= most);
        let tried =
            delays.flat_map(|delay| LAGS.map(|lag| Path { gain: 1.0, log_lag: lag.ln(), delay }));
        let explained = |path: Path| {
            let response = self.response((signal, &path), load);
            let new =
                (1.0 + 1e-9) * response.norm_squared() - others.tr_mul(&response).norm_squared();
            (response.dot(&left).powi(2) / (new + 1e-12), path)
        };
        let (rows, best) =
            (left.len() as f64, tried.chain(old).map(explained).max_by(|a, b| a.0.total_cmp(&b.0)));
        let price = VALUES as f64 * rows.ln() * left.norm_squared() / rows;
        output.paths[signal] =
            best.filter(|(explained, _)| *explained > price).map(|(_, path)| path);

        let targets = DMatrix::from_row_slice(1, readings.len(), readings.as_slice());
        let weights = regress(&targets, &responses(output).transpose(), 1e-9).ok()?;
        let gains = output
            .paths
            .iter_mut()
            .flatten()
            .map(|path| &mut path.gain)
            .chain([&mut output.offset]);
        gains.zip(&weights).for_each(|(gain, weight)| *gain = *weight);
        Some(())
    }
}

impl Output {
    fn values(&self) -> usize {
        VALUES * (1 + self.paths.iter().flatten().count())
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Pairs {
    /// With paths from the inputs alone.
    pub(crate) outputs: Vec<Output>,
    /// As they were fitted, with any paths from the other outputs' loads.
    fitted: Vec<Output>,
    /// The logarithm of each one's squared innovations.
    misfits: Vec<f64>,
    /// The least and the greatest dead time from each input, and then from each of those loads.
    limits: Vec<(f64, f64)>,
}

impl Pairs {
    /// `record` has no input delayed. No dead time is above the `longest`, nor below what its input's paths share
    /// once they are found.
    pub(crate) fn new(record: &Record, longest: f64, under_feedback: bool) -> Option<Self> {
        let (inputs, outputs) = (record.rows.input_count(), record.rows.output_count());
        let limits = vec![(0.0, longest); inputs + if under_feedback { outputs } else { 0 }];
        let fitted = vec![
            Output { paths: vec![None; limits.len()], offset: 0.0, load: (0.99, 0.5) };
            outputs
        ];
        let start = Self { outputs: fitted.clone(), fitted, misfits: Vec::new(), limits };
        let after = |pairs: &Self, rounds: usize, loads: usize| {
            let turn = |pairs: Self, _| {
                pairs.after_turn(
                    [record; 2],
                    Vec::from_iter((inputs..inputs + loads).chain(0..inputs)),
                )
            };
            (0..rounds).try_fold(pairs.clone(), turn)
        };
        let first = after(&start, 1, 0)?;
        let mut pairs = after(&first, ROUNDS - 1, 0)?;
        if under_feedback {
            // Early on, what the paths still miss can pass for a load. Later, a false path may have taken hold.
            let both = [&first, &pairs].map(|start| after(start, ROUNDS, outputs));
            let misfit = |pairs: &Self| pairs.misfits.iter().sum::<f64>();
            pairs = both.into_iter().flatten().min_by(|a, b| misfit(a).total_cmp(&misfit(b)))?;
        }
        let shared = pairs.shared_delays();
        pairs.limits.iter_mut().zip(shared).for_each(|(limits, delay)| limits.0 = delay as f64);
        Some(pairs)
    }

    /// Its fit to the readings of the second of these `records`, which lies within the first.
    pub(crate) fn refitted(&self, records: [&Record; 2]) -> Option<Self> {
        self.after_turn(records, Vec::new())
    }

    /// Each output seeks its path from these signals again, and then all its values move.
    fn after_turn(&self, [record, fitted]: [&Record; 2], sought: Vec<usize>) -> Option<Self> {
        let (inputs, limits) = (record.rows.input_count(), &self.limits[..]);
        let readings = |o: usize| {
            let mut fitted = fitted.each().peekable();
            record
                .each()
                .map(|row| fitted.next_if_eq(&row).and(record.rows.output(row)[o]))
                .collect()
        };
        let input = |i: usize| record.each().map(|row| record.rows.input(row)[i]).collect();
        let mut signals: Vec<Vec<f64>> = (0..inputs).map(input).collect();
        for (o, output) in self.outputs.iter().enumerate().take(limits.len() - inputs) {
            signals.push(
                Rows { record, readings: readings(o), signals: &signals, limits }.misses(output),
            );
        }
        let turn = |(o, output): (usize, &Output)| {
            let (rows, mut output) =
                (Rows { record, readings: readings(o), signals: &signals, limits }, output.clone());
            (rows.readings.iter().flatten().count() > VALUES * (1 + limits.len())).then_some(())?;
            sought
                .iter()
                .filter(|&&k| k != inputs + o)
                .try_for_each(|&k| rows.place(&mut output, k))?;
            let fitted = rows.descend(output.clone(), output.values())?;
            let alone = Output { paths: fitted.paths[..inputs].to_vec(), ..fitted.clone() };
            let misfit = lagged(&rows.errors(&fitted), 0).ln();
            Some((rows.descend(alone, VALUES)?, (fitted, misfit)))
        };
        let (outputs, (fitted, misfits)) =
            self.fitted.par_iter().enumerate().map(turn).collect::<Option<_>>()?;
        Some(Self { outputs, fitted, misfits, limits: self.limits.clone() })
    }

    pub(super) fn under_feedback(&self) -> bool {
        self.limits.len() > self.outputs[0].paths.len()
    }

    pub(crate) fn values(&self) -> usize {
        self.outputs.iter().map(Output::values).sum()
    }

    /// The rows of dead time that all the paths of each input share.
    pub(crate) fn shared_delays(&self) -> Vec<isize> {
        let shared = |input: usize| {
            let paths = self.outputs.iter().filter_map(|output| output.paths[input]);
            paths.map(|path| path.delay).reduce(f64::min).unwrap_or(0.0) as isize
        };
        (0..self.outputs[0].paths.len()).map(shared).collect()
    }
}

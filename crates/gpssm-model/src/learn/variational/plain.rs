//! Fitting the plain model of a robot: the latest rows as the states, and a large GP over them.
//!
//! The states are then known, and so a fit is a regression in closed form. It is made twice: on the readings,
//! and on the filter's estimates, whose errors no longer bias it.

use std::ops::Range;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::Times;
use gpssm_core::{dense, wrap};

use super::regression::{Cases, SparseGp};
use crate::Error;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::gp::parameters::{log_row, stored};
use crate::learn::conclude::Fitted;
use crate::learn::data::record::Record;
use crate::learn::init::guess::{rough_estimate, visited};
use crate::learn::{Training, calibrate};
use crate::spec::compiled::CompiledSetup;
use crate::spec::delays::{self, Delays};
use crate::spec::form::{Form, Head};
use crate::spec::plain::{Lags, PlainForm, Ratio, Regressor, Vehicle};
use crate::spec::scaling::{Affine, moments};

/// The GP's weights over all outputs, and its fewest and its most points. `recursive` pays for the square of
/// the weights at each row.
const WEIGHTS: usize = 400;
const POINTS: (usize, usize) = (40, 100);
/// The rows of a stretch, those that the lengthscales are tuned on, and the rounds on the readings and on the estimates.
const STRETCH: usize = 50;
const TUNED_ROWS: usize = 600;
const ROUNDS: (usize, usize) = (3, 1);
/// The rows that the noise is fitted to, and the rounds of that.
const NOISE_ROWS: usize = 300;
const NOISE_ROUNDS: usize = 5;
/// A logarithmic scale's knee, as a share of its input's least value.
const KNEE: f64 = 0.1;
/// The fewest cases for each linear weight of an output.
const CASES_PER_WEIGHT: usize = 2;
/// The standard deviation of a noise that is known to be zero.
const EXACT: f64 = 1e-5;

/// A fit whose kernel and noise are settled, and whose weights can be fitted to any rows.
pub(crate) struct Plain {
    context: Context,
    /// It has all but the weights.
    estimate: Estimate,
    gp: Option<SparseGp>,
    regressors: Vec<Regressor>,
    /// Each feature's standard deviation.
    spreads: DVector<f64>,
    /// A case for each of these rows.
    rows: Vec<usize>,
    cases: Cases,
}

/// The rows that have every reading that a step needs, each with its (x, u) and what its outputs change by.
struct Steps {
    rows: Vec<usize>,
    points: DMatrix<f64>,
    changes: DMatrix<f64>,
}

impl Steps {
    fn new(record: &Record, lags: &Lags, periods: &[Option<f64>]) -> Self {
        let (series, mut rows, mut points, mut changes) =
            (&*record.rows, Vec::new(), Vec::new(), Vec::new());
        // An angle is taken the short way round from its reading at `row`.
        let near = |row: usize, other: usize| -> Option<Vec<f64>> {
            let both = series.output(row).iter().zip(series.output(other)).zip(periods);
            both.map(|((&own, &other), &period)| Some(own? + wrap(other? - own?, period))).collect()
        };
        for row in record.pieces.iter().flat_map(|piece| piece.start + lags.memory..piece.end - 1) {
            let read = (row - lags.memory..=row + 1).rev().map(|other| near(row, other));
            let Some(read) = read.collect::<Option<Vec<_>>>() else { continue };
            changes.extend(read[0].iter().zip(&read[1]).map(|(next, now)| next - now));
            points.extend(&read[1]);
            for age in 1..=lags.memory {
                points.extend(read[1 + age].iter().chain(series.input(row - age)));
            }
            points.extend(series.input(row));
            rows.push(row);
        }
        Self {
            points: DMatrix::from_vec(lags.states() + lags.inputs, rows.len(), points),
            changes: DMatrix::from_vec(lags.outputs, rows.len(), changes),
            rows,
        }
    }

    /// The `signals` of each step, above a row of ones.
    fn regressors(&self, signals: &[Regressor]) -> DMatrix<f64> {
        DMatrix::from_fn(signals.len() + 1, self.rows.len(), |k, step| {
            signals.get(k).map_or(1.0, |signal| signal.at(self.points.column(step).as_slice()))
        })
    }
}

/// The places of the `regressors` and the outputs that have nothing to do with each other.
fn absent(lags: &Lags, regressors: &[Regressor]) -> Vec<(usize, usize)> {
    let pairs = (0..regressors.len()).flat_map(|k| (0..lags.outputs).map(move |o| (k, o)));
    pairs.filter(|&(k, output)| !lags.bears_on(regressors[k], output)).collect()
}

/// Every way to take an angle for a heading, and two other outputs for positions.
pub(crate) fn vehicles(periods: &[Option<f64>]) -> Vec<Option<Vehicle>> {
    let (angles, others): (Vec<usize>, Vec<usize>) =
        (0..periods.len()).partition(|&output| periods[output].is_some());
    let pairs =
        others.iter().flat_map(|&a| others.iter().filter(move |&&b| a < b).map(move |&b| [a, b]));
    let headed =
        |positions| angles.iter().map(move |&heading| Some(Vehicle { heading, positions }));
    pairs.flat_map(headed).collect()
}

fn spread_of(values: &DMatrix<f64>, row: usize) -> f64 {
    moments(values.row(row).iter().copied()).1.max(1e-3)
}

/// Each input that has stayed above zero on a logarithmic scale, whose knee is well below all of its values.
fn ratios(record: &Record, units: &[Affine]) -> Vec<Option<Ratio>> {
    let ratio = |(input, unit): (usize, &Affine)| {
        let values = record.each().map(|row| unit.outward(record.rows.input(row)[input]));
        let knee = KNEE * values.clone().fold(f64::INFINITY, f64::min);
        let knees = Affine { centre: unit.centre / knee, scale: unit.scale / knee };
        (knee > 1e-3 * unit.scale).then(|| Ratio {
            knees,
            result: Affine::of(values.map(|value| (value / knee).asinh())),
        })
    };
    units.iter().enumerate().map(ratio).collect()
}

/// The memory among `memories`, the form among `vehicles`, and the scale of the inputs, that Schwarz's criterion picks for the linear part.
pub(crate) fn likeliest_lags(
    record: &Record,
    compiled: &CompiledSetup,
    (memories, vehicles): (&[usize], &[Option<Vehicle>]),
) -> Option<Lags> {
    let (outputs, inputs) = (compiled.outputs(), compiled.inputs());
    let lags = |memory: usize, ratios, vehicle| Lags { outputs, inputs, memory, ratios, vehicle };
    let longest = lags(*memories.last()?, Vec::new(), None);
    let steps = Steps::new(record, &longest, &compiled.periods);
    let criterion = |own: &Lags| {
        let mut signals =
            Lags { memory: longest.memory, ..own.clone() }.regressors(&compiled.periods);
        signals.retain(|signal| signal.age() <= own.memory);
        let (regressors, count) = (steps.regressors(&signals), steps.rows.len() as f64);
        (steps.rows.len() >= 2 * CASES_PER_WEIGHT * regressors.nrows()).then_some(())?;
        let absent = absent(own, &signals);
        let values =
            regressors.nrows() * outputs - absent.len() + own.ratios.iter().flatten().count();
        let (features, targets) = (DMatrix::zeros(0, steps.rows.len()), steps.changes.clone());
        let variances = Cases { features, regressors, targets, absent }.linear().ok()?.1;
        let misfit: f64 = variances.iter().map(|variance| variance.ln()).sum();
        // Those variances are unbiased, and so have paid one for each value.
        Some(count * misfit + values as f64 * (count.ln() - 1.0))
    };
    let scales = [Vec::new(), ratios(record, &compiled.scaling.inputs)];
    let forms = memories.iter().flat_map(|&memory| vehicles.iter().map(move |&own| (memory, own)));
    let all =
        forms.flat_map(|(memory, vehicle)| scales.clone().map(|own| lags(memory, own, vehicle)));
    all.map(|own| (criterion(&own).unwrap_or(f64::INFINITY), own))
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .map(|it| it.1)
}

impl Plain {
    /// Of the rows in `all`, only those that are `kept` shape it. It is `None` if too few have every reading.
    pub(crate) fn new(
        base: &Context,
        [all, kept]: [&Record; 2],
        delays: &Delays,
        (lags, has_gp): (&Lags, bool),
    ) -> Result<Option<Self>, Error> {
        let (compiled, model) = (&base.compiled, &base.compiled.setup.model);
        let (own, signals) =
            (Steps::new(kept, lags, &compiled.periods), lags.regressors(&compiled.periods));
        if own.rows.len() < CASES_PER_WEIGHT * (signals.len() + 1) {
            return Ok(None);
        }
        // Any one regressor might account for all of an output's change.
        let regressors = own.regressors(&signals);
        let size = |k: usize| if k < signals.len() { spread_of(&regressors, k) } else { 1.0 };
        let mut weight_sds = DMatrix::from_fn(regressors.nrows(), lags.outputs, |k, output| {
            spread_of(&own.changes, output) / size(k)
        });
        let absent = absent(lags, &signals);
        absent.iter().for_each(|&place| weight_sds[place] = 0.0);
        let points =
            model.given_points().unwrap_or((WEIGHTS / lags.outputs).clamp(POINTS.0, POINTS.1));
        let context = base.reformed(Form {
            is_searched: true,
            under_control: compiled.form.under_control,
            under_feedback: true,
            growing: true,
            states: Some(lags.states()),
            delays: delays.clone(),
            plain: Some(PlainForm {
                memory: lags.memory,
                weight_sds: weight_sds.data.into(),
                ratios: lags.ratios.clone(),
                vehicle: lags.vehicle,
            }),
            points: has_gp.then_some(points),
            ..Form::default()
        })?;

        let (steps, features) =
            (Steps::new(all, lags, &compiled.periods), &context.compiled.features);
        let at = |point: &[f64]| DVector::from_vec(features.call(point));
        let seen = |steps: &Steps| {
            let points = steps.points.as_slice().chunks_exact(steps.points.nrows());
            DMatrix::from_columns(&points.map(at).collect::<Vec<_>>())
        };
        let (looks, mut features) = (seen(&own), seen(&steps));
        let spreads = DVector::from_fn(looks.nrows(), |f, _| spread_of(&looks, f));
        features.column_iter_mut().for_each(|mut at| at.component_div_assign(&spreads));
        let cases = Cases {
            regressors: steps.regressors(&signals),
            targets: steps.changes,
            features,
            absent,
        };
        let mut plain = Self {
            estimate: rough_estimate(&context.compiled, &kept.recordings())?,
            gp: None,
            regressors: signals,
            rows: steps.rows,
            spreads,
            context,
            cases,
        };
        plain.estimate.initial = visited(own.points.rows(0, lags.states()).into_owned())?;
        let lively = plain.liveliest(kept, TUNED_ROWS);
        let known = plain.known_lengthscales(&compiled.form.start);
        let rounds = if known.is_some() { ROUNDS.1 } else { ROUNDS.0 };
        plain.gp =
            has_gp.then(|| SparseGp::new(model.kernel, &plain.cases_of(&lively), known, points));
        plain.tune(&lively, points, rounds)?;
        plain.share_noise(&lively)?;
        plain.fit_noise(kept)?;
        plain.take_estimates(all, kept)?;
        plain.tune(&lively, points, ROUNDS.1)?;
        plain.fit_noise(kept)?;
        Ok(Some(plain))
    }

    pub(crate) fn has_gp(&self) -> bool {
        self.gp.is_some()
    }

    pub(crate) fn description(&self) -> String {
        let gp = self.gp.as_ref().map(|gp| format!("GP of {} points", gp.points.ncols()));
        let (states, gp) = (self.context.compiled.states(), gp.unwrap_or("no GP".into()));
        let delays = delays::in_words(&self.context.compiled.form.delays);
        let delays = delays.map_or(String::new(), |words| format!("{words}, "));
        let CompiledSetup { layout, setup, .. } = &*self.context.compiled;
        let turns = |Vehicle { heading, positions }| {
            let [heading, first, second] =
                [heading, positions[0], positions[1]].map(|o| &setup.outputs[o]);
            format!("`{heading}` steers `{first}` and `{second}`, ")
        };
        let turns = layout.lags.as_ref().and_then(|lags| lags.vehicle).map_or(String::new(), turns);
        format!("order {states}, {turns}{delays}{gp}, fitted one row ahead on the readings")
    }

    /// The last fit's, in this one's units, if it had all of this one's features.
    fn known_lengthscales(&self, head: &Head) -> Option<DVector<f64>> {
        let CompiledSetup { feature_names, feature_units, .. } = &*self.context.compiled;
        let known = |f: usize| {
            let (_, length) =
                head.lengthscales.iter().find(|(name, _)| *name == feature_names[f])?;
            Some(length / (feature_units[f].scale * self.spreads[f]))
        };
        (0..self.spreads.len()).map(known).collect::<Option<_>>().map(DVector::from_vec)
    }

    fn tune(&mut self, record: &Record, points: usize, rounds: usize) -> Result<(), Error> {
        let cases = self.cases_of(record);
        self.gp.iter_mut().try_for_each(|gp| gp.tune(&cases, points, rounds))
    }

    fn cases_of(&self, record: &Record) -> Cases {
        let place = |row: usize| self.rows.partition_point(|&own| own < row);
        let within = |piece: &Range<usize>| place(piece.start)..place(piece.end - 1);
        self.cases.select(&record.pieces.iter().flat_map(within).collect::<Vec<_>>())
    }

    /// About so many `rows` of `record`, from the stretches in which the outputs move most. A controller that
    /// does its job fills a log with rows that say little.
    fn liveliest(&self, record: &Record, rows: usize) -> Record {
        let moves = |piece: Range<usize>| {
            let changes = self.cases_of(&record.with_pieces([piece.clone()])).targets;
            (changes.norm_squared() / changes.ncols().max(1) as f64, piece)
        };
        let mut pieces: Vec<_> = record.cut(STRETCH).pieces.into_iter().map(moves).collect();
        pieces.sort_by(|a, b| b.0.total_cmp(&a.0));
        let mut taken = 0;
        pieces.retain(|(_, piece)| {
            taken += piece.len();
            taken < rows + piece.len()
        });
        let mut pieces: Vec<Range<usize>> = pieces.into_iter().map(|(_, piece)| piece).collect();
        pieces.sort_by_key(|piece| piece.start);
        record.with_pieces(pieces)
    }

    /// Blames each output's errors on its state and its sensor alike, where the config does not know better.
    fn share_noise(&mut self, record: &Record) -> Result<(), Error> {
        let variances = match &self.gp {
            Some(gp) => gp.variances.clone(),
            None => self.cases_of(record).linear()?.1,
        };
        let (noise, given) = (&mut self.estimate.noise, &self.context.compiled.given);
        let halves: Vec<f64> = variances.iter().map(|noise| 0.5 * noise.sqrt()).collect();
        noise.process.fill(EXACT);
        noise.process[..halves.len()].copy_from_slice(&halves);
        noise.measurement = given.measurement_sd.clone().unwrap_or(halves);
        Ok(())
    }

    fn fit_noise(&mut self, record: &Record) -> Result<(), Error> {
        let data = self.liveliest(record, NOISE_ROWS).recordings();
        let (mut estimate, learned) =
            (self.fitted(record)?.estimate, calibrate::learned(&self.context.compiled));
        let data = Vec::from_iter(&data);
        calibrate::fit_noise(&self.context, &mut estimate, &data, learned, NOISE_ROUNDS)?;
        self.estimate.noise = estimate.noise;
        Ok(())
    }

    /// Puts the filter's states in the place of the readings.
    fn take_estimates(&mut self, all: &Record, kept: &Record) -> Result<(), Error> {
        let (estimate, compiled) = (self.fitted(kept)?.estimate, &self.context.compiled);
        let (dynamics, cases) = (self.context.dynamics(&estimate)?, &mut self.cases);
        let mut rows = self.rows.iter().enumerate().peekable();
        for piece in &all.pieces {
            let filtered = dynamics.filter(&estimate.initial, &all.rows.slice(piece.clone()))?;
            while let Some((case, &row)) = rows.next_if(|(_, row)| **row < piece.end) {
                let state = &filtered.updated[row - piece.start].mean;
                for (o, reading) in all.rows.output(row).iter().enumerate() {
                    let error = reading.map_or(0.0, |reading| reading - state[o]);
                    cases.targets[(o, case)] += wrap(error, compiled.periods[o]);
                }
                let point = [state.as_slice(), all.rows.input(row)].concat();
                for (k, signal) in self.regressors.iter().enumerate() {
                    cases.regressors[(k, case)] = signal.at(&point);
                }
                let features = compiled.features.call(&point);
                cases
                    .features
                    .set_column(case, &DVector::from_vec(features).component_div(&self.spreads));
            }
        }
        Ok(())
    }

    /// The model whose weights are fitted to `record`.
    pub(crate) fn fitted(&self, record: &Record) -> Result<Fitted, Error> {
        let (compiled, mut estimate) = (&*self.context.compiled, self.estimate.clone());
        let (cases, parameters) = (self.cases_of(record), &mut estimate.parameters);
        let (weights, points) = match &self.gp {
            None => (cases.linear()?.0, 0),
            Some(gp) => {
                parameters.log_lengthscale =
                    log_row(gp.lengthscales.component_mul(&self.spreads).as_slice());
                parameters.output_factor =
                    DMatrix::from_diagonal(&log_row(&gp.signal_sds()).row(0).transpose());
                parameters
                    .reset_points(gp.points.transpose() * DMatrix::from_diagonal(&self.spreads));
                (gp.posterior(&cases)?, gp.points.ncols())
            }
        };
        let (outputs, stride) = (weights.len(), self.regressors.len() + 1);
        let size = compiled.constants + points * outputs;
        let mut covariance = DMatrix::zeros(size, size);
        let mut spread = DMatrix::zeros(points, points);
        for (o, own) in weights.iter().enumerate() {
            let place = |k: usize| match k.checked_sub(stride) {
                None => o * stride + k,
                Some(point) => compiled.constants + point * outputs + o,
            };
            (0..stride).for_each(|k| parameters.constants[place(k)] = own.mean[k]);
            for (i, j) in (0..own.mean.len()).flat_map(|i| (0..own.mean.len()).map(move |j| (i, j)))
            {
                covariance[(place(i), place(j))] = own.covariance[(i, j)];
            }
            if points == 0 {
                continue;
            }
            parameters.q_mean.set_column(o, &own.mean.rows(stride, points));
            // q(z) is the posterior given θ, as that of a second-order fit is.
            let linear = own.covariance.view((0, 0), (stride, stride)).into_owned();
            let cross = own.covariance.view((stride, 0), (points, stride)).into_owned();
            spread += own.covariance.view((stride, stride), (points, points))
                - cross.times(&dense::invert(&linear)?).times(cross.flipped());
        }
        if points > 0 {
            parameters.q_factor = stored(dense::cholesky(&(spread / outputs as f64))?);
        }
        estimate.constant_prior = parameters.constants.as_slice().to_vec();
        if points == 0 {
            let sds = DVector::from_vec(compiled.constant_sds());
            estimate.information =
                dense::invert(&covariance)?.component_mul(&(&sds * sds.transpose()));
        }
        (estimate.covariance, estimate.belief) = (Some(covariance), estimate.initial.clone());
        estimate.parameters = estimate.for_filter();
        Ok(Fitted { context: self.context.clone(), estimate, training: Training::default() })
    }
}

//! The plain model of a robot: the outputs as the states, and a large GP over all of them.
//!
//! Where speeds are not measured, the last row's outputs and inputs are states too. The states are then known,
//! and so a fit is a regression in closed form. It is made twice: on the readings, and on the filter's
//! estimates, whose errors no longer bias it.

use std::ops::Range;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::Times;
use gpssm_core::{Series, dense};

use super::regression::{Cases, SparseGp};
use crate::Error;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::gp::parameters::{log_row, stored};
use crate::learn::conclude::Fitted;
use crate::learn::data::record::Record;
use crate::learn::init::guess::{rough_estimate, visited};
use crate::learn::{Training, calibrate};
use crate::spec::delays::Delays;
use crate::spec::form::{Directions, Form};
use crate::spec::scaling::moments;

/// The GP's weights over all outputs, and its fewest and its most points. `recursive` pays for the square of
/// the weights at each row.
const WEIGHTS: usize = 600;
const POINTS: (usize, usize) = (40, 100);
/// The rows of a stretch, those that the lengthscales are tuned on, and the rounds on the readings and on the estimates.
const STRETCH: usize = 50;
const TUNED_ROWS: usize = 600;
const ROUNDS: (usize, usize) = (3, 1);
/// The rows that the noise is fitted to, and the rounds of that.
const NOISE_ROWS: usize = 300;
const NOISE_ROUNDS: usize = 5;
/// The standard deviation of a weight or a noise that is known to be zero.
const EXACT: f64 = 1e-5;

/// A fit whose kernel and noise are settled, and whose weights can be fitted to any rows.
pub(crate) struct Plain {
    context: Context,
    /// It has all but the weights.
    estimate: Estimate,
    gp: SparseGp,
    /// Each feature's standard deviation.
    spreads: DVector<f64>,
    /// A case for each of these rows: its state and inputs, and what its outputs change by.
    rows: Vec<usize>,
    cases: Cases,
}

/// The number of states, with the last row among them or not.
pub(crate) fn states(inputs: usize, outputs: usize, remembers: bool) -> usize {
    outputs + if remembers { outputs + inputs } else { 0 }
}

fn readings(rows: &Series, row: usize) -> Option<Vec<f64>> {
    rows.output(row).iter().copied().collect()
}

impl Plain {
    /// Of the rows in `all`, only those that are `kept` shape it. It is `None` if too few have every reading.
    pub(crate) fn new(
        base: &Context,
        [all, kept]: [&Record; 2],
        delays: &Delays,
        remembers: bool,
    ) -> Result<Option<Self>, Error> {
        let (compiled, series) = (&base.compiled, &*all.rows);
        let (outputs, model) = (compiled.outputs(), &compiled.setup.model);
        let states = states(compiled.inputs(), outputs, remembers);
        let width = states + compiled.inputs();
        // The GP sees each output's change, in place of its last value.
        let looks = DMatrix::from_fn(width, width, |f, i| match remembers && f / outputs == 1 {
            true => f64::from(i + outputs == f) - f64::from(i == f),
            false => f64::from(i == f),
        });
        let points = model.given_points().unwrap_or((WEIGHTS / outputs).clamp(POINTS.0, POINTS.1));
        let pushes = DMatrix::identity(states, outputs);
        let context = base.reformed(Form {
            is_searched: true,
            under_control: compiled.form.under_control,
            under_feedback: true,
            growing: true,
            states: Some(states),
            delays: delays.clone(),
            directions: Some(Directions { inputs: looks.clone(), outputs: pushes }),
            points: Some(points),
            ..Form::default()
        })?;

        let (mut rows, mut regressors, mut targets) = (Vec::new(), Vec::new(), Vec::new());
        let first = usize::from(remembers);
        for row in all.pieces.iter().flat_map(|piece| piece.start + first..piece.end - 1) {
            let read = [row - first, row, row + 1].map(|row| readings(series, row));
            let [Some(before), Some(now), Some(next)] = read else { continue };
            let last = before.iter().chain(series.input(row - first)).take(states - outputs);
            regressors.extend(now.iter().chain(last).chain(series.input(row)).chain(&[1.0]));
            targets.extend(next.iter().zip(&now).map(|(next, now)| next - now));
            rows.push(row);
        }
        let regressors = DMatrix::from_vec(width + 1, rows.len(), regressors);
        let cases = Cases {
            features: looks * regressors.rows(0, width),
            targets: DMatrix::from_vec(outputs, rows.len(), targets),
            regressors,
        };
        let mut plain = Self {
            estimate: rough_estimate(&context.compiled, &kept.recordings())?,
            gp: SparseGp::new(model.kernel, &cases, 0),
            spreads: DVector::zeros(width),
            context,
            rows,
            cases,
        };
        let own = plain.cases_of(kept);
        if own.len() < 2 * (width + 1) {
            return Ok(None);
        }
        let spread = |f: usize, _| moments(own.features.row(f).iter().copied()).1.max(1e-3);
        plain.spreads = DVector::from_fn(width, spread);
        plain
            .cases
            .features
            .column_iter_mut()
            .for_each(|mut at| at.component_div_assign(&plain.spreads));
        plain.estimate.initial = visited(own.regressors.rows(0, states).into_owned())?;
        let lively = plain.liveliest(kept, TUNED_ROWS);
        plain.gp = SparseGp::new(model.kernel, &plain.cases_of(&lively), points);
        plain.gp.tune(&plain.cases_of(&lively), points, ROUNDS.0)?;
        plain.share_noise();
        plain.fit_noise(kept)?;
        plain.take_estimates(all, kept)?;
        plain.gp.tune(&plain.cases_of(&lively), points, ROUNDS.1)?;
        plain.fit_noise(kept)?;
        Ok(Some(plain))
    }

    pub(crate) fn description(&self) -> String {
        let (states, points) = (self.context.compiled.states(), self.gp.points.ncols());
        format!("order {states}, GP of {points} points on the readings, fitted one row ahead")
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
    fn share_noise(&mut self) {
        let (noise, given) = (&mut self.estimate.noise, &self.context.compiled.given);
        let halves: Vec<f64> = self.gp.variances.iter().map(|noise| 0.5 * noise.sqrt()).collect();
        noise.process.fill(EXACT);
        noise.process[..halves.len()].copy_from_slice(&halves);
        noise.measurement = given.measurement_sd.clone().unwrap_or(halves);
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
                for o in 0..compiled.outputs() {
                    cases.targets[(o, case)] += cases.regressors[(o, case)] - state[o];
                }
                cases.regressors.view_mut((0, case), state.shape()).copy_from(state);
                let features = compiled.features_at(state.as_slice(), all.rows.input(row));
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
        let (weights, points) =
            (self.gp.posterior(&self.cases_of(record))?, self.gp.points.ncols());
        let (states, outputs, stride) = (compiled.states(), weights.len(), compiled.width() + 1);
        let parameters = &mut estimate.parameters;
        parameters.log_lengthscale =
            log_row(self.gp.lengthscales.component_mul(&self.spreads).as_slice());
        parameters.output_factor =
            DMatrix::from_diagonal(&log_row(&self.gp.signal_sds()).row(0).transpose());
        parameters.reset_points(self.gp.points.transpose() * DMatrix::from_diagonal(&self.spreads));

        // Each state starts as a copy: of itself, of an output, or of an input.
        parameters.constants.fill(0.0);
        for state in 0..states {
            let source = [state, state.wrapping_sub(outputs)].get(state / outputs).copied();
            let source = source.unwrap_or_else(|| state + states - 2 * outputs);
            parameters.constants[state * stride + source] = 1.0;
        }
        let size = compiled.constants + points * outputs;
        let mut covariance = DMatrix::identity(size, size) * EXACT.powi(2);
        let mut spread = DMatrix::zeros(points, points);
        for (o, own) in weights.iter().enumerate() {
            let place = |k: usize| match k.checked_sub(stride) {
                None => o * stride + k,
                Some(point) => compiled.constants + point * outputs + o,
            };
            (0..stride).for_each(|k| parameters.constants[place(k)] += own.mean[k]);
            parameters.q_mean.set_column(o, &own.mean.rows(stride, points));
            for (i, j) in (0..own.mean.len()).flat_map(|i| (0..own.mean.len()).map(move |j| (i, j)))
            {
                covariance[(place(i), place(j))] = own.covariance[(i, j)];
            }
            // q(z) is the posterior given θ, as that of a second-order fit is.
            let linear = own.covariance.view((0, 0), (stride, stride)).into_owned();
            let cross = own.covariance.view((stride, 0), (points, stride)).into_owned();
            spread += own.covariance.view((stride, stride), (points, points))
                - cross.times(&dense::invert(&linear)?).times(cross.flipped());
        }
        parameters.q_factor = stored(dense::cholesky(&(spread / outputs as f64))?);
        estimate.constant_prior = parameters.constants.as_slice().to_vec();
        (estimate.covariance, estimate.belief) = (Some(covariance), estimate.initial.clone());
        estimate.parameters = estimate.for_filter();
        Ok(Fitted { context: self.context.clone(), estimate, training: Training::default() })
    }
}

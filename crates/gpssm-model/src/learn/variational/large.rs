//! The large GP: many inducing points on a learned projection of the states and inputs, fitted to batches
//! of short windows.
//!
//! A row of the bound costs the square of the points, and a row of its mean only their number. So the mean
//! is fitted first, the variances follow in closed form, and the whole bound takes the last steps.

use std::ops::Range;

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::Times;
use gpssm_core::{Gaussian, to_values};
use rand::RngExt;
use rand_distr::{Distribution, StandardNormal};

use super::collapsed::{rescale, set_variances};
use super::optimizer::{Optimizer, Steps, work_per_row};
use super::schedule::Schedule;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::modes::stabilize;
use crate::gp::basis::{Basis, between, scaled};
use crate::gp::parameters::{ModuleParameters, log_row};
use crate::learn::conclude::Fitted;
use crate::learn::data::record::Record;
use crate::learn::data::survey::Survey;
use crate::learn::init::guess::rough_estimate;
use crate::learn::init::recognition::Recognition;
use crate::learn::init::subspace::linear_weights;
use crate::learn::{Training, noise};
use crate::random::{self, Generator};
use crate::spec::delays::Delays;
use crate::spec::form::{Directions, Form};
use crate::spec::scaling::moments;
use crate::{Error, GpSsm, Objective, Window};

/// The windows of a step.
const WINDOWS: usize = 32;
/// The most directions that the GP looks along.
const MOST_DIRECTIONS: usize = 16;
/// The rows for each inducing point, and the fewest and the most points.
const ROWS_PER_POINT: usize = 25;
const POINTS: (usize, usize) = (24, 100);
/// The most weights. `recursive` holds a covariance over all of them.
const MOST_WEIGHTS: usize = 1600;
/// The steps over which the step size rises from zero, while Adam learns the gradient's size.
const WARM_UP: f64 = 100.0;
/// The latest steps that the fit is the average of. It has little of their noise.
const AVERAGED: usize = 30;
/// The GP's prior size, as a share of what each state changes by in a row.
const SIGNAL: f64 = 0.3;
/// The steps of the linear mean and of the recognition weights, as a share of the GP's. Both start from a fit.
const LINEAR_STEP: f64 = 0.1;
/// The steps down the whole bound, and their pace.
const LAST_STEPS: (usize, f64) = (150, 0.05);

/// A fit on its way.
#[derive(Clone)]
pub(crate) struct Large<'a> {
    /// Its form has the projection that the fit started from.
    context: Context,
    estimate: Estimate,
    recognition: Recognition<'a>,
    /// What each state changes by in a row. Its prior and its steps are in that size, so that one
    /// learning rate serves every log, however finely it is sampled.
    paces: Vec<f64>,
    generator: Generator,
    pub(crate) training: Training,
}

impl<'a> Large<'a> {
    /// The subspace fit of at most so many `states` to `record`, with a GP of zero. It is `None` if the
    /// pieces are too short for windows.
    pub(crate) fn new(
        base: &Context,
        survey: &'a Survey,
        (record, delays): (&Record, &Delays),
        states: usize,
    ) -> Result<Option<Self>, Error> {
        let Some(recognition) = Recognition::new(survey, record, states, LINEAR_STEP)? else {
            return Ok(None);
        };
        let (setup, (history, states)) = (&base.compiled.setup, recognition.shape());
        let (width, weights) = (states + survey.inputs(), DMatrix::zeros(history, states));
        let transitions = recognition.transitions(record, &weights);
        let looks = width.min(MOST_DIRECTIONS);
        let projection = DMatrix::from_fn(looks, width, |f, i| {
            f64::from(i % looks == f) / (width as f64).sqrt()
        });
        let by_rows = (record.len() / ROWS_PER_POINT).min(MOST_WEIGHTS / states);
        let points = setup.model.given_points().unwrap_or(by_rows.clamp(POINTS.0, POINTS.1));
        let context = base.reformed(Form {
            is_searched: true,
            states: Some(states),
            delays: delays.clone(),
            directions: Some(Directions {
                inputs: projection.clone(),
                outputs: DMatrix::identity(states, states),
            }),
            points: Some(points),
            ..Form::default()
        })?;
        let compiled = &*context.compiled;
        let mut estimate = rough_estimate(compiled, &record.recordings())?;
        let changes = &transitions.next - transitions.points.rows(0, states);
        let pace = |i: usize| moments(changes.row(i).iter().copied()).1.clamp(1e-6, 1.0);
        let paces: Vec<f64> = (0..states).map(pace).collect();

        let (parameters, mut generator) = (&mut estimate.parameters, random::stream(setup.seed, 0));
        let linear = linear_weights(compiled, &transitions)?.transpose();
        parameters.constants.copy_from_slice(linear.as_slice());
        stabilize(compiled, parameters.constants.as_mut_slice(), 1.0);
        let signal_sds: Vec<f64> = paces.iter().map(|pace| SIGNAL * pace).collect();
        parameters.output_factor = DMatrix::from_diagonal(&log_row(&signal_sds).row(0).transpose());
        let features = projection.times(&transitions.points);
        let rows: Vec<usize> =
            (0..points).map(|_| generator.random_range(0..features.ncols())).collect();
        parameters.reset_points(DMatrix::from_fn(points, looks, |m, f| {
            // The scatter parts points that a resting log would put in one place.
            let scatter: f64 = StandardNormal.sample(&mut generator);
            features[(f, rows[m])] + 0.05 * scatter
        }));
        (parameters.projection, parameters.recognition) = (projection, weights);
        // The mean's steps never read L_q, so it is not carried through them.
        parameters.q_factor = DMatrix::zeros(1, 1);
        parameters.log_process_sd = log_row(&paces).add_scalar(1e-3_f64.ln());
        if setup.model.measurement_noise.is_learned() {
            parameters.log_measurement_sd.fill(0.3_f64.ln());
        }
        let training = Training::default();
        Ok(Some(Self { context, estimate, recognition, paces, generator, training }))
    }

    pub(crate) fn description(&self) -> String {
        let (states, (points, looks)) =
            (self.paces.len(), self.estimate.parameters.inducing.shape());
        format!(
            "order {states}, GP of {points} points along {looks} directions, fitted to the rollout bound"
        )
    }

    fn window_rows(&self) -> usize {
        3 * self.context.compiled.setup.learn.window / 2
    }

    /// The multiplications in a step of the mean.
    pub(crate) fn work(&self) -> f64 {
        let (compiled, parameters) = (&self.context.compiled, &self.estimate.parameters);
        let rollouts = (WINDOWS * self.window_rows()) as f64;
        rollouts * work_per_row(compiled, parameters, false)
            + 3.0 * (parameters.inducing.nrows() as f64).powi(3)
    }

    /// Windows at random, which stand for all of `record`.
    fn windows(&mut self, record: &Record) -> Vec<Window> {
        let usable: Vec<Range<usize>> =
            record.pieces.iter().map(|piece| self.recognition.usable(piece)).collect();
        let (count, length) = (usable.iter().map(Range::len).sum::<usize>(), self.window_rows());
        let draw = |_| {
            let mut left = self.generator.random_range(0..count.max(1));
            usable.iter().zip(&record.pieces).find_map(|(starts, piece)| {
                let first = starts.clone().nth(left);
                left = left.saturating_sub(starts.len());
                first.map(|first| first..piece.end.min(first + length))
            })
        };
        let spans: Vec<Range<usize>> = (0..WINDOWS).filter_map(draw).collect();
        let firsts: Vec<usize> = spans.iter().map(|span| span.start).collect();
        let [states, histories] = self.recognition.at(record, &firsts);
        let weight = record.len() as f64 / spans.iter().map(Range::len).sum::<usize>() as f64;
        let window = |(k, span): (usize, Range<usize>)| {
            let history = histories.column(k).as_slice().to_vec();
            Window::after(record.rows.slice(span), states.column(k).into(), history)
                .with_weight(weight)
        };
        spans.into_iter().enumerate().map(window).collect()
    }

    /// Takes so many `steps` at `pace` times the learning rate: down the bound if it `is_sampled`, and else
    /// down that of the mean. `watch` is shown each step, and says whether to go on.
    pub(crate) fn descend(
        &mut self,
        record: &Record,
        (steps, pace): (usize, f64),
        is_sampled: bool,
        watch: &mut dyn FnMut(&Self, usize) -> bool,
    ) -> Result<(), Error> {
        let context = self.context.clone();
        let (compiled, parameters) = (&*context.compiled, &self.estimate.parameters);
        let of_row = |pace: &f64| std::iter::repeat_n(LINEAR_STEP * pace, compiled.width() + 1);
        let kernel = f64::from(compiled.setup.learn.hyperparameters);
        let sizes = Steps {
            hyperparameters: kernel,
            output_covariance: kernel * f64::from(is_sampled),
            // A step moves the GP's mean by as much, whatever the size of its prior.
            q_mean: self.paces[0] / parameters.output_factor[0].exp(),
            q_factor: f64::from(is_sampled),
            process_noise: 0.0,
            starts: 1.0,
            mean_axes: None,
            constant_axes: None,
            constants: self.paces.iter().flat_map(of_row).collect(),
        };
        let (mut optimizer, mut schedule) =
            (Optimizer::new(&context, parameters, sizes), Schedule::fixed(steps));
        let particles = compiled.setup.learn.particles.unwrap_or(2);
        let mut moving = self.estimate.parameters.clone();
        while let Some(rate) = schedule.rate() {
            let windows = self.windows(record);
            let objective = match is_sampled {
                true => Objective::new(&windows, self.generator.random()).with_particles(particles),
                false => Objective::of_the_mean(&windows),
            };
            let rate = pace * rate.min((schedule.losses.len() + 1) as f64 / WARM_UP);
            let loss = optimizer.step(&mut moving, &objective, rate)?;
            schedule.record(loss);
            let share = 1.0 / schedule.losses.len().min(AVERAGED) as f64;
            for (mean, block) in
                self.estimate.parameters.blocks_mut().into_iter().zip(moving.blocks())
            {
                mean.zip_apply(block, |mean, value| *mean += share * (value - *mean));
            }
            self.training.iterations += 1;
            self.training.losses.push(loss / record.len() as f64);
            if !watch(self, schedule.losses.len()) {
                break;
            }
        }
        stabilize(compiled, self.estimate.parameters.constants.as_mut_slice(), 1.0);
        optimizer.finish(&moving)
    }

    /// κ: what the GP's prior noise adds to the misfit, for each unit of its variance. It is measured
    /// under as much of that noise as at most doubles the squared errors.
    fn cost_of_noise(&mut self, record: &Record) -> Result<f64, Error> {
        let windows = self.windows(record);
        let misfit = |parameters: &ModuleParameters, objective: Objective| -> Result<f64, Error> {
            let module = GpSsm::new(&self.context.compiled, parameters, &self.context.compute);
            Ok(to_values(module.negative_bound(&objective)?)?[0]
                - 0.5 * parameters.q_mean.norm_squared())
        };
        let (mut parameters, mut scale) = (self.estimate.parameters.clone(), 1.0);
        fill_covariance(&mut parameters);
        let quiet = misfit(&parameters, Objective::of_the_mean(&windows))?;
        let doubling = 0.5 * (record.len() * record.rows.output_count()) as f64;
        loop {
            let added = misfit(&parameters, Objective::new(&windows, 0).with_particles(8))? - quiet;
            if added < doubling || scale < 1e-6 {
                return Ok(added.max(1.0) / (scale * scale));
            }
            rescale(&mut parameters, 0.5);
            scale *= 0.5;
        }
    }

    /// The model with its variances and its noise, after the last steps.
    pub(crate) fn completed(mut self, record: &Record) -> Result<Fitted, Error> {
        let (cost, parameters) = (self.cost_of_noise(record)?, &self.estimate.parameters);
        let points = self.recognition.transitions(record, &parameters.recognition).points;
        let basis = Basis::new(&self.context.compiled, parameters)?;
        let features = scaled(&parameters.projection.times(&points).transpose(), &basis.scales);
        let [kernel, _] = between(basis.kind, &basis.points, &features);
        let design = basis.whiten.times(&DMatrix::from_vec(basis.len(), points.ncols(), kernel));
        set_variances(
            &mut self.estimate.parameters,
            cost,
            &(design.squared() / points.ncols() as f64),
        )?;
        self.descend(record, LAST_STEPS, true, &mut |_, _| true)?;

        let (context, mut estimate) = self.model(record)?;
        let errors = estimate.noise.measurement.clone();
        noise::fit(&context, &mut estimate, record);
        noise::quieten(&context, &mut estimate, record, Some(&errors));
        Ok(Fitted { context, estimate, training: self.training })
    }

    /// The model as it stands, with the projection in its form and a rough noise.
    pub(crate) fn model(&self, record: &Record) -> Result<(Context, Estimate), Error> {
        let (mut estimate, mut form) = (self.estimate.clone(), self.context.compiled.form.clone());
        let parameters = &mut estimate.parameters;
        fill_covariance(parameters);
        let (projection, weights) = (
            std::mem::take(&mut parameters.projection),
            std::mem::take(&mut parameters.recognition),
        );
        form.directions.iter_mut().for_each(|directions| directions.inputs.clone_from(&projection));
        let mut states = self.recognition.transitions(record, &weights).next;
        let mean = states.column_mean();
        states.column_iter_mut().for_each(|mut state| state -= &mean);
        let mut covariance = states.squared() / states.ncols() as f64;
        covariance.set_diagonal(&covariance.diagonal().add_scalar(1e-6));
        estimate.initial = Gaussian::new(mean, covariance)?;
        estimate.belief = estimate.initial.clone();
        estimate.constant_prior = parameters.constants.as_slice().to_vec();
        let noise = &mut estimate.noise;
        noise.measurement = parameters.log_measurement_sd.map(f64::exp).data.into();
        noise.process = self.paces.iter().map(|pace| 0.03 * pace).collect();
        // A window's errors hold about as much as a few independent ones.
        noise.tempered = noise
            .measurement
            .iter()
            .map(|sd| sd * (self.window_rows() as f64 / 4.0).sqrt())
            .collect();
        Ok((self.context.reformed(form)?, estimate))
    }
}

/// Gives q(W) the prior's covariance, unless it has its own.
fn fill_covariance(parameters: &mut ModuleParameters) {
    let points = parameters.inducing.nrows();
    parameters.q_factor.resize_mut(points, points, 0.0);
}

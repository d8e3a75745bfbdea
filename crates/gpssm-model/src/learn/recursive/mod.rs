//! `recursive`: one extended Kalman filter over the state, the inducing outputs and θ together.
//!
//! Keeping the covariance between state and function tells an error in one from an error in the
//! other, and needs no optimiser. Adding and dropping points, and swapping the prior under a fixed
//! likelihood to adapt the kernel, follow Zheng et al.'s recursive GP-SSM (arXiv 2411.14679).

mod joint;
mod loads;
mod upkeep;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::{Times, View, dot, product, product_within};
use gpssm_core::{Gaussian, HostLinearization, HostMap, Series, dense, vectorized, wrap};
use gpssm_expr::Order;
use joint::{Joint, Term};
use serde::{Deserialize, Serialize};

use super::check_outlier;
use super::init::start::Start;
use super::variational::{descent, revise};
use crate::Error;
use crate::fitted::context::Context;
use crate::fitted::dynamics::sensor;
use crate::fitted::estimate::{Estimate, check_belief};
use crate::fitted::loads::Loads;
use crate::fitted::locate::locate;
use crate::fitted::transition::HostTransition;
use crate::gp::basis::{Basis, Placement, appended};
use crate::gp::parameters::{factor, stored};
use crate::spec::compiled::CompiledSetup;

/// An error beyond this many standard deviations moves the belief only as far as one of this size.
const HUBER: f64 = 4.0;
/// The least measurement noise, in the output's standard deviations, that latent states are learned under.
const LATENT_NOISE: f64 = 0.1;
/// The share of its process noise that a model which was fitted to its free run learns under.
const QUIET: f64 = 0.1;
/// The subspace horizon of the warm-up.
const HORIZON: usize = 20;
/// n rows cannot tell a mode that lasts more than about n over this many from one that never dies.
const DAMPING: f64 = 5.0;
/// Under control, a mode may grow by this factor in a row.
const FASTEST: f64 = 2.0;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Recursive {
    /// The hyperparameters and the noise. Its q(z), θ and belief are stale: the joint has them.
    estimate: Estimate,
    joint: Joint,
    /// The rows since the last upkeep, and the belief at the first of them.
    recent: Series,
    recent_prior: Gaussian,
    /// The log-lengthscales at the start, which adaptation is gently drawn back to.
    home: Vec<f64>,
    seen: u64,
    /// A controller's. The joint has them after the states.
    #[serde(default)]
    loads: Option<Loads>,
    #[serde(skip)]
    work: Option<Box<Work>>,
}

/// What an estimate is needed for. A forecast's bands take the posterior of θ too.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Detail {
    Step,
    Bands,
}

/// What follows from the stored state, and memory that rows reuse.
#[derive(Clone, Debug)]
struct Work {
    transition: HostTransition,
    /// L⁻ᵀ, and a = L⁻¹ k at the last linearisation.
    unwhiten: DMatrix<f64>,
    projection: Vec<f64>,
    constant_sds: Vec<f64>,
    step: HostLinearization,
    registers: Vec<f64>,
    point: Vec<f64>,
    rows: Vec<Vec<Term>>,
    cross: Vec<f64>,
}

impl Recursive {
    /// Goes on from an estimate that `seen` rows made.
    pub(crate) fn new(
        compiled: &CompiledSetup,
        mut estimate: Estimate,
        seen: u64,
    ) -> Result<Self, Error> {
        revise::temper(&mut estimate.parameters, 1.0, 1.0)?;
        let parameters = &estimate.parameters.clone();
        let (constants, driven, states) =
            (compiled.constants, parameters.q_mean.ncols(), compiled.states());
        let offsets =
            parameters.constants.iter().zip(&estimate.constant_prior).zip(compiled.constant_sds());
        let mean: Vec<f64> = offsets
            .map(|((value, prior), sd)| if sd > 0.0 { (value - prior) / sd } else { 0.0 })
            .collect();
        let mean = DVector::from_vec(
            [&mean, parameters.q_mean.transpose().as_slice(), &vec![0.0; states]].concat(),
        );
        let mut covariance = DMatrix::zeros(mean.len(), mean.len());
        let precision = &estimate.information + DMatrix::identity(constants, constants);
        covariance.view_mut((0, 0), precision.shape()).copy_from(&dense::invert(&precision)?);
        let q_factor = factor(&parameters.q_factor);
        let outputs =
            (&q_factor * q_factor.transpose()).kronecker(&DMatrix::<f64>::identity(driven, driven));
        covariance.view_mut((constants, constants), outputs.shape()).copy_from(&outputs);
        if let Some(known) = estimate.covariance.take().filter(|known| known.nrows() > constants) {
            let both = within_prior(compiled, known)?;
            covariance.view_mut((0, 0), both.shape()).copy_from(&both);
        }
        let order = covariance.nrows();
        dense::symmetrize(covariance.as_mut_slice(), order);
        let mut joint =
            Joint { belief: Gaussian::new(mean, covariance)?, constants, driven, states };
        joint.set_state(&estimate.belief);
        Ok(Self {
            recent: Series::new(compiled.inputs(), compiled.outputs()),
            recent_prior: estimate.belief.clone(),
            home: parameters.log_lengthscale.as_slice().to_vec(),
            estimate,
            joint,
            seen,
            loads: None,
            work: None,
        })
    }

    /// Starts from the prior, which `data` only sizes and gives a linear mean.
    pub(crate) fn start(context: &Context, data: &[Series]) -> Result<Self, Error> {
        let start = Start::new(context, data, HORIZON)?;
        let mut estimate = start.for_stream(&context.compiled);
        if context.compiled.layout.is_linear() {
            estimate.parameters.constants =
                descent::linear(context, &start, data)?.parameters.constants;
            estimate.constant_prior = estimate.parameters.constants.as_slice().to_vec();
        }

        Self::new(&context.compiled, estimate, 0)
    }

    pub(crate) fn check(&self, compiled: &CompiledSetup) -> Result<(), gpssm_core::Error> {
        self.estimate.check(compiled)?;
        self.recent.check(compiled.inputs(), compiled.outputs())?;
        check_belief(&self.recent_prior, compiled.states())?;
        self.loads.iter().try_for_each(|own| own.check(compiled.states(), compiled.outputs()))?;
        let states =
            compiled.states() + self.loads.as_ref().map_or(0, |own| own.directions().ncols());
        check_belief(
            &self.joint.belief,
            compiled.constants + self.estimate.parameters.q_mean.len() + states,
        )?;
        [
            (compiled.constants, self.joint.constants),
            (compiled.layout.driven.len(), self.joint.driven),
            (states, self.joint.states),
            (compiled.feature_names.len(), self.home.len()),
        ]
        .into_iter()
        .try_for_each(|(expected, found)| {
            gpssm_core::Error::check_size("a part of the joint belief", expected, found)
        })
    }

    /// The joint in the form that the other methods share. The mean is exact; the covariance of
    /// q(z) becomes matrix-normal, averaged over the GP's outputs.
    pub(crate) fn estimate(
        &self,
        compiled: &CompiledSetup,
        detail: Detail,
    ) -> Result<Estimate, Error> {
        let mut estimate = self.estimate.clone();
        let constants = self.joint.constants;
        self.write_constants(
            &compiled.constant_sds(),
            estimate.parameters.constants.as_mut_slice(),
        );
        crate::fitted::modes::stabilize(
            compiled,
            estimate.parameters.constants.as_mut_slice(),
            if compiled.form.is_searched {
                // A mode that is pulled back would no longer fit the constant term beside it.
                let is_free =
                    compiled.form.under_control && compiled.setup.model.unstable != Some(false);
                if is_free { FASTEST } else { 1.0 }
            } else {
                1.0 - DAMPING / (self.seen as f64 + 100.0)
            },
        );
        estimate.parameters.q_mean = self.joint.q_mean();
        // The rows tell the sum of the mean and the GP far better than either. A plan that took the GP's
        // own variance for that of the sum would fear what is well known.
        let each = compiled.layout.lags.as_ref().map(|lags| constants / lags.outputs);
        let known = |g: usize| each.map_or(0..constants, |each| g * each..(g + 1) * each);
        let spread = match compiled.form.under_control {
            true => self.joint.row_covariance_given(known)?,
            false => self.joint.row_covariance(),
        };
        estimate.parameters.q_factor = stored(dense::cholesky(&spread)?);
        estimate.belief = self.joint.state(compiled.states())?;
        estimate.parameters = estimate.for_filter();
        if detail == Detail::Step {
            return Ok(estimate);
        }
        let covariance = self.joint.belief.covariance.view((0, 0), (constants, constants));
        estimate.information =
            dense::invert(&covariance.into())? - DMatrix::identity(constants, constants);
        let (sds, size) = (compiled.constant_sds(), self.joint.first_state());
        let scale = |k: usize| sds.get(k).copied().unwrap_or(1.0);
        let size = if compiled.layout.is_linear() || !compiled.layout.unknowns.is_empty() {
            size
        } else {
            constants
        };
        let both = self.joint.belief.covariance.view((0, 0), (size, size));
        estimate.covariance =
            Some(both.map_with_location(|i, j, entry| entry * scale(i) * scale(j)));
        Ok(estimate)
    }

    fn write_constants(&self, sds: &[f64], constants: &mut [f64]) {
        for (k, constant) in constants.iter_mut().enumerate() {
            *constant = self.estimate.constant_prior[k] + sds[k] * self.joint.belief.mean[k];
        }
    }

    /// The next row starts a new recording.
    pub(crate) fn restart(&mut self) {
        self.joint.set_state(&self.estimate.initial);
        if self.loads.take().is_some() {
            self.work = None;
        }
        (self.recent, self.recent_prior) = (self.recent.slice(0..0), self.estimate.initial.clone());
    }

    /// Learns from a row, and returns its negative log-density. Each step is checked before it changes
    /// the joint, so a failure loses only the belief about the state.
    pub(crate) fn push(
        &mut self,
        context: &Context,
        input: &[f64],
        output: &[Option<f64>],
    ) -> Result<f64, Error> {
        self.recent.push(input, output)?;
        self.seen += 1;
        let result = self.learn(context, input, output);
        if result.is_err() {
            self.restart();
        }
        result
    }

    fn learn(
        &mut self,
        context: &Context,
        input: &[f64],
        output: &[Option<f64>],
    ) -> Result<f64, Error> {
        let mut work = self.work.take().map_or_else(|| self.prepare(context), Ok)?;
        if self.recent.len() == 1 {
            let sensor = sensor(&context.compiled, &self.estimate.for_filter())?
                .with_constants(work.transition.constants.clone());
            if let Some(mean) =
                locate(&sensor, &self.joint.state(context.compiled.states())?, output)
            {
                let first = self.joint.first_state();
                self.joint.belief.mean.rows_mut(first, mean.len()).copy_from(&mean);
            }
        }
        let loss = self.update(&context.compiled, &mut work, output)?;
        self.linearize(&mut work, input)?;
        if self.place_point(&context.compiled, &mut work, input)? {
            work = self.prepare(context)?;
            self.linearize(&mut work, input)?;
        }
        self.predict(&context.compiled, &mut work)?;
        if self.upkeep_is_due(&context.compiled) {
            self.upkeep(context, &work.transition.basis)?;
        } else {
            self.work = Some(work);
        }
        Ok(loss)
    }

    fn prepare(&self, context: &Context) -> Result<Box<Work>, Error> {
        let compiled = &context.compiled;
        let (mut parameters, mut shared) =
            (self.estimate.for_filter(), self.estimate.noise.shared.clone());
        if !self.tempered(compiled).is_empty() {
            parameters.log_process_sd.add_scalar_mut(QUIET.ln());
            shared.iter_mut().for_each(|shared| *shared *= QUIET);
        }
        let mut transition =
            HostTransition::new(compiled, &parameters)?.with_shared(shared.as_ref()).for_learning();
        self.write_constants(&compiled.constant_sds(), &mut transition.constants);
        Ok(Box::new(Work {
            unwhiten: transition.basis.whiten.transpose(),
            projection: vec![0.0; transition.basis.len()],
            transition,
            constant_sds: compiled.constant_sds(),
            step: HostLinearization::new(compiled.width(), compiled.states()),
            registers: Vec::new(),
            point: Vec::new(),
            rows: vec![Vec::new(); self.joint.states],
            cross: vec![0.0; self.joint.len() * self.joint.states],
        }))
    }

    /// A model that was fitted to its free run goes on so: under this sensor noise, and with almost no
    /// process noise. Its errors one row ahead would lead it elsewhere. A controller needs the state,
    /// and so does not.
    fn tempered(&self, compiled: &CompiledSetup) -> &[f64] {
        if compiled.form.under_control { &[] } else { &self.estimate.noise.tempered }
    }

    /// The noise that an output is learned under. With no physics the states are latent, and a filter
    /// that follows a precise sensor closely fits the next row at the cost of every longer forecast.
    fn learning_noise(&self, compiled: &CompiledSetup, output: usize) -> f64 {
        let latent = !compiled.setup.model.has_equations()
            && compiled.setup.model.measurement_noise.is_learned();
        if let Some(&tempered) = self.tempered(compiled).get(output).filter(|_| latent) {
            return tempered;
        }
        let floor = if compiled.form.is_searched {
            self.estimate.parameters.log_measurement_sd[output].exp()
        } else {
            LATENT_NOISE
        };
        self.estimate.noise.measurement[output].max(if latent { floor } else { 0.0 })
    }

    /// Uses the row's measurements one at a time, each linearised at the mean so far.
    fn update(
        &mut self,
        compiled: &CompiledSetup,
        work: &mut Work,
        output: &[Option<f64>],
    ) -> Result<f64, Error> {
        let (first, size, g) = (self.joint.first_state(), self.joint.len(), &compiled.measurement);
        let mut loss = 0.0;
        for (i, measured) in output.iter().enumerate().filter_map(|(i, y)| Some((i, (*y)?))) {
            self.write_constants(&work.constant_sds, &mut work.transition.constants);
            g.run_on(
                &[self.joint.mean(compiled.states()), &work.transition.constants],
                &mut work.registers,
                Order::First,
            );
            let terms = &mut work.rows[0];
            terms.clear();
            terms.extend(g.partials().iter().filter(|partial| partial.output == i).map(
                |partial| {
                    let slope = work.registers[partial.register];
                    match partial.input.checked_sub(compiled.states()) {
                        None => (first + partial.input, slope),
                        Some(k) => (k, slope * work.constant_sds[k]),
                    }
                },
            ));
            let cross = &mut work.cross[..size];
            self.joint.times(terms, cross);
            let spread = terms.iter().map(|&(at, slope)| slope * cross[at]).sum::<f64>().max(0.0);
            let noise = self.learning_noise(compiled, i);
            let sd = (spread + noise * noise).sqrt();
            let error = wrap(measured - work.registers[g.outputs()[i]], compiled.periods[i]);
            gpssm_core::Error::check_finite("the measurement function or its slope", &[error, sd])?;
            check_outlier(compiled, i, error / sd)?;
            if let Some(loads) = &mut self.loads {
                let unit = compiled.scaling.outputs[i].scale;
                loads.note(i, unit * error, (unit * sd).powi(2), (unit * noise).powi(2));
            }
            loss += sd.ln() + 0.5 * ((error / sd).powi(2) + std::f64::consts::TAU.ln());
            let sd = sd * ((error / sd).abs() / HUBER).max(1.0).sqrt();
            cross.iter_mut().for_each(|value| *value /= sd);
            self.joint.condition(cross, error / sd);
        }
        Ok(loss)
    }

    /// Linearises the transition at the joint's mean.
    fn linearize(&self, work: &mut Work, input: &[f64]) -> Result<(), Error> {
        let transition = &mut work.transition;
        self.write_constants(&work.constant_sds, &mut transition.constants);
        let signal = transition.output_factor.times(self.joint.q_mean_transposed());
        let height = transition.height();
        product_within(
            &mut transition.weights,
            height,
            View::from(&work.unwhiten),
            signal.flipped(),
        );
        work.point.clear();
        work.point.extend(self.joint.mean(work.step.mean.len()).iter().chain(input));
        transition.linearize_into(&work.point, &mut work.step);
        let kernel = View::new(
            transition.workings(&mut work.step.scratch).kernel.as_flattened(),
            signal.ncols(),
            1,
        );
        product(&mut work.projection, View::from(&transition.basis.whiten), kernel);
        gpssm_core::Error::check_finite("the next state", work.step.mean.as_slice())?;
        Ok(gpssm_core::Error::check_finite(
            "the transition's slope",
            work.step.jacobian.as_slice(),
        )?)
    }

    /// Adds an inducing point at the current input if it is new, or drops one that is over the
    /// budget. Returns whether the points changed.
    fn place_point(
        &mut self,
        compiled: &CompiledSetup,
        work: &mut Work,
        input: &[f64],
    ) -> Result<bool, Error> {
        let novelty = 1.0 - work.projection.iter().map(|a| a * a).sum::<f64>();
        let (basis, budget, q_mean) =
            (&work.transition.basis, compiled.point_budget(), self.joint.q_mean());
        let (dropped, add) = match basis.placement(novelty, &q_mean, budget) {
            _ if basis.len() > budget => (Some(basis.cheapest(&q_mean).0), false),
            Placement::Keep => return Ok(false),
            Placement::Add => (None, true),
            Placement::Replace(point) => (Some(point), true),
        };
        let mut parameters = self.estimate.parameters.clone();
        if let Some(point) = dropped {
            parameters.inducing = parameters.inducing.remove_row(point);
            self.joint.carry_over(&basis.carry_over(&Basis::new(compiled, &parameters)?, point));
        }
        if add {
            let features = compiled.features_at(&work.point[..compiled.states()], input);
            parameters.inducing = appended(&parameters.inducing, &features);
            self.joint.add_point();
        }
        self.estimate.parameters.reset_points(parameters.inducing);
        Ok(true)
    }

    /// x′ = m(x, u, θ) + S L_V Wᵀ a, linearised in all of x, θ and W.
    fn predict(&mut self, compiled: &CompiledSetup, work: &mut Work) -> Result<(), Error> {
        let (first, size) = (self.joint.first_state(), self.joint.len());
        for (i, row) in work.rows.iter_mut().enumerate().take(compiled.states()) {
            row.clear();
            row.extend((0..compiled.states()).map(|j| (first + j, work.step.jacobian[(i, j)])));
        }
        let registers = work.transition.workings(&mut work.step.scratch).mean;
        for partial in compiled.mean.partials() {
            if let Some(k) = partial.input.checked_sub(compiled.width()) {
                work.rows[partial.output]
                    .push((k, registers[partial.register] * work.constant_sds[k]));
            }
        }
        for link in &compiled.links {
            for (h, &mix) in work
                .transition
                .output_factor
                .row(link.output)
                .iter()
                .enumerate()
                .filter(|(_, mix)| **mix != 0.0)
            {
                work.rows[link.state].extend(
                    work.projection
                        .iter()
                        .enumerate()
                        .map(|(m, a)| (self.joint.at(m, h), link.weight * mix * a)),
                );
            }
        }
        let loaded = self.loaded_step(compiled, work)?;
        for (row, cross) in work.rows.iter().zip(work.cross.chunks_exact_mut(size)) {
            self.joint.times(row, cross);
        }
        gpssm_core::Error::check_finite(
            "the next state's covariance",
            &[vectorized!(simd => dot(simd, &work.cross, &work.cross))],
        )?;
        let (next, noise) = loaded
            .as_ref()
            .map_or((&work.step.mean, &work.step.noise), |step| (&step.mean, &step.covariance));
        self.joint.advance(next, &work.rows, &work.cross, noise);
        Ok(())
    }
}

/// A second-order fit's covariance of θ and W in the joint's units, once the joint's tighter prior on
/// the linear weights has been added to it.
fn within_prior(compiled: &CompiledSetup, covariance: DMatrix<f64>) -> Result<DMatrix<f64>, Error> {
    let (sds, weights) =
        (compiled.constant_sds(), compiled.layout.unknowns.len()..compiled.constants);
    let scale = |k: usize| sds.get(k).map_or(1.0, |&sd| if sd > 0.0 { 1.0 / sd } else { 0.0 });
    let mut covariance = covariance.map_with_location(|i, j, entry| entry * scale(i) * scale(j));
    let cross = covariance.columns_range(weights.clone()).into_owned();
    let spread =
        cross.rows_range(weights.clone()) + DMatrix::identity(weights.len(), weights.len());
    covariance -= &cross * dense::invert(&spread)? * cross.transpose();
    for k in 0..covariance.nrows() {
        covariance[(k, k)] =
            if scale(k) == 0.0 { 1.0 } else { covariance[(k, k)].abs() * (1.0 + 1e-9) + 1e-12 };
    }
    Ok(no_wider_than_prior(covariance))
}

/// Rounding can leave a posterior wider than its prior along some axis, and each change of prior would widen that.
fn no_wider_than_prior(covariance: DMatrix<f64>) -> DMatrix<f64> {
    let prior = DMatrix::identity(covariance.nrows(), covariance.nrows()) * (1.0 + 1e-6);
    if dense::exact_cholesky(prior - &covariance).is_some() {
        return covariance;
    }
    let mut axes = covariance.symmetric_eigen();
    axes.eigenvalues.apply(|variance| *variance = variance.clamp(1e-12, 1.0));
    axes.recompose()
}

#[cfg(test)]
mod tests {
    use gpssm_core::nalgebra::dmatrix;

    #[test]
    fn only_an_axis_that_is_wider_than_the_prior_is_narrowed() {
        // The axes are the two diagonals, with variances of 1.4 and 0.2.
        let narrowed = super::no_wider_than_prior(dmatrix![0.8, 0.6; 0.6, 0.8]);
        assert!((&narrowed - dmatrix![0.6, 0.4; 0.4, 0.6]).amax() < 1e-12);
        assert_eq!(super::no_wider_than_prior(narrowed.clone()), narrowed);
    }
}

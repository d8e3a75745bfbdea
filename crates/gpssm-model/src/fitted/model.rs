//! A learned model: what it predicts, and what it consists of.

use std::collections::VecDeque;
use std::sync::Arc;

use gpssm_control::Filtered;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Gaussian, HostLinearization, HostMap, Measurement, Series, Transition, wrap};
use gpssm_expr::{Function, Graph, NoisyFunction};

use crate::fitted::context::Context;
use crate::fitted::dynamics::ScaledDynamics;
use crate::fitted::embedded::Embedded;
use crate::fitted::estimate::Estimate;
use crate::fitted::forecast::Forecaster;
use crate::fitted::seen::Seen;
use crate::fitted::tally::Tally;
use crate::gp::parameters::factor;
use crate::spec::delays;
use crate::spec::units::{InUserUnits, outward};
use crate::{
    ConfigError, Error, Forecast, GpSsm, NoMean, Prediction, Progress, Propagation, SetAside,
    Setup, Stationary,
};

type DelayedMaps = (Embedded<InUserUnits<ScaledDynamics>>, Embedded<InUserUnits<NoisyFunction>>);

/// A model at one moment of its learning. [`Learner::model`](crate::Learner::model) gives one.
#[derive(Clone, Debug)]
pub struct Model {
    pub(crate) context: Context,
    pub(crate) estimate: Estimate,
    transition: Arc<InUserUnits<ScaledDynamics>>,
    sensor: Arc<InUserUnits<NoisyFunction>>,
    /// The same two, with the inputs that are on their way, if there is dead time.
    delayed: Option<Arc<DelayedMaps>>,
    /// x′ = x.
    still: NoisyFunction,
    pub(crate) seen: Seen,
}

impl Model {
    pub(crate) fn new(context: Context, estimate: Estimate, seen: Seen) -> Result<Self, Error> {
        let states = context.compiled.layout.with_delayed.len();
        Self::with_states(context, estimate, seen, states)
    }

    /// With this many states in its transition: the model's own, or the delayed inputs too.
    pub(crate) fn with_states(
        context: Context,
        estimate: Estimate,
        seen: Seen,
        states: usize,
    ) -> Result<Self, Error> {
        let (dynamics, layout, scaling) =
            (context.dynamics(&estimate)?, &context.compiled.layout, &context.compiled.scaling);
        let sensor = InUserUnits::new(
            dynamics.sensor.clone(),
            scaling.states.clone(),
            &scaling.outputs,
            &layout.output_periods,
        );
        let transition = InUserUnits::new(
            dynamics,
            [&scaling.states[..], &scaling.inputs].concat(),
            &scaling.states,
            &layout.state_periods,
        );
        let (transition, sensor, mut graph) =
            (Arc::new(transition), Arc::new(sensor), Graph::new());
        let delayed = (states > layout.states.len()).then(|| {
            let rows: Vec<usize> =
                context.compiled.form.delays.iter().map(|&delay| delay.max(0) as usize).collect();
            let step = Embedded::delayed(transition.clone(), layout.states.len(), &rows);
            Arc::new((step, Embedded::sensor(sensor.clone(), layout.states.len())))
        });
        let same: Vec<_> = (0..states).map(|state| graph.input(state)).collect();
        let still = NoisyFunction::new(
            Function::new(&mut graph, states, &same),
            DMatrix::zeros(states, states),
        )?;
        Ok(Self { context, estimate, transition, sensor, delayed, still, seen })
    }

    /// The settings that it was learned with.
    pub fn setup(&self) -> &Setup {
        &self.context.compiled.setup
    }

    /// Predicts each row of a recording from the rows before it, starting from the initial belief.
    /// Where the outputs are missing, that is a free run.
    pub fn predict(&self, series: &Series, propagation: Propagation) -> Result<Forecast, Error> {
        self.predict_with(series, &Prediction::new().with_propagation(propagation), &|_| ())
    }

    /// As [`predict`](Self::predict), but further ahead, or with the states. Each row is what `predict`
    /// would give there if the outputs that it may not use were hidden, so the work grows with the horizon.
    pub fn predict_with(
        &self,
        series: &Series,
        wanted: &Prediction,
        progress: &dyn Fn(Progress),
    ) -> Result<Forecast, Error> {
        ConfigError::check_range("the rows ahead", wanted.ahead, 1..=usize::MAX)?;
        let (compiled, (series, set_aside)) = (&self.context.compiled, self.believed(series)?);
        let (dynamics, scaled, early) =
            (&self.transition.inner, self.scale(&series)?, self.before_delays_end()?);
        let early = early.as_ref().map(|early| (early, delays::longest(&compiled.form.delays)));
        let tell = |rows: usize| {
            progress(Progress { fraction: 0.5 * rows as f64 / scaled.len().max(1) as f64 })
        };
        let mut forecast = Forecaster::new(dynamics, early, *wanted).forecast(
            &self.estimate.initial,
            &scaled,
            &tell,
        )?;
        forecast.add_uncertainty_ahead(dynamics, &self.estimate, &scaled, wanted.ahead, &|rows| {
            tell(scaled.len() + rows)
        });
        forecast.widen(&series, &self.estimate.widening, wanted.ahead);
        if let Some(blend) =
            self.estimate.blend.as_ref().filter(|own| wanted.ahead <= own.sd.ncols())
        {
            let next = match wanted.ahead {
                1 => forecast.mean.clone(),
                _ => {
                    let next = Forecaster::new(dynamics, early, wanted.with_ahead(1));
                    next.forecast(&self.estimate.initial, &scaled, &|_| ())?.mean
                }
            };
            blend.mend(&mut forecast, &next, &scaled, wanted.ahead);
        }
        let (scaling, layout, outputs) = (&compiled.scaling, &compiled.layout, compiled.outputs());
        let units = scaling
            .outputs
            .iter()
            .zip(&layout.output_periods)
            .chain(scaling.states.iter().zip(&layout.state_periods));
        for (column, (affine, &period)) in units.enumerate().take(forecast.mean.ncols()) {
            forecast
                .mean
                .column_mut(column)
                .apply(|mean| *mean = wrap(affine.outward(*mean), period));
            forecast.sd.column_mut(column).scale_mut(affine.scale);
        }
        let [state_mean, state_sd] =
            [&forecast.mean, &forecast.sd].map(|all| all.columns_range(outputs..).into_owned());
        let [mean, sd] =
            [forecast.mean, forecast.sd].map(|all| all.resize_horizontally(outputs, 0.0));
        Ok(Forecast { mean, sd, state_mean, state_sd, set_aside })
    }

    /// The names of a forecast's states. The inputs that dead time holds are not among them.
    pub fn state_names(&self) -> &[String] {
        &self.context.compiled.layout.states
    }

    /// `series` with each input held through the values that are not believed, and their count.
    pub(crate) fn with_inputs_held(&self, series: &Series) -> Result<(Series, Tally), Error> {
        let (mut seen, mut held, mut tally) =
            (self.seen.clone(), series.slice(0..0), Tally::default());
        if !self.setup().learn.screen {
            return Ok((series.clone(), tally));
        }
        seen.input_gates.clear();
        for (row, (input, output)) in series.iter().enumerate() {
            let mut input = input.to_vec();
            seen.screen_inputs(&mut input, row, &mut tally);
            seen.widen(&input);
            held.push(&input, output)?;
        }
        Ok((held, tally))
    }

    /// `series` with its faulty inputs held and without its faulty readings, and those readings.
    pub(crate) fn believed(&self, series: &Series) -> Result<(Series, Vec<SetAside>), Error> {
        series.check(self.setup().inputs.len(), self.setup().outputs.len())?;
        let (mut gates, mut believed, mut set_aside) =
            (self.seen.gates.clone(), series.slice(0..0), Vec::new());
        gates.iter_mut().for_each(|gate| gate.restart());
        for (row, (input, readings)) in self.with_inputs_held(series)?.0.iter().enumerate() {
            let mut readings = readings.to_vec();
            for (output, (reading, gate)) in readings.iter_mut().zip(&mut gates).enumerate() {
                if let Some((value, fault)) =
                    reading.and_then(|value| Some((value, gate.judge(value)?)))
                {
                    set_aside.push(SetAside { recording: 0, row, output, value, fault });
                    *reading = None;
                }
            }
            believed.push(input, &readings)?;
        }
        Ok((believed, set_aside))
    }

    /// ∂x′/∂(x, u) in the model's units, at the initial belief's mean and with inputs of zero.
    pub(super) fn central_slopes(&self) -> DMatrix<f64> {
        let (compiled, dynamics) = (&self.context.compiled, self.dynamics());
        let mut step = HostLinearization::new(compiled.width(), compiled.states());
        let mut point = self.estimate.initial.mean.as_slice().to_vec();
        point.resize(compiled.width(), 0.0);
        dynamics.linearize_into(&point, &mut step);
        step.jacobian
    }

    /// The dynamics at the rows which answer inputs from before the recording, if there are such rows.
    /// Those inputs are unknown, and count as noise of the size that they have had.
    pub(crate) fn before_delays_end(&self) -> Result<Option<ScaledDynamics>, Error> {
        let (compiled, dynamics) = (&self.context.compiled, &self.transition.inner);
        if delays::longest(&compiled.form.delays) == 0 {
            return Ok(None);
        }
        let mut pushes =
            self.central_slopes().columns(compiled.states(), compiled.inputs()).into_owned();
        for (input, mut push) in pushes.column_iter_mut().enumerate() {
            let range = self.seen.input_ranges.get(input).map(|(least, most)| most - least);
            let size =
                range.map_or(2.0, |range| 0.5 * range / compiled.scaling.inputs[input].scale);
            push *= size * f64::from(compiled.form.delays[input] > 0);
        }
        Ok(pushes
            .iter()
            .all(|push| push.is_finite())
            .then(|| dynamics.clone().with_shared(Some(&pushes))))
    }

    /// The transition, for the filter and the planner. Its noise includes the GP's own uncertainty.
    ///
    /// Under dead time its state is that of [`Learner::states`](crate::Learner::states). Feedthrough
    /// shows in it at the next row, as it does to a controller.
    pub fn transition(&self) -> &dyn Transition {
        self.delayed.as_ref().map_or(&*self.transition, |delayed| &delayed.0)
    }

    /// The measurement, for the filter and the planner.
    pub fn measurement(&self) -> &dyn Measurement {
        self.delayed.as_ref().map_or(&*self.sensor, |delayed| &delayed.1)
    }

    /// The transition and the measurement on the host, without dead time.
    #[doc(hidden)]
    pub fn own_maps(&self) -> [&dyn HostMap; 2] {
        [&*self.transition, &*self.sensor]
    }

    /// The same two on a longer state. After the model's own come loads, each of which adds a column of `loads` to
    /// them at every row, and then the last values of the first `remembered` inputs.
    #[doc(hidden)]
    pub fn loaded_maps(
        &self,
        loads: &DMatrix<f64>,
        remembered: usize,
    ) -> (impl Transition + HostMap + use<>, impl Measurement + HostMap + use<>) {
        let step = Embedded::loaded(self.transition.clone(), loads, remembered);
        (step, Embedded::sensor(self.sensor.clone(), loads.nrows()))
    }

    /// The rows of dead time of each input.
    pub fn delays(&self) -> Vec<usize> {
        let delay = |input: usize| self.context.compiled.form.delays.get(input).copied();
        (0..self.setup().inputs.len())
            .map(|input| delay(input).unwrap_or(0).max(0) as usize)
            .collect()
    }

    /// The belief about the state at a recording's first row.
    pub fn initial_belief(&self) -> Result<Gaussian, Error> {
        self.with_delayed(&self.estimate.initial, &VecDeque::new())
    }

    /// The belief about the state at the row after the last one learned from.
    pub fn belief(&self) -> Result<Gaussian, Error> {
        self.with_delayed(&self.estimate.belief, &self.seen.inputs)
    }

    /// `belief` in the user's units, followed by the `recent` inputs. Those that are not known may
    /// be anywhere in their range.
    fn with_delayed(
        &self,
        belief: &Gaussian,
        recent: &VecDeque<Vec<f64>>,
    ) -> Result<Gaussian, Error> {
        let compiled = &self.context.compiled;
        let (mut belief, all) =
            (outward(belief, &compiled.scaling.states)?, self.transition().states());
        belief.mean.resize_vertically_mut(all, 0.0);
        belief.covariance.resize_mut(all, all, 0.0);
        let slots = compiled
            .form
            .delays
            .iter()
            .enumerate()
            .flat_map(|(i, &delay)| (0..delay).map(move |age| (i, age as usize)));
        for ((input, age), slot) in slots.zip(compiled.states()..all) {
            let (least, most) = self.seen.input_ranges.get(input).copied().unwrap_or((-1.0, 1.0));
            let (mean, share) =
                recent.get(age).map_or((0.5 * (least + most), 0.5), |row| (row[input], 1e-6));
            (belief.mean[slot], belief.covariance[(slot, slot)]) =
                (mean, (share * (most - least)).powi(2));
        }
        Ok(belief)
    }

    /// Filters `series` from `prior`. If the prior is too wide for a nonlinear sensor's linearisation,
    /// its mean is first moved to where the first measurement points.
    pub fn filter(&self, prior: &Gaussian, series: &Series) -> Result<Filtered, Error> {
        Ok(crate::fitted::locate::filter(
            self.transition(),
            self.measurement(),
            &self.context.compute,
            prior,
            series,
        )?)
    }

    /// `belief` after one row's measurements.
    pub fn update(&self, belief: &Gaussian, output: &[Option<f64>]) -> Result<Gaussian, Error> {
        Ok(self.observe(belief, output)?.updated.remove(0))
    }

    /// g at the mean of `belief`.
    pub fn expected_outputs(&self, belief: &Gaussian) -> Result<Vec<f64>, Error> {
        Ok(self
            .observe(belief, &vec![None; self.sensor.outputs()])?
            .outputs
            .remove(0)
            .mean
            .data
            .into())
    }

    /// Filters one row with a transition that changes nothing.
    fn observe(&self, belief: &Gaussian, output: &[Option<f64>]) -> Result<Filtered, Error> {
        let mut row = Series::new(0, self.sensor.outputs());
        row.push(&[], output)?;
        Ok(crate::fitted::locate::filter(
            &self.still,
            self.measurement(),
            &self.context.compute,
            belief,
            &row,
        )?)
    }

    /// The model as a burn module with autograd on, to train with your own optimiser.
    pub fn module(&self) -> GpSsm<Stationary, NoMean> {
        GpSsm::new(&self.context.compiled, &self.estimate.parameters, &self.context.compute)
    }

    /// A recording in the units of [`module`](Self::module). They are the user's own if the model
    /// has equations, and standardised otherwise. Each input is moved to the row where it acts.
    pub fn scale(&self, series: &Series) -> Result<Series, Error> {
        let compiled = &self.context.compiled;
        Ok(delays::delayed(&compiled.scaling.series(series)?, &compiled.form.delays))
    }

    /// p(x₀) in the units of [`module`](Self::module).
    pub fn scaled_prior(&self) -> &Gaussian {
        &self.estimate.initial
    }

    /// The inducing points, one in each row, with a column for each of the GP's inputs.
    pub fn inducing_points(&self) -> DMatrix<f64> {
        let (points, units) =
            (&self.estimate.parameters.inducing, &self.context.compiled.feature_units);
        DMatrix::from_fn(points.nrows(), points.ncols(), |point, f| {
            units[f].outward(points[(point, f)])
        })
    }

    /// What the GP adds to the prior mean of each state that it drives, at these values of its inputs.
    pub fn gp_at(&self, inputs: &[f64]) -> Result<Gaussian, Error> {
        let (compiled, parameters) = (&*self.context.compiled, &self.estimate.parameters);
        gpssm_core::Error::check_size(
            "the GP's input",
            compiled.feature_units.len(),
            inputs.len(),
        )?;
        let host = &self.transition.inner.host;
        let a = host.basis.project(
            &inputs
                .iter()
                .zip(&compiled.feature_units)
                .map(|(&value, unit)| unit.inward(value))
                .collect::<Vec<_>>(),
        );
        let variance = (1.0 - a.norm_squared()).max(0.0)
            + factor(&parameters.q_factor).tr_mul(&a).norm_squared();
        let mut spread = host.output_factor.clone();
        for (mut row, &state) in spread.row_iter_mut().zip(&compiled.layout.driven) {
            row *= compiled.scaling.states[state].scale;
        }
        Ok(Gaussian::new(
            &spread * parameters.q_mean.tr_mul(&a),
            &spread * spread.transpose() * variance,
        )?)
    }

    pub(crate) fn dynamics(&self) -> &ScaledDynamics {
        &self.transition.inner
    }
}

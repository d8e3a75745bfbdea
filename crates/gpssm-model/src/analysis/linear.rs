//! The model near a steady state, as A, B, C and D in the user's units.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::text::brief;
use gpssm_core::{HostLinearization, HostMap, wrap};
use gpssm_expr::{ConfigError, NoisyFunction};

use super::steady::{Solver, Steady, canceller};
use crate::diagnose::region::first_outside;
use crate::fitted::modes::poles;
use crate::fitted::transition::HostTransition;
use crate::{Concern, Error, Model, Warning};

/// A state that moves by less than this share of its size in a row is at rest.
const AT_REST: f64 = 1e-7;

/// δx′ = A δx + B δu and δy = C δx + D δu, where each δ is a departure from the operating point.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct LinearModel {
    /// `states × states`. Dead time is inside it, as a chain of past inputs.
    pub a: DMatrix<f64>,
    /// `states × inputs`
    pub b: DMatrix<f64>,
    /// `outputs × states`
    pub c: DMatrix<f64>,
    /// `outputs × inputs`, which is zero without feedthrough.
    pub d: DMatrix<f64>,
    /// The time between rows: `model.dt`, or else 1. Every time and frequency here goes by it.
    pub dt: f64,
    /// The state at the operating point.
    pub x: Vec<f64>,
    /// The inputs there.
    pub u: Vec<f64>,
    /// The outputs there.
    pub y: Vec<f64>,
    /// The states' names. A load that drifts is held, and is not among them.
    pub states: Vec<String>,
    /// The reasons not to trust this point.
    pub warnings: Vec<Warning>,
    pub(super) local: Local,
    pub(super) steady: Steady,
    pub(super) delays: Vec<usize>,
    /// The states that the model knows to integrate, though its GP may move their poles a little.
    integrators: Vec<usize>,
}

/// A mode of a [`LinearModel`]. Those of a pair that oscillates come one after the other.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct Pole {
    /// The real part of the eigenvalue of A.
    pub real: f64,
    /// Its imaginary part.
    pub imaginary: f64,
    /// The time in which it falls to 1/e, if it dies away.
    pub time_constant: Option<f64>,
    /// Its natural frequency, in radians per unit of time.
    pub frequency: f64,
    /// Its damping ratio: 1 for a lag, and negative if it grows. An integrator has none.
    pub damping: Option<f64>,
}

/// The same without the dead times. Its states are in their own sizes, which suits the numerics.
#[derive(Clone, Debug)]
pub(super) struct Local {
    pub(super) a: DMatrix<f64>,
    pub(super) b: DMatrix<f64>,
    pub(super) c: DMatrix<f64>,
    pub(super) d: DMatrix<f64>,
    /// ∂x′/∂u, which is `b` but for feedthrough.
    pushes: DMatrix<f64>,
    pub(super) y: Vec<f64>,
}

impl Local {
    pub(super) fn new(
        model: &Model,
        (host, sensor): (&HostTransition, &NoisyFunction),
        state: &DVector<f64>,
        input: &[f64],
    ) -> Self {
        let (compiled, sizes) = (&*host.compiled, &model.estimate.noise.sizes);
        let (all, inputs, outputs, scaling) =
            (compiled.states(), input.len(), compiled.outputs(), &compiled.scaling);
        let (mut step, mut seen) =
            (HostLinearization::new(all + inputs, all), HostLinearization::new(all, outputs));
        host.slope_into(&[state.as_slice(), input].concat(), &mut step);
        sensor.linearize_into(state.as_slice(), &mut seen);
        let states = all - compiled.form.loads;
        let a =
            DMatrix::from_fn(states, states, |i, j| step.jacobian[(i, j)] * sizes[j] / sizes[i]);
        let mut b = DMatrix::from_fn(states, inputs, |i, j| {
            step.jacobian[(i, all + j)] / (sizes[i] * scaling.inputs[j].scale)
        });
        let c = DMatrix::from_fn(outputs, states, |o, j| {
            seen.jacobian[(o, j)] * sizes[j] * scaling.outputs[o].scale
        });
        let (mut d, pushes) = (DMatrix::zeros(outputs, inputs), b.clone());
        // The model's state has already felt such an input, so the state here is x − B u.
        for (input, _) in compiled.form.delays.iter().enumerate().filter(|(_, delay)| **delay < 0) {
            d.set_column(input, &(&c * b.column(input)));
            b.set_column(input, &(&a * b.column(input)));
        }
        Self {
            a,
            b,
            c,
            d,
            pushes,
            y: (0..outputs).map(|o| scaling.outputs[o].outward(seen.mean[o])).collect(),
        }
    }

    /// Whether an output ever shows a state that keeps moving by `drift`, which is beyond `least`.
    pub(super) fn shows(&self, output: usize, drift: DVector<f64>, least: f64) -> bool {
        let mut later =
            std::iter::successors(Some(drift), |drift| Some(&self.a * drift)).take(self.a.nrows());
        later.any(|drift| (self.c.row(output) * drift)[0].abs() > least * self.c.row(output).norm())
    }
}

impl LinearModel {
    /// The slowest first, and without those at zero that dead time adds.
    pub fn poles(&self) -> Vec<Pole> {
        let pole = |(real, imaginary): (f64, f64)| {
            let (growth, turn) = (real.hypot(imaginary).max(1e-300).ln(), imaginary.atan2(real));
            let (growth, size) =
                (if growth.abs() < 1e-9 { 0.0 } else { growth }, growth.hypot(turn));
            let time_constant = (growth < 0.0).then(|| -self.dt / growth);
            Pole {
                real,
                imaginary,
                time_constant,
                frequency: size / self.dt,
                damping: (size > 1e-7).then(|| 0.0 - growth / size),
            }
        };
        let mut found = poles(&self.local.a);
        found.sort_by(|a, b| b.0.hypot(b.1).total_cmp(&a.0.hypot(a.1)));
        found.into_iter().map(pole).collect()
    }

    /// Of the modes that die away, the slowest first, with one for each pair that oscillates.
    pub fn time_constants(&self) -> Vec<f64> {
        self.poles()
            .iter()
            .filter(|pole| pole.imaginary >= 0.0)
            .filter_map(|pole| pole.time_constant)
            .collect()
    }

    /// For each output, how far a unit of each input moves its steady state. There is none where the
    /// output integrates that input.
    pub fn gains(&self) -> Vec<Vec<Option<f64>>> {
        let Local { a, b, c, d, .. } = &self.local;
        let slopes = a - DMatrix::identity(a.nrows(), a.nrows());
        let free = DMatrix::identity(a.nrows(), a.nrows()).select_columns(&self.integrators);
        let moves = canceller(&slopes, Some(&free).filter(|free| !free.is_empty()))
            .map(|canceller| -canceller * b);
        let gain = |o: usize, i: usize| {
            let moves = moves.as_ref()?.column(i);
            let rests =
                !self.local.shows(o, &slopes * moves + b.column(i), 1e-6 * b.column(i).norm());
            rests.then(|| (c.row(o) * moves)[0] + d[(o, i)])
        };
        (0..c.nrows()).map(|o| (0..b.ncols()).map(|i| gain(o, i)).collect()).collect()
    }

    /// For each input, its dead time beyond the row that any input takes to act.
    pub fn dead_times(&self) -> Vec<f64> {
        self.delays.iter().map(|&rows| rows as f64 * self.dt).collect()
    }
}

impl Model {
    /// A file of version 1 has the means only in its scaling, and under equations only the ranges.
    pub(super) fn input_means(&self) -> Vec<f64> {
        let (seen, scaling) = (&self.seen, &self.context.compiled.scaling);
        let middle = |i: usize| {
            seen.input_ranges
                .get(i)
                .filter(|_| self.setup().model.has_equations())
                .map(|(least, most)| 0.5 * (least + most))
        };
        let mean = |i: usize| {
            seen.input_means.get(i).copied().or(middle(i)).unwrap_or(scaling.inputs[i].centre)
        };
        (0..scaling.inputs.len()).map(mean).collect()
    }

    /// The linear model at the steady state for these inputs. Those that `at` leaves out are at their
    /// training means.
    ///
    /// `at` may also name states, and outputs that are states. That sets the level of an integrator, and
    /// chooses among several steady states, of which a stable one is otherwise taken.
    pub fn linearize(&self, at: &[(&str, f64)]) -> Result<LinearModel, Error> {
        let (compiled, setup, mut u) = (&*self.context.compiled, self.setup(), self.input_means());
        let (layout, scaling, mut start, mut guessed) =
            (&compiled.layout, &compiled.scaling, self.estimate.initial.mean.clone(), Vec::new());
        let read = &setup.outputs[..layout.observed.len()];
        let names = [&setup.inputs[..], &layout.states, read].concat();
        for &(name, value) in at {
            let place =
                ConfigError::position("the operating point", name, "input or state", &names)?;
            if !value.is_finite() || at.iter().filter(|other| other.0 == name).count() > 1 {
                return Err(ConfigError::new(
                    "the operating point",
                    format!("`{name}` needs one finite value"),
                )
                .into());
            }
            match place.checked_sub(u.len()) {
                None => u[place] = value,
                Some(state) => {
                    let state = state
                        .checked_sub(start.len())
                        .map_or(state, |output| layout.observed[output]);
                    start[state] = scaling.states[state].inward(value);
                    guessed.push((name, state));
                }
            }
        }
        let input: Vec<f64> =
            u.iter().zip(&scaling.inputs).map(|(&value, affine)| affine.inward(value)).collect();
        let steady = Solver::new(self)
            .solve(&start, &input, !guessed.is_empty())
            .ok_or(Error::NoSteadyState)?;
        let mut linear = self.assemble(steady, u);
        gpssm_core::Error::check_finite(
            "the linear model",
            &[linear.a.as_slice(), linear.b.as_slice(), linear.c.as_slice(), &linear.y].concat(),
        )?;
        linear.warnings = self.doubts_at(&linear);
        for (name, state) in guessed {
            let rest = linear.steady.state[state];
            if (rest - start[state]).abs() > 0.1 * self.estimate.noise.sizes[state] {
                let message = format!(
                    "`{name}` rests at {}, not where it was put; only the inputs can be held",
                    brief(scaling.states[state].outward(rest))
                );
                linear.warnings.push(Warning::new(Concern::Region, message));
            }
        }
        Ok(linear)
    }

    /// Adds the dead times, and takes the states to the user's units.
    fn assemble(&self, steady: Steady, u: Vec<f64>) -> LinearModel {
        let (compiled, dynamics, delays) =
            (&*self.context.compiled, self.dynamics(), self.delays());
        let local =
            Local::new(self, (&dynamics.host, &dynamics.sensor), &steady.state, &steady.input);
        let (own, units) = (local.a.nrows(), &compiled.scaling.states);
        // Under feedthrough the state is the row before's, which this row's inputs have yet to move. A curved model
        // has no other form, and so these matrices are the Jacobians of the one that is exported.
        let lag = isize::from(compiled.form.delays.contains(&-1));
        let late = |input: usize| (compiled.form.delays.get(input).unwrap_or(&0) + lag) as usize;
        let slots: Vec<usize> = (0..u.len()).map(late).collect();
        let (size, all) = (
            |i: usize| self.estimate.noise.sizes[i] * units[i].scale,
            own + slots.iter().sum::<usize>(),
        );
        let mut a = DMatrix::from_fn(own, own, |i, j| local.a[(i, j)] * size(i) / size(j))
            .resize(all, all, 0.0);
        let c = DMatrix::from_fn(local.c.nrows(), own, |o, j| local.c[(o, j)] / size(j))
            .resize_horizontally(all, 0.0);
        let mut x: Vec<f64> = (0..own)
            .map(|i| wrap(units[i].outward(steady.state[i]), compiled.layout.state_periods[i]))
            .collect();
        let (mut b, mut states) =
            (DMatrix::zeros(all, u.len()), compiled.layout.states[..own].to_vec());
        for (input, &delay) in slots.iter().enumerate() {
            let (push, first) =
                (DVector::from_fn(own, |i, _| local.pushes[(i, input)] * size(i)), x.len());
            if delay == 0 {
                b.view_mut((0, input), (own, 1)).copy_from(&push);
                continue;
            }
            b[(first, input)] = 1.0;
            (first + 1..first + delay).for_each(|slot| a[(slot, slot - 1)] = 1.0);
            a.view_mut((0, first + delay - 1), (own, 1)).copy_from(&push);
            x.resize(first + delay, u[input]);
            states.extend(
                (1..=delay).map(|rows| format!("{}[t-{rows}]", compiled.setup.inputs[input])),
            );
        }
        let (c, d) = if lag > 0 { (&c * &a, &c * &b) } else { (c, local.d.clone()) };
        let y = local
            .y
            .iter()
            .zip(&compiled.layout.output_periods)
            .map(|(&y, &period)| wrap(y, period))
            .collect();
        LinearModel {
            a,
            b,
            c,
            d,
            dt: compiled.setup.model.dt.unwrap_or(1.0),
            x,
            u,
            y,
            states,
            warnings: Vec::new(),
            local,
            steady,
            delays,
            integrators: compiled.form.integrators.clone(),
        }
    }

    /// Whether an output keeps moving at this steady state.
    pub(super) fn drifts(&self, local: &Local, steady: &Steady, output: usize) -> bool {
        local.shows(output, steady.drift.rows(0, local.a.nrows()).into_owned(), AT_REST)
    }

    fn doubts_at(&self, linear: &LinearModel) -> Vec<Warning> {
        let (setup, mut warnings) = (self.setup(), Vec::new());
        for ((name, &range), &value) in
            setup.inputs.iter().zip(&self.seen.input_ranges).zip(&linear.u)
        {
            warnings.extend(first_outside(
                format!("the input `{name}`"),
                range,
                0.1,
                [value].into_iter(),
            ));
        }
        let mut moving = Vec::new();
        for (output, name) in setup.outputs.iter().enumerate() {
            if self.drifts(&linear.local, &linear.steady, output) {
                moving.push(format!("`{name}` = {}", brief(linear.y[output])));
            } else if let Some(range) = self.seen.gates.get(output).and_then(|gate| gate.range) {
                warnings.extend(first_outside(
                    format!("the steady state of `{name}`"),
                    range,
                    0.25,
                    [linear.y[output]].into_iter(),
                ));
            }
        }
        if !moving.is_empty() {
            let message = format!(
                "the model does not rest at these inputs, so the matrices are of departures from its motion through {}",
                moving.join(", ")
            );
            warnings.push(Warning::new(Concern::Region, message));
        }
        warnings.into_iter().map(|warning| Warning { row: None, ..warning }).collect()
    }
}

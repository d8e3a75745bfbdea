//! Where the state comes to rest under constant inputs, in the model's units.
//!
//! A plant that integrates never rests. Its other states still settle, and the rest of its motion lies
//! along the directions that the step does not depend on, so the solver leaves those out.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{HostLinearization, HostMap, wrap};

use crate::Model;
use crate::fitted::modes::radius;
use crate::fitted::transition::HostTransition;

/// A direction is free if a move along it changes the state's step by less than this share of the move.
const FREE: f64 = 1e-9;
/// The rows that the plant is left to run for, if Newton's method alone finds no stable point.
const SETTLING: usize = 3000;
/// A point that is this many sizes from the start, where the prior mean integrates, is the GP's invention.
const FAR: f64 = 10.0;

/// The free directions of ∂(x′ − x)/∂x, as orthonormal columns.
fn free_directions(slopes: &DMatrix<f64>) -> Option<DMatrix<f64>> {
    let parts = slopes.clone().try_svd(false, true, 1e-15, 2000)?;
    let free: Vec<usize> =
        (0..slopes.ncols()).filter(|&k| parts.singular_values[k] < FREE).collect();
    Some(parts.v_t?.select_rows(&free).transpose())
}

/// M, such that a move of −M r cancels all of the step r that is neither along the `free` directions
/// nor beyond the reach of any move.
pub(super) fn canceller(
    slopes: &DMatrix<f64>,
    free: Option<&DMatrix<f64>>,
) -> Option<DMatrix<f64>> {
    slopes.iter().all(|slope| slope.is_finite()).then_some(())?;
    let free = free.cloned().or_else(|| free_directions(slopes))?;
    let across = DMatrix::identity(free.nrows(), free.nrows()) - &free * free.transpose();
    Some(
        (&across * slopes * &across).try_svd(true, true, 1e-15, 2000)?.pseudo_inverse(FREE).ok()?
            * across,
    )
}

#[derive(Clone, Debug)]
pub(super) struct Steady {
    pub(super) state: DVector<f64>,
    pub(super) input: Vec<f64>,
    /// What is left of x′ − x, in the states' sizes.
    pub(super) drift: DVector<f64>,
    /// The [`canceller`] there, in the same units.
    canceller: DMatrix<f64>,
    is_stable: bool,
}

pub(super) struct Solver<'a> {
    model: &'a Model,
    sizes: DVector<f64>,
    /// The integrators and the loads of a model that knows them.
    known_free: Option<DMatrix<f64>>,
}

impl<'a> Solver<'a> {
    pub(super) fn new(model: &'a Model) -> Self {
        let (compiled, states) = (&model.context.compiled, model.context.compiled.states());
        let free: Vec<usize> = compiled
            .form
            .integrators
            .iter()
            .copied()
            .chain(states - compiled.form.loads..states)
            .collect();
        let known_free =
            (!free.is_empty()).then(|| DMatrix::identity(states, states).select_columns(&free));
        Self {
            model,
            sizes: DVector::from_column_slice(&model.estimate.noise.sizes[..states]),
            known_free,
        }
    }

    /// x′ − x and its slopes, in the states' sizes.
    fn step(
        &self,
        host: &HostTransition,
        state: &DVector<f64>,
        input: &[f64],
    ) -> (DVector<f64>, DMatrix<f64>) {
        let (compiled, states) = (&host.compiled, state.len());
        let mut step = HostLinearization::new(compiled.width(), states);
        host.slope_into(&[state.as_slice(), input].concat(), &mut step);
        let period = |i: usize| {
            compiled.layout.state_periods[i].map(|period| period / compiled.scaling.states[i].scale)
        };
        (
            DVector::from_fn(states, |i, _| {
                wrap(step.mean[i] - state[i], period(i)) / self.sizes[i]
            }),
            DMatrix::from_fn(states, states, |i, j| {
                (step.jacobian[(i, j)] - f64::from(i == j)) * self.sizes[j] / self.sizes[i]
            }),
        )
    }

    /// Each step is shortened until it leaves less to cancel.
    fn newton(
        &self,
        mut state: DVector<f64>,
        input: &[f64],
        free: Option<&DMatrix<f64>>,
    ) -> Option<Steady> {
        let host = &self.model.dynamics().host;
        for _ in 0..60 {
            let (drift, slopes) = self.step(host, &state, input);
            let canceller = canceller(&slopes, free)?;
            let whole = &canceller * &drift;
            if whole.norm() <= 1e-7 * (1.0 + state.component_div(&self.sizes).norm()) {
                state -= whole.component_mul(&self.sizes);
                let is_stable =
                    radius(&(slopes + DMatrix::identity(state.len(), state.len()))) < 1.0 + 1e-6;
                return Some(Steady {
                    drift: self.step(host, &state, input).0,
                    state,
                    input: input.to_vec(),
                    canceller,
                    is_stable,
                });
            }
            let mut trials = (0..20)
                .map(|halvings| &state - whole.component_mul(&self.sizes) * 0.5_f64.powi(halvings));
            state = trials.find(|trial| {
                (&canceller * self.step(host, trial, input).0).norm() < whole.norm()
            })?;
        }
        None
    }

    fn settled(&self, mut state: DVector<f64>, input: &[f64]) -> DVector<f64> {
        for _ in 0..SETTLING {
            let mut step = self.step(&self.model.dynamics().host, &state, input).0;
            self.known_free.iter().for_each(|free| step -= free * free.tr_mul(&step));
            state += step.component_mul(&self.sizes);
        }
        state
    }

    /// The steady state from `start`. A stable one is preferred, unless it `is_guess` of the user's.
    pub(super) fn solve(
        &self,
        start: &DVector<f64>,
        input: &[f64],
        is_guess: bool,
    ) -> Option<Steady> {
        let (free, host) = (self.known_free.as_ref(), &self.model.dynamics().host);
        let mut found = self.newton(start.clone(), input, free);
        if !host.is_linear() && found.as_ref().is_none_or(|found| !(found.is_stable || is_guess)) {
            let later = self.newton(self.settled(start.clone(), input), input, free);
            found = later.filter(|later| later.is_stable || found.is_none()).or(found);
        }
        let is_far =
            |found: &Steady| (&found.state - start).component_div(&self.sizes).amax() > FAR;
        if free.is_some() || !host.has_mean || !found.as_ref().is_none_or(is_far) {
            return found;
        }
        let mut prior = host.clone();
        prior.has_mean = false;
        let free = Some(self.step(&prior, start, input).1)
            .filter(|slopes| slopes.iter().all(|slope| slope.is_finite()));
        let free = free.and_then(|slopes| free_directions(&slopes)).filter(|free| free.ncols() > 0);
        free.and_then(|free| self.newton(start.clone(), input, Some(&free))).or(found)
    }

    /// Where `steady` lies under a transition that differs very little from the model's.
    pub(super) fn shifted(&self, steady: &Steady, host: &HostTransition) -> DVector<f64> {
        let change = self.step(host, &steady.state, &steady.input).0 - &steady.drift;
        &steady.state - (&steady.canceller * change).component_mul(&self.sizes)
    }
}

//! One planning problem's sizes and constants.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Error as CoreError, Gaussian, Stage};

use super::Planner;
use super::host::Hosts;
use crate::{Error, Polytope};

const MOST_BYTES: usize = 1 << 30;

/// All that the memory of a solve depends on.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Shape {
    pub(super) states: usize,
    pub(super) inputs: usize,
    pub(super) outputs: usize,
    pub(super) horizon: usize,
    /// The leading states, which have a covariance.
    pub(super) uncertain: usize,
    /// At each step: the constraints, the corners of the cost, and the most limits on sums.
    pub(super) constraints: usize,
    pub(super) corners: usize,
    sums: usize,
    /// Whether some polytope has a side, and whether some inequality involves the state.
    pub(super) is_limited: bool,
    pub(super) has_rows: bool,
}

impl Shape {
    /// Checks the planner's settings, for a plan over the covariance of this many of the first states.
    pub(super) fn new(
        planner: &Planner,
        belief: &Gaussian,
        uncertain: usize,
    ) -> Result<Self, Error> {
        let (states, inputs) = (planner.transition.states(), planner.transition.inputs());
        let (outputs, horizon, polytopes) =
            (planner.measurement.outputs(), planner.horizon, &planner.polytopes);
        CoreError::check_size("the belief", states, belief.mean.len())?;
        CoreError::check_size("the belief's covariance", states * states, belief.covariance.len())?;
        CoreError::check_size("the list of polytopes", polytopes.len().max(1), polytopes.len())?;
        CoreError::check_size("the horizon", horizon.max(1), horizon)?;
        CoreError::check_size("the measurement", outputs.max(1), outputs)?;
        CoreError::check_size("the list of moves", inputs, planner.moves.len().max(inputs))?;
        CoreError::check_finite("a known input", &[planner.known.iter().flatten().sum()])?;
        for (step, Polytope { bounds, sums }) in polytopes.iter().enumerate() {
            CoreError::check_size("the list of limits", inputs.max(1), bounds.len())?;
            let is_open = |&(least, most): &(f64, f64)| {
                least <= most && least < f64::INFINITY && most > f64::NEG_INFINITY
            };
            if let Some(input) = bounds.iter().position(|bound| !is_open(bound)) {
                return Err(Error::Limits { input });
            }
            let is_sound = |weights: &[f64]| {
                weights.len() <= inputs && weights.iter().all(|it| it.is_finite())
            };
            if !sums.iter().all(|sum| is_sound(&sum.weights) && sum.most > f64::NEG_INFINITY) {
                return Err(Error::Sum { step });
            }
        }
        let is_usable = |&(state, distance): &(usize, f64)| state < states && distance >= 0.0;
        if let Some(input) =
            planner.moves.iter().position(|near| !near.as_ref().is_none_or(is_usable))
        {
            return Err(Error::Limits { input });
        }
        let [constraints, corners] = [planner.constraints, planner.cost.corners()]
            .map(|all| all.map_or(0, |all| all.count()));
        let sums = polytopes.iter().map(|polytope| polytope.sums.len()).max().unwrap_or(0);
        let mut bounds = polytopes.iter().flat_map(|polytope| &polytope.bounds);
        let is_limited =
            sums > 0 || bounds.any(|(least, most)| least.is_finite() || most.is_finite());
        let has_rows = constraints + corners > 0 || planner.moves.iter().any(Option::is_some);
        let shape = Self {
            states,
            inputs,
            outputs,
            horizon,
            uncertain,
            constraints,
            corners,
            sums,
            is_limited,
            has_rows,
        };
        // Two trajectories are kept, and the tensor path keeps every step's curvature too.
        let bends = if Hosts::of(planner).is_some() { 0 } else { shape.width() * uncertain };
        let numbers = (7 * states + 4 * outputs + 2 * (bends + inputs) + 10) * shape.width();
        let numbers = numbers + 24 * shape.slots() + 2 * shape.entries();
        if horizon.saturating_mul(numbers * size_of::<f64>()) > MOST_BYTES {
            return Err(Error::TooLarge { horizon, states });
        }
        Ok(shape)
    }

    /// The size of (μ, u).
    #[inline(always)]
    pub(super) fn width(&self) -> usize {
        self.states + self.inputs
    }

    /// The size of P.
    #[inline(always)]
    pub(super) fn square(&self) -> usize {
        self.uncertain * self.uncertain
    }

    /// The size of the filter's gain.
    #[inline(always)]
    pub(super) fn tall(&self) -> usize {
        self.uncertain * self.outputs
    }

    /// The inequalities that a step can have as rows, of which the constraints come first.
    pub(super) fn slots(&self) -> usize {
        usize::from(self.has_rows) * (self.constraints + self.corners + 4 * self.inputs + self.sums)
    }

    /// The most slopes that those have.
    pub(super) fn entries(&self) -> usize {
        let general = (self.constraints + self.corners) * self.width();
        usize::from(self.has_rows) * (general + (6 + self.sums) * self.inputs)
    }

    /// Of all the `multipliers`, those of the constraints at a step.
    #[inline(always)]
    pub(super) fn of_constraints<'m>(&self, multipliers: &'m [f64], step: usize) -> &'m [f64] {
        &multipliers[step * self.slots()..][..self.constraints]
    }

    pub(super) fn stage(&self, step: usize) -> Stage {
        if step < self.horizon { Stage::Running } else { Stage::Terminal }
    }
}

#[derive(Default)]
pub(super) struct Constants {
    /// The first belief's mean, and the covariance of its uncertain states.
    pub(super) mean: Vec<f64>,
    pub(super) covariance: Vec<f64>,
    pub(super) periods: Vec<Option<f64>>,
    /// Step by step: each input's bounds, which meet where it is known, and whether they are apart.
    pub(super) bounds: Vec<(f64, f64)>,
    free: Vec<bool>,
    /// The widest range of each input, or 1 where it has none.
    pub(super) sizes: Vec<f64>,
    /// Whether every input that is free at some step has one.
    pub(super) has_ranges: bool,
    /// For each step and then the end, the Q of tr(Q P), and room for one.
    pub(super) uncertainty: Vec<f64>,
    weights: DMatrix<f64>,
}

pub(super) fn refill<T>(list: &mut Vec<T>, values: impl IntoIterator<Item = T>) {
    list.clear();
    list.extend(values);
}

impl Constants {
    pub(super) fn fill(
        &mut self,
        planner: &Planner,
        shape: Shape,
        belief: &Gaussian,
        first_row: usize,
    ) {
        let (Shape { states, inputs, uncertain, horizon, .. }, polytopes) =
            (shape, &planner.polytopes);
        let entries = (0..uncertain).flat_map(|j| (0..uncertain).map(move |i| (i, j)));
        refill(&mut self.mean, belief.mean.iter().copied());
        refill(&mut self.covariance, entries.clone().map(|entry| belief.covariance[entry]));
        refill(&mut self.periods, (0..states).map(|state| planner.transition.period(state)));
        self.bounds.clear();
        (0..horizon)
            .for_each(|step| self.bounds.extend(&polytopes[step.min(polytopes.len() - 1)].bounds));
        for (bounds, known) in self.bounds.iter_mut().zip(&planner.known) {
            *bounds = known.map_or(*bounds, |value| (value, value));
        }
        refill(&mut self.free, self.bounds.iter().map(|(least, most)| least < most));
        self.has_ranges = self.bounds.iter().all(|(least, most)| (most - least).is_finite());
        // The end has no input to choose.
        self.free.resize((horizon + 1) * inputs, false);
        let size = |i: usize| {
            let ranges = polytopes.iter().map(|it| it.bounds[i].1 - it.bounds[i].0);
            ranges.filter(|range| range.is_normal()).reduce(f64::max).unwrap_or(1.0)
        };
        refill(&mut self.sizes, (0..inputs).map(size));
        if self.weights.nrows() != states {
            self.weights = DMatrix::zeros(states, states);
        }
        self.uncertainty.clear();
        for step in (0..=horizon).take_while(|_| uncertain > 0) {
            let weights = &mut self.weights;
            weights.as_mut_slice().fill(0.0);
            planner.cost.uncertainty(shape.stage(step), first_row + step, weights);
            self.uncertainty
                .extend(entries.clone().map(|(i, j)| 0.5 * (weights[(i, j)] + weights[(j, i)])));
        }
    }
}

pub(super) struct Problem<'a> {
    pub(super) shape: Shape,
    pub(super) planner: &'a Planner<'a>,
    pub(super) constants: &'a Constants,
    pub(super) first_row: usize,
}

impl std::ops::Deref for Problem<'_> {
    type Target = Shape;

    #[inline(always)]
    fn deref(&self) -> &Shape {
        &self.shape
    }
}

impl Problem<'_> {
    #[inline(always)]
    pub(super) fn polytope(&self, step: usize) -> &Polytope {
        &self.planner.polytopes[step.min(self.planner.polytopes.len() - 1)]
    }

    /// Whether each input is the planner's to choose at a step.
    #[inline(always)]
    pub(super) fn free(&self, step: usize) -> &[bool] {
        part(&self.constants.free, step, self.inputs)
    }

    /// The state that an input stays near, and how near.
    #[inline(always)]
    pub(super) fn moves(&self, input: usize) -> Option<(usize, f64)> {
        self.planner.moves.get(input).copied().flatten()
    }

    pub(super) fn uncertainty(&self, step: usize) -> &[f64] {
        part(&self.constants.uncertainty, step, self.square())
    }
}

/// Part number `index` of a list of parts of one size.
#[inline(always)]
pub(super) fn part<T>(list: &[T], index: usize, size: usize) -> &[T] {
    &list[index * size..][..size]
}

#[inline(always)]
pub(super) fn part_mut<T>(list: &mut [T], index: usize, size: usize) -> &mut [T] {
    &mut list[index * size..][..size]
}

/// The step of a central difference at `value`, for a function that bends over distances of about one.
pub(super) fn difference_step(value: f64, epsilon: f64) -> f64 {
    (epsilon * value.abs().max(1.0)).cbrt()
}

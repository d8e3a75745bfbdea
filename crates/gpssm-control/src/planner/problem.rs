//! One planning problem's sizes and constants, and the arrays that its steps fill.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::dot;
use gpssm_core::{
    Error as CoreError, Gaussian, HostCurvature, HostQuadratic, Stage, vectorized, wrap,
};

use super::Planner;
use crate::Error;

const MOST_BYTES: usize = 1 << 30;

pub(super) struct Problem {
    pub(super) states: usize,
    pub(super) inputs: usize,
    pub(super) outputs: usize,
    pub(super) horizon: usize,
    pub(super) first_row: usize,
    /// The first belief's mean, and the covariance of its uncertain states.
    pub(super) mean: Vec<f64>,
    pub(super) covariance: Vec<f64>,
    pub(super) limits: Vec<(f64, f64)>,
    /// The inputs that are fixed, step by step.
    known: Vec<Option<f64>>,
    /// For each input, the state that it stays near, and how near.
    pub(super) moves: Vec<Option<(usize, f64)>>,
    pub(super) periods: Vec<Option<f64>>,
    /// The leading states, which have a covariance.
    pub(super) uncertain: usize,
    /// For each step and then the end, the Q of tr(Q P).
    uncertainty: Vec<f64>,
}

impl Problem {
    /// Over the covariance of this many of the first states.
    pub(super) fn new(
        planner: &Planner,
        belief: &Gaussian,
        first_row: usize,
        uncertain: usize,
    ) -> Result<Self, Error> {
        let (states, inputs, horizon) =
            (planner.transition.states(), planner.transition.inputs(), planner.horizon);
        CoreError::check_size("the belief", states, belief.mean.len())?;
        CoreError::check_size("the belief's covariance", states * states, belief.covariance.len())?;
        CoreError::check_size("the list of limits", inputs.max(1), planner.limits.len())?;
        CoreError::check_size("the horizon", horizon.max(1), horizon)?;
        CoreError::check_size(
            "the measurement",
            planner.measurement.outputs().max(1),
            planner.measurement.outputs(),
        )?;
        if let Some(input) = planner.limits.iter().position(|&(least, most)| {
            !(least <= most && least < f64::INFINITY && most > f64::NEG_INFINITY)
        }) {
            return Err(Error::Limits { input });
        }
        let mut moves = planner.moves.clone();
        CoreError::check_size("the list of moves", inputs, moves.len().max(inputs))?;
        moves.resize(inputs, None);
        let is_usable = |&(state, distance): &(usize, f64)| state < states && distance >= 0.0;
        if let Some(input) = moves.iter().position(|near| !near.as_ref().is_none_or(is_usable)) {
            return Err(Error::Limits { input });
        }
        CoreError::check_finite("a known input", &[planner.known.iter().flatten().sum()])?;
        let mut problem = Self {
            mean: belief.mean.as_slice().to_vec(),
            covariance: belief
                .covariance
                .view((0, 0), (uncertain, uncertain))
                .into_owned()
                .data
                .into(),
            outputs: planner.measurement.outputs(),
            limits: planner.limits.clone(),
            periods: (0..states).map(|state| planner.transition.period(state)).collect(),
            uncertainty: Vec::new(),
            known: planner.known.clone(),
            moves,
            uncertain,
            states,
            inputs,
            horizon,
            first_row,
        };
        // Two trajectories are kept, and the tensor path keeps every step's curvature too.
        let bends = if planner.hosts().is_some() { 0 } else { problem.width() * uncertain };
        let numbers = (6 * states + 4 * problem.outputs + 2 * bends + 4) * problem.width();
        if horizon.saturating_mul(numbers * size_of::<f64>()) > MOST_BYTES {
            return Err(Error::TooLarge { horizon, states });
        }
        let mut weights = DMatrix::zeros(states, states);
        for step in (0..=horizon).take_while(|_| uncertain > 0) {
            weights.as_mut_slice().fill(0.0);
            planner.cost.uncertainty(problem.stage(step), first_row + step, &mut weights);
            let column = |j| (0..uncertain).map(move |i| (i, j));
            let entries = (0..uncertain).flat_map(column);
            problem
                .uncertainty
                .extend(entries.map(|(i, j)| 0.5 * (weights[(i, j)] + weights[(j, i)])));
        }
        Ok(problem)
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

    /// The value that an input is fixed at.
    #[inline(always)]
    pub(super) fn known(&self, step: usize, input: usize) -> Option<f64> {
        self.known.get(step * self.inputs + input).copied().flatten()
    }

    /// The least and the greatest value of an input at a step, from this mean.
    #[inline(always)]
    pub(super) fn bounds(&self, step: usize, input: usize, mean: &[f64]) -> (f64, f64) {
        let (least, most) = self.limits[input];
        let within = |value: f64| value.max(least).min(most);
        match (self.known(step, input), self.moves[input]) {
            (Some(value), _) => (value, value),
            (None, Some((state, distance))) => {
                (within(mean[state] - distance), within(mean[state] + distance))
            }
            (None, None) => (least, most),
        }
    }

    pub(super) fn stage(&self, step: usize) -> Stage {
        if step < self.horizon { Stage::Running } else { Stage::Terminal }
    }

    pub(super) fn uncertainty(&self, step: usize) -> &[f64] {
        part(&self.uncertainty, step, self.square())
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

/// u = clamp(ū + K (μ − μ̄)) at each step.
pub(super) struct Policy {
    pub(super) controls: Vec<f64>,
    pub(super) means: Vec<f64>,
    /// Row by row.
    pub(super) gains: Vec<f64>,
}

impl Policy {
    #[inline(always)]
    pub(super) fn control(&self, problem: &Problem, step: usize, mean: &[f64], out: &mut [f64]) {
        let nominal = part(&self.means, step, problem.states);
        for (input, control) in out.iter_mut().enumerate() {
            let (least, most) = problem.bounds(step, input, mean);
            let gains = part(&self.gains, step * problem.inputs + input, problem.states);
            let terms = gains.iter().zip(mean).zip(nominal).zip(&problem.periods);
            let pull = terms.map(|(((gain, now), was), &period)| gain * wrap(now - was, period));
            *control = (self.controls[step * problem.inputs + input] + pull.sum::<f64>())
                .clamp(least, most);
        }
    }
}

/// Step after step, with each matrix column by column.
#[derive(Clone)]
pub(super) struct Trajectory {
    /// μ and P. There is one more of each than there are steps.
    pub(super) means: Vec<f64>,
    pub(super) covariances: Vec<f64>,
    pub(super) controls: Vec<f64>,
    /// \[A B\], H and K.
    pub(super) slopes: Vec<f64>,
    pub(super) sensor_slopes: Vec<f64>,
    pub(super) filter_gains: Vec<f64>,
    /// W Wᵀ, the covariance that the measurement gives the next mean.
    pub(super) spreads: Vec<f64>,
    /// c at each step and at the end.
    pub(super) costs: Vec<f64>,
}

impl Trajectory {
    pub(super) fn new(problem: &Problem) -> Self {
        let each = |size: usize| vec![0.0; problem.horizon * size];
        Self {
            means: problem.mean.repeat(problem.horizon + 1),
            covariances: problem.covariance.repeat(problem.horizon + 1),
            controls: each(problem.inputs),
            slopes: each(problem.states * problem.width()),
            sensor_slopes: each(problem.tall()),
            filter_gains: each(problem.tall()),
            spreads: each(problem.square()),
            costs: vec![0.0; problem.horizon + 1],
        }
    }

    #[inline(always)]
    pub(super) fn mean(&self, problem: &Problem, step: usize) -> &[f64] {
        part(&self.means, step, problem.states)
    }

    pub(super) fn check(&self, problem: &Problem) -> Result<(), Error> {
        let first_undefined = |(values, size): (&Vec<f64>, usize)| {
            let is_sound = values.iter().fold(true, |all, value| all & value.is_finite());
            values
                .iter()
                .take_while(|_| !is_sound)
                .position(|value| !value.is_finite())
                .map(|at| at / size)
        };
        let parts = [
            (&self.means, problem.states),
            (&self.covariances, problem.square()),
            (&self.costs, 1),
        ];
        let step = parts.into_iter().filter_map(first_undefined).min();
        step.map_or(Ok(()), |step| Err(Error::Undefined { step }))
    }

    /// Σ c + tr(Q P).
    pub(super) fn cost(&self, problem: &Problem) -> f64 {
        self.costs.iter().sum::<f64>()
            + vectorized!(simd => dot(simd, &problem.uncertainty, &self.covariances))
    }
}

/// What the sweep needs of one step, beyond the trajectory. The curvatures are empty if no state is
/// uncertain.
#[derive(Clone)]
pub(super) struct Local {
    pub(super) cost: HostQuadratic,
    pub(super) transition: HostCurvature,
    pub(super) sensor: HostCurvature,
    /// What the transition's curvature adds to the cost's slope.
    pub(super) doubt: Vec<f64>,
}

/// Adds to each entry of `gradient` what its change of a map's Jacobian and noise is `worth`.
pub(super) fn add_bends(gradient: &mut [f64], curvature: &HostCurvature, worth: [&[f64]; 2]) {
    vectorized!(simd => {
        for (bends, worth) in [&curvature.jacobian, &curvature.noise].into_iter().zip(worth) {
            for (k, entry) in gradient.iter_mut().enumerate() {
                *entry += dot(simd, worth, &bends.as_slice()[k * bends.nrows()..]);
            }
        }
    });
}

impl Local {
    pub(super) fn new(problem: &Problem) -> Self {
        let needed = usize::from(problem.uncertain > 0);
        Self {
            cost: HostQuadratic::new(problem.width()),
            transition: HostCurvature::new(needed * problem.width(), problem.states),
            sensor: HostCurvature::new(needed * problem.states, problem.outputs),
            doubt: vec![0.0; needed * problem.width()],
        }
    }

    /// Finds the `doubt` from the transition's curvature. Only the `uncertain` states' columns have `prices`.
    pub(super) fn price(&mut self, prices: &[DMatrix<f64>; 2], uncertain: usize) {
        let worth = prices.each_ref().map(|all| &all.as_slice()[..all.nrows() * uncertain]);
        self.doubt.fill(0.0);
        add_bends(&mut self.doubt, &self.transition, worth);
    }
}

//! One planning problem's sizes and constants, and the arrays that its steps fill.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Error as CoreError, Gaussian, HostQuadratic, Stage, wrap};

use super::Planner;
use super::lanes::{LANES, Lanes};
use crate::Error;

const MOST_BYTES: usize = 1 << 30;

pub(super) struct Problem {
    pub(super) states: usize,
    pub(super) inputs: usize,
    pub(super) outputs: usize,
    pub(super) horizon: usize,
    pub(super) first_row: usize,
    /// The (row, column) of each covariance entry in a belief.
    pub(super) triangle: Vec<(usize, usize)>,
    /// The first belief.
    pub(super) start: Vec<f64>,
    pub(super) limits: Vec<(f64, f64)>,
    /// The inputs that are fixed, step by step.
    known: Vec<Option<f64>>,
    /// For each input, the state that it stays near, and how near.
    pub(super) moves: Vec<Option<(usize, f64)>>,
    pub(super) periods: Vec<Option<f64>>,
    /// The leading states, which have a covariance.
    pub(super) uncertain: usize,
    /// For each step and then the end, the weights that make tr(Q P) of the triangle.
    uncertainty: Vec<f64>,
    pub(super) mean_only: bool,
}

impl Problem {
    pub(super) fn new(
        planner: &Planner,
        belief: &Gaussian,
        first_row: usize,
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
        let uncertain = planner.hosts().map_or(states, |_| states.saturating_sub(planner.certain));
        let triangle: Vec<_> =
            (0..uncertain).flat_map(|j| (j..uncertain).map(move |i| (i, j))).collect();
        let mut problem = Self {
            start: belief
                .mean
                .iter()
                .copied()
                .chain(triangle.iter().map(|&at| belief.covariance[at]))
                .collect(),
            outputs: planner.measurement.outputs(),
            limits: planner.limits.clone(),
            periods: (0..states).map(|state| planner.transition.period(state)).collect(),
            uncertainty: Vec::new(),
            mean_only: planner.mean_only,
            known: planner.known.clone(),
            moves,
            uncertain,
            states,
            inputs,
            horizon,
            first_row,
            triangle,
        };
        if horizon.saturating_mul(problem.results() * problem.chunks() * size_of::<Lanes>())
            > MOST_BYTES
        {
            return Err(Error::TooLarge { horizon, states });
        }
        let mut weights = DMatrix::zeros(states, states);
        for step in 0..=horizon {
            weights.fill(0.0);
            if !planner.mean_only {
                planner.cost.uncertainty(problem.stage(step), first_row + step, &mut weights);
            }
            let entries = problem
                .triangle
                .iter()
                .map(|&(i, j)| weights[(i, j)] + if i == j { 0.0 } else { weights[(j, i)] });
            problem.uncertainty.extend(entries);
        }
        Ok(problem)
    }

    /// The size of b.
    pub(super) fn belief(&self) -> usize {
        self.start.len()
    }

    /// The size of (b, u): the directions that derivatives are taken in.
    pub(super) fn directions(&self) -> usize {
        self.belief() + self.inputs
    }

    /// The groups of lanes that the directions fill.
    pub(super) fn chunks(&self) -> usize {
        self.directions().div_ceil(LANES)
    }

    /// The size of W.
    pub(super) fn spread(&self) -> usize {
        if self.uncertain == 0 { 0 } else { self.states * self.outputs }
    }

    /// The value that an input is fixed at.
    #[inline(always)]
    pub(super) fn known(&self, step: usize, input: usize) -> Option<f64> {
        self.known.get(step * self.inputs + input).copied().flatten()
    }

    /// The least and the greatest value of an input at a step, from this belief.
    #[inline(always)]
    pub(super) fn bounds(&self, step: usize, input: usize, belief: &[f64]) -> (f64, f64) {
        let (least, most) = self.limits[input];
        let within = |value: f64| value.max(least).min(most);
        match (self.known(step, input), self.moves[input]) {
            (Some(value), _) => (value, value),
            (None, Some((state, distance))) => {
                (within(belief[state] - distance), within(belief[state] + distance))
            }
            (None, None) => (least, most),
        }
    }

    /// The size of F and W together.
    pub(super) fn results(&self) -> usize {
        self.belief() + self.spread()
    }

    /// The direction that an entry of (μ, u) is.
    pub(super) fn direction_of(&self, entry: usize) -> usize {
        if entry < self.states { entry } else { entry + self.triangle.len() }
    }

    pub(super) fn stage(&self, step: usize) -> Stage {
        if step < self.horizon { Stage::Running } else { Stage::Terminal }
    }

    pub(super) fn uncertainty(&self, step: usize) -> &[f64] {
        part(&self.uncertainty, step, self.triangle.len())
    }

    /// Writes a belief's covariance out in full.
    #[inline(always)]
    pub(super) fn unpack(&self, belief: &[f64], covariance: &mut [f64]) {
        for (&(i, j), &value) in self.triangle.iter().zip(&belief[self.states..]) {
            (covariance[i + j * self.states], covariance[j + i * self.states]) = (value, value);
        }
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

/// u = clamp(ū + K (b − b̄)) at each step.
pub(super) struct Policy {
    pub(super) controls: Vec<f64>,
    pub(super) beliefs: Vec<f64>,
    /// Row by row.
    pub(super) gains: Vec<f64>,
}

impl Policy {
    #[inline(always)]
    pub(super) fn control(&self, problem: &Problem, step: usize, belief: &[f64], out: &mut [f64]) {
        let nominal = part(&self.beliefs, step, problem.belief());
        for (input, control) in out.iter_mut().enumerate() {
            let (least, most) = problem.bounds(step, input, belief);
            let gains = part(&self.gains, step * problem.inputs + input, problem.belief());
            let pull = |i: usize| {
                gains[i] * wrap(belief[i] - nominal[i], problem.periods.get(i).copied().flatten())
            };
            *control = (self.controls[step * problem.inputs + input]
                + (0..belief.len()).map(pull).sum::<f64>())
            .clamp(least, most);
        }
    }
}

pub(super) struct Trajectory {
    /// One more than there are steps.
    pub(super) beliefs: Vec<f64>,
    pub(super) controls: Vec<f64>,
    /// W at each step, column by column.
    pub(super) spreads: Vec<f64>,
    /// c at each step and at the end.
    pub(super) costs: Vec<f64>,
}

impl Trajectory {
    pub(super) fn new(problem: &Problem) -> Self {
        Self {
            beliefs: problem.start.repeat(problem.horizon + 1),
            controls: vec![0.0; problem.horizon * problem.inputs],
            spreads: vec![0.0; problem.horizon * problem.spread()],
            costs: vec![0.0; problem.horizon + 1],
        }
    }

    pub(super) fn check(&self, problem: &Problem) -> Result<(), Error> {
        let mut steps = self.beliefs.chunks_exact(problem.belief()).zip(&self.costs);
        let undefined =
            steps.position(|(belief, cost)| !(cost + belief.iter().sum::<f64>()).is_finite());
        undefined.map_or(Ok(()), |step| Err(Error::Undefined { step }))
    }

    /// Σ c + tr(Q P).
    pub(super) fn cost(&self, problem: &Problem) -> f64 {
        let beliefs = self.beliefs.chunks_exact(problem.belief()).enumerate();
        let terms = beliefs.flat_map(|(step, belief)| {
            problem.uncertainty(step).iter().zip(&belief[problem.states..])
        });
        self.costs.iter().sum::<f64>() + terms.map(|(weight, entry)| weight * entry).sum::<f64>()
    }
}

pub(super) struct Expansion {
    /// By step, then by chunk of directions, then by entry of F and of W.
    pub(super) jacobians: Vec<Lanes>,
    /// At each step and at the end.
    pub(super) costs: Vec<HostQuadratic>,
}

impl Expansion {
    pub(super) fn new(problem: &Problem) -> Self {
        let size = |step| problem.states + if step < problem.horizon { problem.inputs } else { 0 };
        Self {
            jacobians: vec![Lanes::ZERO; problem.horizon * problem.chunks() * problem.results()],
            costs: (0..=problem.horizon).map(|step| HostQuadratic::new(size(step))).collect(),
        }
    }
}

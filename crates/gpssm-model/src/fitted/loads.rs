//! The disturbance model of a plant under control: loads that nothing measures, and that walk at random.
//!
//! They give the loop integral action. They walk slowly while the filter's errors average out, so that noise
//! hardly moves the control, and fast while they do not. There is one for each output, which is as many as the
//! outputs can tell apart.

use gpssm_core::nalgebra::{DMatrix, DVector, DVectorView};
use gpssm_core::{HostLinearization, HostMap};
use serde::{Deserialize, Serialize};

use crate::{Error, Model};

/// The fewest rows over which a load's effect is measured, and the most.
const ROWS: usize = 4;
const LONGEST: usize = 200;
/// A control has a load unless the outputs show that less than this share as well as they would another.
const SHOWN: f64 = 0.05;
/// The weight of the latest row in the errors' mean, in their size, and in their white part.
const RECENT: f64 = 0.25;
const LASTING: f64 = 0.01;
const STEADY: f64 = 0.05;
/// A load's step at rest moves an output by this share of its usual error.
const WALK: f64 = 0.07;
/// A mean error beyond this many of its standard deviations is a load's doing, and the load's step
/// then moves the output by the rest.
const BIASED: f64 = 2.5;
/// A filter that leans wholly on its sensor lets no error build up, so there that step's variance is
/// this many times more.
const LEANING: f64 = 8.0;

/// What the filter's errors on one output have been.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct Errors {
    last: f64,
    /// Their recent mean, and the variance of the part that is white.
    bias: f64,
    white: f64,
    /// The variance that was expected of the last, and the share of it that was not the sensor's.
    expected: f64,
    leaning: f64,
    /// Their mean square over what was expected, less one.
    surprise: f64,
}

/// All of it is in the user's units.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Loads {
    /// What a unit of each load adds to the states in a row, and does to the outputs in a few.
    directions: DMatrix<f64>,
    effects: DMatrix<f64>,
    errors: Vec<Errors>,
}

/// Directions E such that \[I − A, E; C, 0\] has full column rank, which makes the loads observable. The columns
/// of `pushes` come first, since a load at the input is the quicker to find on a slow plant. The others are
/// on what the outputs read.
fn observable(a: &DMatrix<f64>, c: &DMatrix<f64>, pushes: &DMatrix<f64>) -> Vec<DVector<f64>> {
    let (outputs, states) = c.shape();
    let mut unseen = DMatrix::identity(states + outputs, states + outputs);
    let take = |unseen: &mut DMatrix<f64>, column: DVector<f64>| {
        let new = (&*unseen * column).try_normalize(1e-9);
        new.into_iter().for_each(|new| unseen.ger(-1.0, &new, &new, 1.0));
    };
    for j in 0..states {
        let entry = |i: usize, _| match i.checked_sub(states) {
            None => f64::from(i == j) - a[(i, j)],
            Some(output) => c[(output, j)],
        };
        take(&mut unseen, DVector::from_fn(states + outputs, entry));
    }
    let units = |all: &DMatrix<f64>| -> Vec<DVector<f64>> {
        all.column_iter().filter_map(|column| column.try_normalize(1e-150)).collect()
    };
    let (pushes, reads, mut chosen) = (units(pushes), units(&c.transpose()), Vec::new());
    for _ in 0..outputs {
        let shown = |direction: &DVector<f64>| (unseen.columns(0, states) * direction).norm();
        let clearest = reads.iter().max_by(|a, b| shown(a).total_cmp(&shown(b)));
        let least = SHOWN * clearest.map_or(0.0, shown);
        let next = pushes.iter().find(|push| shown(push) > least).or(clearest);
        let Some(next) = next.filter(|next| shown(next) > 1e-9) else { break };
        take(&mut unseen, next.clone().resize_vertically(states + outputs, 0.0));
        chosen.push(next.clone());
    }
    chosen
}

/// Whether the response to steps of the `pushes` changes its sense on the way, as under a zero outside the unit circle.
/// A filter could then find a load at the input only as slowly as that zero allows, and would first answer it wrongly.
fn has_inverse_response(a: &DMatrix<f64>, c: &DMatrix<f64>, pushes: &DMatrix<f64>) -> bool {
    if c.nrows() != pushes.ncols() {
        return false;
    }
    let responses = std::iter::successors(Some(pushes.clone()), |states| Some(a * states + pushes));
    let senses: Vec<f64> =
        responses.take(LONGEST).map(|states| (c * states).determinant()).collect();
    senses[ROWS - 1] * senses[LONGEST - 1] < 0.0
}

impl Loads {
    /// No loads, for a filter that only keeps account of its errors.
    pub fn none(model: &Model) -> Self {
        let compiled = &model.context.compiled;
        Self {
            directions: DMatrix::zeros(compiled.states(), 0),
            effects: DMatrix::zeros(compiled.outputs(), 0),
            errors: vec![Errors::default(); compiled.outputs()],
        }
    }

    /// Those of `model` near its belief and this `input`, whose first entries are `controls`.
    pub fn of(model: &Model, input: &[f64], controls: usize) -> Result<Self, Error> {
        let (compiled, dynamics) = (&model.context.compiled, model.dynamics());
        let (states, scaling) = (compiled.states(), &compiled.scaling);
        let point = [model.estimate.belief.mean.as_slice(), &scaling.row(input, &[]).0].concat();
        let mut step = HostLinearization::new(point.len(), states);
        let mut seen = HostLinearization::new(states, compiled.outputs());
        dynamics.slope_into(&point, &mut step);
        dynamics.sensor.slope_into(&point[..states], &mut seen);
        // Each state and output is taken in its usual size.
        let (sizes, output_sizes) = model.estimate.noise.sizes.split_at(states);
        let slopes = step
            .jacobian
            .map_with_location(|i, j, slope| slope * sizes.get(j).unwrap_or(&1.0) / sizes[i]);
        let c = seen.jacobian.map_with_location(|o, j, slope| slope * sizes[j] / output_sizes[o]);
        gpssm_core::Error::check_finite("the model's slopes", &[slopes.sum(), c.sum()])?;
        let a = slopes.columns(0, states).into_owned();
        let pushes = slopes.columns(states, controls).into_owned();
        let count = if has_inverse_response(&a, &c, &pushes) { 0 } else { controls };
        let chosen = observable(&a, &c, &pushes.columns(0, count).into_owned());
        let directions = DMatrix::from_fn(states, chosen.len(), |i, load| chosen[load][i]);
        let (mut moved, mut effects) = (directions.clone(), (&c * &directions).abs());
        for _ in 1..ROWS.max(states) {
            moved = &a * moved + &directions;
            effects = effects.sup(&(&c * &moved).abs());
        }
        Ok(Self {
            directions: directions
                .map_with_location(|i, _, push| push * sizes[i] * scaling.states[i].scale),
            effects: effects
                .map_with_location(|o, _, size| size * output_sizes[o] * scaling.outputs[o].scale),
            ..Self::none(model)
        })
    }

    pub(crate) fn check(&self, states: usize, outputs: usize) -> Result<(), gpssm_core::Error> {
        let sizes = [
            (states, self.directions.nrows()),
            (outputs, self.effects.nrows()),
            (outputs, self.errors.len()),
            (self.directions.ncols(), self.effects.ncols()),
        ];
        let check = |(expected, found)| gpssm_core::Error::check_size("a load", expected, found);
        sizes.into_iter().try_for_each(check)
    }

    /// What a unit of each load adds to the states in a row, in a column each.
    pub fn directions(&self) -> &DMatrix<f64> {
        &self.directions
    }

    /// Takes note of the filter's `error` on an output. It expected this `variance`, with so much of it the `sensor`'s.
    pub fn note(&mut self, output: usize, error: f64, variance: f64, sensor: f64) {
        let own = &mut self.errors[output];
        let white = if own.white > 0.0 { own.white } else { variance };
        let jump = (0.5 * (error - own.last).powi(2)).min(9.0 * white);
        *own = Errors {
            last: error,
            bias: own.bias + RECENT * (error - own.bias),
            white: white + STEADY * (jump - white),
            expected: variance,
            leaning: (1.0 - sensor / variance).max(0.0).powi(2),
            surprise: own.surprise
                + LASTING * ((error * error / variance).min(25.0) - 1.0 - own.surprise),
        };
    }

    /// Takes note of a row with no reading of an output, over which its errors grow stale.
    pub fn note_gap(&mut self, output: usize) {
        self.errors[output].bias *= 1.0 - RECENT / 2.0;
    }

    /// An output's mean square error, over what the filter expected.
    pub fn surprise(&self, output: usize) -> f64 {
        1.0 + self.errors[output].surprise
    }

    /// For each load, the variance of a step that moves the outputs by `size` times their usual variance. Outputs that
    /// it moves most, against their own errors, have most say.
    fn sized(&self, size: impl Fn(&Errors) -> f64) -> DVector<f64> {
        let step = |effects: DVectorView<f64>| {
            let (mut weights, mut sum) = (0.0, 0.0);
            for (errors, effect) in self.errors.iter().zip(effects).filter(|it| it.0.expected > 0.0)
            {
                let weight = effect * effect / errors.expected;
                (weights, sum) = (weights + weight, sum + weight * size(errors));
            }
            Some(sum / (weights * weights)).filter(|variance| variance.is_finite()).unwrap_or(0.0)
        };
        DVector::from_iterator(self.effects.ncols(), self.effects.column_iter().map(step))
    }

    /// The variance of each load that would just show above the errors.
    pub fn noticeable(&self) -> DVector<f64> {
        self.sized(|_| 1.0)
    }

    /// The variance of each load's next step, at rest or as the recent errors call for.
    pub fn steps(&self, at_rest: bool) -> DVector<f64> {
        let chance = BIASED.powi(2) * RECENT / (2.0 - RECENT);
        self.sized(|errors| {
            // The filter's variance can be far too wide after a transient, and would hide a load.
            let white = errors.white.clamp(errors.expected / 25.0, errors.expected);
            let excess =
                if at_rest { 0.0 } else { (errors.bias.powi(2) / white - chance).max(0.0) };
            WALK.powi(2) + excess * (1.0 + LEANING * errors.leaning)
        })
    }
}

#[cfg(test)]
#[test]
fn there_is_a_load_for_each_output_and_the_outputs_tell_them_apart() {
    use gpssm_core::nalgebra::dmatrix;
    // An integrator and a lag are read, and a hidden lag feeds both. The second control does as the first.
    let (a, c) = (dmatrix![1.0, 0.0, 0.1; 0.0, 0.9, 0.2; 0.0, 0.0, 0.5], DMatrix::identity(2, 3));
    let chosen = observable(&a, &c, &dmatrix![0.0, 0.0; 0.0, 0.0; 1.0, -2.0]);
    assert_eq!((chosen.len(), chosen[0].as_slice()), (2, &[0.0, 0.0, 1.0][..]));
    let mut whole = DMatrix::identity(5, 5);
    whole.view_mut((0, 0), (3, 3)).copy_from(&a);
    whole.view_mut((0, 3), (3, 2)).copy_from(&DMatrix::from_columns(&chosen));
    let kalman = DMatrix::from_fn(10, 5, |row, j| whole.pow(row as u32 / 2)[(row % 2, j)]);
    assert_eq!(kalman.rank(1e-6), 5);
}

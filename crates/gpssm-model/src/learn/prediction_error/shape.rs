//! A linear mean's structure: which of its weights are learned, and what its modes may do.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Gaussian, dense};

use crate::fitted::modes::{pull_back, pull_back_within};

/// x₀ is expected within this many of its state's standard deviations.
const START_SD: f64 = 5.0;
/// With up to this many hidden states, a step moves every weight.
const FEW_HIDDEN: usize = 5;

/// Which entries of \[A B c\] are learned.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Shape {
    pub(crate) states: usize,
    pub(crate) inputs: usize,
    pub(crate) outputs: usize,
    /// The outputs that integrate. Such a state keeps its value, and moves no other.
    pub(crate) integrators: Vec<usize>,
    /// The last states, which only noise moves: loads that drift.
    pub(crate) loads: usize,
    /// Whether modes may grow.
    pub(crate) growing: bool,
    /// If not, the size that they are pulled back to.
    pub(crate) slowest: f64,
    /// Whether the inputs reach the outputs only through other states.
    pub(crate) indirect: bool,
    /// The prior standard deviation of each input's weights about zero, if they are shrunk. With zero
    /// an input is ignored.
    pub(crate) input_sds: Vec<f64>,
}

impl Shape {
    /// With every weight learned, and no growing mode.
    pub(crate) fn new(states: usize, inputs: usize, outputs: usize) -> Self {
        Self {
            states,
            inputs,
            outputs,
            integrators: Vec::new(),
            loads: 0,
            growing: false,
            slowest: 1.0,
            indirect: false,
            input_sds: Vec::new(),
        }
    }

    /// The number of weights that a step with no GP moves.
    pub(crate) fn moved(&self) -> usize {
        (0..self.states * self.stride())
            .filter(|&k| self.is_free(k) && !self.is_redundant(k))
            .count()
    }

    pub(crate) fn is_shrunk(&self) -> bool {
        self.input_sds.iter().any(|&sd| sd > 0.0)
    }

    /// The standard deviation of a weight about zero, if it is shrunk.
    pub(super) fn shrinkage(&self, weight: usize) -> Option<f64> {
        self.input_sds.get((weight % self.stride()).checked_sub(self.states)?).copied()
    }

    /// Whether a model with no GP can do without moving this weight. A change of the hidden states' basis
    /// alters nothing, and can undo any change of the weights among them. A step then has the order of
    /// n values to find, and not n². Those near the diagonal still move, which keeps it well conditioned.
    pub(super) fn is_redundant(&self, weight: usize) -> bool {
        let (row, column, hidden) =
            (weight / self.stride(), weight % self.stride(), self.outputs..self.order());
        hidden.len() > FEW_HIDDEN
            && hidden.contains(&row)
            && hidden.contains(&column)
            && row.abs_diff(column) > 1
    }

    /// The length of a row of \[A B c\].
    pub(crate) fn stride(&self) -> usize {
        self.states + self.inputs + 1
    }

    /// The states that the inputs reach.
    pub(crate) fn order(&self) -> usize {
        self.states - self.loads
    }

    pub(super) fn is_free(&self, weight: usize) -> bool {
        let (row, column) = (weight / self.stride(), weight % self.stride());
        let is_direct = row < self.outputs && (self.states..self.stride() - 1).contains(&column);
        !(self.integrators.contains(&column) || self.indirect && is_direct)
            && (row < self.order() || row == column)
            && self.shrinkage(weight) != Some(0.0)
    }

    /// The number of values that the rows must determine, apart from K and x₀: those that are
    /// learned, less the changes of the hidden states' basis, which alter nothing.
    pub(crate) fn unknowns(&self) -> usize {
        let free = (0..self.states * self.stride()).filter(|&k| self.is_free(k)).count();
        let hidden = self.order() - self.outputs;
        free - hidden * (self.states + 1 - self.integrators.len()) - self.loads
    }

    pub(crate) fn weights(&self, constants: &[f64]) -> DMatrix<f64> {
        DMatrix::from_row_slice(self.states, self.stride(), constants)
    }

    /// A between the states that neither integrate nor are loads, and which states those are.
    pub(crate) fn moving(&self, constants: &[f64]) -> (DMatrix<f64>, Vec<usize>) {
        let states: Vec<usize> =
            (0..self.order()).filter(|i| !self.integrators.contains(i)).collect();
        let entry = |i: usize, j: usize| constants[states[i] * self.stride() + states[j]];
        (DMatrix::from_fn(states.len(), states.len(), entry), states)
    }

    pub(crate) fn stabilize(&self, constants: &mut [f64]) {
        for load in self.order()..self.states {
            let kept = &mut constants[load * (self.stride() + 1)];
            *kept = kept.clamp(0.0, 1.0);
        }
        if !self.growing {
            pull_back_within(
                constants,
                &self.moving(constants).1,
                |i, j| i * self.stride() + j,
                self.slowest,
            );
        }
    }

    /// Changes K so that no mode of A − K C grows over this many rows, as a Kalman filter mirrors a
    /// growing mode. With x₀ fitted, such a mode could cancel errors that are yet to come.
    pub(crate) fn stabilize_predictor(
        &self,
        constants: &[f64],
        gain: &mut DMatrix<f64>,
        rows: usize,
    ) -> Option<()> {
        let mut a = self.weights(constants).columns(0, self.states).into_owned();
        let mut measured = a.columns_mut(0, self.outputs);
        measured -= &*gain;
        if pull_back(&a, 1.0 + 0.1 / rows as f64).is_some() {
            *gain += steady_gain(a, self.outputs, (1.0 / rows as f64).powi(2) * 1e-2)?;
        }
        Some(())
    }

    /// p(x₀) for states of unit size.
    pub(crate) fn start_prior(&self) -> Option<Gaussian> {
        Gaussian::diagonal(&vec![0.0; self.states], &vec![START_SD * START_SD; self.states]).ok()
    }

    /// The gain of a filter that takes each state's noise to be `share` of the sensor's, in variance.
    pub(crate) fn observer(&self, constants: &[f64], share: f64) -> Option<DMatrix<f64>> {
        steady_gain(
            self.weights(constants).columns(0, self.states).into_owned(),
            self.outputs,
            share,
        )
    }
}

/// The steady Kalman gain A P Cᵀ S⁻¹ under unit measurement noise, by the doubling algorithm: each
/// round doubles the rows that the filter has seen.
fn steady_gain(a: DMatrix<f64>, outputs: usize, process_noise: f64) -> Option<DMatrix<f64>> {
    let identity = DMatrix::identity(a.nrows(), a.nrows());
    let (mut step, mut covariance) = (a.transpose(), &identity * process_noise);
    let mut seen = DMatrix::from_fn(a.nrows(), a.nrows(), |i, j| f64::from(i == j && i < outputs));
    for _ in 0..18 {
        let shrink = (&identity + &seen * &covariance).try_inverse()?;
        let half = &step * &shrink;
        seen += &half * &seen * step.transpose();
        covariance += step.transpose() * &covariance * shrink * &step;
        step = half * step;
        if step.amax() < 1e-6 {
            break;
        }
    }
    let spread = covariance.view((0, 0), (outputs, outputs)) + DMatrix::identity(outputs, outputs);
    Some(a * covariance.columns(0, outputs) * dense::invert(&spread).ok()?)
}

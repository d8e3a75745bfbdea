//! The model that second-order steps fit: its values and their priors.

use std::sync::Arc;

use gpssm_core::nalgebra::DMatrix;
use gpssm_expr::Function;

use super::gp::{Gp, Prior};
use super::shape::Shape;
use crate::spec::compiled::CompiledSetup;

/// The prior standard deviation of a linear weight or a gain, between columns of unit size.
const WEIGHT_SD: f64 = 1.0;

/// m and g.
#[derive(Clone, Debug)]
pub(crate) enum Mean {
    /// θ is \[A B c\], row by row, and the outputs are the first states.
    Linear(Shape),
    /// Whatever the config gives.
    Compiled(Arc<CompiledSetup>),
}

/// K, which feeds each row's errors back into the state.
#[derive(Clone, Debug)]
pub(crate) enum Gain {
    /// A free run.
    None,
    /// It holds the run near the data, so that errors cannot add up for long.
    Fixed(DMatrix<f64>),
    /// A noise model.
    Learned(DMatrix<f64>),
    /// An extended Kalman filter's, for the config's mean. Each row has K, then the reciprocal of each error's size.
    Filtered(Arc<Vec<f64>>),
}

#[derive(Clone, Debug)]
pub(crate) struct Predictor {
    pub(crate) mean: Mean,
    /// θ.
    pub(crate) constants: Vec<f64>,
    pub(crate) gp: Option<Gp>,
    pub(crate) gain: Gain,
}

impl Predictor {
    pub(crate) fn states(&self) -> usize {
        match &self.mean {
            Mean::Linear(shape) => shape.states,
            Mean::Compiled(compiled) => compiled.states(),
        }
    }

    /// The numbers of inputs and outputs.
    pub(crate) fn columns(&self) -> (usize, usize) {
        match &self.mean {
            Mean::Linear(shape) => (shape.inputs, shape.outputs),
            Mean::Compiled(compiled) => (compiled.inputs(), compiled.outputs()),
        }
    }

    pub(crate) fn shape(&self) -> Option<&Shape> {
        match &self.mean {
            Mean::Linear(shape) => Some(shape),
            Mean::Compiled(_) => None,
        }
    }

    /// θ, then the GP's values, then a learned K.
    pub(super) fn values_mut(&mut self) -> impl Iterator<Item = &mut f64> {
        let gain = match &mut self.gain {
            Gain::Learned(gain) => gain.as_mut_slice(),
            _ => &mut [],
        };
        self.constants.iter_mut().chain(self.gp.iter_mut().flat_map(Gp::values_mut)).chain(gain)
    }

    /// The prior of each of [`values_mut`](Self::values_mut). A linear weight's is wide and centred
    /// on its present value, and only pins the directions that no data can see.
    pub(super) fn priors(&self) -> Vec<Prior> {
        let mut priors: Vec<Prior> = self.constants.iter().map(|&value| (value, 0.0)).collect();
        match &self.mean {
            Mean::Linear(shape) => {
                let moves =
                    |k: usize| shape.is_free(k) && (self.gp.is_some() || !shape.is_redundant(k));
                for (k, prior) in priors.iter_mut().enumerate().filter(|(k, _)| moves(*k)) {
                    *prior = shape.shrinkage(k).map_or((prior.0, WEIGHT_SD), |sd| (0.0, sd));
                }
            }
            Mean::Compiled(compiled) => {
                let used = |function: &Function, first: usize| {
                    let inputs = function.partials().iter().map(|partial| partial.input);
                    inputs.filter_map(|input| input.checked_sub(first)).collect::<Vec<_>>()
                };
                let in_mean = used(&compiled.mean, compiled.width());
                for k in in_mean.into_iter().chain(used(&compiled.measurement, compiled.states())) {
                    priors[k].1 = WEIGHT_SD * f64::from(compiled.is_learned(k));
                }
                for (prior, unknown) in priors.iter_mut().zip(&compiled.layout.unknowns) {
                    *prior = (unknown.guess, unknown.sd);
                }
            }
        }
        priors.extend(self.gp.iter().flat_map(Gp::priors));
        if let Gain::Learned(gain) = &self.gain {
            priors.extend(gain.iter().map(|&value| (value, 10.0 * WEIGHT_SD)));
        }
        priors
    }

    /// Whether a value is at a limit that keeps it from going this `way`.
    pub(super) fn is_at_limit(&self, value: usize, way: f64) -> bool {
        let Mean::Compiled(compiled) = &self.mean else { return false };
        compiled.layout.unknowns.get(value).is_some_and(|unknown| {
            self.constants[value] == if way < 0.0 { unknown.limits.0 } else { unknown.limits.1 }
        })
    }

    /// The place of K's first entry among the values.
    pub(super) fn first_gain(&self) -> usize {
        self.constants.len() + self.gp.as_ref().map_or(0, Gp::len)
    }

    /// K at a row, column by column, and the factor on each error if they differ.
    #[inline(always)]
    pub(super) fn gain_at(&self, row: usize) -> (&[f64], &[f64]) {
        match &self.gain {
            Gain::None => (&[], &[]),
            Gain::Fixed(gain) | Gain::Learned(gain) => (gain.as_slice(), &[]),
            Gain::Filtered(table) => {
                let (states, outputs) = (self.states(), self.columns().1);
                table[row * (states + 1) * outputs..][..(states + 1) * outputs]
                    .split_at(states * outputs)
            }
        }
    }

    /// φ, unless it is (x, u) itself.
    #[inline(always)]
    pub(super) fn features(&self) -> Option<&Function> {
        match &self.mean {
            Mean::Linear(_) => None,
            Mean::Compiled(compiled) => Some(&compiled.features),
        }
    }
}

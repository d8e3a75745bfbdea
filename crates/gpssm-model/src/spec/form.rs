//! The choices that the config left open and the data made.

use gpssm_core::Error;
use gpssm_core::nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use super::delays::Delays;
use super::plain::PlainForm;
use super::scaling::Affine;

/// The default is a model of format version 1: the config's states, no delay, and a GP that
/// corrects a whole step.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Form {
    /// Whether the states and the delays may no longer change.
    pub(crate) is_held: bool,
    /// Whether it is learned for a controller, which needs the state and the next row more than a free run.
    #[serde(default)]
    pub(crate) under_control: bool,
    /// Whether a second-order search made the linear mean, and so has told slow modes from integrators.
    pub(crate) is_searched: bool,
    /// The number of states.
    pub(crate) states: Option<usize>,
    /// One for each input, or none at all.
    pub(crate) delays: Delays,
    /// For each output, the rows of dead time from each input that moves it, if those were fitted. The states hold
    /// what they have beyond `delays`.
    #[serde(default)]
    pub(crate) pair_delays: Vec<Vec<Option<f64>>>,
    /// The states that integrate. Each is an output.
    pub(crate) integrators: Vec<usize>,
    /// The last states, which only noise moves.
    pub(crate) loads: usize,
    /// Whether a linear mean may have growing modes, whatever `model.stable` says.
    pub(crate) growing: bool,
    /// Whether the log was found to be under feedback, so that its free runs judged nothing.
    pub(crate) under_feedback: bool,
    pub(crate) directions: Option<Directions>,
    #[serde(default)]
    pub(crate) plain: Option<PlainForm>,
    /// The inducing points that the large GP was given.
    #[serde(default)]
    pub(crate) points: Option<usize>,
    /// Under `rates`: the θ that takes the GP's inputs to the middle of a step.
    pub(crate) midpoint: Option<Vec<f64>>,
    /// Under `rates`: whether they have modes faster than a row, and so take an implicit step.
    #[serde(default)]
    pub(crate) is_stiff: bool,
    /// Where a search moved the learned constants' first guesses to, if one did.
    #[serde(default)]
    pub(crate) guesses: Vec<f64>,
    /// Where equations leave some rows to be learned: the centre and the size of each state, input
    /// and output, in which those rows' weights are of order one.
    pub(crate) sizes: Vec<Affine>,
    /// The candidates that were compared, the chosen one first.
    pub(crate) candidates: Vec<Alternative>,
    #[serde(skip)]
    pub(crate) start: Head,
}

/// What a fit under control has to go on, beside its rows.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Head {
    /// Whether any model will do, so long as it is quick.
    pub(crate) is_hurried: bool,
    /// The delays of the model in use, and its GP's lengthscales in the user's units, by the name of each input.
    pub(crate) delays: Delays,
    pub(crate) lengthscales: Vec<(String, f64)>,
}

/// A GP along learned directions, in the model's units.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Directions {
    /// Each row is one of its inputs, as weights on (x, u).
    pub(crate) inputs: DMatrix<f64>,
    /// Each column is how one of its outputs moves the states. Its largest entry is 1.
    pub(crate) outputs: DMatrix<f64>,
}

/// A model that was considered.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Alternative {
    /// Its structure and how it was fitted, in words.
    pub description: String,
    /// Its free-run RMSE on rows that it was not fitted to, over the outputs' standard deviation.
    pub held_out_error: f64,
}

impl Form {
    /// With an implicit step. The GP then corrects the whole step, whose middle the rates do not tell.
    pub(crate) fn stiffened(self) -> Self {
        Self { is_stiff: true, midpoint: None, ..self }
    }

    /// Checks every size, so that a stored form cannot cause a panic.
    pub(crate) fn check(&self, states: usize, inputs: usize, outputs: usize) -> Result<(), Error> {
        let or_none =
            |expected: usize, found: usize| (if found == 0 { 0 } else { expected }, found);
        let at_most = |most: usize, found: usize| (found.min(most), found);
        let mut sizes = vec![
            or_none(inputs, self.delays.len()),
            or_none(states + inputs + outputs, self.sizes.len()),
            at_most(states - 1, self.loads),
        ];
        sizes.extend(self.integrators.iter().map(|&state| at_most(outputs.min(states) - 1, state)));
        sizes.extend(self.pair_delays.iter().map(|row| (inputs, row.len())));
        let shifted = |delay: isize| delay.saturating_add(1) as usize;
        sizes
            .extend(self.delays.iter().map(|&d| at_most(super::config::MAX_DELAY + 1, shifted(d))));
        if let Some(Directions { inputs: looks, outputs: pushes }) = &self.directions {
            sizes.extend([(states + inputs, looks.ncols()), (states, pushes.nrows())]);
            sizes.extend([looks.nrows(), pushes.ncols()].map(|count| (count.max(1), count)));
        }
        if let Some(plain) = &self.plain {
            let remembered = plain.memory.saturating_mul(inputs + outputs);
            sizes.extend([(remembered.saturating_add(outputs), states), (0, self.loads)]);
            let named =
                plain.vehicle.iter().flat_map(|it| it.positions.into_iter().chain([it.heading]));
            sizes.extend(named.map(|output| at_most(outputs - 1, output)));
        }
        let check =
            |(expected, found)| Error::check_size("a part of the structure", expected, found);
        sizes.into_iter().try_for_each(check)
    }
}

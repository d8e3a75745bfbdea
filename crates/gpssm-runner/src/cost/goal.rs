//! What a controller aims for: a cost, the price of a move, limits and set-points.

use gpssm_core::Cost;
use gpssm_expr::{EquationCost, Function};

/// A cost's equations see one list of variables: states, outputs, references, disturbances and then
/// controls. This is how many there are of each.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Variables {
    pub(crate) states: usize,
    pub(crate) outputs: usize,
    pub(crate) references: usize,
    pub(crate) disturbances: usize,
    pub(crate) controls: usize,
}

impl Variables {
    /// The place of the first control.
    pub(crate) fn first_control(&self) -> usize {
        self.states + self.outputs + self.references + self.disturbances
    }

    pub(crate) fn len(&self) -> usize {
        self.first_control() + self.controls
    }
}

/// One side of a limit.
#[derive(Clone, Debug)]
pub(crate) struct Side {
    pub(crate) variable: usize,
    /// The output that reads it, if one does.
    pub(crate) output: Option<usize>,
    /// 1 for a greatest value, and −1 for a least.
    pub(crate) sign: f64,
    /// `None` for a limit that the cost itself pays for.
    pub(crate) risk: Option<f64>,
}

/// Equations of the variables and then the row.
pub(crate) struct Marks {
    /// The bound of each side.
    pub(crate) bounds: Function,
    /// The best value of each of the `tracked` outputs.
    pub(crate) set_points: Function,
}

pub(crate) enum Price<'a> {
    Written(Box<EquationCost>),
    Given(&'a (dyn Cost + Sync)),
}

pub(crate) struct Goal<'a> {
    pub(crate) price: Price<'a>,
    pub(crate) variables: Variables,
    /// Whether the cost or a limit depends on an output that is not simply a state.
    pub(crate) needs_outputs: bool,
    pub(crate) move_weights: Vec<f64>,
    pub(crate) sides: Vec<Side>,
    /// The outputs that the cost is a parabola in.
    pub(crate) tracked: Vec<usize>,
    pub(crate) marks: Option<Marks>,
}

impl<'a> Goal<'a> {
    /// A cost of the model's states and the controls, and nothing else.
    pub(crate) fn given(cost: &'a (dyn Cost + Sync), states: usize, controls: usize) -> Self {
        Self {
            price: Price::Given(cost),
            variables: Variables { states, controls, ..Variables::default() },
            needs_outputs: false,
            move_weights: vec![0.0; controls],
            sides: Vec::new(),
            tracked: Vec::new(),
            marks: None,
        }
    }

    pub(crate) fn cost(&self) -> &(dyn Cost + Sync) {
        match &self.price {
            Price::Written(cost) => cost.as_ref(),
            Price::Given(cost) => *cost,
        }
    }

    /// The bound of each side, at these variables.
    pub(crate) fn bounds(&self, variables: &[f64], row: usize) -> Vec<f64> {
        let marks = self.marks.as_ref().filter(|_| !self.sides.is_empty());
        marks.map_or(Vec::new(), |marks| marks.bounds.call(&[variables, &[row as f64]].concat()))
    }

    /// The set-point of each output that has one, at these variables.
    pub(crate) fn set_points(&self, variables: &[f64], row: usize) -> Vec<Option<f64>> {
        let mut all = vec![None; self.variables.outputs];
        if let Some(marks) = self.marks.as_ref().filter(|_| !self.tracked.is_empty()) {
            let values = marks.set_points.call(&[variables, &[row as f64]].concat());
            for (&output, value) in self.tracked.iter().zip(values) {
                all[output] = value.is_finite().then_some(value);
            }
        }
        all
    }
}

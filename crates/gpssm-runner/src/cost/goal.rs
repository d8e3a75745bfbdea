//! What a controller aims for: a cost, the price of a move, limits and set-points.

use gpssm_core::Cost;
use gpssm_expr::{EquationConstraints, EquationCost, Function, Graph, Order};

use crate::schedule::Schedule;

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
    pub(crate) name: String,
    /// The output that it limits, if it is simply one, and all those that it depends on.
    pub(crate) output: Option<usize>,
    pub(crate) reads: Vec<usize>,
    /// 1 for a greatest value, and −1 for a least.
    pub(crate) sign: f64,
    /// `None` for a limit that the cost itself pays for.
    pub(crate) risk: Option<f64>,
    pub(crate) priority: i32,
}

/// Equations of the variables and then the row.
pub(crate) struct Marks {
    /// What each side limits, and then the bound of each.
    pub(crate) limits: Function,
    /// The output that each variable is, if it is one.
    pub(crate) outputs: Vec<Option<usize>>,
    /// The best value of each of the `tracked` outputs.
    pub(crate) set_points: Function,
}

/// A side at one row.
pub(crate) struct Gauge {
    /// What it limits, and its bound.
    pub(crate) value: f64,
    pub(crate) bound: f64,
    /// The value's slope by each output that it depends on.
    pub(crate) slopes: Vec<(usize, f64)>,
}

impl Gauge {
    /// The most that the value moves if each output does by its `size`.
    pub(crate) fn spread(&self, size: impl Fn(usize) -> f64) -> f64 {
        self.slopes.iter().map(|&(output, slope)| slope.abs() * size(output)).sum()
    }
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
    /// `None` if no move has a price.
    pub(crate) move_weights: Option<Schedule>,
    /// The first so many are `risky`, and are the `chances`: each is how far it is passed.
    pub(crate) sides: Vec<Side>,
    pub(crate) risky: usize,
    pub(crate) chances: EquationConstraints,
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
            move_weights: None,
            sides: Vec::new(),
            risky: 0,
            chances: EquationConstraints::new(&mut Graph::new(), states, controls, &[]),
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

    /// Each side, at these variables.
    pub(crate) fn gauges(&self, variables: &[f64], row: usize) -> Vec<Gauge> {
        let Some(Marks { limits, outputs, .. }) =
            self.marks.as_ref().filter(|_| !self.sides.is_empty())
        else {
            return Vec::new();
        };
        let (mut registers, (values, bounds)) =
            (Vec::new(), limits.outputs().split_at(self.sides.len()));
        limits.run_on(&[variables, &[row as f64]], &mut registers, Order::First);
        let gauge = |(k, (&value, &bound)): (usize, (&usize, &usize))| {
            let own = limits.partials().iter().filter(|partial| partial.output == k);
            let slopes =
                own.filter_map(|it| Some(((*outputs.get(it.input)?)?, registers[it.register])));
            Gauge { value: registers[value], bound: registers[bound], slopes: slopes.collect() }
        };
        values.iter().zip(bounds).enumerate().map(gauge).collect()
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

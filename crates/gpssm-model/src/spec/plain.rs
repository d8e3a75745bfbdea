//! The plain form of a model: its states are the outputs, and the outputs and inputs of the last few rows.
//!
//! Only the outputs' changes are learned. They are linear in all that is remembered, and the GP sees the
//! latest row of it. An angle enters only by its changes, and in the GP by its sine and cosine.
//!
//! In a vehicle's form, a heading turns the speeds. Two outputs are positions, on which nothing depends. Each changes by
//! a constant drift, and by the heading's cosine and sine times what is linear in the other signals.

use gpssm_expr::{Binary, Expr, Graph, Unary};
use serde::{Deserialize, Serialize};

use super::scaling::Affine;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct PlainForm {
    /// The earlier rows that its state holds.
    pub(crate) memory: usize,
    /// The prior standard deviation of each weight, output by output. Each output's last is a constant term.
    pub(crate) weight_sds: Vec<f64>,
    /// For each input, or for none: how it is taken to a logarithmic scale, if it is.
    pub(crate) ratios: Vec<Option<Ratio>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) vehicle: Option<Vehicle>,
}

/// Places among the outputs.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Vehicle {
    pub(crate) heading: usize,
    pub(crate) positions: [usize; 2],
}

/// An input that acts by its ratios, as a flow does, is seen as asinh of its user's value over a knee. That is a
/// logarithm above the knee, and is defined everywhere.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ratio {
    /// From the model's units to knees, and from the model's units to the asinh.
    pub(crate) knees: Affine,
    pub(crate) result: Affine,
}

/// Something that the outputs' changes depend on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Signal {
    /// Its place among the outputs and then the inputs, and how many rows back it reaches.
    pub(crate) column: usize,
    pub(crate) age: usize,
    /// It is one entry of (x, u), and for a change that less another.
    pub(crate) entry: usize,
    pub(crate) less: Option<usize>,
    pub(crate) ratio: Option<Ratio>,
}

impl Signal {
    pub(crate) fn at(self, point: &[f64]) -> f64 {
        let value = point[self.entry] - self.less.map_or(0.0, |less| point[less]);
        self.ratio.map_or(value, |own| own.result.inward(own.knees.outward(value).asinh()))
    }

    pub(super) fn expression(self, graph: &mut Graph) -> Expr {
        let own = graph.input(self.entry);
        let value = self.less.map_or(own, |less| graph.binary(Binary::Sub, own, graph.input(less)));
        let Some(Ratio { knees, result }) = self.ratio else { return value };
        let knees = graph.mul_add(knees.scale, value, knees.centre);
        let square = graph.mul_add(knees, knees, 1.0);
        let root = graph.unary(Unary::Sqrt, square);
        let sum = graph.binary(Binary::Add, knees, root);
        let asinh = graph.unary(Unary::Log, sum);
        graph.mul_add(result.scale.recip(), asinh, result.inward(0.0))
    }
}

/// What has a linear weight: a signal, the cosine or the sine of an output, or their product.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Regressor {
    signal: Option<Signal>,
    turn: Option<(Unary, usize)>,
}

impl Regressor {
    /// How many rows back it reaches.
    pub(crate) fn age(self) -> usize {
        self.signal.map_or(0, |signal| signal.age)
    }

    pub(crate) fn at(self, point: &[f64]) -> f64 {
        let turn = |(by, angle): (Unary, usize)| match by {
            Unary::Cos => point[angle].cos(),
            _ => point[angle].sin(),
        };
        self.signal.map_or(1.0, |signal| signal.at(point)) * self.turn.map_or(1.0, turn)
    }

    fn expression(self, graph: &mut Graph) -> Expr {
        let value = self.signal.map_or(1.0.into(), |signal| signal.expression(graph));
        let Some((by, angle)) = self.turn else { return value };
        let turn = graph.unary(by, graph.input(angle));
        graph.binary(Binary::Mul, value, turn)
    }
}

/// The state is y, then (y, u) of one row ago, then of two rows ago, and so on.
#[derive(Clone, Debug)]
pub(crate) struct Lags {
    pub(crate) outputs: usize,
    pub(crate) inputs: usize,
    pub(crate) memory: usize,
    pub(crate) ratios: Vec<Option<Ratio>>,
    pub(crate) vehicle: Option<Vehicle>,
}

impl Lags {
    pub(crate) fn states(&self) -> usize {
        self.outputs + self.memory * (self.outputs + self.inputs)
    }

    /// Where (x, u) holds a column's value of `age` rows ago.
    fn entry(&self, column: usize, age: usize) -> usize {
        match age.checked_sub(1) {
            Some(earlier) => self.outputs + earlier * (self.outputs + self.inputs) + column,
            None if column < self.outputs => column,
            None => self.states() + column - self.outputs,
        }
    }

    fn is_position(&self, column: usize) -> bool {
        self.vehicle.is_some_and(|vehicle| vehicle.positions.contains(&column))
    }

    /// What the GP may see.
    pub(crate) fn signals(&self) -> impl Iterator<Item = Signal> + Clone {
        self.all_signals().filter(|signal| !self.is_position(signal.column))
    }

    /// The present outputs and inputs, and then each earlier row's changes and inputs.
    fn all_signals(&self) -> impl Iterator<Item = Signal> + Clone {
        let signal = move |column: usize, age: usize| match column < self.outputs && age > 0 {
            true => {
                let (entry, less) = (self.entry(column, age - 1), Some(self.entry(column, age)));
                Signal { column, age, entry, less, ratio: None }
            }
            false => {
                let ratio =
                    column.checked_sub(self.outputs).and_then(|input| *self.ratios.get(input)?);
                Signal { column, age, entry: self.entry(column, age), less: None, ratio }
            }
        };
        let columns = 0..self.outputs + self.inputs;
        (0..=self.memory).flat_map(move |age| columns.clone().map(move |at| signal(at, age)))
    }

    /// All that has a linear weight, given the outputs' `periods`.
    pub(crate) fn regressors(&self, periods: &[Option<f64>]) -> Vec<Regressor> {
        let is_angle = |signal: &Signal| periods.get(signal.column).is_some_and(Option::is_some);
        let straight = self.all_signals().filter(|signal| {
            signal.age > 0 || !is_angle(signal) && !self.is_position(signal.column)
        });
        let mut all: Vec<_> =
            straight.map(|signal| Regressor { signal: Some(signal), turn: None }).collect();
        if let Some(Vehicle { heading, .. }) = self.vehicle {
            let speeds = self.signals().filter(|signal| signal.age == 0 && !is_angle(signal));
            for signal in speeds.map(Some).chain([None]) {
                let turned = |by| Regressor { signal, turn: Some((by, heading)) };
                all.extend([Unary::Cos, Unary::Sin].map(turned));
            }
        }
        all
    }

    /// Whether a `regressor` bears on an `output`. Its weight is zero otherwise.
    pub(crate) fn bears_on(&self, regressor: Regressor, output: usize) -> bool {
        match (regressor.turn, regressor.signal) {
            (None, Some(Signal { column, .. })) => {
                column == output || !self.is_position(column) && !self.is_position(output)
            }
            _ => self.is_position(output),
        }
    }

    /// m, whose weights follow (x, u) among the graph's inputs.
    pub(super) fn mean(&self, graph: &mut Graph, periods: &[Option<f64>]) -> Vec<Expr> {
        let regressors: Vec<Expr> =
            self.regressors(periods).into_iter().map(|signal| signal.expression(graph)).collect();
        let moved = |output: usize| {
            let first = self.states() + self.inputs + output * (regressors.len() + 1);
            let offset = graph.input(first + regressors.len());
            let start = graph.binary(Binary::Add, graph.input(output), offset);
            let add = |sum, (weight, &value)| graph.mul_add(graph.input(weight), value, sum);
            (first..).zip(&regressors).fold(start, add)
        };
        let mut next: Vec<Expr> = (0..self.outputs).map(moved).collect();
        for age in 0..self.memory {
            let columns = 0..self.outputs + self.inputs;
            next.extend(columns.map(|column| graph.input(self.entry(column, age))));
        }
        next
    }
}

//! Settings that follow the references, the disturbances and the time.

use gpssm_expr::{Binary, ConfigError, Equations, Expr, Function, Graph, Order};
use gpssm_model::Setup;

use crate::Signals;
use crate::signals::Outlook;

/// A graph whose inputs are the references, the disturbances and the row.
pub(crate) fn given_graph(
    setup: &Setup,
    signals: &Signals,
    define: &Equations,
) -> Result<Graph, ConfigError> {
    let (mut graph, dt) = (Graph::with_definitions(define), setup.model.dt.unwrap_or(1.0));
    let time = graph.binary(Binary::Mul, graph.input(signals.count()), dt);
    graph.provide("t", time);
    graph.provide("dt", dt);
    signals.declare(&mut graph, 0)?;
    Ok(graph)
}

/// Some numbers, as they are at each row.
pub(crate) enum Schedule {
    Fixed(Vec<f64>),
    Following(Function),
}

impl Schedule {
    /// Of a graph whose first inputs are those of [`given_graph`].
    pub(crate) fn new(graph: &mut Graph, signals: &Signals, values: &[Expr]) -> Self {
        match values.iter().map(|value| value.as_number()).collect() {
            Some(numbers) => Self::Fixed(numbers),
            None => Self::Following(Function::new(graph, signals.count() + 1, values)),
        }
    }

    /// The numbers at a `row`. They are in `room` unless they are fixed.
    #[inline]
    pub(crate) fn at<'s>(
        &'s self,
        outlook: &Outlook,
        row: usize,
        room: &'s mut Vec<f64>,
    ) -> &'s [f64] {
        let function = match self {
            Self::Fixed(numbers) => return numbers,
            Self::Following(function) => function,
        };
        room.clear();
        room.extend(outlook.references(row).chain(outlook.disturbances(row)));
        // Before the first row there is no outlook.
        room.resize(function.inputs() - 1, f64::NAN);
        room.resize(function.registers(), row as f64);
        function.run(room, Order::Values);
        function.outputs().iter().for_each(|&register| room.push(room[register]));
        &room[function.registers()..]
    }
}

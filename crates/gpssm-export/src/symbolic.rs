//! The whole model as scalar operations, in the user's units and over the state of its linear models.

use gpssm_expr::{Binary, Expr, Function, Graph, Listing, Order, Unary};
use gpssm_model::internal::{Gp, Parts, Variable};
use gpssm_model::{Error, KernelKind, Model};
use serde::Serialize;

/// Each listing's inputs are the states, and then the model's inputs.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Symbolic {
    /// The length of the state.
    pub states: usize,
    /// The names of the drifting loads that are held at their training means, and so are not in it.
    pub held: Vec<String>,
    /// The next state.
    pub step: Listing,
    /// The outputs.
    pub read: Listing,
    /// The GP's variance of each entry of the next state, if it was asked for.
    pub variance: Option<Listing>,
}

/// What a [`Symbolic`] model has beyond the least.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Extras {
    /// The GP's variance, which takes the square of the inducing points in operations.
    pub variance: bool,
    /// The drifting loads, as further states after those of the linear models.
    pub drift: bool,
}

/// Σ weight × term.
fn dot<'a>(graph: &mut Graph, weights: impl IntoIterator<Item = &'a f64>, terms: &[Expr]) -> Expr {
    weights
        .into_iter()
        .zip(terms)
        .fold(0.0.into(), |sum, (&weight, &term)| graph.mul_add(weight, term, sum))
}

fn squares(graph: &mut Graph, terms: &[Expr]) -> Expr {
    terms.iter().fold(0.0.into(), |sum, &term| graph.mul_add(term, term, sum))
}

fn inward(graph: &mut Graph, variable: &Variable, value: Expr) -> Expr {
    let offset = graph.binary(Binary::Sub, value, variable.centre);
    graph.binary(Binary::Div, offset, variable.scale)
}

/// The outputs of `function` at `point` and the `constants`.
fn call(graph: &mut Graph, function: &Function, point: &[Expr], constants: &[f64]) -> Vec<Expr> {
    let inputs: Vec<Expr> =
        point.iter().copied().chain(constants.iter().map(|&value| value.into())).collect();
    let registers = function.compose(graph, &inputs, Order::Values);
    function.outputs().iter().map(|&register| registers[register]).collect()
}

/// k, between φ(`point`) and each inducing point.
fn kernel(graph: &mut Graph, gp: &Gp, point: &[Expr]) -> Vec<Expr> {
    let features = call(graph, gp.features, point, &[]);
    let at = |p: usize| {
        let offset = |(f, &feature): (usize, &Expr)| {
            graph.mul_add(-gp.scales[f], feature, gp.points[(f, p)])
        };
        let offsets: Vec<Expr> = features.iter().enumerate().map(offset).collect();
        let square = squares(graph, &offsets);
        if gp.kernel == KernelKind::SquaredExponential {
            let exponent = graph.binary(Binary::Mul, -0.5, square);
            return graph.unary(Unary::Exp, exponent);
        }
        // Matérn's is (1 + d) e⁻ᵈ with d² = 3 r², or (1 + d + d²/3) e⁻ᵈ with d² = 5 r².
        let (order, third) =
            if gp.kernel == KernelKind::Matern32 { (3.0, 0.0) } else { (5.0, 1.0 / 3.0) };
        let square = graph.binary(Binary::Mul, order, square);
        let square = graph.binary(Binary::Max, square, gp.least_square);
        let distance = graph.unary(Unary::Sqrt, square);
        let (rise, exponent) =
            (graph.binary(Binary::Add, 1.0, distance), graph.unary(Unary::Neg, distance));
        let (rise, decay) = (graph.mul_add(third, square, rise), graph.unary(Unary::Exp, exponent));
        graph.binary(Binary::Mul, rise, decay)
    };
    (0..gp.points.ncols()).map(at).collect()
}

/// The share of the GP's prior variance that is left where the kernel is `k`.
fn unexplained(graph: &mut Graph, gp: &Gp, k: &[Expr]) -> Expr {
    let a: Vec<Expr> = gp.whiten.row_iter().map(|row| dot(graph, row.iter(), k)).collect();
    let b: Vec<Expr> =
        gp.spread.column_iter().map(|column| dot(graph, column.iter(), &a)).collect();
    let (explained, unsure) = (squares(graph, &a), squares(graph, &b));
    let left = graph.binary(Binary::Sub, 1.0 + gp.jitter, explained);
    let share = graph.binary(Binary::Add, left, unsure);
    graph.binary(Binary::Max, share, 0.5 * gp.jitter)
}

/// The point that the model steps from, in its own units, and the next values of the inputs that are on their way.
/// The first `moving` of its states are the caller's, and the rest are held.
fn point(
    graph: &mut Graph,
    parts: &Parts,
    slots: &[usize],
    moving: usize,
) -> (Vec<Expr>, Vec<Expr>) {
    let (own, late) = (parts.states.len() - parts.loads, slots.iter().sum::<usize>());
    let state = |(at, variable)| match at < moving {
        true => inward(graph, variable, graph.input(if at < own { at } else { at + late })),
        false => parts.initial.0[at].into(),
    };
    let (mut point, mut waiting): (Vec<Expr>, _) =
        (parts.states.iter().enumerate().map(state).collect(), Vec::new());
    for ((variable, &count), input) in parts.inputs.iter().zip(slots).zip(moving + late..) {
        let mut acting = graph.input(input);
        for _ in 0..count {
            let slot = graph.input(own + waiting.len());
            waiting.push(std::mem::replace(&mut acting, slot));
        }
        point.push(inward(graph, variable, acting));
    }
    (point, waiting)
}

/// The model's step and outputs.
pub fn symbolic(model: &Model, extras: Extras) -> Result<Symbolic, Error> {
    let (parts, graph) = (model.parts()?, &mut Graph::new());
    // Under feedthrough the state is the row before's, so every input waits one row longer.
    let (lag, own) = (isize::from(parts.delays.contains(&-1)), parts.states.len() - parts.loads);
    let slots: Vec<usize> = parts.delays.iter().map(|delay| (delay + lag) as usize).collect();
    let moving = if extras.drift { parts.states.len() } else { own };
    let (point, waiting) = point(graph, &parts, &slots, moving);
    let mut next = call(graph, parts.mean, &point, parts.constants);
    let mut variances = vec![Expr::from(0.0); moving + waiting.len()];
    if let Some(gp) = &parts.gp {
        let k = kernel(graph, gp, &point);
        let values: Vec<Expr> =
            gp.weights.column_iter().map(|weights| dot(graph, weights.iter(), &k)).collect();
        let share = if extras.variance { unexplained(graph, gp, &k) } else { 0.0.into() };
        for (state, variable) in parts.states[..own].iter().enumerate() {
            let added = dot(graph, gp.placement.row(state).iter(), &values);
            next[state] = graph.binary(Binary::Add, next[state], added);
            let prior = gp.signal.row(state).norm_squared() * variable.scale.powi(2);
            variances[state] = graph.binary(Binary::Mul, prior, share);
        }
    }
    let seen = call(
        graph,
        parts.measurement,
        if lag > 0 { &next } else { &point[..next.len()] },
        parts.constants,
    );
    let output = |(variable, &value): (&Variable, &Expr)| {
        let value = graph.mul_add(variable.scale, value, variable.centre);
        variable.period.map_or(value, |period| {
            let turns = graph.mul_add(period.recip(), value, 0.5);
            let turns = graph.unary(Unary::Floor, turns);
            graph.mul_add(-period, turns, value)
        })
    };
    let outputs: Vec<Expr> = parts.outputs.iter().zip(&seen).map(output).collect();
    let mut step: Vec<Expr> = parts.states[..moving]
        .iter()
        .zip(next)
        .map(|(state, value)| graph.mul_add(state.scale, value, state.centre))
        .collect();
    step.splice(own..own, waiting);
    Ok(Symbolic {
        states: step.len(),
        held: parts.states[moving..].iter().map(|load| load.name.clone()).collect(),
        step: graph.listing(&step),
        read: graph.listing(&outputs),
        variance: extras.variance.then(|| graph.listing(&variances)),
    })
}

//! Solves the problems that `constrained.py` draws.

use std::time::Instant;

use gpssm_control::{HalfSpace, Planner, Polytope, Start};
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Compute, Gaussian, Stage};
use gpssm_expr::{EquationConstraints, EquationCost, Expr, Function, Graph, NoisyFunction};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Result;

/// Its equations are in x0, x1, …, u0, u1, … and the step k.
#[derive(Deserialize)]
struct Problem {
    start: Vec<f64>,
    horizon: usize,
    next: Vec<String>,
    costs: [String; 2],
    constraints: Vec<String>,
    bounds: Vec<(f64, f64)>,
    sums: Vec<(Vec<f64>, f64)>,
    /// For each control, the state that holds its last value, and its largest move.
    moves: Vec<(usize, f64)>,
}

/// Takes a problem from each line of standard input, and prints its plan.
pub(crate) fn run(compute: &Compute) -> Result<()> {
    for line in std::io::stdin().lines() {
        println!("{}", solve(&serde_json::from_str(&line?)?, compute)?);
    }
    Ok(())
}

fn solve(problem: &Problem, compute: &Compute) -> Result<Value> {
    let (states, inputs, mut graph) = (problem.start.len(), problem.bounds.len(), Graph::new());
    let names = (0..states).map(|i| format!("x{i}")).chain((0..inputs).map(|i| format!("u{i}")));
    for (index, name) in names.chain(["k".into()]).enumerate() {
        graph.define(&name, graph.input(index));
    }
    let mut parse = |texts: &[String]| -> Result<Vec<Expr>> {
        texts.iter().map(|text| Ok(graph.parse(text)?)).collect()
    };
    let (next, costs) = (parse(&problem.next)?, parse(&problem.costs)?);
    let constraints: Vec<_> = parse(&problem.constraints)?.into_iter().map(|g| (g, 0)).collect();
    let step = Function::new(&mut graph, states + inputs, &next);
    let step = NoisyFunction::new(step, DMatrix::identity(states, states))?;
    let first = graph.input(0);
    let sensor =
        NoisyFunction::new(Function::new(&mut graph, states, &[first]), DMatrix::identity(1, 1))?;
    let cost = EquationCost::new(states, inputs)
        .with(Stage::Running, &mut graph, costs[0], &[])
        .with(Stage::Terminal, &mut graph, costs[1], &[]);
    let constraints = EquationConstraints::new(&mut graph, states, inputs, &constraints);
    let sums = problem.sums.iter().cloned().map(|(weights, most)| HalfSpace { weights, most });
    let mut planner = Planner::new(&step, &sensor, &cost, problem.horizon, compute)
        .with_polytopes(vec![Polytope { bounds: problem.bounds.clone(), sums: sums.collect() }])
        .with_constraints(&constraints)
        .with_certain_states(states);
    for (input, &(state, distance)) in problem.moves.iter().enumerate() {
        planner = planner.with_largest_move(input, state, distance);
    }
    let (belief, began) = (Gaussian::diagonal(&problem.start, &vec![0.0; states])?, Instant::now());
    let plan = planner.plan(&belief, 0, Start::Zero)?;
    let ms = began.elapsed().as_secs_f64() * 1e3;
    let controls: Vec<&[f64]> = (0..problem.horizon).map(|step| plan.control(step)).collect();
    Ok(
        json!({"controls": controls, "stop": format!("{:?}", plan.stop()), "iterations": plan.iterations(), "ms": ms}),
    )
}

//! Equations as a planner's cost.

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Compute, Cost, HostCost, HostQuadratic, Quadratic, Stage};

use crate::{Expr, Function, Graph, Order};

#[derive(Clone, Debug)]
struct Term {
    value: Function,
    /// Its own Jacobian is the Hessian.
    gradient: Function,
    /// The diagonal of Q.
    uncertainty: Function,
}

/// A [`Cost`] with exact derivatives, from expressions of a graph whose inputs are the states, the
/// controls, and then the row.
#[derive(Clone, Debug)]
pub struct EquationCost {
    states: usize,
    inputs: usize,
    /// By stage.
    terms: [Term; 2],
}

impl EquationCost {
    /// A cost of zero, for a plant of this size.
    pub fn new(states: usize, inputs: usize) -> Self {
        let zero = Function::new(&mut Graph::new(), states + inputs + 1, &[]);
        let term = Term { value: zero.clone(), gradient: zero.clone(), uncertainty: zero };
        let empty = Self { states, inputs, terms: [term.clone(), term] };
        [Stage::Running, Stage::Terminal]
            .into_iter()
            .fold(empty, |cost, stage| cost.with(stage, &mut Graph::new(), 0.0.into(), &[]))
    }

    /// Sets a stage's c, and the diagonal of its Q. The controls are zero in a terminal cost, and
    /// only the row may change Q.
    ///
    /// # Panics
    ///
    /// If an expression uses an input of the graph beyond the row.
    #[must_use]
    pub fn with(
        mut self,
        stage: Stage,
        graph: &mut Graph,
        cost: Expr,
        uncertainty: &[Expr],
    ) -> Self {
        let size = self.states + self.inputs + 1;
        let free = if stage == Stage::Running { size - 1 } else { self.states };
        let gradient: Vec<Expr> =
            (0..free).flat_map(|input| graph.derivatives(&[cost], input)).collect();
        let [value, gradient, uncertainty] = [&[cost], &gradient[..], uncertainty]
            .map(|outputs| Function::new(graph, size, outputs));
        self.terms[stage as usize] = Term { value, gradient, uncertainty };
        self
    }

    fn run(
        &self,
        function: &Function,
        row: usize,
        point: &[f64],
        registers: &mut Vec<f64>,
        order: Order,
    ) {
        let clock = self.states + self.inputs;
        registers.resize(registers.len().max(function.registers()), 0.0);
        registers[..point.len()].copy_from_slice(point);
        registers[point.len()..clock].fill(0.0);
        registers[clock] = row as f64;
        function.run(registers, order);
    }
}

impl Cost for EquationCost {
    fn expand(&self, stage: Stage, rows: &[usize], points: Tensor<2>) -> Quadratic {
        let (term, [batch, free]) = (&self.terms[stage as usize], points.dims());
        let rest = self.states + self.inputs + 1 - free;
        let padding =
            rows.iter().flat_map(|&row| std::iter::repeat_n(0.0, rest - 1).chain([row as f64]));
        let padding = Compute::of(&points).tensor(padding.collect(), [batch, rest]);
        let points = Tensor::cat(vec![points, padding], 1);
        let (gradient, hessian) = term.gradient.forward_with_jacobian(points.clone(), free);
        Quadratic::new(term.value.forward(points), gradient, hessian)
    }

    fn uncertainty(&self, stage: Stage, row: usize, weights: &mut DMatrix<f64>) {
        let (function, mut registers) = (&self.terms[stage as usize].uncertainty, Vec::new());
        self.run(function, row, &[], &mut registers, Order::Values);
        for (i, &register) in function.outputs().iter().take(self.states).enumerate() {
            weights[(i, i)] = registers[register];
        }
    }

    fn host(&self) -> Option<&dyn HostCost> {
        Some(self)
    }
}

impl HostCost for EquationCost {
    fn evaluate(
        &self,
        stage: Stage,
        row: usize,
        point: &[f64],
        derivatives: Option<&mut HostQuadratic>,
        scratch: &mut Vec<f64>,
    ) -> f64 {
        let term = &self.terms[stage as usize];
        if let Some(out) = derivatives {
            self.run(&term.gradient, row, point, scratch, Order::First);
            for (slope, &register) in
                out.gradient.as_mut_slice().iter_mut().zip(term.gradient.outputs())
            {
                *slope = scratch[register];
            }
            out.hessian.as_mut_slice().fill(0.0);
            for partial in
                term.gradient.partials().iter().take_while(|partial| partial.input < point.len())
            {
                out.hessian[(partial.output, partial.input)] = scratch[partial.register];
            }
        }
        self.run(&term.value, row, point, scratch, Order::Values);
        scratch[term.value.outputs()[0]]
    }
}

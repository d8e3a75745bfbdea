//! Equations as a planner's cost.

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::copy;
use gpssm_core::{Compute, Cost, HostCost, HostQuadratic, Quadratic, Stage};

use crate::calculus::Uses;
use crate::{Expr, Function, Graph, Order};

#[derive(Clone, Debug)]
struct Term {
    value: Function,
    /// The gradient and then the value, so that its own Jacobian starts with the Hessian.
    gradient: Function,
    /// The diagonal of Q.
    uncertainty: Function,
}

/// A [`Cost`] with exact derivatives, from expressions of a graph whose inputs are the states, the
/// controls, and then the row.
///
/// It also serves a plant with another number of states: those that it lacks count as zero, and
/// further ones cost nothing.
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
        let uses = Uses::new(graph, std::slice::from_ref(&cost));
        let gradient: Vec<Expr> = (0..free)
            .flat_map(|input| graph.derivatives_along(&uses, input))
            .chain([cost])
            .collect();
        let [value, gradient, uncertainty] = [&[cost], &gradient[..], uncertainty]
            .map(|outputs| Function::new(graph, size, outputs));
        self.terms[stage as usize] = Term { value, gradient, uncertainty };
        self
    }

    /// Whether c depends on the graph's input with this number, at either stage.
    #[doc(hidden)]
    pub fn reads(&self, input: usize) -> bool {
        self.terms.iter().any(|term| term.value.reads(input))
    }

    /// Where the graph's input with this number is in a point of this `size`, if it is there at all.
    fn place(&self, stage: Stage, size: usize, input: usize) -> Option<usize> {
        let states = size.saturating_sub(if stage == Stage::Running { self.inputs } else { 0 });
        match input.checked_sub(self.states) {
            None => (input < states).then_some(input),
            Some(control) => Some(states + control).filter(|&place| place < size),
        }
    }

    fn run(
        &self,
        function: &Function,
        (stage, row): (Stage, usize),
        point: &[f64],
        registers: &mut Vec<f64>,
        order: Order,
    ) {
        let clock = self.states + self.inputs;
        if registers.len() < function.registers() {
            registers.resize(function.registers(), 0.0);
        }
        if stage == Stage::Running && point.len() == clock {
            copy(registers, point);
        } else {
            for (input, register) in registers[..clock].iter_mut().enumerate() {
                *register = self.place(stage, point.len(), input).map_or(0.0, |place| point[place]);
            }
        }
        registers[clock] = row as f64;
        function.run(registers, order);
    }
}

impl Cost for EquationCost {
    fn expand(&self, stage: Stage, rows: &[usize], points: Tensor<2>) -> Quadratic {
        let (term, [batch, size]) = (&self.terms[stage as usize], points.dims());
        let free = term.gradient.outputs().len() - 1;
        if size != free {
            let pick = DMatrix::from_fn(free, size, |input, at| {
                f64::from(self.place(stage, size, input) == Some(at))
            });
            let pick = Compute::of(&points).matrix(&pick);
            let own = self.expand(stage, rows, points.matmul(pick.clone().transpose()));
            let each = pick.clone().unsqueeze::<3>().repeat_dim(0, batch);
            let hessian = each.clone().transpose().matmul(own.hessian).matmul(each);
            return Quadratic::new(own.value, own.gradient.matmul(pick), hessian);
        }
        let rest = self.states + self.inputs + 1 - free;
        let padding =
            rows.iter().flat_map(|&row| std::iter::repeat_n(0.0, rest - 1).chain([row as f64]));
        let padding = Compute::of(&points).tensor(padding.collect(), [batch, rest]);
        let points = Tensor::cat(vec![points, padding], 1);
        let (both, slopes) = term.gradient.forward_with_jacobian(points, free);
        let (gradient, hessian) = (both.clone().narrow(1, 0, free), slopes.narrow(1, 0, free));
        Quadratic::new(both.narrow(1, free, 1), gradient, hessian)
    }

    fn uncertainty(&self, stage: Stage, row: usize, weights: &mut DMatrix<f64>) {
        let (function, mut registers) = (&self.terms[stage as usize].uncertainty, Vec::new());
        self.run(function, (stage, row), &[], &mut registers, Order::Values);
        for (i, &register) in
            function.outputs().iter().take(self.states.min(weights.nrows())).enumerate()
        {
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
        let Some(out) = derivatives else {
            self.run(&term.value, (stage, row), point, scratch, Order::Values);
            return scratch[term.value.outputs()[0]];
        };
        self.run(&term.gradient, (stage, row), point, scratch, Order::First);
        let (size, free) = (point.len(), term.gradient.outputs().len() - 1);
        let place = |input: usize| match input < free {
            true if size == free => Some(input),
            true => self.place(stage, size, input),
            false => None,
        };
        let (gradient, hessian) = (out.gradient.as_mut_slice(), out.hessian.as_mut_slice());
        if size != free {
            gradient.fill(0.0);
        }
        for (input, &register) in term.gradient.outputs().iter().enumerate() {
            place(input).into_iter().for_each(|at| gradient[at] = scratch[register]);
        }
        hessian.fill(0.0);
        for partial in term.gradient.partials() {
            if let Some((i, j)) = place(partial.output).zip(place(partial.input)) {
                hessian[i + j * gradient.len()] = scratch[partial.register];
            }
        }
        scratch[term.gradient.outputs()[free]]
    }
}

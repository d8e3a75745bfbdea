//! Equations as a planner's cost.

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Constraints, Cost, HostCost, HostQuadratic, Quadratic, Stage};

use crate::layout::Layout;
use crate::{EquationConstraints, Expr, Function, Graph, Order};

/// Weights on uncertainty that need no more registers than this are found without allocating.
const FEW_REGISTERS: usize = 256;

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
    layout: Layout,
    /// By stage.
    terms: [Term; 2],
    corners: EquationConstraints,
}

impl EquationCost {
    /// A cost of zero, for a plant of this size.
    pub fn new(states: usize, inputs: usize) -> Self {
        let zero = Function::new(&mut Graph::new(), states + inputs + 1, &[]);
        let term = Term { value: zero.clone(), gradient: zero.clone(), uncertainty: zero };
        let corners = EquationConstraints::new(&mut Graph::new(), states, inputs, &[]);
        let empty =
            Self { layout: Layout { states, inputs }, terms: [term.clone(), term], corners };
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
        let (size, free) = (self.layout.clock() + 1, self.layout.free(stage));
        let (cost, corners) = graph.corners(cost, size, free);
        self.corners.set(stage, graph, &corners);
        let gradient = [graph.gradient(cost, free), vec![cost]].concat();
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

    fn run(
        &self,
        function: &Function,
        (stage, row): (Stage, usize),
        point: &[f64],
        registers: &mut Vec<f64>,
        order: Order,
    ) {
        if registers.len() < function.registers() {
            registers.resize(function.registers(), 0.0);
        }
        self.layout.load((stage, row), point, registers);
        function.run(registers, order);
    }
}

impl Cost for EquationCost {
    fn expand(&self, stage: Stage, rows: &[usize], points: Tensor<2>) -> Quadratic {
        let ((inputs, pick), free) =
            (self.layout.load_all(stage, rows, points), self.layout.free(stage));
        let (both, slopes) =
            self.terms[stage as usize].gradient.forward_with_jacobian(inputs, free);
        let gradient = pick.slopes(both.clone().narrow(1, 0, free).unsqueeze_dim(1)).flatten(1, 2);
        Quadratic::new(both.narrow(1, free, 1), gradient, pick.hessian(slopes.narrow(1, 0, free)))
    }

    fn uncertainty(&self, stage: Stage, row: usize, weights: &mut DMatrix<f64>) {
        let function = &self.terms[stage as usize].uncertainty;
        if function.outputs().is_empty() {
            return;
        }
        let (mut few, mut many) = ([0.0; FEW_REGISTERS], Vec::new());
        let registers = few.get_mut(..function.registers()).unwrap_or_else(|| {
            many.resize(function.registers(), 0.0);
            &mut many
        });
        self.layout.load((stage, row), &[], registers);
        function.run(registers, Order::Values);
        let count = self.layout.states.min(weights.nrows());
        for (i, &register) in function.outputs().iter().take(count).enumerate() {
            weights[(i, i)] = registers[register];
        }
    }

    fn corners(&self) -> Option<&dyn Constraints> {
        (self.corners.count() > 0).then_some(&self.corners)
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
            true => self.layout.place(stage, size, input),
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

//! Equations as a planner's constraints.

use burn::tensor::Tensor;
use gpssm_core::simd::copy;
use gpssm_core::{Constraints, HostConstraints, HostInequalities, Inequalities, Stage};

use crate::layout::Layout;
use crate::{Expr, Function, Graph, Order};

#[derive(Clone, Debug)]
struct Term {
    values: Function,
    /// The gradient of λᵀ g, whose further inputs are λ. It is `None` where every g is linear.
    pull: Option<Function>,
}

/// [`Constraints`] with exact derivatives, from expressions of a graph whose inputs are the states, the controls, and then
/// the row. One that reads a control does not apply at the end.
#[derive(Clone, Debug)]
pub struct EquationConstraints {
    layout: Layout,
    priorities: Vec<i64>,
    /// By stage. One may have fewer than the other.
    terms: [Term; 2],
}

impl EquationConstraints {
    /// Each of `constraints` is an expression that must not be above zero, with its priority.
    ///
    /// # Panics
    ///
    /// If an expression uses an input of the graph beyond the row.
    pub fn new(
        graph: &mut Graph,
        states: usize,
        inputs: usize,
        constraints: &[(Expr, i64)],
    ) -> Self {
        let ((running, priorities), layout): ((Vec<Expr>, _), _) =
            (constraints.iter().copied().unzip(), Layout { states, inputs });
        let at_end = |&own: &Expr| {
            if graph.reads(own, states..states + inputs) { f64::NEG_INFINITY.into() } else { own }
        };
        let terminal: Vec<Expr> = running.iter().map(at_end).collect();
        let terms = [(Stage::Running, running), (Stage::Terminal, terminal)]
            .map(|(stage, all)| Term::new(graph, layout, stage, &all));
        Self { layout, priorities, terms }
    }

    /// Replaces those of one stage.
    pub(crate) fn set(&mut self, stage: Stage, graph: &mut Graph, constraints: &[Expr]) {
        self.terms[stage as usize] = Term::new(graph, self.layout, stage, constraints);
    }
}

impl Term {
    fn new(graph: &mut Graph, layout: Layout, stage: Stage, constraints: &[Expr]) -> Self {
        let (size, free) = (layout.clock() + 1, layout.free(stage));
        let weighted = |sum, (k, &own)| graph.mul_add(graph.input(k), own, sum);
        let sum = (size..).zip(constraints).fold(0.0.into(), weighted);
        let gradient = graph.gradient(sum, free);
        let is_curved = gradient.iter().any(|&slope| graph.reads(slope, 0..free));
        let pull = is_curved.then(|| Function::new(graph, size + constraints.len(), &gradient));
        Self { values: Function::new(graph, size, constraints), pull }
    }
}

impl Constraints for EquationConstraints {
    fn count(&self) -> usize {
        self.terms.iter().map(|term| term.values.outputs().len()).max().unwrap_or(0)
    }

    fn priority(&self, constraint: usize) -> i64 {
        self.priorities.get(constraint).copied().unwrap_or(0)
    }

    fn expand(
        &self,
        stage: Stage,
        rows: &[usize],
        points: Tensor<2>,
        multipliers: Tensor<2>,
    ) -> Inequalities {
        let Term { values, pull } = &self.terms[stage as usize];
        if values.outputs().len() < self.count() {
            return Inequalities::from_host(self, (stage, rows), points, multipliers);
        }
        let ((inputs, pick), free) =
            (self.layout.load_all(stage, rows, points), self.layout.free(stage));
        let (values, slopes) = values.forward_with_jacobian(inputs.clone(), free);
        let linear = Inequalities::new(values, pick.slopes(slopes));
        let Some(pull) = pull else { return linear };
        let bends = pull.forward_with_jacobian(Tensor::cat(vec![inputs, multipliers], 1), free).1;
        linear.with_hessian(pick.hessian(bends))
    }

    fn host(&self) -> Option<&dyn HostConstraints> {
        Some(self)
    }
}

impl HostConstraints for EquationConstraints {
    fn evaluate(
        &self,
        stage: Stage,
        row: usize,
        point: &[f64],
        multipliers: Option<&[f64]>,
        out: &mut HostInequalities,
        scratch: &mut Vec<f64>,
    ) {
        let (Term { values, pull }, layout) = (&self.terms[stage as usize], self.layout);
        let needed = pull.iter().map(Function::registers).fold(values.registers(), usize::max);
        scratch.resize(needed.max(scratch.len()), 0.0);
        layout.load((stage, row), point, scratch);
        values.run(scratch, if multipliers.is_some() { Order::First } else { Order::Values });
        for (k, value) in out.values.iter_mut().enumerate() {
            *value = values.outputs().get(k).map_or(f64::NEG_INFINITY, |&at| scratch[at]);
        }
        let Some(multipliers) = multipliers else { return };
        let place =
            |input| layout.place(stage, point.len(), input).filter(|_| input < layout.clock());
        out.slopes.as_mut_slice().fill(0.0);
        for partial in values.partials() {
            place(partial.input)
                .into_iter()
                .for_each(|at| out.slopes[(at, partial.output)] = scratch[partial.register]);
        }
        let Some(pull) = pull else { return };
        out.hessian.as_mut_slice().fill(0.0);
        let multipliers = &multipliers[..values.outputs().len()];
        if multipliers.iter().any(|&multiplier| multiplier != 0.0) {
            copy(&mut scratch[layout.clock() + 1..], multipliers);
            pull.run(scratch, Order::First);
            for partial in pull.partials() {
                if let Some(entry) = place(partial.output).zip(place(partial.input)) {
                    out.hessian[entry] = scratch[partial.register];
                }
            }
        }
    }
}

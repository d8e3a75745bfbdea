//! The sweep's gradient against finite differences, on both paths.

use burn::tensor::Device;
use gpssm_core::nalgebra::{DMatrix, dmatrix};
use gpssm_core::{HostLinearization, HostMap, Linearization, Stage};
use gpssm_expr::{EquationCost, Function, Graph, NoisyFunction};

use super::backward::{Regularisation, Sweep};
use super::*;

/// Equations whose noise grows with the first state: its covariance is multiplied by 1 + x².
struct Restless(NoisyFunction);

impl Restless {
    fn new(names: &[&str], equations: &[&str], noise: DMatrix<f64>) -> Self {
        let mut graph = Graph::new();
        for (index, name) in names.iter().enumerate() {
            graph.define(name, graph.input(index));
        }
        let outputs: Vec<_> = equations.iter().map(|text| graph.parse(text).unwrap()).collect();
        Self(NoisyFunction::new(Function::new(&mut graph, names.len(), &outputs), noise).unwrap())
    }

    fn on_tensors(&self, points: burn::tensor::Tensor<2>) -> Linearization {
        let plain = Transition::linearize(&self.0, points.clone());
        Linearization::new(
            plain.mean,
            plain.jacobian,
            plain.noise * (points.narrow(1, 0, 1).square() + 1.0).unsqueeze_dim(2),
        )
    }
}

impl HostMap for Restless {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.0.linearize_into(point, out);
        out.noise *= 1.0 + point[0] * point[0];
    }
}

impl Transition for Restless {
    fn states(&self) -> usize {
        self.0.states()
    }

    fn inputs(&self) -> usize {
        self.0.inputs()
    }

    fn linearize(&self, points: burn::tensor::Tensor<2>) -> Linearization {
        self.on_tensors(points)
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(self)
    }
}

impl Measurement for Restless {
    fn outputs(&self) -> usize {
        self.0.outputs()
    }

    fn linearize(&self, states: burn::tensor::Tensor<2>) -> Linearization {
        self.on_tensors(states)
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(self)
    }
}

#[test]
fn the_sweep_descends_the_exact_gradient_of_the_expected_cost() {
    let noise = dmatrix![0.2, 0.05, 0.0; 0.05, 0.1, 0.02; 0.0, 0.02, 0.3];
    let transition = Restless::new(
        &["a", "b", "c", "u", "v"],
        &["a + sin(b)*u", "b*c + v^2*a", "tanh(a + c) + u*v"],
        noise,
    );
    let sensor =
        Restless::new(&["a", "b", "c"], &["a*b + c", "cos(c) + a"], dmatrix![0.3, 0.1; 0.1, 0.4]);
    let mut graph = Graph::new();
    for (index, name) in ["a", "b", "c", "u", "v"].iter().enumerate() {
        graph.define(name, graph.input(index));
    }
    let [running, terminal] =
        ["a^2 + 0.5*(b - c)^2 + 3*u^2 + 2*v^2", "a^2 + b^2 + c^2"].map(|t| graph.parse(t).unwrap());
    let weights = [2.0, 0.5, 1.0].map(Into::into);
    let cost = EquationCost::new(3, 2).with(Stage::Running, &mut graph, running, &weights);
    let cost = cost.with(Stage::Terminal, &mut graph, terminal, &weights);
    #[allow(deprecated)]
    let planner = Planner::new(&transition, &sensor, &cost, 4, &Compute::new(Device::ndarray()));
    let belief = Gaussian::new(
        [0.3, -0.5, 0.8].to_vec().into(),
        dmatrix![1.0, 0.2, -0.1; 0.2, 0.5, 0.1; -0.1, 0.1, 0.7],
    )
    .unwrap();
    let controls = dmatrix![0.4, -0.2, 0.1, 0.3; -0.6, 0.5, 0.2, -0.3];
    for free in 0..controls.len() {
        // With every other control known, the promise of a step is the slope along this one.
        let known = controls.iter().enumerate().map(|(k, &value)| (k != free).then_some(value));
        let planner = planner.clone().with_known_inputs(known.collect());
        let (shape, mut constants) =
            (Shape::new(&planner, &belief, 3).unwrap(), Constants::default());
        constants.fill(&planner, shape, &belief, 0);
        let problem = Problem { shape, planner: &planner, constants: &constants, first_row: 0 };
        let hosts = Hosts::of(&planner).unwrap();
        let mut fused = Fused { problem: &problem, hosts, room: &mut Room::new(&problem) };
        for steps in [&mut fused as &mut dyn Steps, &mut tensor::OnDevice::new(&problem)] {
            let [nominal, up, down] = [0.0, 1e-6, -1e-6].map(|offset| {
                let (mut moved, mut solver) = (controls.clone(), Solver::new(&problem));
                moved[free] += offset;
                solver.start(&problem, steps, Start::Controls(&moved)).unwrap();
                solver.nominal
            });
            let mut sweep = Sweep::new(&problem);
            steps.prepare(&nominal, &[]).unwrap();
            assert!(sweep.run(&problem, steps, (&nominal, &[]), Regularisation::default()).is_ok());
            let [up, down] = [up, down].map(|moved| sweep.expected_cost(&problem, &moved));
            let found = sweep.promise.slope / sweep.riccati.changes[free];
            let expected = (up - down) / 2e-6;
            assert!((found / expected - 1.0).abs() < 1e-6, "{free}: {found} against {expected}");
        }
    }
}

//! The belief dynamics' Jacobians against finite differences, on both paths.

use burn::tensor::Device;
use gpssm_core::nalgebra::{DMatrix, dmatrix};
use gpssm_core::{HostLinearization, HostMap, Linearization};
use gpssm_expr::{EquationCost, Function, Graph, NoisyFunction};

use super::lanes::LANES;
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
}

impl Measurement for Restless {
    fn outputs(&self) -> usize {
        self.0.outputs()
    }

    fn linearize(&self, states: burn::tensor::Tensor<2>) -> Linearization {
        self.on_tensors(states)
    }
}

#[test]
fn the_belief_jacobians_match_finite_differences() {
    let noise = dmatrix![0.2, 0.05, 0.0; 0.05, 0.1, 0.02; 0.0, 0.02, 0.3];
    let transition = Restless::new(
        &["a", "b", "c", "u", "v"],
        &["a + sin(b)*u", "b*c + v^2*a", "tanh(a + c) + u*v"],
        noise,
    );
    let sensor =
        Restless::new(&["a", "b", "c"], &["a*b + c", "cos(c) + a"], dmatrix![0.3, 0.1; 0.1, 0.4]);
    let cost = EquationCost::new(3, 2);
    #[allow(deprecated)]
    let planner = Planner::new(&transition, &sensor, &cost, 1, &Compute::new(Device::ndarray()));
    let belief = Gaussian::new(
        [0.3, -0.5, 0.8].to_vec().into(),
        dmatrix![1.0, 0.2, -0.1; 0.2, 0.5, 0.1; -0.1, 0.1, 0.7],
    )
    .unwrap();
    let problem = Problem::new(&planner, &belief, 0).unwrap();
    let (mut fused, mut tensor) = (
        host::Fused::new(&problem, &transition, &sensor, &cost),
        tensor::OnDevice { planner: &planner, problem: &problem },
    );

    for steps in [&mut fused as &mut dyn Steps, &mut tensor] {
        // The trajectory from (b, u), moved by `offset` in one direction.
        let roll = |direction: usize, offset: f64| {
            let mut moved = [&problem.start[..], &[0.4, -0.6]].concat();
            moved[direction] += offset;
            let mut problem = Problem::new(&planner, &belief, 0).unwrap();
            let controls = DMatrix::from_vec(2, 1, moved.split_off(problem.belief()));
            problem.start = moved;
            let mut trajectory = Trajectory::new(&problem);
            host::Fused::new(&problem, &transition, &sensor, &cost)
                .roll(&Start::Controls(&controls).policy(&problem).unwrap(), &mut trajectory)
                .unwrap();
            trajectory
        };
        let mut expansion = Expansion::new(&problem);
        steps.expand(&roll(0, 0.0), &mut expansion).unwrap();
        for direction in 0..problem.directions() {
            let [up, down] = [1e-6, -1e-6]
                .map(|offset| roll(direction, offset))
                .map(|t| [&t.beliefs[problem.belief()..], &t.spreads].concat());
            for result in 0..problem.results() {
                let found = expansion.jacobians[direction / LANES * problem.results() + result].0
                    [direction % LANES];
                let expected = (up[result] - down[result]) / 2e-6;
                assert!(
                    (found - expected).abs() < 1e-7,
                    "result {result} by {direction}: {found} against {expected}"
                );
            }
        }
    }
}

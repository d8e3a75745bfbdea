//! Uses the filter and the planner alone, with a plant, a cost and a constraint written in tensor operations.

use burn::tensor::Tensor;
use gpssm_control::{Ekf, Planner, Start, Stop};
use gpssm_core::{
    Compute, Constraints, Cost, Gaussian, Inequalities, Linearization, Measurement, Quadratic,
    Series, Stage, Transition,
};
use gpssm_library::{Result, cpu};
use nalgebra::{DMatrix, dmatrix};

/// A pendulum whose angle is measured.
struct Pendulum;

impl Transition for Pendulum {
    fn states(&self) -> usize {
        2
    }

    fn inputs(&self) -> usize {
        1
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        Linearization::of(points, &dmatrix![1e-6, 0.0; 0.0, 1e-4], |points| {
            let [angle, speed, torque] = [0, 1, 2].map(|i| points.clone().narrow(1, i, 1));
            Tensor::cat(
                vec![
                    angle.clone() + speed.clone() * 0.1,
                    speed + (torque - angle.sin() * 5.0) * 0.1,
                ],
                1,
            )
        })
    }
}

impl Measurement for Pendulum {
    fn outputs(&self) -> usize {
        1
    }

    fn linearize(&self, states: Tensor<2>) -> Linearization {
        Linearization::of(states, &dmatrix![1e-3], |states| states.narrow(1, 0, 1))
    }
}

/// The sum of the squares of the angle, the speed and the torque.
struct Rest;

impl Cost for Rest {
    fn expand(&self, _stage: Stage, _rows: &[usize], points: Tensor<2>) -> Quadratic {
        let hessian = Compute::of(&points).identity(points.dims()[1]).unsqueeze() * 2.0;
        Quadratic::new(points.clone().square().sum_dim(1), points * 2.0, hessian)
    }

    fn uncertainty(&self, _stage: Stage, _row: usize, weights: &mut DMatrix<f64>) {
        weights.fill_diagonal(1.0);
    }
}

/// It swings back no faster than 0.5.
struct Gently;

impl Constraints for Gently {
    fn count(&self) -> usize {
        1
    }

    fn expand(&self, _: Stage, rows: &[usize], points: Tensor<2>, _: Tensor<2>) -> Inequalities {
        let slopes = dmatrix![0.0, 1.0].resize_horizontally(points.dims()[1], 0.0);
        let slopes = Compute::of(&points).matrix(&slopes);
        let values = points.matmul(slopes.clone().transpose()) - 0.5;
        Inequalities::new(values, slopes.unsqueeze::<3>().repeat_dim(0, rows.len()))
    }
}

fn main() -> Result<()> {
    let mut log = Series::new(1, 1);
    for angle in [Some(1.0), Some(0.99), None, Some(0.87)] {
        log.push(&[0.0], &[angle])?;
    }
    let prior = Gaussian::diagonal(&[0.0, 0.0], &[1.0, 1.0])?;
    let belief = Ekf::new(&Pendulum, &Pendulum, &cpu()).filter(&prior, &log)?.next;
    println!("the filter says: angle {:.2}, speed {:.2}", belief.mean[0], belief.mean[1]);

    let planner =
        Planner::new(&Pendulum, &Pendulum, &Rest, 60, &cpu()).with_limits(vec![(-2.0, 2.0)]);
    let plan = planner.with_constraints(&Gently).plan(&belief, log.len(), Start::Zero)?;
    let end = plan.belief(60)?.mean;
    println!(
        "{:?} after {} iterations: first torque {:.2}, last angle {:.3}",
        plan.stop(),
        plan.iterations(),
        plan.control(0)[0],
        end[0]
    );
    if end[0].abs() < 0.2 && plan.stop() == Stop::Converged {
        Ok(())
    } else {
        Err("the plan does not settle the pendulum".into())
    }
}

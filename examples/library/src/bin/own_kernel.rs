//! Supplies a kernel of your own: linear in the state, plus periodic in the input.

use burn::module::{Module, Param};
use burn::tensor::Tensor;
use gpssm_library::{Result, cpu, free_run_error, log, train, untrained};
use gpssm_model::Kernel;

/// k = x x′ + exp(cos(ω (u − u′)) − 1).
#[derive(Module, Debug)]
struct LinearPlusPeriodic {
    frequency: Param<Tensor<2>>,
}

impl Kernel for LinearPlusPeriodic {
    fn covariance(&self, a: Tensor<2>, b: Tensor<2>) -> Tensor<2> {
        let column = |points: &Tensor<2>, index| points.clone().narrow(1, index, 1);
        let phase = (column(&a, 1) - column(&b, 1).transpose()) * self.frequency.val();
        column(&a, 0) * column(&b, 0).transpose() + (phase.cos() - 1.0).exp()
    }

    fn variance(&self, a: Tensor<2>) -> Tensor<2> {
        a.narrow(1, 0, 1).square() + 1.0
    }
}

fn main() -> Result<()> {
    let log = log(400)?;
    let model = untrained(&log.slice(0..300))?;
    // The module sees the input in its standard deviations, in which the true frequency is about 3.2.
    let frequency = Param::from_tensor(cpu().with_autodiff(true).full(3.0, [1, 1]));
    let gp = model.module().with_kernel(LinearPlusPeriodic { frequency });

    let scaled = model.scale(&log)?;
    let gp = train(gp, &scaled.slice(0..300), |gp, objective| Ok(gp.negative_bound(objective)?))?;
    let error = free_run_error(&gp, model.scaled_prior(), &scaled, 300)?;
    println!("free-run error, in the output's standard deviations: {error:.2}");
    if error < 0.3 { Ok(()) } else { Err("the model did not learn".into()) }
}

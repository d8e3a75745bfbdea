//! Trains a `GpSsm` inside a module of your own, with a neural network as its mean function.

use burn::module::{Module, Param};
use burn::nn::{Linear, LinearConfig};
use burn::tensor::{Device, FloatDType, Tensor};
use gpssm_library::{Result, free_run_error, log, train, untrained};
use gpssm_model::{GpSsm, MeanFunction, Objective, Stationary};

#[derive(Module, Debug)]
struct Network {
    hidden: Linear,
    output: Linear,
}

impl MeanFunction for Network {
    fn forward(&self, points: Tensor<2>) -> Option<Tensor<2>> {
        Some(self.output.forward(self.hidden.forward(points).tanh()))
    }
}

/// Whatever else your model holds is trained along with the GP.
#[derive(Module, Debug)]
struct Twin {
    dynamics: GpSsm<Stationary, Network>,
    running_cost: Param<Tensor<1>>,
}

impl Twin {
    fn loss(&self, objective: &Objective) -> Result<Tensor<1>> {
        Ok(self.dynamics.negative_bound(objective)? + (self.running_cost.val() - 2.0).square())
    }
}

fn main() -> Result<()> {
    // burn's layers take the device's precision, which must be the GP's.
    #[allow(deprecated)]
    let mut device = Device::ndarray();
    device.configure(FloatDType::F64)?;
    let device = device.autodiff();
    device.seed(0);

    let log = log(400)?;
    let model = untrained(&log.slice(0..300))?;
    let network = Network {
        hidden: LinearConfig::new(2, 16).init(&device),
        output: LinearConfig::new(16, 1).init(&device),
    };
    let twin = Twin {
        dynamics: model.module().with_mean(network),
        running_cost: Param::from_data([0.0], &device),
    };

    let scaled = model.scale(&log)?;
    let before = free_run_error(&twin.dynamics, model.scaled_prior(), &scaled, 300)?;
    let twin = train(twin, &scaled.slice(0..300), Twin::loss)?;
    let after = free_run_error(&twin.dynamics, model.scaled_prior(), &scaled, 300)?;
    println!(
        "free-run error, in the output's standard deviations: {before:.2} before training, {after:.2} after"
    );
    if after < 0.3 { Ok(()) } else { Err("the model did not learn".into()) }
}

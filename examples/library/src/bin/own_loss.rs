//! A loss of your own on the sampled paths: Student's t for a sensor that spikes, and a penalty for a limit that
//! the plant is known to keep. The rollout stays one fused operation.

use burn::tensor::Tensor;
use gpssm_core::Series;
use gpssm_library::{Result, free_run_error, log, train, untrained};
use gpssm_model::{GpSsm, NoMean, Objective, Stationary};

type Gp = GpSsm<Stationary, NoMean>;

/// The degrees of freedom. Fewer make heavier tails.
const FREEDOM: f64 = 3.0;
/// The state never passes this size, in the model's units.
const LIMIT: f64 = 2.0;

fn robust(gp: &Gp, objective: &Objective) -> Result<Tensor<1>> {
    let rollout = gp.rollout(objective)?;
    let log_sd = rollout.log_measurement_sd();
    let white = rollout.errors() / log_sd.clone().exp();
    let surprise = (white.square() * (1.0 / FREEDOM)).log1p() * (0.5 * (FREEDOM + 1.0)) + log_sd;
    let beyond = (rollout.states().abs() - LIMIT).clamp_min(0.0);
    let penalty = beyond.square().mean_dim(2).sum() * 100.0;
    Ok((surprise * rollout.weights()).sum() + penalty + rollout.divergence())
}

fn main() -> Result<()> {
    let clean = log(400)?;
    let model = untrained(&clean.slice(0..300))?;
    let (clean, gp) = (model.scale(&clean)?, model.module());
    // One reading in twenty is far too high.
    let mut spiked = Series::new(1, 1);
    for (row, (input, output)) in clean.slice(0..300).iter().enumerate() {
        spiked.push(input, &[output[0].map(|y| if row % 20 == 7 { y + 8.0 } else { y })])?;
    }

    let gaussian = train(gp.clone(), &spiked, |gp, objective| Ok(gp.negative_bound(objective)?))?;
    let own = train(gp, &spiked, robust)?;
    let [gaussian, own] =
        [gaussian, own].map(|gp| free_run_error(&gp, model.scaled_prior(), &clean, 300));
    let (gaussian, own) = (gaussian?, own?);
    println!(
        "free-run error on clean rows: {gaussian:.3} under the bound, {own:.3} under this loss"
    );
    if own < 0.5 * gaussian { Ok(()) } else { Err("the spikes bent the model".into()) }
}

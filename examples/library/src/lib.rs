//! What the examples share: a log to learn from, and a training loop with burn's own optimiser.

use burn::module::Module;
use burn::optim::{AdamConfig, GradientsParams};
use burn::tensor::{Device, Tensor};
use gpssm_control::Ekf;
use gpssm_core::{Compute, Gaussian, Series};
use gpssm_model::{
    GpSsm, Kernel, Learner, MeanFunction, MeanKind, Model, NoiseConfig, Objective, Setup, Window,
};

/// Any failure.
pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The CPU, in f64.
pub fn cpu() -> Compute {
    #[allow(deprecated)]
    Compute::new(Device::ndarray())
}

/// A log of x′ = 0.7 x + sin(2 u).
pub fn log(rows: usize) -> Result<Series> {
    let (mut log, mut state) = (Series::new(1, 1), 0.0);
    for row in 0..rows {
        let input = 2.0 * (0.11 * row as f64).sin() + (0.37 * row as f64).cos();
        log.push(&[input], &[Some(state)])?;
        state = 0.7 * state + (2.0 * input).sin();
    }
    Ok(log)
}

/// A model of one state with a zero mean, sized for `log` and not yet trained.
pub fn untrained(log: &Series) -> Result<Model> {
    let mut setup = Setup::new(&["u"], &["y"]);
    setup.model.states = Some(gpssm_model::States::Count(1));
    setup.model.mean = Some(MeanKind::Zero);
    setup.model.measurement_noise = NoiseConfig::fixed(gpssm_model::Numbers::All(0.01));
    setup.learn.iterations = Some(0);
    let mut learner = Learner::new(setup, &cpu())?;
    learner.train(std::slice::from_ref(log), &|_| ())?;
    Ok(learner.model()?)
}

/// Minimises `loss` over `module` with Adam, on windows of `scaled`, a log whose output is its state.
pub fn train<M: Module>(
    mut module: M,
    scaled: &Series,
    loss: impl Fn(&M, &Objective) -> Result<Tensor<1>>,
) -> Result<M> {
    let window = |first: usize| -> Result<Window> {
        let prior = Gaussian::diagonal(&[scaled.output(first)[0].unwrap_or_default()], &[0.01])?;
        Ok(Window::new(scaled.slice(first..first + 10), &prior)?)
    };
    let windows: Vec<Window> = (0..scaled.len()).step_by(10).map(window).collect::<Result<_>>()?;
    let mut optimizer = AdamConfig::new().init();
    for step in 0..400 {
        let gradients =
            loss(&module, &Objective::new(&windows, step).with_particles(2))?.backward();
        let gradients = GradientsParams::from_grads(gradients, &module);
        module = optimizer.step(0.03 * (1.0 - step as f64 / 400.0), module, gradients);
    }
    Ok(module)
}

/// The RMSE of a free run over `scaled` from row `from` on, in standard deviations of the output.
pub fn free_run_error<K: Kernel, M: MeanFunction>(
    gp: &GpSsm<K, M>,
    prior: &Gaussian,
    scaled: &Series,
    from: usize,
) -> Result<f64> {
    let posterior = gp.posterior()?;
    let filtered =
        Ekf::new(&posterior, &posterior, &cpu()).filter(prior, &scaled.hide_outputs_from(from))?;
    let squares = (from..scaled.len())
        .filter_map(|row| Some((scaled.output(row)[0]? - filtered.outputs[row].mean[0]).powi(2)));
    Ok((squares.sum::<f64>() / (scaled.len() - from) as f64).sqrt())
}

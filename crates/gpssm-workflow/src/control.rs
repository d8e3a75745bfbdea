//! From a config, and any saved model, to a controller.

use gpssm_core::Compute;
use gpssm_core::text::brief;
use gpssm_expr::ConfigError;
use gpssm_model::{LearnConfig, Learner, Method, Setup};
use gpssm_runner::{Controller, Signals};

use crate::config::Config;
use crate::failure::Failure;
use crate::listener::Listener;
use crate::stored;

/// A controller for the config's cost, with its model's columns and its signals.
///
/// It goes on from `saved`, or else from the config's `run.model`, or else starts with no model.
pub fn controller(
    config: &Config,
    saved: Option<Learner>,
    compute: &Compute,
    listener: &dyn Listener,
) -> Result<(Controller<'static>, Setup, Signals), Failure> {
    let mut learn = config.learn.clone();
    if learn.method == Method::Batch {
        learn.method = Method::Recursive;
    }
    let learner = match (saved, &config.run.model) {
        (Some(learner), _) => resumed(learner, config, learn, listener)?,
        (None, Some(path)) => resumed(stored::load(path, compute)?.0, config, learn, listener)?,
        (None, None) => {
            let mut setup = config.setup()?;
            setup.learn = learn;
            Learner::new(setup, compute)?
        }
    };
    let setup = learner.setup().clone();
    let signals = signals(config, &setup);
    let controller =
        Controller::new(learner, &config.cost, config.control.clone(), signals.clone())?;
    Ok((controller, setup, signals))
}

/// A saved model keeps its own names for its inputs.
fn signals(config: &Config, setup: &Setup) -> Signals {
    let (mut signals, given) = (Signals::default(), &config.data.disturbances);
    let last = &setup.inputs[setup.inputs.len().saturating_sub(given.len())..];
    let is_renamed = given.iter().all(|name| !setup.inputs.contains(name));
    signals.disturbances = if is_renamed { last } else { given }.to_vec();
    signals.references.clone_from(&config.data.references);
    signals
}

/// A saved model goes on under the config's `[learn]`, and brings its period with it.
fn resumed(
    mut learner: Learner,
    config: &Config,
    learn: LearnConfig,
    listener: &dyn Listener,
) -> Result<Learner, Failure> {
    let mut setup = learner.setup().clone();
    if !config.data.outputs.is_empty() {
        stored::check_columns(&config.format()?, &setup)?;
    }
    let period = stored::period(&learner);
    let against = |dt: Option<f64>| {
        let (dt, period) =
            dt.zip(period).filter(|&(dt, period)| !stored::is_same_period(dt, period))?;
        Some(format!("is {dt}, but the saved model's rows are {} s apart", brief(period)))
    };
    if let Some(message) = against(config.model.dt) {
        let message = format!("{message}; leave it out, or train again with --period");
        return Err(ConfigError::new("model.dt", message).into());
    }
    let simulated = config.plant.as_ref().filter(|plant| plant.command.is_empty());
    if let Some(message) = against(simulated.and_then(|plant| plant.dt)) {
        listener.warn(&format!("plant.dt {message}"));
    }
    // Equations that name a `dt` of their own cannot be given another.
    let period = period.filter(|_| !setup.model.constants.contains_key("dt"));
    (setup.learn, setup.seed, setup.model.dt) =
        (learn, config.seed, setup.model.dt.or(config.model.dt).or(period));
    learner.reconfigure(setup)?;
    Ok(learner)
}

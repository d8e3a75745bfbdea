//! From a config, and any saved model, to a controller.

use gpssm_core::Compute;
use gpssm_core::text::brief;
use gpssm_expr::ConfigError;
use gpssm_model::{LearnConfig, Learner, Method, Setup, States};
use gpssm_runner::{Controller, Formulas, Signals};

use crate::config::Config;
use crate::failure::Failure;
use crate::listener::Listener;
use crate::outputs::OutputOrder;
use crate::{names, stored};

/// A controller for the config's cost, with its model's columns and its signals.
///
/// It goes on from `saved`, or else from the config's `run.model`, or else starts with no model. The
/// inputs are in the config's order. The outputs are in the model's: see [`OutputOrder`].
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
    let saved = match (saved, &config.run.model) {
        (None, Some(path)) => Some(stored::load(path, compute)?.0),
        (saved, _) => saved,
    };
    let mut signals = Signals::default();
    signals.references.clone_from(&config.data.references);
    let mut learner = match saved {
        Some(learner) => {
            let (learner, disturbances) = matched(learner, config, listener)?;
            signals.disturbances = disturbances;
            resumed(learner, config, learn, listener)?
        }
        None => {
            let mut setup = config.setup()?;
            (setup.learn, signals.disturbances) = (learn, config.data.disturbances().to_vec());
            Learner::new(setup, compute)?
        }
    };
    stored::remember_disturbances(&mut learner, &signals.disturbances);
    let setup = learner.setup().clone();
    let controller =
        Controller::new(learner, &config.cost, config.control.clone(), signals.clone())?;
    Ok((controller, setup, signals))
}

/// A saved model with its inputs in the config's order, and its names for the disturbances.
fn matched(
    learner: Learner,
    config: &Config,
    listener: &dyn Listener,
) -> Result<(Learner, Vec<String>), Failure> {
    let inputs =
        names::match_signals(&config.data, learner.setup(), &stored::disturbances(&learner))?;
    inputs.warning.iter().for_each(|text| listener.warn(text));
    check_lists_by_state(&learner, config)?;
    let learner = stored::with_input_order(learner, &inputs.order)?;
    let disturbances = learner.setup().inputs[inputs.order.len() - inputs.disturbances..].to_vec();
    Ok((learner, disturbances))
}

/// States that nothing names start with the outputs, so a list by state leans on their order.
fn check_lists_by_state(learner: &Learner, config: &Config) -> Result<(), ConfigError> {
    let (setup, cost) = (learner.setup(), &config.cost);
    let is_named = matches!(setup.model.states, Some(States::Names(_)))
        || !(setup.model.next.is_empty() && setup.model.rates.is_empty());
    let lists = [
        ("cost.goal", &cost.goal),
        ("cost.goal_weight", &cost.goal_weight),
        ("cost.uncertainty_weight", &cost.uncertainty_weight),
        ("cost.terminal_uncertainty_weight", &cost.terminal_uncertainty_weight),
    ];
    match lists.into_iter().find(|(_, list)| matches!(list, Some(Formulas::Each(_)))) {
        Some((key, _)) if !is_named && !OutputOrder::new(config, setup).is_same() => {
            let outputs = setup.outputs.join(", ");
            let message = format!(
                "is a list by state, and the saved model's states start with [{outputs}]; give it and data.outputs in that order"
            );
            Err(ConfigError::new(key, message))
        }
        _ => Ok(()),
    }
}

/// A saved model goes on under the config's `[learn]`, and brings its period with it.
fn resumed(
    mut learner: Learner,
    config: &Config,
    learn: LearnConfig,
    listener: &dyn Listener,
) -> Result<Learner, Failure> {
    let mut setup = learner.setup().clone();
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

//! Matching the signals that a config or a flag names to those of a saved model.

use gpssm_expr::ConfigError;
use gpssm_log::Format;
use gpssm_log::internal::named;
use gpssm_model::Setup;

use crate::config::DataConfig;
use crate::failure::Failure;

/// Where `name` is among `own`, as a log's column would be found. A number is a column's place, and no name.
fn place(name: &str, own: &[String]) -> Option<usize> {
    let own: Vec<&str> = own.iter().map(String::as_str).collect();
    match named(name, &own)[..] {
        [place] if name.parse::<usize>().is_err() => Some(place),
        _ => None,
    }
}

/// The place in `own` of each of `given`, if they are the same names in any order.
pub(crate) fn order(given: &[String], own: &[String]) -> Option<Vec<usize>> {
    let exact = |name: &String| own.iter().position(|known| known == name);
    let places = given.iter().map(|name| exact(name).or_else(|| place(name, own)));
    let places: Vec<usize> = places.collect::<Option<_>>()?;
    (places.len() == own.len() && (0..own.len()).all(|at| places.contains(&at))).then_some(places)
}

fn listed(names: &[String]) -> String {
    format!("[{}]", names.join(", "))
}

/// Puts a later log's columns in the model's order. Columns with other names go by their places.
pub(crate) fn match_columns(format: &mut Format, setup: &Setup) -> Result<(), Failure> {
    if (format.inputs.len(), format.outputs.len()) != (setup.inputs.len(), setup.outputs.len()) {
        return Err(Failure::Input(format!(
            "the model needs columns for the inputs {:?} and the outputs {:?}",
            setup.inputs, setup.outputs
        )));
    }
    for (given, own) in [(&mut format.inputs, &setup.inputs), (&mut format.outputs, &setup.outputs)]
    {
        let are_names = given.iter().all(|name| name.parse::<usize>().is_err());
        if let Some(places) = order(own, given).filter(|_| are_names) {
            *given = places.into_iter().map(|at| given[at].clone()).collect();
        }
    }
    let own = [&setup.inputs[..], &setup.outputs].concat();
    let mut given = format.inputs.iter().chain(&format.outputs).enumerate();
    match given.find_map(|(at, name)| {
        Some((name, &own[at])).filter(|_| place(name, &own).is_some_and(|own| own != at))
    }) {
        None => Ok(()),
        Some((name, other)) => Err(Failure::Input(format!(
            "the model has its own `{name}`, but that column is given for `{other}`; it has the inputs {} and the outputs {}, so give those names in any order, or a column for each in that order",
            listed(&setup.inputs),
            listed(&setup.outputs)
        ))),
    }
}

/// A message of the model's, with its columns named as a later log's `format` names them.
pub(crate) fn relabelled(message: &str, setup: &Setup, format: &Format) -> String {
    let names =
        || setup.inputs.iter().zip(&format.inputs).chain(setup.outputs.iter().zip(&format.outputs));
    let part = |(at, part): (usize, &str)| {
        names()
            .find(|(own, _)| at % 2 == 1 && *own == part)
            .map_or(part, |(_, name)| name)
            .to_owned()
    };
    message.split('`').enumerate().map(part).collect::<Vec<_>>().join("`")
}

/// A saved model's inputs as a config has them.
pub(crate) struct Inputs {
    /// The model's place for each control, and then for each disturbance.
    pub(crate) order: Vec<usize>,
    pub(crate) disturbances: usize,
    /// Why they were matched by place, if they were.
    pub(crate) warning: Option<String>,
}

/// Matches a config's signals to those of a model that has learned the `known` inputs as disturbances.
///
/// What the config leaves out is the model's. One that shares no name with the model is matched by place.
pub(crate) fn match_signals(
    data: &DataConfig,
    setup: &Setup,
    known: &[String],
) -> Result<Inputs, ConfigError> {
    let (given, own) = (data.all_inputs(), [&setup.inputs[..], &setup.outputs].concat());
    let has = format!(
        "the saved model has the inputs {} and the outputs {}",
        listed(&setup.inputs),
        listed(&setup.outputs)
    );
    let is_own = |name: &String| own.contains(name) || place(name, &own).is_some();
    if (given.len(), data.outputs.len()) == (setup.inputs.len(), setup.outputs.len())
        && !given.iter().chain(&data.outputs).any(is_own)
    {
        let disturbances = data.disturbances().len();
        if setup.inputs[..given.len() - disturbances].iter().any(|name| known.contains(name)) {
            let message =
                format!("{has}, of which {} are disturbances; use those names", listed(known));
            return Err(ConfigError::new("data.inputs", message));
        }
        let warning = format!(
            "{has}, and the config names none of them; its {} and {} are taken for those, in order",
            listed(&given),
            listed(&data.outputs)
        );
        return Ok(Inputs {
            order: (0..given.len()).collect(),
            disturbances,
            warning: Some(warning),
        });
    }
    let refuse = |key: &str, names: &[String]| {
        ConfigError::new(
            key,
            format!("is {}, but {has}; name the same signals, in any order", listed(names)),
        )
    };
    if !data.outputs.is_empty() && order(&data.outputs, &setup.outputs).is_none() {
        return Err(refuse("data.outputs", &data.outputs));
    }
    let places = |key: &str, names: &[String]| {
        let find = |name: &String| {
            setup.inputs.iter().position(|own| own == name).or_else(|| place(name, &setup.inputs))
        };
        names.iter().map(find).collect::<Option<Vec<usize>>>().ok_or_else(|| refuse(key, names))
    };
    let (mut loads, mut controls) =
        (places("data.disturbances", data.disturbances())?, places("data.inputs", &data.inputs)?);
    controls.retain(|input| !loads.contains(input));
    for (input, name) in setup.inputs.iter().enumerate() {
        match (known.contains(name), controls.contains(&input)) {
            _ if loads.contains(&input) => {}
            (true, true) if data.disturbances.is_none() => {
                let message = format!(
                    "the saved model has `{name}` as a disturbance; name it in data.disturbances, or set that key without it if `{name}` is now a control"
                );
                return Err(ConfigError::new("data.inputs", message));
            }
            (true, false) => loads.push(input),
            (false, false) if data.inputs.is_empty() => controls.push(input),
            (false, false) => return Err(refuse("data.inputs", &data.inputs)),
            (_, true) => {}
        }
    }
    if controls.len() + loads.len() != setup.inputs.len() {
        return Err(ConfigError::new("data.inputs", "an input or a disturbance is named twice"));
    }
    Ok(Inputs { disturbances: loads.len(), order: [controls, loads].concat(), warning: None })
}

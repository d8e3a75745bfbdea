//! m, g and φ as expressions: the config's equations, and the built-in ones where it has none.

use std::f64::consts::TAU;

use gpssm_expr::{Binary, ConfigError, Equations, Expr, Graph, Unary};

use super::config::MAX_WIDTH;
use super::form::Form;
use super::layout::NameLayout;
use super::plain::Signal;
use super::scaling::{Affine, Scaling};
use crate::{Constant, MeanKind, Setup};

/// One of the GP's inputs.
pub(super) struct Feature {
    pub(super) name: String,
    pub(super) value: Expr,
    pub(super) unit: Affine,
}

/// A state that one of the GP's outputs moves, and by how much.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub(crate) state: usize,
    pub(crate) output: usize,
    pub(crate) weight: f64,
}

/// A graph whose inputs are (x, u, θ), and whose names stand for values in the user's units.
pub(super) fn named_graph(
    setup: &Setup,
    layout: &NameLayout,
    scaling: &Scaling,
) -> Result<Graph, ConfigError> {
    let model = &setup.model;
    let mut graph = Graph::with_definitions(&model.define);
    if !model.has_equations() && model.gp_inputs.is_none() {
        // No equation will be read, so columns may have any names, even `pi`.
        return Ok(graph);
    }
    let variables =
        layout.states.iter().chain(&setup.inputs).zip(scaling.states.iter().chain(&scaling.inputs));
    for (index, (name, affine)) in variables.enumerate() {
        let value = graph.mul_add(affine.scale, graph.input(index), affine.centre);
        graph.declare("model.states", name, value)?;
    }
    let mut unknown = layout.states.len() + setup.inputs.len()..;
    for (name, constant) in &model.constants {
        let value = match *constant {
            Constant::Guess { learn: true, .. } | Constant::Bounded { learn: true, .. } => {
                graph.input(unknown.next().unwrap_or_default())
            }
            Constant::Guess { value, .. }
            | Constant::Bounded { value, .. }
            | Constant::Fixed(value) => value.into(),
        };
        graph.declare(&format!("model.constants.{name}"), name, value)?;
    }
    if model.dt.is_some() && model.constants.contains_key("dt") {
        return Err(ConfigError::new("model.dt", "the name `dt` is used twice"));
    }
    model.dt.into_iter().for_each(|dt| graph.provide("dt", dt));
    Ok(graph)
}

pub(super) fn built_in_mean(graph: &mut Graph, layout: &NameLayout, width: usize) -> Vec<Expr> {
    if let Some(lags) = &layout.lags {
        return lags.mean(graph, &layout.output_periods);
    }
    let is_angle = |i: usize| layout.state_periods.get(i).is_some_and(Option::is_some);
    let next = |state: usize| match layout.mean {
        Some(MeanKind::Linear) => {
            // An angle integrates, and nothing depends linearly on it: a full turn changes nothing.
            let weights = width + layout.unknowns.len() + state * (width + 1);
            let offset = graph.input(weights + width);
            let start = graph.mul_add(f64::from(is_angle(state)), graph.input(state), offset);
            (0..width)
                .filter(|&i| !is_angle(i))
                .fold(start, |sum, i| graph.mul_add(graph.input(weights + i), graph.input(i), sum))
        }
        Some(MeanKind::Zero) if !is_angle(state) => 0.0.into(),
        _ => graph.input(state),
    };
    (0..layout.states.len()).map(next).collect()
}

pub(super) fn features(
    graph: &mut Graph,
    setup: &Setup,
    layout: &NameLayout,
    scaling: &Scaling,
    form: &Form,
) -> Result<Vec<Feature>, ConfigError> {
    if let Some(directions) = &form.directions {
        let along = |r: usize| {
            let weights = directions.inputs.row(r);
            let add = |sum, (i, &weight)| graph.mul_add(weight, graph.input(i), sum);
            let value = weights.iter().enumerate().fold(0.0.into(), add);
            Feature { name: format!("direction {}", r + 1), value, unit: Affine::IDENTITY }
        };
        return Ok((0..directions.inputs.nrows()).map(along).collect());
    }
    if let Some(texts) = &setup.model.gp_inputs {
        ConfigError::check_range("the length of model.gp_inputs", texts.len(), 1..=MAX_WIDTH)?;
        let parse = |text: &String| {
            Ok(Feature {
                name: text.clone(),
                value: graph.equation("model.gp_inputs", text)?,
                unit: Affine::IDENTITY,
            })
        };
        return texts.iter().map(parse).collect();
    }
    let mut features = Vec::new();
    for (entry, feature) in variables(graph, setup, layout, scaling) {
        let Some(period) = entry.and_then(|entry| *layout.state_periods.get(entry)?) else {
            features.push(feature);
            continue;
        };
        let Feature { name, value, unit } = feature;
        let radians = graph.binary(Binary::Mul, value, TAU * unit.scale / period);
        for (function, operation) in [("sin", Unary::Sin), ("cos", Unary::Cos)] {
            features.push(Feature {
                name: format!("{function}({name})"),
                value: graph.unary(operation, radians),
                unit: Affine::IDENTITY,
            });
        }
    }
    Ok(features)
}

/// What the GP sees by default, each with its entry of (x, u) if it is one.
fn variables(
    graph: &mut Graph,
    setup: &Setup,
    layout: &NameLayout,
    scaling: &Scaling,
) -> Vec<(Option<usize>, Feature)> {
    let Some(lags) = &layout.lags else {
        let units = scaling.states.iter().chain(&scaling.inputs);
        let variable = |(entry, (name, &unit)): (usize, (&String, &Affine))| {
            (Some(entry), Feature { name: name.clone(), value: graph.input(entry), unit })
        };
        let names = layout.states.iter().chain(&setup.inputs);
        return names.zip(units).enumerate().map(variable).collect();
    };
    let units = scaling.outputs.iter().chain(&scaling.inputs);
    let columns: Vec<_> = setup.outputs.iter().chain(&setup.inputs).zip(units).collect();
    let variable = |signal: Signal| {
        let (name, unit) = match (columns[signal.column], signal.ratio) {
            ((name, &unit), None) => (name.clone(), unit),
            ((name, _), Some(ratio)) => (format!("ln {name}"), ratio.result),
        };
        let (name, unit) = match (signal.age, signal.less) {
            (0, _) => (name, unit),
            (_, None) => (format!("{name}[t-1]"), unit),
            (_, Some(_)) => (format!("change of {name}"), Affine { centre: 0.0, ..unit }),
        };
        let entry = signal.less.is_none().then_some(signal.entry);
        (entry, Feature { name, value: signal.expression(graph), unit })
    };
    lags.signals().filter(|signal| signal.age <= 1).map(variable).collect()
}

/// The tables `next`, `rates` and `measure`, with a learned linear row for whatever they leave out.
///
/// A state's row gives its change over one row, and an output's row its value, both in the units of
/// `form.sizes`. An output that has a state's name is that state.
pub(super) fn completed(
    graph: &mut Graph,
    setup: &Setup,
    layout: &NameLayout,
    form: &Form,
    mut weight: usize,
) -> [Equations; 3] {
    let (model, states) = (&setup.model, layout.states.len());
    let [mut next, mut rates, mut measure] =
        [&model.next, &model.rates, &model.measure].map(Clone::clone);
    let (width, size) = (states + setup.inputs.len(), |i: usize| {
        form.sizes.get(i).copied().unwrap_or(Affine::IDENTITY)
    });
    let mut row = |graph: &mut Graph, terms: usize| {
        weight += terms + 1;
        (0..terms).fold(graph.input(weight - 1), |sum, i| {
            let turns = layout.state_periods.get(i).is_some_and(Option::is_some);
            let scale = f64::from(!turns) / size(i).scale;
            let unit = graph.mul_add(scale, graph.input(i), -scale * size(i).centre);
            graph.mul_add(graph.input(weight - 1 - terms + i), unit, sum)
        })
    };
    let named = |graph: &mut Graph, index: usize, value: Expr| {
        let name = format!("learned__{index}");
        graph.define(&name, value);
        name
    };
    for &state in &layout.unwritten_states {
        let (change, scale) = (row(graph, width), size(state).scale);
        let (table, value) = match model.dt.filter(|_| model.next.is_empty()) {
            Some(dt) => (&mut rates, graph.binary(Binary::Mul, scale / dt, change)),
            None if model.next.is_empty() => (&mut rates, change),
            None => (&mut next, graph.mul_add(scale, change, graph.input(state))),
        };
        table.insert(layout.states[state].clone(), named(graph, state, value));
    }
    for (output, name) in setup.outputs.iter().enumerate().filter(|_| !model.measure.is_empty()) {
        let (unit, own) =
            (size(width + output), layout.states.iter().position(|state| state == name));
        let value = match own {
            _ if model.measure.contains_key(name) => continue,
            Some(state) => graph.input(state),
            None => {
                let value = row(graph, states);
                graph.mul_add(unit.scale, value, unit.centre)
            }
        };
        measure.insert(name.clone(), named(graph, width + output, value));
    }
    [next, rates, measure]
}

/// How the GP's outputs move the states.
pub(super) fn links(layout: &NameLayout, form: &Form) -> Vec<Link> {
    let link = |state, output, weight| Link { state, output, weight };
    let Some(directions) = &form.directions else {
        return layout.driven.iter().enumerate().map(|(g, &state)| link(state, g, 1.0)).collect();
    };
    let (entries, states) = (directions.outputs.iter().enumerate(), directions.outputs.nrows());
    entries.filter(|(_, w)| **w != 0.0).map(|(k, &w)| link(k % states, k / states, w)).collect()
}

/// Makes the GP a correction of the `rates`, to second order in `dt`: it is read at the middle of the
/// step, and what it adds to one state reaches the others over the half step that is left.
///
/// Read at the step's start and added at its end, an unknown term would pass in part for a change of
/// the constants. A link whose weight would vary with the state is left out.
pub(super) fn correct_rates(
    graph: &mut Graph,
    rates: &[Expr],
    (width, dt): (usize, f64),
    constants: &[f64],
    features: &mut [Feature],
    links: &mut Vec<Link>,
) {
    let held =
        (0..width).map(|i| graph.input(i)).chain(constants.iter().map(|&value| value.into()));
    let rates = graph.substitute(rates, &held.collect::<Vec<_>>());
    let middle: Vec<Expr> = rates
        .iter()
        .enumerate()
        .map(|(i, &rate)| graph.mul_add(0.5 * dt, rate, graph.input(i)))
        .collect();
    for feature in features {
        feature.value = graph.substitute(&[feature.value], &middle)[0];
    }
    for link in links.clone() {
        for (state, slope) in graph.derivatives(&rates, link.state).into_iter().enumerate() {
            let slope = slope.as_number().filter(|slope| slope.is_normal() && state != link.state);
            links.extend(slope.map(|slope| Link { state, weight: 0.5 * dt * slope, ..link }));
        }
    }
}

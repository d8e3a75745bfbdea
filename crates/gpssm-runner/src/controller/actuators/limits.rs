//! The hard limits on the controls, as a config gives them and as they stand at a row.

use std::sync::atomic::{AtomicU64, Ordering};

use gpssm_control::{HalfSpace, Polytope};
use gpssm_expr::{Binary, ConfigError, Expr, Function, Graph, Numbers};
use gpssm_model::Setup;

use super::levels::Levels;
use crate::config::ControlLimit;
use crate::cost::formula;
use crate::schedule::{Schedule, given_graph};
use crate::signals::Outlook;
use crate::{ControlConfig, Signals};

pub(crate) struct HardLimits {
    /// Each control's least and greatest value, as far as those are numbers.
    pub(crate) fixed: Vec<(f64, f64)>,
    /// Whether it has both, as numbers or as equations.
    pub(crate) is_bounded: Vec<bool>,
    /// Each control's largest move, which may be infinite.
    pub(crate) steps: Vec<f64>,
    pub(crate) levels: Levels,
    /// The name of the limit that each half-space is a side of.
    pub(crate) names: Vec<String>,
    /// Each control's two bounds, and then each half-space's weights and its bound.
    schedule: Schedule,
    /// The bits of each control's widest range so far. Those of numbers that are not negative are in their order.
    widest: Vec<AtomicU64>,
}

impl HardLimits {
    pub(crate) fn new(
        config: &ControlConfig,
        setup: &Setup,
        signals: &Signals,
    ) -> Result<Self, ConfigError> {
        let (controls, graph) =
            (signals.controls(&setup.inputs)?, &mut given_graph(setup, signals, &config.define)?);
        let mut side = |key, given: &Option<Numbers>, open: f64| match given {
            Some(given) => graph.numbers(key, given, controls),
            None => Ok(vec![open.into(); controls.len()]),
        };
        let least = side("control.min", &config.min, f64::NEG_INFINITY)?;
        let bounds: Vec<(Expr, Expr)> =
            least.into_iter().zip(side("control.max", &config.max, f64::INFINITY)?).collect();
        let numbers = |&(least, most): &(Expr, Expr)| {
            (
                least.as_number().unwrap_or(f64::NEG_INFINITY),
                most.as_number().unwrap_or(f64::INFINITY),
            )
        };
        let mut fixed: Vec<_> = bounds.iter().map(numbers).collect();
        if let Some(((least, most), name)) =
            fixed.iter().zip(controls).find(|((least, most), _)| least > most)
        {
            let message = format!("is {least} for `{name}`, above control.max, {most}");
            return Err(ConfigError::new("control.min", message));
        }
        let steps = config.steps(controls)?;
        let levels = Levels::new(config, controls, &mut fixed, &steps)?;
        let is_open = |bound: Expr| bound.as_number().is_some_and(f64::is_infinite);
        let is_bounded =
            |(i, &(least, most))| !levels.is_continuous(i) || !is_open(least) && !is_open(most);
        let is_bounded = bounds.iter().enumerate().map(is_bounded).collect();

        let (mut values, mut names) =
            (Vec::from_iter(bounds.into_iter().flat_map(<[Expr; 2]>::from)), Vec::new());
        for (name, limit) in &config.limits {
            for side in half_spaces((name, limit), controls, signals.count() + 1, graph)? {
                values.extend(side);
                names.push(name.clone());
            }
        }
        let (schedule, widest) =
            (Schedule::new(graph, signals, &values), controls.iter().map(|_| 0.into()).collect());
        let limits = Self { fixed, is_bounded, steps, levels, names, schedule, widest };
        let polytope = limits.at(&Outlook::default(), 0);
        limits.note_ranges(&polytope);
        let mut control = vec![0.0; controls.len()];
        match limits.is_fixed() && !limits.levels.settle(&mut control, &polytope, &limits.sizes()) {
            true => Err(ConfigError::new(
                "control.limits",
                "no control keeps them all, within its own limits and levels",
            )),
            false => Ok(limits),
        }
    }

    pub(crate) fn is_fixed(&self) -> bool {
        matches!(self.schedule, Schedule::Fixed(_))
    }

    /// The controls that may be sent at a `row`. Where two bounds cross, a number holds against an equation, and else the
    /// greatest value against the least. A limit that has no value there is left out.
    pub(crate) fn at(&self, outlook: &Outlook, row: usize) -> Polytope {
        let (mut room, count) = (Vec::new(), self.fixed.len());
        let (bounds, sums) = self.schedule.at(outlook, row, &mut room).split_at(2 * count);
        let narrowed = |(own, &(least, most)): (&[f64], &(f64, f64))| {
            let within =
                |bound: f64, open| if bound.is_finite() { bound.clamp(least, most) } else { open };
            let most = within(own[1], most);
            (within(own[0], least).min(most), most)
        };
        let half_space = |own: &[f64]| match own.iter().all(|value| value.is_finite()) {
            true => HalfSpace { weights: own[..count].to_vec(), most: own[count] },
            false => HalfSpace { weights: Vec::new(), most: f64::INFINITY },
        };
        let bounds = bounds.chunks_exact(2).zip(&self.fixed).map(narrowed).collect();
        Polytope { bounds, sums: sums.chunks_exact(count + 1).map(half_space).collect() }
    }

    /// The key of a limit that has no value at a `row`, if there is one.
    pub(crate) fn undefined(&self, outlook: &Outlook, row: usize) -> Option<String> {
        let (mut room, count) = (Vec::new(), self.fixed.len());
        let at =
            self.schedule.at(outlook, row, &mut room).iter().position(|value| value.is_nan())?;
        Some(match at.checked_sub(2 * count) {
            Some(at) => format!("control.limits.{}", self.names[at / (count + 1)]),
            None => ["control.min", "control.max"][at % 2].into(),
        })
    }

    pub(crate) fn note_ranges(&self, polytope: &Polytope) {
        for (widest, (least, most)) in
            self.widest.iter().zip(&polytope.bounds).filter(|it| (it.1.1 - it.1.0).is_finite())
        {
            widest.fetch_max((most - least).abs().to_bits(), Ordering::Relaxed);
        }
    }

    /// The widest range that a `control` has had, if it has any.
    pub(crate) fn range(&self, control: usize) -> Option<f64> {
        self.is_bounded[control]
            .then(|| f64::from_bits(self.widest[control].load(Ordering::Relaxed)))
    }

    /// The unit in which each control's distance is measured.
    pub(crate) fn sizes(&self) -> Vec<f64> {
        (0..self.fixed.len())
            .map(|i| self.range(i).filter(|range| *range > 0.0).unwrap_or(1.0))
            .collect()
    }
}

/// Each side of a limit, as its weights and then its bound. The `controls` come after so many inputs of the `graph`.
fn half_spaces(
    (name, limit): (&String, &ControlLimit),
    controls: &[String],
    first: usize,
    graph: &mut Graph,
) -> Result<Vec<Vec<Expr>>, ConfigError> {
    let (key, own) = (format!("control.limits.{name}"), first..first + controls.len());
    let sum = graph.within_scope(|graph| {
        controls
            .iter()
            .zip(first..)
            .try_for_each(|(name, at)| graph.declare(&key, name, graph.input(at)))?;
        match &limit.of {
            Some(text) => graph.equation(&format!("{key}.of"), text),
            None => {
                Ok(graph.input(first + ConfigError::position(&key, name, "control", controls)?))
            }
        }
    })?;
    let weights = graph.gradient(sum, own.end).split_off(first);
    let idle: Vec<Expr> =
        (0..own.end).map(|k| if k < first { graph.input(k) } else { 0.0.into() }).collect();
    let offset = graph.substitute(&[sum], &idle)[0];
    // A step in a control has no slope, and shows only in the values.
    let linear = own
        .clone()
        .zip(&weights)
        .fold(offset, |all, (k, &weight)| graph.mul_add(weight, graph.input(k), all));
    let both = Function::new(graph, own.end, &[sum, linear]);
    let differs = |size: f64| {
        let values =
            both.call(&Vec::from_iter((0..own.end).map(|k| size * (k as f64 + 1.5).sqrt())));
        (values[0] - values[1]).abs() > 1e-9 * (size.abs() + values[0].abs())
    };
    let is_curved = weights.iter().any(|&weight| graph.reads(weight, own.clone()));
    if is_curved || !graph.reads(sum, own.clone()) || [0.3, -7.0, 4.1e4].into_iter().any(differs) {
        let message = "must be linear in the controls; any other equation belongs in cost.limits, with a `risk`";
        return Err(ConfigError::new(format!("{key}.of"), message));
    }
    let mut sides = Vec::new();
    for (side, bound, sign) in [("min", &limit.min, -1.0), ("max", &limit.max, 1.0)] {
        let Some(bound) = bound else { continue };
        let bound = formula(graph, &format!("{key}.{side}"), bound)?;
        let room = graph.binary(Binary::Sub, bound, offset);
        sides.push(
            weights.iter().chain([&room]).map(|&it| graph.binary(Binary::Mul, sign, it)).collect(),
        );
    }
    if sides.is_empty() {
        Err(ConfigError::new(key, "needs a `min`, a `max`, or both"))
    } else {
        Ok(sides)
    }
}

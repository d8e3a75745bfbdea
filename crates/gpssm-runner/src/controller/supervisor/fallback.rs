//! The user's own controller, and the probing that is added to it.

use gpssm_expr::{ConfigError, Function, Graph, Order};
use gpssm_model::Setup;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::controller::actuators::limits::HardLimits;
use crate::controller::estimator::history::History;
use crate::cost::formula;
use crate::signals::Outlook;
use crate::{ControlConfig, Signals};

/// The share of a control's range that probing takes by default.
const EXCITATION: f64 = 0.05;

pub(crate) struct Fallback {
    /// Of the outputs, the references, the disturbances and the time.
    law: Function,
    dt: f64,
    /// `None` where it is a share of the control's range.
    excitation: Option<Vec<f64>>,
}

/// The law at one point.
pub(crate) struct Evaluation<'a> {
    law: &'a Function,
    registers: &'a [f64],
    outputs: usize,
}

impl Evaluation<'_> {
    pub(crate) fn control(&self, control: usize) -> f64 {
        self.registers[self.law.outputs()[control]]
    }

    /// Each output that a `control` answers, with its slope.
    pub(crate) fn slopes(&self, control: usize) -> impl Iterator<Item = (usize, f64)> {
        let own = self
            .law
            .partials()
            .iter()
            .filter(move |it| it.output == control && it.input < self.outputs);
        own.map(|it| (it.input, self.registers[it.register])).filter(|it| it.1.is_finite())
    }
}

impl Fallback {
    pub(crate) fn new(
        control: &ControlConfig,
        setup: &Setup,
        signals: &Signals,
        limits: &HardLimits,
    ) -> Result<Option<Self>, ConfigError> {
        if control.fallback.is_empty() {
            let stray =
                ConfigError::new("control.excitation", "needs a control.fallback to be added to");
            return if control.excitation.is_some() { Err(stray) } else { Ok(None) };
        }
        let (mut graph, key, controls) = (
            Graph::with_definitions(&control.define),
            "control.fallback",
            signals.controls(&setup.inputs)?,
        );
        let names = setup.outputs.iter().chain(&signals.references).chain(&signals.disturbances);
        let names: Vec<&str> = names.map(String::as_str).collect();
        graph.provide("t", graph.input(names.len()));
        for (index, name) in names.iter().enumerate() {
            graph.declare(key, name, graph.input(index))?;
        }
        for name in control.fallback.keys() {
            ConfigError::position(&format!("{key}.{name}"), name, "control", controls)?;
        }
        let law = |name: &String| {
            let missing = || format!("needs a number or an equation for `{name}` too");
            let law = control.fallback.get(name).ok_or_else(|| ConfigError::new(key, missing()))?;
            formula(&mut graph, &format!("{key}.{name}"), law)
        };
        let laws = controls.iter().map(law).collect::<Result<Vec<_>, _>>()?;
        let excitation = match &control.excitation {
            Some(given) => Some(given.not_negative("control.excitation", controls)?),
            None => control.advisory.then(|| vec![0.0; controls.len()]),
        };
        if excitation.is_none() && limits.is_bounded.contains(&false) {
            let message = "is needed for a control that lacks control.min or control.max";
            return Err(ConfigError::new("control.excitation", message));
        }
        let law = Function::new(&mut graph, names.len() + 1, &laws);
        Ok(Some(Self { law, dt: setup.model.dt.unwrap_or(1.0), excitation }))
    }

    /// The most that probing adds to a `control`.
    pub(crate) fn excitation(&self, control: usize, limits: &HardLimits) -> f64 {
        let share = || EXCITATION * limits.range(control).unwrap_or(0.0);
        self.excitation.as_ref().map_or_else(share, |given| given[control])
    }

    /// Whether it feeds an output back.
    pub(crate) fn reads(&self, output: usize) -> bool {
        self.law.partials().iter().any(|partial| partial.input == output)
    }

    /// At these `outputs` and this `row`.
    pub(crate) fn evaluate<'a>(
        &'a self,
        outputs: &[f64],
        outlook: &Outlook,
        row: usize,
        registers: &'a mut Vec<f64>,
    ) -> Evaluation<'a> {
        registers.clear();
        registers.extend(
            outputs.iter().copied().chain(outlook.references(row)).chain(outlook.disturbances(row)),
        );
        registers.resize(self.law.registers(), row as f64 * self.dt);
        self.law.run(registers, Order::First);
        Evaluation { law: &self.law, registers, outputs: outputs.len() }
    }

    /// The controls at these outputs and the row after the `history`, within their `limits`. One that has no finite value stays as it was.
    pub(crate) fn plain(
        &self,
        outputs: &[f64],
        history: &History,
        limits: &HardLimits,
    ) -> Vec<f64> {
        let (row, mut registers) = (history.rows().end, Vec::new());
        let own = self.evaluate(outputs, &history.outlook, row, &mut registers);
        let finite = |(i, &last): (usize, &f64)| {
            Some(own.control(i)).filter(|new| new.is_finite()).unwrap_or(last)
        };
        let mut controls: Vec<f64> = history.held().iter().enumerate().map(finite).collect();
        limits.at(&history.outlook, row).project(&mut controls, &limits.sizes());
        controls
    }
}

/// Random steps for each control, as shares of its excitation.
pub(crate) struct Probe {
    generator: Xoshiro256PlusPlus,
    longest: usize,
    /// Each share, and the rows for which it is still held.
    held: Vec<(f64, usize)>,
}

impl Probe {
    /// Steps last up to a third of the `horizon`, which is the user's word on how slow the plant is.
    pub(crate) fn new(controls: usize, horizon: usize, seed: u64) -> Self {
        let generator = Xoshiro256PlusPlus::seed_from_u64(seed ^ 0x7072_6f62);
        Self { generator, longest: (horizon / 3).clamp(4, 30), held: vec![(0.0, 0); controls] }
    }

    /// The next row's share for a control. Unless `safe` is zero, it has that sign.
    pub(crate) fn next(&mut self, control: usize, safe: f64) -> f64 {
        let (share, left) = &mut self.held[control];
        if *left == 0 {
            // Most steps cross zero, so that their sum stays small on a plant that integrates.
            let crosses = self.generator.random_bool(0.85);
            let size: f64 = self.generator.random_range(0.5..=1.0);
            *share = size.copysign(if crosses { -*share } else { *share });
            *left = self.generator.random_range(1..=self.longest);
        }
        *left -= 1;
        if safe.abs() > 0.0 { (0.5 + 0.5 * *share).copysign(safe) } else { *share }
    }
}

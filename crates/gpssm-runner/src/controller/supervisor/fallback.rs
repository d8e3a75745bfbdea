//! The user's own controller, and the probing that is added to it.

use gpssm_expr::{ConfigError, Function, Graph, Order};
use gpssm_model::Setup;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::controller::estimator::history::History;
use crate::cost::formula;
use crate::{ControlConfig, Signals};

/// The share of a control's range that probing takes by default.
const EXCITATION: f64 = 0.05;

pub(crate) struct Fallback {
    /// Of the outputs, the references, the disturbances and the time.
    law: Function,
    dt: f64,
    limits: Vec<(f64, f64)>,
    pub(crate) excitation: Vec<f64>,
}

impl Fallback {
    pub(crate) fn new(
        control: &ControlConfig,
        setup: &Setup,
        signals: &Signals,
        limits: &[(f64, f64)],
    ) -> Result<Option<Self>, ConfigError> {
        if control.fallback.is_empty() {
            let stray =
                ConfigError::new("control.excitation", "needs a control.fallback to be added to");
            return if control.excitation.is_some() { Err(stray) } else { Ok(None) };
        }
        let (mut graph, key, controls) =
            (Graph::new(), "control.fallback", signals.controls(&setup.inputs)?);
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
            Some(given) => given.not_negative("control.excitation", controls)?,
            None if control.advisory => vec![0.0; controls.len()],
            None => limits.iter().map(|(least, most)| EXCITATION * (most - least)).collect(),
        };
        if excitation.iter().any(|size| size.is_infinite()) {
            let message = "is needed for a control that lacks control.min or control.max";
            return Err(ConfigError::new("control.excitation", message));
        }
        let law = Function::new(&mut graph, names.len() + 1, &laws);
        let (dt, limits) = (setup.model.dt.unwrap_or(1.0), limits.to_vec());
        Ok(Some(Self { law, dt, limits, excitation }))
    }

    /// Whether it feeds an output back.
    pub(crate) fn reads(&self, output: usize) -> bool {
        self.law.partials().iter().any(|partial| partial.input == output)
    }

    /// The controls at these outputs. Beside each is the way that the
    /// law would move it to undo `danger`, which is +1 for an output that is too high, or else zero.
    pub(crate) fn control(
        &self,
        outputs: &[f64],
        history: &History,
        danger: &[f64],
    ) -> Vec<(f64, f64)> {
        let mut registers = Vec::new();
        self.law.run_on(&[outputs, &self.given(history)], &mut registers, Order::First);
        let mut controls: Vec<_> =
            self.law.outputs().iter().map(|&at| (registers[at], 0.0)).collect();
        for partial in self.law.partials().iter().filter(|partial| partial.input < danger.len()) {
            controls[partial.output].1 += registers[partial.register] * danger[partial.input];
        }
        controls
    }

    /// What the law reads after the outputs.
    fn given(&self, history: &History) -> Vec<f64> {
        history.given().chain([history.rows().end as f64 * self.dt]).collect()
    }

    /// The controls alone, at these outputs and within their limits. One that has no finite value stays as it was.
    pub(crate) fn plain(&self, outputs: &[f64], history: &History) -> Vec<f64> {
        let controls = self.law.call(&[outputs, &self.given(history)].concat());
        let limited = |((new, &last), &(least, most)): ((f64, &f64), &(f64, f64))| {
            if new.is_finite() { new.clamp(least, most) } else { last }
        };
        controls.into_iter().zip(history.held()).zip(&self.limits).map(limited).collect()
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

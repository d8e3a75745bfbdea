//! A controller's settings, checked and resolved.

use gpssm_core::Compute;
use gpssm_expr::ConfigError;
use gpssm_model::{Learner, Method};

use super::actuators::limits::HardLimits;
use super::supervisor::fallback::Fallback;
use crate::config::Parting;
use crate::cost::Goal;
use crate::{ControlConfig, Signals};

/// A plan may end this share of a large move short of a limit, where the rest would gain less than its tolerance.
const NEAR: f64 = 0.005;

/// What both threads read.
pub(crate) struct Settings<'a> {
    pub(crate) goal: Goal<'a>,
    pub(crate) control: ControlConfig,
    pub(crate) signals: Signals,
    pub(crate) controls: Vec<String>,
    pub(crate) outputs: Vec<String>,
    pub(crate) limits: HardLimits,
    pub(crate) fallback: Option<Fallback>,
    pub(crate) parting: Vec<Option<Parting>>,
    /// Whether the filter tracks loads.
    pub(crate) integrates: bool,
    /// The share of a plateau's cost that exploring is worth.
    pub(crate) exploration: f64,
    pub(crate) compute: Compute,
}

impl<'a> Settings<'a> {
    pub(crate) fn new(
        learner: &Learner,
        goal: Goal<'a>,
        control: ControlConfig,
        signals: Signals,
    ) -> Result<Self, ConfigError> {
        let setup = learner.setup();
        let controls = signals.controls(&setup.inputs)?.to_vec();
        control.check(&controls)?;
        let limits = HardLimits::new(&control, setup, &signals)?;
        let is_limited = goal.sides[..goal.risky].iter().any(|side| !side.reads.is_empty());
        let integrates =
            (!goal.tracked.is_empty() || is_limited) && setup.learn.method != Method::None;
        Ok(Self {
            parting: control.parting(&controls, &limits.fixed)?,
            fallback: Fallback::new(&control, setup, &signals, &limits)?,
            integrates: control.feedback && control.integral.unwrap_or(integrates),
            exploration: 0.0,
            outputs: setup.outputs.clone(),
            compute: learner.compute().clone().with_autodiff(false),
            goal,
            control,
            signals,
            controls,
            limits,
        })
    }

    /// The outputs, the disturbances, the references and the controls.
    pub(crate) fn names(&self) -> impl Iterator<Item = &String> {
        let Signals { disturbances, references } = &self.signals;
        self.outputs.iter().chain(disturbances).chain(references).chain(&self.controls)
    }

    /// The fallback, if plans are held near it. Advice is of a plan that has earned its freedom.
    pub(crate) fn guarding(&self) -> Option<&Fallback> {
        self.fallback.as_ref().filter(|_| !self.control.advisory)
    }

    /// The number of controls whose last values a plan needs as states: all or none.
    pub(crate) fn remembered(&self) -> usize {
        let is_needed = self.limits.steps.iter().any(|step| step.is_finite())
            || self.goal.move_weights.is_some();
        if is_needed { self.controls.len() } else { 0 }
    }

    /// For each control, whether it is on one of its `bounds`. One with levels always may be, and so does not count.
    pub(crate) fn saturated(
        &self,
        controls: &[f64],
        bounds: &[(f64, f64)],
    ) -> impl Iterator<Item = bool> {
        let each = controls.iter().zip(bounds).zip(self.spans()).enumerate();
        each.map(|(i, ((control, (least, most)), span))| {
            self.limits.levels.is_continuous(i)
                && least < most
                && (control - least).min(most - control) <= NEAR * span
        })
    }

    /// The most that probing adds to a `control`.
    pub(crate) fn excitation(&self, control: usize) -> f64 {
        self.fallback.as_ref().map_or(0.0, |law| law.excitation(control, &self.limits))
    }

    /// A change of each control that counts as large.
    pub(crate) fn spans(&self) -> impl Iterator<Item = f64> {
        let probe = |i: usize| Some(self.excitation(i)).filter(|size| *size > 0.0).unwrap_or(1.0);
        (0..self.controls.len())
            .map(move |i| self.limits.range(i).map_or_else(|| probe(i), |range| range / 4.0))
    }

    /// A change of each control that is known to be safe: its probing, or a little where it has none.
    pub(crate) fn probes(&self) -> impl Iterator<Item = f64> {
        self.spans().enumerate().map(|(i, span)| self.excitation(i).max(0.04 * span).max(1e-100))
    }
}

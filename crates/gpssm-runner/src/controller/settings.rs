//! A controller's settings, checked and resolved.

use gpssm_core::Compute;
use gpssm_expr::ConfigError;
use gpssm_model::{Learner, Method};

use super::actuators::Levels;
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
    pub(crate) limits: Vec<(f64, f64)>,
    pub(crate) levels: Levels,
    /// Each control's largest move, which may be infinite.
    pub(crate) steps: Vec<f64>,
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
        let (mut limits, steps) = (control.limits(&controls)?, control.steps(&controls)?);
        let levels = Levels::new(&control, &controls, &mut limits, &steps)?;
        let integrates = !goal.tracked.is_empty() && setup.learn.method != Method::None;
        Ok(Self {
            parting: control.parting(&controls, &limits)?,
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
            levels,
            steps,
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
        let is_needed = self.steps.iter().any(|step| step.is_finite())
            || self.goal.move_weights.iter().any(|&weight| weight > 0.0);
        if is_needed { self.controls.len() } else { 0 }
    }

    /// For each control, whether it is at a limit. One with levels always may be, and so does not count.
    pub(crate) fn saturated(&self, controls: &[f64]) -> impl Iterator<Item = bool> {
        let each = controls.iter().zip(&self.limits).zip(self.spans()).enumerate();
        each.map(|(i, ((control, (least, most)), span))| {
            self.levels.is_continuous(i) && (control - least).min(most - control) <= NEAR * span
        })
    }

    /// A change of each control that counts as large.
    pub(crate) fn spans(&self) -> impl Iterator<Item = f64> {
        let probe = |i: usize| {
            self.fallback.as_ref().map(|fallback| fallback.excitation[i]).filter(|size| *size > 0.0)
        };
        self.limits.iter().enumerate().map(move |(i, (least, most))| {
            Some((most - least) / 4.0).filter(|span| span.is_finite()).or(probe(i)).unwrap_or(1.0)
        })
    }

    /// A change of each control that is known to be safe: its probing, or a little where it has none.
    pub(crate) fn probes(&self) -> impl Iterator<Item = f64> {
        let given =
            |i: usize| self.fallback.as_ref().map_or(0.0, |fallback| fallback.excitation[i]);
        self.spans().enumerate().map(move |(i, span)| given(i).max(0.04 * span).max(1e-100))
    }

    /// The value of a `control` that is nearest to `wanted`, within the largest move from `last` and then
    /// within its limits.
    fn confined(&self, control: usize, mut wanted: f64, last: Option<f64>) -> f64 {
        let (step, (least, most)) = (self.steps[control], self.limits[control]);
        if let Some(last) = last.filter(|last| (wanted - last).abs() > step) {
            wanted = last + step.copysign(wanted - last);
            // Rounding must not make the move a hair too large.
            if (wanted - last).abs() > step {
                wanted = if wanted > last { wanted.next_down() } else { wanted.next_up() };
            }
        }
        wanted.clamp(least, most)
    }

    /// Confines each control, or puts it on its nearest level.
    pub(crate) fn saturate(&self, wanted: &mut [f64], last: Option<&[f64]>) {
        for (i, control) in wanted.iter_mut().enumerate() {
            let before = last.map(|last| last[i]);
            let level = self.levels.nearest(i, *control, before, self.steps[i]);
            *control = level.unwrap_or_else(|| self.confined(i, *control, before));
        }
    }

    /// Confines each control, and leaves it between its levels.
    pub(crate) fn confine(&self, wanted: &mut [f64], last: Option<&[f64]>) {
        for (i, control) in wanted.iter_mut().enumerate() {
            *control = self.confined(i, *control, last.map(|last| last[i]));
        }
    }
}

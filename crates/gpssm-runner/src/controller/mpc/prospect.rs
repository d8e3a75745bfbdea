//! How a plan stands with the limits that have a risk: which press on it, which give way and why, and whether the fallback
//! would do worse.

use gpssm_control::{Plan, Polytope};
use gpssm_core::nalgebra::DMatrix;

use super::constraints::PlanConstraints;
use crate::controller::settings::Settings;

/// Why a plan passes a limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Obstacle {
    /// This side of another limit, whose priority is no lower.
    Limit(usize),
    /// This half-space of `control.limits`.
    Sum(usize),
    /// This control's bound, or the end of what has been tried of it.
    Bound(usize),
    Untried(usize),
    /// No control acts soon enough.
    Lag,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Prospect {
    /// For each side.
    pub(crate) pressed: Vec<bool>,
    pub(crate) obstacles: Vec<Option<Obstacle>>,
    /// How far a probe of the controls soon moves it.
    pub(crate) reaches: Vec<f64>,
    /// Whether the fallback would clearly pass a limit, and the plan does better by it.
    pub(crate) beats_fallback: bool,
    /// Whether the plan also costs more than the fallback would.
    pub(crate) is_dearer: bool,
}

impl Prospect {
    /// The `polytopes` are the hard limits and what has been tried, and the `fallback` has its excesses on each side.
    pub(crate) fn new(
        settings: &Settings,
        (plan, constraints): (&Plan, &PlanConstraints),
        polytopes: [&Polytope; 2],
        fallback: Option<&DMatrix<f64>>,
    ) -> Self {
        let (pressed, excesses, margins) = (
            constraints.pressed(plan),
            constraints.excesses(plan),
            &constraints.tightening.margins,
        );
        let beats_fallback =
            fallback.is_some_and(|fallback| beats(settings, [&excesses, fallback], margins));
        Self {
            obstacles: obstacles(settings, (plan, &excesses), &pressed, polytopes),
            pressed,
            beats_fallback,
            is_dearer: false,
            reaches: constraints.tightening.reaches.clone(),
        }
    }
}

/// What a `plan` that has these `excesses` on each side is held by, within the hard limits of a `polytope`.
fn obstacles(
    settings: &Settings,
    (plan, excesses): (&Plan, &DMatrix<f64>),
    pressed: &[bool],
    [polytope, tried]: [&Polytope; 2],
) -> Vec<Option<Obstacle>> {
    let (sides, sizes) = (&settings.goal.sides, settings.limits.sizes());
    let obstacle = |k: usize| {
        let last = excesses.row(k).iter().rposition(|&excess| excess > 0.0)?;
        let is_rival = |&j: &usize| {
            pressed[j] && sides[j].name != sides[k].name && sides[j].priority >= sides[k].priority
        };
        let control = plan.control(last.min(plan.horizon()) / 2);
        let is_on = |room: f64, size: f64| room < 1e-3 * size;
        let sum = || {
            polytope.sums.iter().position(|sum| {
                is_on(
                    -sum.excess(control),
                    sum.weights.iter().zip(&sizes).map(|(by, size)| by.abs() * size).sum(),
                )
            })
        };
        let bound = |of: &Polytope| {
            (0..sizes.len()).position(|i| {
                is_on((control[i] - of.bounds[i].0).min(of.bounds[i].1 - control[i]), sizes[i])
            })
        };
        let cause = (0..pressed.len())
            .filter(is_rival)
            .min_by_key(|&j| std::cmp::Reverse(sides[j].priority))
            .map(Obstacle::Limit)
            .or_else(|| sum().map(Obstacle::Sum));
        let cause = cause
            .or_else(|| bound(polytope).map(Obstacle::Bound))
            .or_else(|| bound(tried).map(Obstacle::Untried));
        Some(cause.unwrap_or(Obstacle::Lag))
    };
    (0..pressed.len()).map(obstacle).collect()
}

/// Whether the `fallback` takes half the margin of some side, and the `plan` does clearly less so, with no more of any other whose
/// priority is as high. Each has its excesses.
fn beats(settings: &Settings, [plan, fallback]: [&DMatrix<f64>; 2], margins: &[f64]) -> bool {
    let area = |all: &DMatrix<f64>, k: usize| {
        all.row(k).iter().map(|excess| (excess + 0.5 * margins[k]).max(0.0)).sum::<f64>()
    };
    let (sides, count) = (&settings.goal.sides, margins.len());
    let is_above =
        |[high, low]: [&DMatrix<f64>; 2], k: usize| area(high, k) > area(low, k) + margins[k];
    let is_paid_for = |k: usize| {
        (0..count).any(|j| sides[j].priority >= sides[k].priority && is_above([plan, fallback], j))
    };
    (0..count).any(|k| is_above([fallback, plan], k) && !is_paid_for(k))
}

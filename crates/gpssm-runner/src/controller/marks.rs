//! One row's set-points and limits.

use gpssm_core::Stage;

use super::action::{Action, Driver};
use super::estimator::history::History;
use crate::cost::{Gauge, Goal, Variables};

pub(crate) struct Marks {
    /// For each output that the cost is a parabola in, where that is least.
    pub(crate) set_points: Vec<Option<f64>>,
    /// How far each output can go either way, to first order, while the other signals stay as they are.
    pub(crate) limits: Vec<[Option<f64>; 2]>,
    pub(crate) gauges: Vec<Gauge>,
    /// The goal's variables, with the last controls.
    pub(crate) variables: Vec<f64>,
}

impl Marks {
    /// At the row after the `history`, where the plant has this `state` and these `outputs`. What is not known, or NaN, is
    /// taken as zero. Beside it is an action that has only what the user is shown of it.
    pub(crate) fn new(
        goal: &Goal,
        state: &[f64],
        outputs: &[f64],
        history: &History,
    ) -> (Self, Action) {
        let states = (0..goal.variables.states).map(|k| state.get(k).copied().unwrap_or(0.0));
        let known = outputs.iter().map(|&output| if output.is_nan() { 0.0 } else { output });
        let variables = states.chain(known.take(goal.variables.outputs)).chain(history.given());
        let variables: Vec<f64> = variables.chain(history.held().iter().copied()).collect();
        let (row, mut action) = (history.rows().end, Action::blank(Driver::Random, outputs.len()));
        action.set_points = goal.set_points(&variables, row);
        action.set_points.resize(outputs.len(), None);
        let mut limits = action.limits.clone();
        let gauges = goal.gauges(&variables, row);
        for (side, gauge) in goal.sides.iter().zip(&gauges) {
            side.output
                .into_iter()
                .for_each(|o| narrow(&mut action.limits[o], side.sign, gauge.bound));
            for &(o, slope) in &gauge.slopes {
                let reach = outputs[o] + (gauge.bound - gauge.value) / slope;
                narrow(
                    &mut limits[o],
                    side.sign * slope,
                    side.output.map_or(reach, |_| gauge.bound),
                );
            }
        }
        (Self { set_points: action.set_points.clone(), limits, gauges, variables }, action)
    }

    /// How much the terminal cost has risen at this `row`, from the states and the outputs among the `last` variables.
    pub(crate) fn rise(&self, goal: &Goal, last: &[f64], row: usize) -> f64 {
        let (Variables { states, outputs, .. }, now) =
            (goal.variables, &self.variables[..goal.variables.first_control()]);
        let Some((cost, last)) = goal.cost().host().zip(last.get(..states + outputs)) else {
            return 0.0;
        };
        let (before, scratch) = ([last, &now[last.len()..]].concat(), &mut Vec::new());
        let [now, before] =
            [now, &before].map(|at| cost.evaluate(Stage::Terminal, row, at, None, scratch));
        Some(now - before).filter(|rise| rise.is_finite()).unwrap_or(0.0)
    }

    /// How far a `value` of an `output` is past its limits. Within them it is negative.
    pub(crate) fn excess(&self, output: usize, value: f64) -> f64 {
        let [least, most] = self.limits[output];
        (least.unwrap_or(f64::NEG_INFINITY) - value).max(value - most.unwrap_or(f64::INFINITY))
    }
}

/// Adds a `bound` to some `limits`: from above if the `sign` is positive.
fn narrow(limits: &mut [Option<f64>; 2], sign: f64, bound: f64) {
    let own = &mut limits[usize::from(sign > 0.0)];
    if bound.is_finite() && own.is_none_or(|old| sign * (bound - old) < 0.0) {
        *own = Some(bound);
    }
}

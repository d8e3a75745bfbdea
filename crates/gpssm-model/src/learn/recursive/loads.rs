//! Changes of load, for a linear mean under control.
//!
//! A load that is not measured leaves errors of one sign for good. Blamed on the weights, it ruins
//! them, and most where the plant is quiet and the model sure. So such errors loosen the mean's
//! constant term, along each input's push and on each output, and that takes the load up instead.

use gpssm_core::nalgebra::DVector;

use super::{Recursive, Work};
use crate::spec::compiled::CompiledSetup;

/// The weight of the latest row in the errors' mean.
const RECENT: f64 = 0.25;
/// A mean error beyond this many standard deviations of one error is a load's doing.
const BIASED: f64 = 0.9;
/// The rows in which a new load is taken to have caused it.
const ROWS: usize = 4;
/// The most variance that the constant term may have, as a share of its prior's.
const LOOSEST: f64 = 0.5;

impl Recursive {
    pub(super) fn note_error(
        &mut self,
        compiled: &CompiledSetup,
        output: usize,
        error: f64,
        sd: f64,
    ) {
        if compiled.form.under_control && compiled.form.is_searched {
            self.bias.resize(compiled.outputs(), (0.0, 1.0));
            let mean = self.bias[output].0;
            self.bias[output] = (mean + RECENT * (error - mean), sd);
        }
    }

    pub(super) fn admit_loads(&mut self, compiled: &CompiledSetup, work: &Work) {
        let (states, width) = (compiled.states(), compiled.width());
        let excess = |&(mean, sd): &(f64, f64)| ((mean / sd).powi(2) - BIASED * BIASED).max(0.0);
        if self.bias.len() > states
            || compiled.constants != states * (width + 1)
            || self.bias.iter().all(|bias| excess(bias) == 0.0)
        {
            return;
        }
        let (dynamics, at) =
            (work.step.jacobian.columns(0, states), |i: usize| i * (width + 1) + width);
        let pushes = (states..width).map(|input| work.step.jacobian.column(input).into_owned());
        let own = (0..self.bias.len()).map(|o| DVector::from_fn(states, |i, _| f64::from(i == o)));
        for push in pushes.chain(own).collect::<Vec<_>>() {
            let effect = (1..ROWS.max(states)).fold(push.clone(), |sum, _| dynamics * sum + &push);
            let weights =
                self.bias.iter().zip(&effect).map(|((_, sd), effect)| (effect / sd).powi(2));
            let shift: f64 =
                weights.clone().zip(&self.bias).map(|(weight, bias)| weight * excess(bias)).sum();
            let size = shift.sqrt() / weights.sum::<f64>();
            let scaled = |i: usize| {
                Some(work.constant_sds[at(i)])
                    .filter(|sd| *sd > 0.0)
                    .map_or(0.0, |sd| size * push[i] / sd)
            };
            let covariance = &mut self.joint.belief.covariance;
            if (0..states).all(|i| {
                scaled(i) == 0.0 || covariance[(at(i), at(i))] + scaled(i).powi(2) < LOOSEST
            }) {
                for (i, j) in (0..states).flat_map(|i| (0..states).map(move |j| (i, j))) {
                    covariance[(at(i), at(j))] += scaled(i) * scaled(j);
                }
            }
        }
    }
}

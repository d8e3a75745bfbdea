//! Where the plant would go under a law that is already there: the last plan, or the fallback.

use gpssm_control::{Plan, Polytope};
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{HostLinearization, HostMap};

use crate::controller::estimator::augmented::AugmentedModel;
use crate::controller::estimator::history::History;
use crate::controller::settings::Settings;

/// The steps of a plan that is yet to be made. They are the rows at which its inputs act.
pub(crate) struct Horizon<'a> {
    pub(crate) settings: &'a Settings<'a>,
    pub(crate) augmented: &'a AugmentedModel,
    pub(crate) history: &'a History,
    pub(crate) step: &'a dyn HostMap,
    pub(crate) rows: std::ops::Range<usize>,
    /// The first state, and the outputs that are expected from now until then.
    pub(crate) start: &'a [f64],
    pub(crate) before: Vec<f64>,
    /// Step by step, each input that is not the plan's to choose, and the hard limits.
    pub(crate) known: Vec<Option<f64>>,
    pub(crate) polytopes: Vec<Polytope>,
}

/// A column for each step, and then one for the end.
pub(crate) struct Course {
    /// (μ, u), where the end repeats the last u; and the entries of \[A B\].
    pub(crate) points: DMatrix<f64>,
    pub(crate) slopes: DMatrix<f64>,
    /// The outputs, from now on and not from the first step. Then the sensors' Jacobian at the first.
    outputs: Vec<f64>,
    pub(crate) sensor: DMatrix<f64>,
}

impl Course {
    pub(crate) fn point(&self, step: usize) -> &[f64] {
        &self.points.as_slice()[step * self.points.nrows()..][..self.points.nrows()]
    }

    /// The outputs so many rows from now.
    pub(crate) fn outputs(&self, ahead: usize) -> &[f64] {
        &self.outputs[ahead * self.sensor.nrows()..][..self.sensor.nrows()]
    }
}

impl Horizon<'_> {
    /// The rows from now at which a `control` is sent, if it is to act at this `step` and is still to be chosen.
    pub(crate) fn sent(&self, step: usize, control: usize) -> Option<usize> {
        let is_open = self.known.get(step * self.augmented.delays.len() + control)?.is_none();
        is_open.then(|| {
            self.rows.start + step - self.augmented.delays[control] - self.history.rows().end
        })
    }

    /// Under the feedback law of a `plan`, or else under the fallback. With neither, the controls are held.
    pub(crate) fn follow(&self, plan: Option<&Plan>) -> Course {
        let Self { settings, augmented, history, .. } = *self;
        let (size, mut inputs) =
            (self.start.len(), history.all_acting(self.rows.start, &augmented.delays));
        let (width, sizes, now) =
            (size + inputs.len(), settings.limits.sizes(), history.rows().end);
        let (mut next, mut seen) =
            (HostLinearization::new(width, size), augmented.read(self.start));
        let mut course = Course {
            points: DMatrix::zeros(width, self.rows.len() + 1),
            slopes: DMatrix::zeros(size * width, self.rows.len()),
            outputs: self.before.clone(),
            sensor: seen.jacobian.clone(),
        };
        let (mut registers, mut last) = (Vec::new(), history.last_acted(&augmented.delays));
        next.mean.copy_from_slice(self.start);
        for (step, row) in self.rows.clone().enumerate() {
            let state = next.mean.as_slice();
            augmented.model.own_maps()[1].slope_into(&state[..augmented.states()], &mut seen);
            course.outputs.extend(&seen.mean);
            plan.into_iter().for_each(|plan| inputs = plan.act(row, Some(state)));
            for (i, input) in inputs.iter_mut().enumerate() {
                let Some(ahead) = self.sent(step, i) else {
                    *input = self.known[step * last.len() + i].unwrap_or(*input);
                    continue;
                };
                if let Some(law) = settings.fallback.as_ref().filter(|_| plan.is_none()) {
                    let own = law
                        .evaluate(
                            course.outputs(ahead),
                            &history.outlook,
                            now + ahead,
                            &mut registers,
                        )
                        .control(i);
                    *input = if own.is_finite() { own } else { *input };
                }
                *input = input
                    .max(last[i] - settings.limits.steps[i])
                    .min(last[i] + settings.limits.steps[i]);
            }
            let (polytope, controls) =
                (&self.polytopes[step.min(self.polytopes.len() - 1)], augmented.controls);
            last.clone_from(&inputs);
            polytope.project(&mut last[..controls], &sizes);
            (0..controls)
                .filter(|&i| self.sent(step, i).is_some())
                .for_each(|i| inputs[i] = last[i]);
            let point = &mut course.points.as_mut_slice()[step * width..][..width];
            point[..size].copy_from_slice(state);
            point[size..].copy_from_slice(&inputs);
            self.step.slope_into(point, &mut next);
            if next.mean.sum().is_finite() && next.jacobian.sum().is_finite() {
                course.slopes.column_mut(step).copy_from_slice(next.jacobian.as_slice());
            } else {
                // A law that runs off the model must not keep the planner from finding one that does not.
                next.mean.copy_from_slice(&point[..size]);
            }
        }
        course.outputs.extend(augmented.outputs_at(next.mean.as_slice()));
        course
            .points
            .column_mut(self.rows.len())
            .copy_from_slice(&[next.mean.as_slice(), &inputs].concat());
        course
    }

    /// The inputs of a `course`, as a planner's start.
    pub(crate) fn inputs(&self, course: &Course) -> DMatrix<f64> {
        let size = self.start.len();
        course.points.view((size, 0), (course.points.nrows() - size, self.rows.len())).into_owned()
    }
}

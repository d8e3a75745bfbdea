//! A [`Goal`] as the planner's cost, over the controller's longer state.

use std::sync::{Mutex, PoisonError};

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{
    Compute, Constraints, Cost, HostCost, HostQuadratic, Quadratic, Stage, to_values,
};

use super::bonus::ExplorationBonus;
use super::course::Course;
use super::reader::{Mapped, Reader, Reading};
use crate::controller::estimator::augmented::AugmentedModel;
use crate::controller::estimator::history::History;
use crate::controller::settings::Settings;

pub(crate) struct Objective<'a> {
    reader: Reader<'a>,
    corners: Option<Mapped<'a>>,
    pub(crate) bonus: Option<ExplorationBonus<'a>>,
    pub(crate) least_move_weights: Vec<f64>,
    /// Whether the last states are the last controls.
    remembers: bool,
    work: Mutex<(Reading, [HostQuadratic; 2], DMatrix<f64>)>,
}

impl<'a> Objective<'a> {
    pub(crate) fn new(reader: Reader<'a>, remembers: bool) -> Self {
        let (variables, corners) = (reader.goal.variables, reader.goal.cost().corners());
        let corners = corners.and_then(|all| Some(Mapped::new(reader, all.host()?, all.count())));
        let (inner, own) = (
            [variables.len(), variables.first_control()].map(HostQuadratic::new),
            reader.own.min(variables.states),
        );
        let work = Mutex::new((reader.blank(), inner, DMatrix::zeros(own, own)));
        Self { work, corners, bonus: None, least_move_weights: Vec::new(), reader, remembers }
    }

    /// Adds the moves and curiosity to the goal's `value`. From its derivatives `inner`, it writes those by the point to `out`.
    fn complete(
        &self,
        (row, point): (usize, &[f64]),
        (reading, scratch): (&mut Reading, &mut Vec<f64>),
        (mut value, inner): (f64, &HostQuadratic),
        mut out: Option<&mut HostQuadratic>,
    ) -> f64 {
        let Reader { goal, outlook, states, .. } = self.reader;
        if let Some(out) = out.as_deref_mut() {
            self.reader.link(reading);
            reading.gradient(inner.gradient.as_slice(), out.gradient.as_mut_slice());
            reading.hessian(inner.hessian.as_slice(), out.hessian.as_mut_slice(), point.len());
        }
        let count =
            if self.remembers && point.len() > states { goal.variables.controls } else { 0 };
        let weights =
            goal.move_weights.as_ref().map_or(&[][..], |all| all.at(outlook, row, scratch));
        for i in 0..count {
            let [given, least] =
                [weights, &self.least_move_weights].map(|all| all.get(i).copied().unwrap_or(0.0));
            let (weight, now, last) =
                (if given < least { least } else { given }, states + i, states - count + i);
            let change = point[now] - point[last];
            value += weight * change * change;
            if let Some(out) = out.as_deref_mut() {
                for (this, other, sign) in [(now, last, 1.0), (last, now, -1.0)] {
                    out.gradient[this] += 2.0 * sign * weight * change;
                    out.hessian[(this, this)] += 2.0 * weight;
                    out.hessian[(this, other)] -= 2.0 * weight;
                }
            }
        }
        let bonus = self.bonus.as_ref().filter(|_| point.len() > states);
        let gradient = out.map(|out| out.gradient.as_mut_slice());
        value - bonus.map_or(0.0, |bonus| bonus.reward(point, states, gradient))
    }

    /// The cost along a `course` from `first_row` on, or NaN if it has no host form.
    pub(crate) fn total(&self, first_row: usize, course: &Course) -> f64 {
        let (steps, mut scratch) = (course.points.ncols() - 1, Vec::new());
        let end = &course.point(steps)[..self.reader.states];
        let points = (0..steps)
            .map(|step| (Stage::Running, course.point(step)))
            .chain([(Stage::Terminal, end)]);
        points
            .zip(first_row..)
            .map(|((stage, point), row)| self.evaluate(stage, row, point, None, &mut scratch))
            .sum()
    }

    /// The goal's cost on the device, and the rest on the host.
    fn expanded(
        &self,
        stage: Stage,
        rows: &[usize],
        points: Tensor<2>,
    ) -> Result<Quadratic, gpssm_core::Error> {
        let (compute, [batch, size]) = (Compute::of(&points), points.dims());
        let points = to_values(points)?;
        let read = |(&row, point): (&usize, &[f64])| {
            let mut reading = self.reader.blank();
            self.reader.read(row, point, &mut reading);
            reading
        };
        let mut readings: Vec<Reading> =
            rows.iter().zip(points.chunks_exact(size)).map(read).collect();
        let variables: Vec<f64> =
            readings.iter().flat_map(|reading| reading.values.iter().copied()).collect();
        let width = variables.len() / batch;
        let goal =
            self.reader.goal.cost().expand(stage, rows, compute.tensor(variables, [batch, width]));
        let (mut values, slopes, bends) =
            (to_values(goal.value)?, to_values(goal.gradient)?, to_values(goal.hessian)?);
        gpssm_core::Error::check_size("the cost's Hessian", batch * width * width, bends.len())?;
        let (mut inner, mut out) = (HostQuadratic::new(width), HostQuadratic::new(size));
        let (mut gradients, mut hessians) = (Vec::new(), Vec::new());
        for (k, (value, reading)) in values.iter_mut().zip(&mut readings).enumerate() {
            inner.gradient.copy_from_slice(&slopes[k * width..][..width]);
            inner.hessian.copy_from_slice(&bends[k * width * width..][..width * width]);
            let at = (rows[k], &points[k * size..][..size]);
            *value =
                self.complete(at, (reading, &mut Vec::new()), (*value, &inner), Some(&mut out));
            gradients.extend(&out.gradient);
            hessians.extend(&out.hessian);
        }
        Ok(Quadratic::new(
            compute.tensor(values, [batch, 1]),
            compute.tensor(gradients, [batch, size]),
            compute.tensor(hessians, [batch, size, size]),
        ))
    }
}

/// The running cost at a filter's `state` and these `controls`, on whichever path the goal has. The move from any `last`
/// controls counts.
pub(crate) fn running_cost(
    settings: &Settings,
    augmented: &AugmentedModel,
    history: &History,
    [state, last, controls]: [&[f64]; 3],
) -> Option<f64> {
    let (own, row) = (augmented.states(), history.rows().end);
    let reader = Reader::new(&settings.goal, augmented, &history.outlook, own + last.len());
    let (objective, point) =
        (Objective::new(reader, !last.is_empty()), [&state[..own], last, controls].concat());
    let value = match objective.host() {
        Some(host) => host.evaluate(Stage::Running, row, &point, None, &mut Vec::new()),
        None => {
            let point = settings.compute.tensor(point.clone(), [1, point.len()]);
            to_values(objective.expand(Stage::Running, &[row], point).value).ok()?[0]
        }
    };
    value.is_finite().then_some(value)
}

impl Cost for Objective<'_> {
    fn expand(&self, stage: Stage, rows: &[usize], points: Tensor<2>) -> Quadratic {
        let (compute, [batch, size]) = (Compute::of(&points), points.dims());
        // The planner reports a cost that is not finite, with its step.
        self.expanded(stage, rows, points).unwrap_or_else(|_| {
            let (value, gradient) =
                (compute.full(f64::NAN, [batch, 1]), compute.full(f64::NAN, [batch, size]));
            Quadratic::new(value, gradient, compute.full(f64::NAN, [1, size, size]))
        })
    }

    fn uncertainty(&self, stage: Stage, row: usize, weights: &mut DMatrix<f64>) {
        let inner = &mut self.work.lock().unwrap_or_else(PoisonError::into_inner).2;
        inner.as_mut_slice().fill(0.0);
        self.reader.goal.cost().uncertainty(stage, row, inner);
        weights.view_mut((0, 0), inner.shape()).copy_from(inner);
    }

    fn corners(&self) -> Option<&dyn Constraints> {
        self.corners.as_ref().map(|all| all as &dyn Constraints)
    }

    fn host(&self) -> Option<&dyn HostCost> {
        self.reader.goal.cost().host().map(|_| self as &dyn HostCost)
    }
}

impl HostCost for Objective<'_> {
    fn evaluate(
        &self,
        stage: Stage,
        row: usize,
        point: &[f64],
        derivatives: Option<&mut HostQuadratic>,
        scratch: &mut Vec<f64>,
    ) -> f64 {
        let (reading, inner, _) = &mut *self.work.lock().unwrap_or_else(PoisonError::into_inner);
        let inner = &mut inner[stage as usize];
        self.reader.read(row, point, reading);
        let wanted = derivatives.is_some().then_some(&mut *inner);
        let host = self.reader.goal.cost().host();
        let value = host
            .map_or(f64::NAN, |host| host.evaluate(stage, row, &reading.values, wanted, scratch));
        self.complete((row, point), (reading, scratch), (value, inner), derivatives)
    }
}

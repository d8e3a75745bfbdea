//! A [`Goal`] as the planner's cost, over the controller's longer state.

use std::sync::{Mutex, PoisonError};

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::copy;
use gpssm_core::{
    Compute, Cost, HostCost, HostLinearization, HostMap, HostQuadratic, Quadratic, Stage, to_values,
};

use super::bonus::ExplorationBonus;
use crate::controller::estimator::augmented::AugmentedModel;
use crate::controller::estimator::history::History;
use crate::controller::settings::Settings;
use crate::cost::Goal;
use crate::signals::Outlook;

/// A penalty of `stiffness` times half the square of the distance by which a variable, times `sign`,
/// is above each step's threshold.
#[derive(Clone, Debug)]
pub(crate) struct Barrier {
    pub(crate) variable: usize,
    pub(crate) sign: f64,
    pub(crate) stiffness: f64,
    pub(crate) first_row: usize,
    pub(crate) thresholds: Vec<f64>,
}

/// Turns a point of the planner into the goal's variables.
pub(crate) struct Reader<'a> {
    pub(crate) goal: &'a Goal<'a>,
    pub(crate) outlook: &'a Outlook,
    pub(crate) sensor: &'a dyn HostMap,
    /// The model's own states, and all of the planner's.
    pub(crate) own: usize,
    pub(crate) states: usize,
}

/// The variables at one point.
pub(crate) struct Reading {
    pub(crate) values: Vec<f64>,
    pub(crate) sensor: HostLinearization,
}

/// How a variable depends on an entry of the point: the variable, the entry and the slope.
type Link = (usize, usize, f64);

impl<'a> Reader<'a> {
    /// For points that have so many `states`.
    pub(crate) fn new(
        goal: &'a Goal<'a>,
        augmented: &'a AugmentedModel,
        outlook: &'a Outlook,
        states: usize,
    ) -> Self {
        Self {
            goal,
            outlook,
            sensor: augmented.model.own_maps()[1],
            own: augmented.states(),
            states,
        }
    }

    pub(crate) fn blank(&self) -> Reading {
        Reading {
            values: Vec::new(),
            sensor: HostLinearization::new(self.own, self.goal.variables.outputs),
        }
    }

    /// The controls are there only if `point` has inputs.
    pub(crate) fn read(&self, row: usize, point: &[f64], reading: &mut Reading) {
        self.read_some(row, point, reading, self.goal.variables.outputs > 0);
    }

    /// Without `outputs`, they and their slopes stay as they were.
    #[inline(always)]
    fn read_some(&self, row: usize, point: &[f64], reading: &mut Reading, outputs: bool) {
        let (variables, values) = (&self.goal.variables, &mut reading.values);
        let controls = &point[self.states..];
        values.resize(variables.first_control() + controls.len().min(variables.controls), 0.0);
        let (states, rest) = values.split_at_mut(variables.states);
        copy(states, &point[..self.own]);
        if outputs {
            self.sensor.slope_into(&point[..self.own], &mut reading.sensor);
            copy(rest, reading.sensor.mean.as_slice());
        }
        let (references, rest) = rest[variables.outputs..].split_at_mut(variables.references);
        references.iter_mut().zip(self.outlook.references(row)).for_each(|(to, it)| *to = it);
        rest.iter_mut().zip(self.outlook.disturbances(row)).for_each(|(slot, value)| *slot = value);
        copy(&mut rest[variables.disturbances..], controls);
    }

    /// The entries of the point that a variable depends on, each with its slope.
    pub(crate) fn slopes<'r>(
        &self,
        reading: &'r Reading,
        variable: usize,
    ) -> impl Iterator<Item = (usize, f64)> + Clone + 'r {
        let variables = &self.goal.variables;
        let output = variable.checked_sub(variables.states).filter(|&o| o < variables.outputs);
        let own = match variable.checked_sub(variables.first_control()) {
            Some(control) => Some(self.states + control),
            None => (variable < self.own.min(variables.states)).then_some(variable),
        };
        let read = (0..output.map_or(0, |_| self.own))
            .map(move |j| (j, reading.sensor.jacobian[(output.unwrap_or(0), j)]));
        own.map(|entry| (entry, 1.0)).into_iter().chain(read.filter(|(_, slope)| *slope != 0.0))
    }
}

pub(crate) struct Objective<'a> {
    pub(crate) reader: Reader<'a>,
    pub(crate) barriers: Vec<Barrier>,
    pub(crate) bonus: Option<ExplorationBonus<'a>>,
    /// Whether the last states are the last controls.
    remembers: bool,
    work: Mutex<(Reading, [HostQuadratic; 2], Vec<Link>)>,
}

impl<'a> Objective<'a> {
    pub(crate) fn new(reader: Reader<'a>, remembers: bool) -> Self {
        let variables = reader.goal.variables;
        let inner = [variables.len(), variables.first_control()].map(HostQuadratic::new);
        let work = Mutex::new((reader.blank(), inner, Vec::new()));
        Self { work, barriers: Vec::new(), bonus: None, reader, remembers }
    }

    /// Adds the barriers, the moves and curiosity to the goal's `value` and its derivatives `inner`, and writes
    /// those by the point to `out`. An output's own curvature is left out, as in Gauss–Newton.
    fn complete(
        &self,
        (row, point): (usize, &[f64]),
        (reading, links): (&Reading, &mut Vec<Link>),
        (mut value, inner): (f64, &mut HostQuadratic),
        mut out: Option<&mut HostQuadratic>,
    ) -> f64 {
        for barrier in &self.barriers {
            let threshold = barrier.thresholds.get(row.wrapping_sub(barrier.first_row));
            let excess = barrier.sign * reading.values[barrier.variable]
                - threshold.unwrap_or(&f64::INFINITY);
            if excess > 0.0 {
                value += 0.5 * barrier.stiffness * excess * excess;
                inner.gradient[barrier.variable] += barrier.sign * barrier.stiffness * excess;
                inner.hessian[(barrier.variable, barrier.variable)] += barrier.stiffness;
            }
        }
        if let Some(out) = out.as_deref_mut() {
            // Only an output's slopes change from point to point.
            if links.is_empty() || self.reader.goal.needs_outputs {
                links.clear();
                for variable in 0..self.reader.goal.variables.len() {
                    let slopes = self.reader.slopes(reading, variable);
                    links.extend(slopes.map(|(at, slope)| (variable, at, slope)));
                }
            }
            let (count, size) = (inner.gradient.len(), out.gradient.len());
            let links = &links[..links.partition_point(|link| link.0 < count)];
            let (gradient, hessian) = (out.gradient.as_mut_slice(), out.hessian.as_mut_slice());
            gradient.fill(0.0);
            hessian.fill(0.0);
            for &(b, j, right) in links {
                gradient[j] += right * inner.gradient[b];
                let (column, bends) =
                    (&mut hessian[j * size..], &inner.hessian.as_slice()[b * count..]);
                links.iter().for_each(|&(a, i, left)| column[i] += left * bends[a] * right);
            }
        }
        let (weights, states) = (&self.reader.goal.move_weights, self.reader.states);
        for (i, weight) in
            weights.iter().enumerate().filter(|_| self.remembers && point.len() > states)
        {
            let (now, last) = (states + i, states - weights.len() + i);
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
        let readings: Vec<Reading> = rows.iter().zip(points.chunks_exact(size)).map(read).collect();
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
        for (k, (value, reading)) in values.iter_mut().zip(&readings).enumerate() {
            inner.gradient.copy_from_slice(&slopes[k * width..][..width]);
            inner.hessian.copy_from_slice(&bends[k * width * width..][..width * width]);
            let (at, links) = ((rows[k], &points[k * size..][..size]), &mut Vec::new());
            *value = self.complete(at, (reading, links), (*value, &mut inner), Some(&mut out));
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
        let own = self.reader.own.min(self.reader.goal.variables.states);
        let mut inner = DMatrix::zeros(own, own);
        self.reader.goal.cost().uncertainty(stage, row, &mut inner);
        weights.view_mut((0, 0), (own, own)).copy_from(&inner);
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
        let (reading, inner, links) =
            &mut *self.work.lock().unwrap_or_else(PoisonError::into_inner);
        let inner = &mut inner[stage as usize];
        self.reader.read_some(row, point, reading, self.reader.goal.needs_outputs);
        let wanted = derivatives.is_some().then_some(&mut *inner);
        let host = self.reader.goal.cost().host();
        let value = host
            .map_or(f64::NAN, |host| host.evaluate(stage, row, &reading.values, wanted, scratch));
        self.complete((row, point), (reading, links), (value, inner), derivatives)
    }
}

//! From a point of the planner to the goal's variables, and from derivatives by those back to the point.

use std::sync::{Mutex, PoisonError};

use burn::tensor::Tensor;
use gpssm_core::simd::copy;
use gpssm_core::{
    Constraints, HostConstraints, HostInequalities, HostLinearization, HostMap, Inequalities, Stage,
};

use crate::controller::estimator::augmented::AugmentedModel;
use crate::cost::Goal;
use crate::signals::Outlook;

#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    pub(crate) goal: &'a Goal<'a>,
    pub(crate) outlook: &'a Outlook,
    sensor: &'a dyn HostMap,
    /// The model's own states, and all of the planner's.
    pub(crate) own: usize,
    pub(crate) states: usize,
}

/// The variables at one point.
pub(crate) struct Reading {
    pub(crate) values: Vec<f64>,
    sensor: HostLinearization,
    /// How they depend on the point: a variable, an entry and the slope. The variables are in their order.
    links: Vec<(usize, usize, f64)>,
}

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
        let sensor = HostLinearization::new(self.own, self.goal.variables.outputs);
        Reading { values: Vec::new(), sensor, links: Vec::new() }
    }

    /// The controls are there only if `point` has inputs.
    #[inline(always)]
    pub(crate) fn read(&self, row: usize, point: &[f64], reading: &mut Reading) {
        let (variables, values) = (&self.goal.variables, &mut reading.values);
        let controls = &point[self.states..];
        values.resize(variables.first_control() + controls.len().min(variables.controls), 0.0);
        let (states, rest) = values.split_at_mut(variables.states);
        copy(states, &point[..self.own]);
        if self.goal.needs_outputs {
            self.sensor.slope_into(&point[..self.own], &mut reading.sensor);
            copy(rest, reading.sensor.mean.as_slice());
        }
        let (references, rest) = rest[variables.outputs..].split_at_mut(variables.references);
        references.iter_mut().zip(self.outlook.references(row)).for_each(|(to, it)| *to = it);
        rest.iter_mut().zip(self.outlook.disturbances(row)).for_each(|(slot, value)| *slot = value);
        copy(&mut rest[variables.disturbances..], controls);
    }

    /// Gets a `reading` ready to take derivatives back. Only an output's slopes change from point to point.
    #[inline(always)]
    pub(crate) fn link(&self, Reading { sensor, links, .. }: &mut Reading) {
        let variables = &self.goal.variables;
        if links.is_empty() || self.goal.needs_outputs {
            links.clear();
            links.extend((0..self.own.min(variables.states)).map(|state| (state, state, 1.0)));
            for (variable, slopes) in (variables.states..).zip(sensor.jacobian.row_iter()) {
                let all = slopes.iter().enumerate().filter(|it| *it.1 != 0.0);
                links.extend(all.map(|(entry, &slope)| (variable, entry, slope)));
            }
            links.extend(
                (0..variables.controls)
                    .map(|i| (variables.first_control() + i, self.states + i, 1.0)),
            );
        }
    }
}

impl Reading {
    #[inline(always)]
    fn links(&self) -> &[(usize, usize, f64)] {
        &self.links[..self.links.partition_point(|link| link.0 < self.values.len())]
    }

    /// A gradient by the point, from the `inner` one by the variables.
    #[inline(always)]
    pub(crate) fn gradient(&self, inner: &[f64], out: &mut [f64]) {
        out.fill(0.0);
        self.links()
            .iter()
            .for_each(|&(variable, entry, slope)| out[entry] += slope * inner[variable]);
    }

    /// A Hessian likewise. An output's own curvature is left out, as in Gauss–Newton.
    #[inline(always)]
    pub(crate) fn hessian(&self, inner: &[f64], out: &mut [f64], size: usize) {
        out.fill(0.0);
        let links = self.links();
        for &(b, j, right) in links {
            let (column, bends) = (&mut out[j * size..], &inner[b * self.values.len()..]);
            links.iter().for_each(|&(a, i, left)| column[i] += left * bends[a] * right);
        }
    }
}

/// Inequalities in the goal's variables, as ones in the planner's points.
pub(crate) struct Mapped<'a> {
    pub(crate) reader: Reader<'a>,
    inner: &'a dyn HostConstraints,
    count: usize,
    work: Mutex<(Reading, [HostInequalities; 2])>,
}

impl<'a> Mapped<'a> {
    pub(crate) fn new(reader: Reader<'a>, inner: &'a dyn HostConstraints, count: usize) -> Self {
        let variables = reader.goal.variables;
        let own = [variables.len(), variables.first_control()]
            .map(|size| HostInequalities::new(count, size));
        Self { reader, inner, count, work: Mutex::new((reader.blank(), own)) }
    }
}

impl HostConstraints for Mapped<'_> {
    fn evaluate(
        &self,
        stage: Stage,
        row: usize,
        point: &[f64],
        multipliers: Option<&[f64]>,
        out: &mut HostInequalities,
        scratch: &mut Vec<f64>,
    ) {
        let (reading, own) = &mut *self.work.lock().unwrap_or_else(PoisonError::into_inner);
        let own = &mut own[stage as usize];
        self.reader.read(row, point, reading);
        self.inner.evaluate(stage, row, &reading.values, multipliers, own, scratch);
        copy(out.values.as_mut_slice(), own.values.as_slice());
        if multipliers.is_some() {
            self.reader.link(reading);
            let inner = own.slopes.as_slice().chunks_exact(reading.values.len());
            for (inner, outer) in inner.zip(out.slopes.as_mut_slice().chunks_exact_mut(point.len()))
            {
                reading.gradient(inner, outer);
            }
            reading.hessian(own.hessian.as_slice(), out.hessian.as_mut_slice(), point.len());
        }
    }
}

impl Constraints for Mapped<'_> {
    fn count(&self) -> usize {
        self.count
    }

    fn expand(
        &self,
        stage: Stage,
        rows: &[usize],
        points: Tensor<2>,
        multipliers: Tensor<2>,
    ) -> Inequalities {
        Inequalities::from_host(self, (stage, rows), points, multipliers)
    }

    fn host(&self) -> Option<&dyn HostConstraints> {
        Some(self)
    }
}

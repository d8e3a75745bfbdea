//! All that a plan must keep to beyond its polytopes: the limits that have a risk, and then the rows of the trust region.

use std::sync::{Mutex, PoisonError};

use burn::tensor::Tensor;
use gpssm_control::Plan;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Constraints, HostConstraints, HostInequalities, Inequalities, Stage};

use super::chance::Tightening;
use super::reader::Mapped;
use crate::controller::supervisor::trust_region::{RADIUS_ROWS, REGION_ROWS};

/// A limit presses on a plan that comes within this share of its scale.
const PRESSED: f64 = 0.02;

pub(crate) struct PlanConstraints<'a> {
    limits: Mapped<'a>,
    first_row: usize,
    pub(crate) tightening: Tightening,
    /// Step by step, so many linear rows. Each is a column: its slopes by the point, and its value at zero.
    region: DMatrix<f64>,
    region_rows: usize,
    /// The limits' multipliers, in their own units.
    work: Mutex<Vec<f64>>,
}

impl<'a> PlanConstraints<'a> {
    pub(crate) fn new(
        limits: Mapped<'a>,
        first_row: usize,
        tightening: Tightening,
        region: DMatrix<f64>,
    ) -> Self {
        let (work, region_rows) =
            (Mutex::new(vec![0.0; limits.count()]), region.ncols() / tightening.offsets.ncols());
        Self { limits, first_row, tightening, region, region_rows, work }
    }

    /// How far a `plan` is past each side at each step, in that side's own units and with no margin.
    pub(crate) fn excesses(&self, plan: &Plan) -> DMatrix<f64> {
        let Tightening { scales, offsets, .. } = &self.tightening;
        DMatrix::from_fn(scales.len(), offsets.ncols(), |k, step| {
            plan.excesses(step)[k] * scales[k] - offsets[(k, step)]
        })
    }

    /// Whether each side presses on a `plan`.
    pub(crate) fn pressed(&self, plan: &Plan) -> Vec<bool> {
        let presses = |k: usize| (0..=plan.horizon()).any(|step| plan.excesses(step)[k] > -PRESSED);
        (0..self.limits.count()).map(presses).collect()
    }

    /// Whether one plan breaks them clearly less than another, from the highest priority down, or else costs less.
    pub(crate) fn prefers(&self, plan: &Plan, other: &Plan) -> bool {
        let mut priorities: Vec<i64> = (0..self.count()).map(|k| self.priority(k)).collect();
        priorities.sort_unstable();
        let differ = |&priority: &i64| {
            let [own, rival] = [plan, other].map(|plan| {
                let all =
                    (0..=plan.horizon()).flat_map(|step| plan.excesses(step).iter().enumerate());
                all.filter(|it| self.priority(it.0) == priority)
                    .map(|it| it.1.max(0.0))
                    .sum::<f64>()
            });
            ((own - rival).abs() > PRESSED * (0.1 + own)).then_some(own < rival)
        };
        priorities.iter().rev().find_map(differ).unwrap_or(plan.cost() < other.cost())
    }
}

impl Constraints for PlanConstraints<'_> {
    fn count(&self) -> usize {
        self.limits.count() + self.region_rows
    }

    /// A model that is not trusted further must not be followed further, even to keep a limit. The fallback's authority is only
    /// a means to keep one.
    fn priority(&self, constraint: usize) -> i64 {
        match constraint.checked_sub(self.limits.count()) {
            None => self.limits.reader.goal.sides[constraint].priority.into(),
            Some(row) if row % REGION_ROWS < RADIUS_ROWS => i64::MAX,
            Some(_) => i64::MIN,
        }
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

impl HostConstraints for PlanConstraints<'_> {
    fn evaluate(
        &self,
        stage: Stage,
        row: usize,
        point: &[f64],
        multipliers: Option<&[f64]>,
        out: &mut HostInequalities,
        scratch: &mut Vec<f64>,
    ) {
        let (step, Tightening { scales, offsets, .. }) = (row - self.first_row, &self.tightening);
        if !scales.is_empty() {
            let own = &mut *self.work.lock().unwrap_or_else(PoisonError::into_inner);
            let given = multipliers.unwrap_or_default().iter().zip(scales);
            own.iter_mut().zip(given).for_each(|(own, (given, scale))| *own = given / scale);
            self.limits.evaluate(stage, row, point, multipliers.and(Some(own)), out, scratch);
        }
        let mut all =
            out.values.iter_mut().zip(out.slopes.as_mut_slice().chunks_exact_mut(point.len()));
        for ((k, scale), (value, slopes)) in scales.iter().enumerate().zip(&mut all) {
            *value = (*value + offsets[(k, step)]) / scale;
            slopes.iter_mut().filter(|_| multipliers.is_some()).for_each(|slope| *slope /= scale);
        }
        let rows =
            self.region.as_slice().chunks_exact(self.region.nrows()).skip(step * self.region_rows);
        for (row, (value, slopes)) in rows.zip(all) {
            *value = row[row.len() - 1];
            if value.is_finite() {
                *value += row.iter().zip(point).map(|(slope, entry)| slope * entry).sum::<f64>();
                slopes.copy_from_slice(&row[..point.len()]);
            }
        }
    }
}

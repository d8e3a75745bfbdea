//! Chance constraints, by an augmented Lagrangian whose multipliers pass from plan to plan.
//!
//! A limit is drawn in by a quantile of the spread that its variable will have, as seen from now:
//! what the filter will not know, and how far the coming measurements will move its mean under the
//! plan's feedback. The transition's noise includes the GP's own uncertainty.

use gpssm_control::Plan;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{HostMap, HostQuadratic, Stage, dense, normal_quantile};

use super::objective::{Barrier, Reader};
use crate::Error;
use crate::controller::estimator::augmented::Local;
use crate::controller::estimator::observer::Observer;
use crate::controller::settings::Settings;

/// A barrier is this many times as stiff as the cost, along what the controls do in this many rows.
const STIFFNESS: f64 = 20.0;
const RESPONSE_ROWS: usize = 10;
/// The spread is followed for this many steps after those that are executed, and then held. Later
/// steps will be planned again.
const FOLLOWED: usize = 8;
/// Beyond where an output has been, a plan may close on its limit by this many time constants in a horizon, as under
/// a control barrier function. The model then meets new ground a little at a time.
const PACE: f64 = 1.5;

/// The filter, and the plan's step with its noise.
type Sources<'a> = (&'a Observer, &'a dyn HostMap);

/// One side of a limit that has a risk.
#[derive(Clone, Debug, Default)]
struct Guard {
    side: usize,
    stiffness: f64,
    /// How far the controls can soon move its variable, which is also the largest shift.
    reach: f64,
    /// By step: the bound times its sign, the quantile of the spread, and the multiplier over the stiffness.
    bounds: Vec<f64>,
    margins: Vec<f64>,
    shifts: Vec<f64>,
    /// The furthest that its output has been, times the sign, and the share of the way on that is still barred a step later.
    frontier: (f64, f64),
}

impl Guard {
    fn threshold(&self, step: usize) -> f64 {
        // Nothing can change the first state.
        if step == 0 {
            return f64::INFINITY;
        }
        let (tightened, (furthest, barred)) =
            (self.bounds[step] - self.margins[step], self.frontier);
        tightened - barred.powi(step as i32) * (tightened - furthest).max(0.0) - self.shifts[step]
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Chances {
    first_row: usize,
    guards: Vec<Guard>,
}

impl Chances {
    /// Gets ready for a plan of these `rows`, the last of which is its end, from this state and input.
    pub(crate) fn begin(
        &mut self,
        settings: &Settings,
        reader: &Reader,
        local: &Local,
        point: &[f64],
        rows: std::ops::RangeInclusive<usize>,
    ) {
        let goal = &settings.goal;
        if self.guards.is_empty() {
            let risky = (0..goal.sides.len()).filter(|&side| goal.sides[side].risk.is_some());
            self.guards = risky.map(|side| Guard { side, ..Guard::default() }).collect();
        }
        if self.guards.is_empty() {
            return;
        }
        let (mut reading, steps) = (reader.blank(), rows.clone().count());
        let passed =
            rows.start().saturating_sub(std::mem::replace(&mut self.first_row, *rows.start()));
        self.guards.iter_mut().for_each(|guard| guard.bounds.resize(steps, 0.0));
        for row in rows.rev() {
            reader.read(row, point, &mut reading);
            let bounds = goal.bounds(&reading.values, row);
            for Guard { side, bounds: own, .. } in &mut self.guards {
                own[row - self.first_row] = goal.sides[*side].sign * bounds[*side];
            }
        }

        // Each variable's largest answer to a large move of any control.
        let spans = DVector::from_iterator(settings.controls.len(), settings.spans());
        let pushes = local.pushes(spans.len()) * DMatrix::from_diagonal(&spans);
        let mut reaches = vec![0.0_f64; goal.variables.len()];
        for states in local.responses(pushes).take(RESPONSE_ROWS) {
            for (variable, reach) in (0..goal.variables.first_control()).zip(&mut reaches) {
                let slopes = reader.slopes(&reading, variable);
                let answer = |i| slopes.clone().map(|(j, by)| by * states[(j, i)]).sum::<f64>();
                *reach = (0..spans.len()).fold(*reach, |reach, i| reach.max(answer(i).abs()));
            }
        }
        reaches[goal.variables.first_control()..].copy_from_slice(spans.as_slice());
        let mut cost = HostQuadratic::new(reaches.len());
        if let Some(host) = goal.cost().host() {
            let (row, values) = (self.first_row, &reading.values);
            host.evaluate(Stage::Running, row, values, Some(&mut cost), &mut Vec::new());
        }
        let price = |(k, reach): (usize, &f64)| match cost.hessian[(k, k)].abs() {
            0.0 => cost.gradient[k].abs() * reach,
            bend => bend * reach * reach,
        };
        let moves: f64 =
            goal.move_weights.iter().zip(&spans).map(|(weight, span)| weight * span * span).sum();
        let price =
            reaches.iter().enumerate().map(price).sum::<f64>() + moves / RESPONSE_ROWS as f64;
        for guard in &mut self.guards {
            guard.reach = reaches[goal.sides[guard.side].variable]
                .max(1e-9 * guard.bounds[0].abs())
                .max(1e-50);
            let stiffness = STIFFNESS * if price > 0.0 { price } else { 1.0 } / guard.reach.powi(2);
            let ratio = std::mem::replace(&mut guard.stiffness, stiffness) / stiffness;
            let old = |step: usize| guard.shifts.get(step + passed).or(guard.shifts.last());
            let shift = |step| old(step).map_or(0.0, |shift| (shift * ratio).min(guard.reach));
            guard.shifts = (0..steps).map(shift).collect();
            guard.margins.resize(steps, guard.margins.last().copied().unwrap_or(0.0));
        }
    }

    /// Sets the frontiers, from the `outputs` at the plan's start and the `ranges` of their readings.
    pub(crate) fn explore(&mut self, settings: &Settings, outputs: &[f64], ranges: &[(f64, f64)]) {
        for guard in &mut self.guards {
            let side = &settings.goal.sides[guard.side];
            let Some(o) = side.output.filter(|_| settings.guarding().is_some()) else { continue };
            let seen = if side.sign > 0.0 { ranges[o].1 } else { -ranges[o].0 };
            let barred = (-PACE / settings.control.horizon as f64).exp();
            guard.frontier = (seen.max(side.sign * outputs[o]), barred);
        }
    }

    pub(crate) fn barriers(&self, settings: &Settings) -> Vec<Barrier> {
        let barrier = |guard: &Guard| Barrier {
            variable: settings.goal.sides[guard.side].variable,
            sign: settings.goal.sides[guard.side].sign,
            stiffness: guard.stiffness,
            first_row: self.first_row,
            thresholds: (0..guard.bounds.len()).map(|step| guard.threshold(step)).collect(),
        };
        self.guards.iter().map(barrier).collect()
    }

    /// The sides that press on the plan.
    pub(crate) fn pressed(&self) -> impl Iterator<Item = usize> {
        let presses = |guard: &&Guard| guard.shifts.iter().any(|&shift| shift > 0.0);
        self.guards.iter().filter(presses).map(|guard| guard.side)
    }

    /// Moves the multipliers after `plan`, and with the `sources` of the spreads measures those too. Returns
    /// whether that calls for another plan.
    pub(crate) fn update(
        &mut self,
        settings: &Settings,
        reader: &Reader,
        plan: &Plan,
        sources: Option<Sources>,
    ) -> Result<bool, Error> {
        let before = self.guards.clone();
        if let Some(sources) = sources.filter(|_| !self.guards.is_empty()) {
            self.measure(settings, reader, plan, sources)?;
        }
        let (mut reading, mut is_off) = (reader.blank(), false);
        for step in (1..=plan.horizon()).filter(|_| !before.is_empty()) {
            reader.read(self.first_row + step, plan.mean(step), &mut reading);
            for (guard, old) in self.guards.iter_mut().zip(&before) {
                let side = &settings.goal.sides[guard.side];
                let value = side.sign * reading.values[side.variable];
                guard.shifts[step] = (value - old.threshold(step)).clamp(0.0, guard.reach);
                let (now, was) = (guard.threshold(step), old.threshold(step));
                is_off |= value > now.min(was)
                    && (now - was).abs() > 0.1 * guard.margins[step] + 1e-3 * guard.reach;
            }
        }
        Ok(is_off)
    }

    /// With Φ and N the transition and the noise over the dead time, a state's variance is
    /// Φ P Φᵀ + N + M, where M′ = (A + B K) M (A + B K)ᵀ + Φ W Wᵀ Φᵀ.
    fn measure(
        &mut self,
        settings: &Settings,
        reader: &Reader,
        plan: &Plan,
        (observer, step_map): Sources,
    ) -> Result<(), Error> {
        let (augmented, size) = (&observer.augmented, reader.states);
        let sensor = augmented.maps(size - augmented.size()).1;
        let mut loads = DMatrix::zeros(size, size);
        (augmented.states()..)
            .zip(&observer.loads.steps(true))
            .for_each(|(load, noise)| loads[(load, load)] = *noise);
        let mut unknown = observer.belief.covariance.clone().resize(size, size, 0.0);
        let (mut moved, mut delay) = (DMatrix::zeros(size, size), None);
        let (mut reading, followed) =
            (reader.blank(), (settings.control.execute + FOLLOWED).min(plan.horizon()));
        for step in 0..followed {
            let (state, control) = (plan.mean(step), plan.control(step));
            let local = Local::new([step_map, &sensor], state, control, augmented.outputs());
            let (a, h, noise) =
                (local.dynamics(), &local.sensor.jacobian, &local.step.noise + &loads);
            let (ahead, gathered) = &*delay.get_or_insert_with(|| {
                let start = (DMatrix::identity(size, size), DMatrix::zeros(size, size));
                (0..augmented.control_delays().0)
                    .fold(start, |(ahead, sum), _| (&a * ahead, &a * sum * a.transpose() + &noise))
            });
            let predicted = &a * &unknown * a.transpose() + &noise;
            let cross = &predicted * h.transpose();
            let learned =
                &cross * dense::invert(&(h * &cross + &local.sensor.noise))? * cross.transpose();
            let closed =
                a + local.step.jacobian.columns(size, augmented.delays.len()) * plan.gain(step);
            moved = &closed * moved * closed.transpose() + ahead * &learned * ahead.transpose();
            unknown = predicted - learned;
            let spread = ahead * &unknown * ahead.transpose() + gathered + &moved;
            reader.read(self.first_row + step + 1, plan.mean(step + 1), &mut reading);
            for guard in &mut self.guards {
                let side = &settings.goal.sides[guard.side];
                let slopes = reader.slopes(&reading, side.variable);
                let along = |i| slopes.clone().map(|(j, by)| by * spread[(i, j)]).sum::<f64>();
                let variance: f64 = slopes.clone().map(|(i, by)| by * along(i)).sum();
                let surprise = side.output.map_or(1.0, |output| observer.loads.surprise(output));
                let sd = (variance * surprise).max(0.0).sqrt();
                let margin = normal_quantile(side.risk.unwrap_or(0.5)) * sd;
                let margin = if margin.is_finite() { margin } else { guard.reach };
                guard.margins[step + 1..].fill(margin);
            }
        }
        // Where the two sides of a limit cross, the middle is safest.
        for k in 1..self.guards.len() {
            let [low, high] = &mut self.guards[k - 1..=k] else { continue };
            if settings.goal.sides[low.side].variable == settings.goal.sides[high.side].variable {
                for step in 0..low.margins.len() {
                    let half = (0.5 * (low.bounds[step] + high.bounds[step])).max(0.0);
                    (low.margins[step], high.margins[step]) =
                        (low.margins[step].min(half), high.margins[step].min(half));
                }
            }
        }
        Ok(())
    }
}

//! Chance constraints: how far each limit is drawn in, at each step of a plan.
//!
//! Its margin is a quantile of the spread that its variable will have, as seen from now: what the filter will not know, and
//! how far the coming measurements will move its mean under feedback. The transition's noise includes the GP's own uncertainty.

use gpssm_control::Plan;
use gpssm_core::nalgebra::{DMatrix, DMatrixView, DVector};
use gpssm_core::{Constraints, HostConstraints, HostInequalities, Stage, dense, normal_quantile};

use super::course::{Course, Horizon};
use super::reader::Mapped;
use crate::Error;
use crate::controller::estimator::augmented::Local;
use crate::controller::estimator::observer::Observer;

/// The spread is followed for this many steps after those that are executed, and then held. Later
/// steps will be planned again.
const FOLLOWED: usize = 8;
/// Beyond where an output has been, a plan may close on its limit by this many time constants in a horizon, as under
/// a control barrier function. The model then meets new ground a little at a time.
const PACE: f64 = 1.5;
/// Each row past a limit adds this many standard deviations to its margin.
const ADAPTATION: f64 = 0.1;

/// Where noise has used a whole margin, a plan takes that back with about this share of a probe.
const RECOVERY: f64 = 0.3;
/// A large change of a side, for the planner's arithmetic, is so many standard deviations and so many times what a probe soon does.
const SCALE: (f64, f64) = (30.0, 6.0);

/// The limits along a course: a row for each side, and a column for each step and then the end.
pub(crate) struct Excesses {
    pub(crate) values: DMatrix<f64>,
    /// At each step, a column for each side.
    slopes: Vec<DMatrix<f64>>,
}

impl Excesses {
    pub(crate) fn new(limits: &Mapped, first_row: usize, course: &Course) -> Self {
        let (count, (width, steps)) = (limits.count(), course.points.shape());
        let (mut out, mut scratch, zeros) =
            (HostInequalities::new(count, width), Vec::new(), vec![0.0; count]);
        let mut all = Self { values: DMatrix::zeros(count, steps), slopes: Vec::new() };
        for step in (0..steps).filter(|_| count > 0) {
            limits.evaluate(
                Stage::Running,
                first_row + step,
                course.point(step),
                Some(&zeros),
                &mut out,
                &mut scratch,
            );
            all.values.set_column(step, &out.values);
            all.slopes.push(out.slopes.map(|slope| if slope.is_finite() { slope } else { 0.0 }));
        }
        all
    }
}

/// A plan keeps (g + offset) / scale ≤ 0. They have a row for each side, and a column for each step.
pub(crate) struct Tightening {
    pub(crate) scales: Vec<f64>,
    pub(crate) offsets: DMatrix<f64>,
    /// Each side's margin, once that has stopped growing, and how far a probe of the controls soon moves it.
    pub(crate) margins: Vec<f64>,
    pub(crate) reaches: Vec<f64>,
}

impl Tightening {
    /// What the cost would gain at each step if the limits that press on a `plan` gave up their margins. The middle of the horizon
    /// shows that best, since the start has transients and the end has no future.
    pub(crate) fn pressure(&self, plan: &Plan) -> f64 {
        let middle = plan.horizon() / 3..=2 * plan.horizon() / 3;
        let gain = |step: usize| {
            let each = plan.multipliers(step).iter().zip(&self.margins).zip(&self.scales);
            each.map(|((multiplier, margin), scale)| multiplier * margin / scale).sum::<f64>()
        };
        middle.clone().map(gain).sum::<f64>() / middle.count() as f64
    }
}

/// What each side has shown of its real risk.
#[derive(Clone, Debug, Default)]
pub(crate) struct Chances {
    /// The standard deviations that its margin has beyond a normal quantile, and the rows for which it has now been passed.
    tails: Vec<(f64, usize)>,
}

impl Chances {
    /// Takes note of the state at which a plan ended that has had the plant, and on which these sides `pressed`. As in adaptive
    /// conformal prediction (Gibbs and Candès, 2021), margins grow while their limits are passed more often than the risk.
    pub(crate) fn calibrate(
        &mut self,
        horizon: &Horizon,
        limits: &Mapped,
        observer: &Observer,
        pressed: &[bool],
    ) {
        let (history, execute) = (horizon.history, horizon.settings.control.execute);
        let (size, count) = (horizon.augmented.size(), limits.count());
        let inputs = history.last_acted(&horizon.augmented.delays);
        let point = [observer.belief.mean.as_slice(), &horizon.start[size..], &inputs].concat();
        let mut now = HostInequalities::new(count, point.len());
        limits.evaluate(
            Stage::Running,
            history.rows().end,
            &point,
            Some(&vec![0.0; count]),
            &mut now,
            &mut Vec::new(),
        );
        self.tails.resize(count, (0.0, 0));
        for (k, (tail, run)) in self.tails.iter_mut().enumerate() {
            let slopes = now.slopes.view((0, k), (size, 1));
            let variance =
                (&observer.belief.covariance * slopes).dot(&slopes).max(f64::MIN_POSITIVE);
            let chance = 0.5 * libm::erfc(-now.values[k] / (2.0 * variance).sqrt());
            let risk = horizon.settings.goal.sides[k].risk.unwrap_or(0.5);
            // A breach that outlasts the feedback is no matter of chance.
            *run = if chance > 0.5 { *run + execute } else { 0 };
            if pressed[k] && chance.is_finite() && *run < execute + FOLLOWED / 2 {
                *tail = (*tail + ADAPTATION * (chance - risk)).max(0.0);
            }
        }
    }

    /// The offsets for a plan that starts from a `course`, on which the limits have these `excesses`. `warm` is the plan that
    /// it follows, and `ranges` has the least and the greatest reading of each output so far.
    pub(crate) fn tighten(
        &self,
        (horizon, observer): (&Horizon, &Observer),
        (course, warm): (&Course, Option<&Plan>),
        excesses: &Excesses,
        ranges: &[(f64, f64)],
    ) -> Result<Tightening, Error> {
        let (settings, (count, steps)) = (horizon.settings, excesses.values.shape());
        let mut all = Tightening {
            scales: Vec::new(),
            offsets: DMatrix::zeros(count, steps),
            margins: Vec::new(),
            reaches: Vec::new(),
        };
        if count == 0 {
            return Ok(all);
        }
        let (sides, reaches) = (&settings.goal.sides, reaches(horizon, course, excesses));
        let mut margins = spreads(horizon, observer, (course, warm), excesses)?;
        for (k, mut own) in margins.row_iter_mut().enumerate() {
            let surprises = sides[k].reads.iter().map(|&output| observer.loads.surprise(output));
            own *= surprises.reduce(f64::max).unwrap_or(1.0).sqrt();
            let (soon, far) = (
                reaches[(k, (steps - 1).min(FOLLOWED.max(steps / 4)))],
                excesses.values[(k, 0)].abs(),
            );
            all.reaches.push(soon);
            all.scales.push(
                (SCALE.0 * own[steps - 1] + SCALE.1 * soon).max(1e-6 * far).clamp(1e-50, 1e50),
            );
            own *= normal_quantile(sides[k].risk.unwrap_or(0.5)).max(0.0)
                + self.tails.get(k).map_or(0.0, |tail| tail.0);
        }
        let barred = (-PACE / settings.control.horizon as f64).exp();
        let ahead = horizon.rows.start - horizon.history.rows().end;
        for (k, side) in sides[..count].iter().enumerate() {
            let other =
                sides[..count].iter().position(|it| it.name == side.name && it.sign != side.sign);
            for step in 0..steps {
                let (excess, mut margin) = (excesses.values[(k, step)], margins[(k, step)]);
                // Where the two sides of a limit would cross, the middle is safest.
                if let Some(other) = other {
                    margin =
                        margin.min((-0.5 * (excess + excesses.values[(other, step)])).max(0.0));
                }
                let mut offset = margin;
                if let Some(o) = side.output.filter(|_| settings.guarding().is_some()) {
                    let at = |step: usize| side.sign * course.outputs(ahead + step)[o];
                    let furthest =
                        (if side.sign > 0.0 { ranges[o].1 } else { -ranges[o].0 }).max(at(0));
                    offset +=
                        barred.powi(step as i32) * (at(step) - excess - margin - furthest).max(0.0);
                }
                // A margin is there to be used by noise. Taking that back at once would kick the controls.
                if warm.is_some() {
                    let kept = (1.0 - RECOVERY * reaches[(k, step)] / margin).max(0.0);
                    offset -= kept * (excess + offset).max(0.0).min(offset);
                }
                all.offsets[(k, step)] = if offset.is_finite() { offset } else { 0.0 };
            }
            all.margins.push(margins[(k, steps - 1)]);
        }
        Ok(all)
    }
}

/// The most that each side has moved by each step, if every control steps by its probe as soon as it can.
fn reaches(horizon: &Horizon, course: &Course, excesses: &Excesses) -> DMatrix<f64> {
    let (size, probes) = (horizon.start.len(), Vec::from_iter(horizon.settings.probes()));
    let (width, (count, steps)) = (course.points.nrows(), excesses.values.shape());
    let (mut moved, mut next) =
        (DMatrix::zeros(width, probes.len()), DMatrix::zeros(size, probes.len()));
    let mut reaches = DMatrix::zeros(count, steps);
    for (step, slopes) in excesses.slopes.iter().enumerate() {
        for (i, &probe) in probes.iter().enumerate().filter(|it| horizon.sent(step, it.0).is_some())
        {
            moved[(size + i, i)] = probe;
        }
        for (k, slopes) in slopes.column_iter().enumerate() {
            let reach: f64 = moved.column_iter().map(|own| own.dot(&slopes).abs()).sum();
            reaches[(k, step)] = reach.max(reaches[(k, step.saturating_sub(1))]);
        }
        if step + 1 < steps {
            let jacobian = DMatrixView::from_slice(
                &course.slopes.as_slice()[step * size * width..],
                size,
                width,
            );
            jacobian.mul_to(&moved, &mut next);
            moved.rows_mut(0, size).copy_from(&next);
        }
    }
    reaches
}

/// Each side's standard deviation at each step. With Φ and N the transition and the noise over the dead time, a state's variance
/// is Φ P Φᵀ + N + M, where M′ = (A + B K) M (A + B K)ᵀ + Φ W Wᵀ Φᵀ.
fn spreads(
    horizon: &Horizon,
    observer: &Observer,
    (course, warm): (&Course, Option<&Plan>),
    excesses: &Excesses,
) -> Result<DMatrix<f64>, Error> {
    let (augmented, size, (count, steps)) =
        (horizon.augmented, horizon.start.len(), excesses.values.shape());
    let (sensor, inputs) = (augmented.maps(size - augmented.size()).1, augmented.delays.len());
    let mut loads = DVector::zeros(size);
    loads
        .rows_range_mut(augmented.states()..augmented.size())
        .copy_from(&observer.loads.steps(true));
    let mut unknown = observer.belief.covariance.clone().resize(size, size, 0.0);
    let (mut moved, mut delay, mut spreads) =
        (DMatrix::zeros(size, size), None, DMatrix::zeros(count, steps));
    let followed = (horizon.settings.control.execute + FOLLOWED).min(steps - 1);
    for step in 0..=followed {
        let (state, control) = course.point(step).split_at(size);
        let local = Local::new([horizon.step, &sensor], state, control, augmented.outputs());
        let (a, h) = (local.dynamics(), &local.sensor.jacobian);
        let noise = &local.step.noise + DMatrix::from_diagonal(&loads);
        let (ahead, gathered) = &*delay.get_or_insert_with(|| {
            let start = (DMatrix::identity(size, size), DMatrix::zeros(size, size));
            (0..augmented.control_delays().0)
                .fold(start, |(ahead, sum), _| (&a * ahead, &a * sum * a.transpose() + &noise))
        });
        let own = |plan: &Plan| {
            plan.gain(
                (horizon.rows.start + step)
                    .saturating_sub(plan.first_row())
                    .min(plan.horizon() - 1),
            )
        };
        let (gain, unseen) = (
            warm.map_or(DMatrix::zeros(inputs, size), own),
            ahead * &unknown * ahead.transpose() + gathered,
        );
        for later in step..if step < followed { step + 1 } else { steps } {
            for (k, slopes) in excesses.slopes[later].column_iter().enumerate() {
                let is_same = later > step && slopes == excesses.slopes[later - 1].column(k);
                spreads[(k, later)] = if is_same {
                    spreads[(k, later - 1)]
                } else {
                    let open = slopes.rows(0, size);
                    let closed = open + gain.tr_mul(&slopes.rows(size, inputs));
                    ((&unseen * open).dot(&open) + (&moved * &closed).dot(&closed)).max(0.0).sqrt()
                };
            }
        }
        let predicted = &a * &unknown * a.transpose() + &noise;
        let cross = &predicted * h.transpose();
        let learned =
            &cross * dense::invert(&(h * &cross + &local.sensor.noise))? * cross.transpose();
        let closed = a + local.step.jacobian.columns(size, inputs) * gain;
        moved = &closed * moved * closed.transpose() + ahead * &learned * ahead.transpose();
        unknown = predicted - learned;
    }
    Ok(spreads)
}

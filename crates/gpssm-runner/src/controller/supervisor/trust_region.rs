//! How far a plan may depart from the fallback.
//!
//! A control is the fallback's plus a correction. The correction may be anywhere from none to its own recent
//! mean, and a radius beyond. So the fallback's feedback stays in the loop, and a lasting correction builds up
//! as an integrator's would. As in a trust-region method, the radius grows while forecasts hold, and shrinks
//! when they miss. Nor may a correction take a control far outside the values that have been tried.
//!
//! A fallback may feed back a limited output that has no set-point, as the inner loop of a cascade does. A plan can
//! trade such an output for its cost, and take it to a cliff that no model has seen. The user's own law is then the best
//! word on what is safe, so the plant must also stay where that law has authority to spare.
//!
//! The planner is told all of this, as bounds and as linear constraints.

use gpssm_control::Polytope;
use gpssm_core::nalgebra::DMatrix;

use crate::controller::mpc::course::{Course, Horizon};
use crate::controller::settings::Settings;

/// The factor on the radius after a row that missed its forecast, one in which half of it or more was used,
/// and any other that a plan drove.
const MISSED: f64 = 0.85;
const USED: f64 = 1.15;
const IDLE: f64 = 1.015;
/// The radius can reach this many probes, or the whole of a control's range.
const WIDEST: f64 = 20.0;
/// A control may pass the range that has been tried by a probe and this share of that range.
const BEYOND: f64 = 0.15;

/// Each control has these constraints at a step: the two sides of the radius, and then those of the fallback's authority.
pub(crate) const RADIUS_ROWS: usize = 2;
pub(crate) const REGION_ROWS: usize = 4;

#[derive(Clone, Debug)]
pub(crate) struct TrustRegion {
    /// Each control's mean correction, and the range of it that has been tried.
    means: Vec<f64>,
    tried: Vec<(f64, f64)>,
    /// In each control's probes. It is at least 1.
    radius: f64,
    /// The rows since a forecast missed. Where no limit is at risk, one such row counts as any number.
    held: usize,
}

impl TrustRegion {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            means: vec![0.0; settings.controls.len()],
            tried: vec![(f64::INFINITY, f64::NEG_INFINITY); settings.controls.len()],
            radius: 1.0,
            held: 0,
        }
    }

    /// Narrows each step's polytope to the controls that have been tried, and returns the constraints. Each is a column of slopes
    /// and then its value at zero, with the fallback's law linearised along a `course`. A fallback that `is_unsafe` is no
    /// haven, so the radius then counts from the usual controls too.
    pub(crate) fn impose(
        &self,
        horizon: &Horizon,
        (course, is_unsafe): (&Course, bool),
        polytopes: &mut Vec<Polytope>,
    ) -> DMatrix<f64> {
        let (&Horizon { settings, history, .. }, width, size) =
            (horizon, course.points.nrows(), horizon.start.len());
        let (probes, spans) = (Vec::from_iter(settings.probes()), Vec::from_iter(settings.spans()));
        let latest = history.rows().rev().take(settings.control.horizon);
        let mean = |i: usize| {
            latest.clone().map(|row| history.controls(row)[i]).sum::<f64>() / latest.len() as f64
        };
        let usual =
            Vec::from_iter((0..probes.len()).map(|i| if is_unsafe { mean(i) } else { f64::NAN }));
        let mut rows =
            DMatrix::zeros(width + 1, REGION_ROWS * probes.len() * (horizon.rows.len() + 1));
        rows.row_mut(width).fill(f64::NEG_INFINITY);
        polytopes.resize(horizon.rows.len(), polytopes[0].clone());
        let mut laws = Vec::from_iter(probes.iter().map(|_| LocalLaw::default()));
        for (step, polytope) in polytopes.iter_mut().enumerate() {
            laws.iter_mut().enumerate().for_each(|(i, law)| law.set(horizon, course, (step, i)));
            let mut safe = Vec::from_iter(laws.iter().map(|law| law.asked));
            polytope.project(&mut safe, &probes);
            for (i, (law, safe)) in laws.iter().zip(safe).enumerate() {
                let Some(ahead) = horizon.sent(step, i) else { continue };
                let (probe, (low, high), last, hard) =
                    (probes[i], self.tried[i], history.held()[i], polytope.bounds[i]);
                let margin = probe + BEYOND * (high - low).max(0.0);
                let least = (low - margin).min(safe - probe).min(last).clamp(hard.0, hard.1);
                let most = (high + margin).max(safe + probe).max(last).clamp(hard.0, hard.1);
                polytope.bounds[i] = (least, most);
                // `own` · u + `follows` · (the law's change) ≤ `room`.
                let mut constrain = |k: usize, [own, follows, room]: [f64; 3]| {
                    let (mut row, scale) = (
                        rows.column_mut((step * probes.len() + i) * REGION_ROWS + k),
                        spans[i].max(probe),
                    );
                    (row[size + i], row[width]) = (own / scale, -room / scale);
                    for (j, (slope, state)) in law.slopes.iter().zip(course.point(step)).enumerate()
                    {
                        row[j] = follows * slope / scale;
                        row[width] -= row[j] * state;
                    }
                };
                let (radius, follows) =
                    (self.radius * probe * USED.powi(ahead as i32), f64::from(safe == law.asked));
                for (k, (sign, bound, limit)) in
                    [(-1.0, least, hard.0), (1.0, most, hard.1)].into_iter().enumerate()
                {
                    let room = (sign * safe + (sign * self.means[i]).max(0.0)).max(sign * usual[i])
                        + radius;
                    if room < sign * bound {
                        constrain(k, [sign, -sign * follows, room]);
                    }
                    if law.remedies[k] && limit.is_finite() {
                        constrain(RADIUS_ROWS + k, [0.0, sign, sign * (limit - law.asked)]);
                    }
                }
            }
        }
        rows
    }

    /// Whether the radius spans every control's range.
    pub(crate) fn is_whole(&self, settings: &Settings) -> bool {
        let spans = |(i, probe): (usize, f64)| {
            settings.limits.range(i).is_some_and(|range| range <= 1.01 * self.radius * probe)
        };
        settings.probes().enumerate().all(spans)
    }

    /// A plan's feedback gains know nothing of the radius. They may not take the `wanted` controls further outside it than the
    /// plan's `nominal` ones are.
    pub(crate) fn confine(
        &self,
        settings: &Settings,
        [safe, nominal]: [&[f64]; 2],
        wanted: &mut [f64],
    ) {
        for (i, (control, probe)) in wanted.iter_mut().zip(settings.probes()).enumerate() {
            let (centre, mean, radius) = (safe[i], self.means[i], self.radius * probe);
            let (least, most) = (centre + mean.min(0.0) - radius, centre + mean.max(0.0) + radius);
            *control = control.max(least.min(nominal[i])).min(most.max(nominal[i]));
        }
    }

    /// The radius that these `controls` take, beside the fallback's `safe` ones.
    pub(crate) fn used(&self, settings: &Settings, safe: &[f64], controls: &[f64]) -> f64 {
        let used = |(i, probe): (usize, f64)| {
            let (correction, mean) = (controls[i] - safe[i], self.means[i]);
            (correction - correction.clamp(mean.min(0.0), mean.max(0.0))).abs() / probe
        };
        settings.probes().enumerate().map(used).fold(0.0, f64::max)
    }

    /// Takes note of a row's controls, whoever chose them. The mean is over about a horizon.
    pub(crate) fn follow(&mut self, settings: &Settings, safe: &[f64], sent: &[f64]) {
        for ((mean, safe), sent) in self.means.iter_mut().zip(safe).zip(sent) {
            *mean += (sent - safe - *mean) / settings.control.horizon as f64;
        }
    }

    /// Takes note of the controls of so many rows `ago`, whose effect has been seen, if all since was as forecast.
    pub(crate) fn admit(&mut self, controls: &[f64], ago: usize) {
        for ((least, most), &control) in
            self.tried.iter_mut().zip(controls).filter(|_| self.held > ago)
        {
            (*least, *most) = (least.min(control), most.max(control));
        }
    }

    /// Moves the radius after a row whose forecast `has_missed` or not, and in which a plan has `used` so much. Each
    /// forecast starts with no error, so the first rows after a miss show little.
    pub(crate) fn adapt(&mut self, settings: &Settings, has_missed: bool, used: Option<f64>) {
        let gained = if settings.goal.sides.is_empty() { usize::MAX } else { 1 };
        self.held = if has_missed { 0 } else { self.held.saturating_add(gained) };
        let factor = match used {
            _ if has_missed => MISSED,
            Some(used) if used > 0.5 * self.radius && self.held >= settings.control.horizon / 4 => {
                USED
            }
            Some(_) => IDLE,
            None => 1.0,
        };
        let ranges =
            settings.spans().zip(settings.probes()).map(|(span, probe)| 4.0 * span / probe);
        self.radius = (self.radius * factor).clamp(1.0, ranges.fold(WIDEST, f64::max));
    }

    /// For a model that has yet to earn trust, or whose filter has lost the plant.
    pub(crate) fn reset(&mut self) {
        self.radius = 1.0;
    }
}

/// The fallback's law for one control, near one step of a course.
#[derive(Default)]
struct LocalLaw {
    asked: f64,
    /// By the model's states. There are none while the law answers outputs that no plan can change.
    slopes: Vec<f64>,
    /// Whether it lowers the control to keep some limit of an output with no set-point, and whether it raises it.
    remedies: [bool; 2],
    registers: Vec<f64>,
}

impl LocalLaw {
    fn set(&mut self, horizon: &Horizon, course: &Course, (step, control): (usize, usize)) {
        let (Horizon { settings, history, .. }, goal) = (horizon, &horizon.settings.goal);
        (self.asked, self.remedies) =
            (course.point(step)[horizon.start.len() + control], [false; 2]);
        self.slopes.clear();
        let Some((law, ahead)) = settings.fallback.as_ref().zip(horizon.sent(step, control)) else {
            return;
        };
        let row = history.rows().end + ahead;
        let law = law.evaluate(course.outputs(ahead), &history.outlook, row, &mut self.registers);
        self.asked =
            Some(law.control(control)).filter(|asked| asked.is_finite()).unwrap_or(self.asked);
        for (o, slope) in law.slopes(control).filter(|it| it.1 != 0.0 && row > horizon.rows.start) {
            self.slopes.resize(course.sensor.ncols(), 0.0);
            self.slopes
                .iter_mut()
                .zip(&course.sensor.row(o))
                .for_each(|(sum, by)| *sum += slope * by);
            for side in goal
                .sides
                .iter()
                .filter(|side| side.output == Some(o) && !goal.tracked.contains(&o))
            {
                self.remedies[usize::from(side.sign * slope > 0.0)] = true;
            }
        }
    }
}

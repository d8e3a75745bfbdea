//! What must the user be told?

mod cause;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::text::{brief, counted};

use self::cause::Cause;
use super::action::{Action, Driver};
use super::estimator::observer::Observer;
use super::estimator::sensors::Sensors;
use super::mpc::active::ActivePlan;
use super::settings::Settings;
use super::supervisor::Mode;
use super::supervisor::trust::Trust;

/// An offset lasts if it keeps its sign for this many horizons at one set-point, and this many rows.
const LASTING: (usize, usize) = (2, 60);
/// Its cause is then looked for once in this many rows.
const LOOK: usize = 10;
/// It counts if it is this many times the sensor's noise, and this share of the output's range.
const OFFSET: (f64, f64) = (3.0, 0.03);
/// A control is saturated if it is at a limit for this share of the planned rows.
const SATURATED: f64 = 0.5;
/// A reading is past a limit once it is this many times the sensor's noise beyond it.
const PAST: f64 = 3.0;

#[derive(Clone, Default)]
struct OutputFaults {
    /// The set-point, and the rows for which the error from it has been large with one sign.
    run: Option<(f64, f64, usize)>,
    /// The rows of lasting offset, and the last such row with its error and cause.
    offset: (usize, usize, f64, Cause),
    /// The rows past a limit, and the furthest reading with its distance.
    passed: (usize, f64, f64),
}

#[derive(Default)]
pub(crate) struct Diagnostics {
    rows: usize,
    random_rows: usize,
    planned_rows: usize,
    /// The times that the fallback took the plant from a plan.
    returns: usize,
    was_planned: bool,
    saturated: Vec<usize>,
    outputs: Vec<OutputFaults>,
    /// The rows at which the fallback had no finite value.
    pub(crate) undefined_rows: usize,
    /// The rows at which an operator drove, and the plant did not say with what.
    pub(crate) unexplained_rows: usize,
}

impl Diagnostics {
    pub(crate) fn new(settings: &Settings) -> Self {
        let outputs = vec![OutputFaults::default(); settings.outputs.len()];
        Self { saturated: vec![0; settings.controls.len()], outputs, ..Self::default() }
    }

    pub(crate) fn follow(
        &mut self,
        settings: &Settings,
        sensors: &Sensors,
        readings: &[Option<f64>],
        (action, mode): (&Action, Mode),
        active: Option<&ActivePlan>,
    ) {
        let is_planned = action.driver == Driver::Plan;
        self.rows += 1;
        self.random_rows += usize::from(action.driver == Driver::Random);
        self.planned_rows += usize::from(is_planned);
        self.returns += usize::from(
            std::mem::replace(&mut self.was_planned, is_planned || mode == Mode::Restrained)
                && matches!(mode, Mode::Probing | Mode::Holding),
        );
        let saturated = settings.saturated(&action.control).zip(&settings.limits);
        for (count, (is_saturated, (least, most))) in self.saturated.iter_mut().zip(saturated) {
            *count += usize::from(is_planned && least < most && is_saturated);
        }
        let lasting = LASTING.1.max(LASTING.0 * settings.control.horizon);
        for (o, faults) in self.outputs.iter_mut().enumerate() {
            let (Some(value), channel) = (readings[o], &sensors.channels[o]) else { continue };
            let [least, most] = action.limits[o];
            let beyond = |value: f64| {
                least
                    .map_or(f64::MIN, |least| least - value)
                    .max(most.map_or(f64::MIN, |most| value - most))
            };
            if beyond(value) > PAST * channel.noise {
                let (count, furthest, distance) = faults.passed;
                faults.passed = if beyond(value) > distance {
                    (count + 1, value, beyond(value))
                } else {
                    (count + 1, furthest, distance)
                };
            }
            let slight = (OFFSET.0 * channel.noise).max(OFFSET.1 * channel.span());
            let goal =
                action.set_points[o].filter(|&goal| is_planned && (value - goal).abs() > slight);
            faults.run = goal.map(|goal| {
                let sign = (value - goal).signum();
                let same =
                    faults.run.filter(|&(old, was, _)| (old - goal).abs() < slight && was == sign);
                let rows = same.map_or(1, |run| run.2 + 1);
                if let Some(active) =
                    active.filter(|_| rows >= lasting && rows.is_multiple_of(LOOK))
                {
                    let cause = Cause::of(settings, (active, action), o, value - goal);
                    let added = if rows < lasting + LOOK { rows } else { LOOK };
                    faults.offset = (faults.offset.0 + added, self.rows, value - goal, cause);
                }
                (same.map_or(goal, |run| run.0), sign, rows)
            });
        }
    }

    pub(crate) fn warnings(
        &self,
        settings: &Settings,
        sensors: &Sensors,
        trust: &Trust,
        observer: Option<&Observer>,
    ) -> Vec<String> {
        let mut all = Vec::new();
        let mut warn = |is_due: bool, text: String| all.extend(is_due.then_some(text));
        let Self { rows, planned_rows, returns, undefined_rows, .. } = self;
        warn(self.random_rows > 0, "the start-up's controls are random, and heed no limit on an output; give control.fallback to start safely".into());
        let (losses, times) = (trust.losses, counted(*returns, "time"));
        let undefined = counted(*undefined_rows, "row");
        warn(
            *returns > 0,
            format!(
                "the fallback took the plant back {times}; {losses} of those came because the model's predictions went wrong"
            ),
        );
        warn(
            self.unexplained_rows > 0,
            format!(
                "nothing was learned from {} under an operator; have the plant send `u`, the controls that acted",
                counted(self.unexplained_rows, "row")
            ),
        );
        warn(
            *undefined_rows > 0,
            format!(
                "control.fallback had no finite value at {undefined}, where the last control was held"
            ),
        );
        warn(
            settings.fallback.is_some() && *planned_rows == 0 && *rows > 500 && !trust.is_earned,
            format!(
                "the model has not earned trust in {rows} rows, so the fallback is in control; raise control.excitation, or check that the controls reach the plant"
            ),
        );
        for ((name, faults), channel) in
            settings.outputs.iter().zip(&self.outputs).zip(&sensors.channels)
        {
            let ((offset_rows, last, offset, cause), (passed, furthest, _)) =
                (faults.offset, faults.passed);
            let (wild, lost) = (channel.wild, channel.lost_rows);
            warn(wild > 0, format!("set aside {} of `{name}`", counted(wild, "wild reading")));
            warn(
                lost > 0,
                format!("`{name}` stayed missing for {}; check its sensor", counted(lost, "row")),
            );
            warn(
                passed > 0,
                format!(
                    "`{name}` was past its limit at {}, and reached {}",
                    counted(passed, "row"),
                    brief(furthest)
                ),
            );
            // One that the run's first half saw the end of was part of learning.
            warn(
                offset_rows > 0 && 2 * last > *rows,
                format!(
                    "`{name}` kept an offset from its set-point for {offset_rows} rows, last of {}; {}",
                    brief(offset),
                    cause.text(settings)
                ),
            );
        }
        let idle = observer
            .and_then(|observer| idle_controls(settings, observer, *planned_rows > 0))
            .unwrap_or_default();
        for (i, (name, &count)) in settings.controls.iter().zip(&self.saturated).enumerate() {
            warn(
                *planned_rows >= LASTING.1 && count as f64 > SATURATED * *planned_rows as f64,
                format!(
                    "`{name}` was saturated at {count} of {planned_rows} planned rows; the goal may be out of its reach"
                ),
            );
            warn(
                idle.contains(&i),
                format!(
                    "`{name}` has no modelled effect on any output within control.horizon; check its wiring, or set model.delay"
                ),
            );
        }
        all
    }
}

/// The controls whose large moves would be lost in every sensor's noise. A model that has never been
/// trusted may have fitted some effect by chance.
fn idle_controls(
    settings: &Settings,
    observer: &Observer,
    was_trusted: bool,
) -> Option<Vec<usize>> {
    let local =
        observer.augmented.local(observer.belief.mean.as_slice(), observer.input()?).ok()?;
    let spans = DVector::from_iterator(settings.controls.len(), settings.spans());
    let effects = local.effects(
        local.pushes(spans.len()) * DMatrix::from_diagonal(&spans),
        settings.control.horizon,
    );
    let slight = if was_trusted { 0.5 } else { 3.0 };
    let is_lost =
        |i: usize, o: usize| effects[(o, i)] <= slight * local.sensor.noise[(o, o)].sqrt();
    Some(
        (0..spans.len())
            .filter(|&i| spans[i] > 0.0 && (0..effects.nrows()).all(|o| is_lost(i, o)))
            .collect(),
    )
}

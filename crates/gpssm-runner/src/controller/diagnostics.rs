//! What must the user be told? It counts what the other stages have found, and guesses no cause of its own.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::text::{brief, counted};

use super::action::{Action, Driver, Reason, Status};
use super::estimator::observer::Observer;
use super::settings::Settings;
use super::signals::SignalChecks;
use crate::Record;

/// An offset lasts if it keeps its sign for this many horizons at one set-point, and this many rows.
const LASTING: (usize, usize) = (2, 60);
/// It counts if it is this many times the sensor's noise, and this share of the output's range.
const OFFSET: (f64, f64) = (3.0, 0.03);
/// A reading is past a limit once it is this many times the sensor's noise beyond it.
const PAST: f64 = 3.0;
/// A model should know what the controls do within this many rows. It is asked once in so many.
const START_UP: usize = 500;

#[derive(Clone, Default)]
struct OutputFaults {
    /// The set-point, and the rows for which the error from it has been large with one sign.
    run: Option<(f64, f64, usize)>,
    /// The rows of lasting offset, and the last such row with its error and what held the plan there.
    offset: (usize, usize, f64, String),
    /// The rows past a limit, and the furthest reading with its distance.
    passed: (usize, f64, f64),
}

#[derive(Default)]
pub(crate) struct Diagnostics {
    rows: usize,
    planned_rows: usize,
    /// The rows that no model has been trusted for, and whether any had random controls.
    untrusted_rows: usize,
    was_random: bool,
    outputs: Vec<OutputFaults>,
    /// For each control, its planned rows at a limit, and its rows in a jam.
    controls: Vec<(usize, usize)>,
    /// The controls that the model gives no effect.
    idle: Vec<usize>,
    /// The rows at which the fallback had no finite value.
    pub(crate) undefined_rows: usize,
    /// The rows at which an operator drove, and the plant did not say with what.
    pub(crate) unexplained_rows: usize,
}

impl Diagnostics {
    pub(crate) fn new(settings: &Settings) -> Self {
        let outputs = vec![OutputFaults::default(); settings.outputs.len()];
        Self { controls: vec![(0, 0); settings.controls.len()], outputs, ..Self::default() }
    }

    /// Takes a row. Beside the `filter` is any output whose limit presses on the plan.
    pub(crate) fn follow(
        &mut self,
        settings: &Settings,
        (signals, readings): (&SignalChecks, &[Option<f64>]),
        action: &Action,
        filter: Option<(&Observer, Option<usize>)>,
        record: &mut Record,
    ) {
        let is_planned = action.driver == Driver::Plan;
        self.rows += 1;
        self.was_random |= action.driver == Driver::Random;
        self.planned_rows += usize::from(is_planned);
        self.untrusted_rows += usize::from(action.reason == Reason::StartUp && !self.was_random);
        let statuses = &action.statuses[action.statuses.len() - self.controls.len()..];
        for (i, is_saturated) in settings.saturated(&action.control).enumerate() {
            let (least, most) = settings.limits[i];
            self.controls[i].0 += usize::from(is_planned && least < most && is_saturated);
            self.controls[i].1 += usize::from(statuses[i] == Status::Jammed);
        }
        if let Some((observer, _)) = filter.filter(|_| self.rows.is_multiple_of(START_UP)) {
            self.idle =
                idle_controls(settings, observer, self.planned_rows > 0).unwrap_or_default();
        }
        let lasting = LASTING.1.max(LASTING.0 * settings.control.horizon);
        for (o, faults) in self.outputs.iter_mut().enumerate() {
            let (Some(value), channel) = (readings[o], &signals.outputs[o]) else { continue };
            let sides = settings.goal.sides.iter().filter(|side| side.output == Some(o));
            let risk: f64 = sides.filter_map(|side| side.risk).sum();
            let (excess, (count, furthest, distance)) = (action.excess(o, value), faults.passed);
            record.breaches.1 += risk;
            if excess > PAST * channel.noise {
                let furthest = if excess > distance { value } else { furthest };
                faults.passed = (count + 1, furthest, distance.max(excess));
                record.breaches.0 += usize::from(risk > 0.0);
            }
            let slight = (OFFSET.0 * channel.noise).max(OFFSET.1 * channel.span());
            let goal =
                action.set_points[o].filter(|&goal| is_planned && (value - goal).abs() > slight);
            faults.run = goal.map(|goal| {
                let sign = (value - goal).signum();
                let same =
                    faults.run.filter(|&(old, was, _)| (old - goal).abs() < slight && was == sign);
                let rows = same.map_or(1, |run| run.2 + 1);
                if rows >= lasting {
                    let saturated = settings.saturated(&action.control).position(|is| is);
                    let held = match (filter.and_then(|filter| filter.1), saturated) {
                        (Some(o), _) => {
                            format!("the limit on `{}` held it back", settings.outputs[o])
                        }
                        (_, Some(i)) => format!("`{}` was at its limit", settings.controls[i]),
                        _ => "no limit held it, so check the other weights and control.horizon"
                            .into(),
                    };
                    let added = if rows == lasting { rows } else { 1 };
                    faults.offset = (faults.offset.0 + added, self.rows, value - goal, held);
                }
                (same.map_or(goal, |run| run.0), sign, rows)
            });
        }
    }

    pub(crate) fn warnings(
        &self,
        settings: &Settings,
        signals: &SignalChecks,
        record: &Record,
    ) -> Vec<String> {
        let mut all = Vec::new();
        // Each is due if its count is above zero, and is only then put into words.
        let mut warn = |count: usize, noun: &str, text: &dyn Fn(String) -> String| {
            all.extend((count > 0).then(|| text(counted(count, noun))));
        };
        for (name, channel) in settings.names().zip(signals.all()) {
            warn(channel.wild_rows, "wild reading", &|all| format!("set aside {all} of `{name}`"));
            warn(channel.frozen_rows, "row", &|rows| {
                format!("`{name}` was frozen for {rows}, and was not believed; check its sensor")
            });
            warn(channel.lost_rows, "row", &|rows| {
                format!("`{name}` stayed missing for {rows}; check its sensor")
            });
        }
        let planned = self.planned_rows;
        for (i, (name, &(saturated, jammed))) in
            settings.controls.iter().zip(&self.controls).enumerate()
        {
            warn(jammed, "row", &|rows| {
                format!(
                    "`{name}` seemed jammed for {rows}: the plant did not follow it; check its actuator"
                )
            });
            warn(usize::from(planned >= LASTING.1 && 2 * saturated > planned), "", &|_| {
                format!(
                    "`{name}` was saturated at {saturated} of {planned} planned rows; the goal may be out of its reach"
                )
            });
            warn(usize::from(self.idle.contains(&i)), "", &|_| {
                format!(
                    "`{name}` has no modelled effect on any output within control.horizon; check its wiring, or set model.delay"
                )
            });
        }
        for (name, faults) in settings.outputs.iter().zip(&self.outputs) {
            let ((rows, last, offset, held), (passed, furthest, _)) =
                (&faults.offset, faults.passed);
            warn(passed, "row", &|rows| {
                format!("`{name}` was past its limit at {rows}, and reached {}", brief(furthest))
            });
            // One that the run's first half saw the end of was part of learning.
            warn(if 2 * last > self.rows { *rows } else { 0 }, "row", &|rows| {
                let offset = brief(*offset);
                format!(
                    "`{name}` kept an offset from its set-point for {rows}, last of {offset}; {held}"
                )
            });
        }
        for (&(_, reason), &count) in &record.handovers {
            let why = match reason {
                Reason::NoPlan => "plans failed or were late",
                Reason::WrongGain => "the controls did not act as the model said",
                Reason::NearLimit => "the model's predictions went wrong near a limit",
                Reason::NewRegime => "the model missed the effect of a measured disturbance",
                Reason::Comparison => "plans kept costing more than it had",
                _ => continue,
            };
            warn(count, "time", &|times| {
                format!("the fallback took the plant back {times} because {why}")
            });
        }
        warn(usize::from(self.was_random), "", &|_| {
            "the start-up's controls are random, and heed no limit on an output; give control.fallback to start safely".into()
        });
        warn(self.unexplained_rows, "row", &|rows| {
            format!(
                "nothing was learned from {rows} under an operator; have the plant send `u`, the controls that acted"
            )
        });
        warn(self.undefined_rows, "row", &|rows| {
            format!(
                "control.fallback had no finite value at {rows}, where the last control was held"
            )
        });
        warn(usize::from(planned == 0 && self.untrusted_rows > START_UP), "", &|_| {
            format!(
                "the model has not earned trust in {} rows, so the fallback is in control; raise control.excitation, or check that the controls reach the plant",
                self.rows
            )
        });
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
    let local = observer.augmented.local(observer.belief.mean.as_slice(), observer.input()?);
    let spans = DVector::from_iterator(settings.controls.len(), settings.spans());
    let pushes = local.pushes(spans.len()) * DMatrix::from_diagonal(&spans);
    let responses = local.responses(pushes).take(settings.control.horizon);
    let effects = responses.map(|states| (&local.sensor.jacobian * states).abs());
    let (effects, slight) =
        (effects.reduce(|a, b| a.sup(&b))?, if was_trusted { 0.5 } else { 3.0 });
    let is_lost = |i, o| effects[(o, i)] <= slight * observer.sensor_noise[o].sqrt();
    let is_idle = |&i: &usize| spans[i] > 0.0 && (0..effects.nrows()).all(|o| is_lost(i, o));
    Some((0..spans.len()).filter(is_idle).collect())
}

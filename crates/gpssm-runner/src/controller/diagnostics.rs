//! What must the user be told? It counts what the other stages have found, and guesses no cause of its own.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::text::{brief, counted};
use indexmap::IndexMap;

use super::action::{Action, Driver, Reason, Status};
use super::actuators::Actuators;
use super::estimator::history::History;
use super::estimator::observer::Observer;
use super::marks::Marks;
use super::mpc::prospect::{Obstacle, Prospect};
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
}

/// Of one side of a limit.
#[derive(Clone, Default)]
struct Breaches {
    /// The rows past it, and the furthest value with its distance.
    rows: usize,
    furthest: (f64, f64),
    /// Those of the rows at which a plan had foreseen it, by what held the plan.
    obstacles: IndexMap<Obstacle, usize>,
}

/// One row, once its action is settled. The history ends before it.
pub(crate) struct Told<'r> {
    pub(crate) settings: &'r Settings<'r>,
    pub(crate) signals: &'r SignalChecks,
    pub(crate) readings: &'r [Option<f64>],
    pub(crate) history: &'r History,
    pub(crate) marks: &'r Marks,
    pub(crate) action: &'r Action,
    pub(crate) observer: Option<&'r Observer>,
    pub(crate) prospect: Option<&'r Prospect>,
}

#[derive(Default)]
pub(crate) struct Diagnostics {
    rows: usize,
    planned_rows: usize,
    /// The rows that no model has been trusted for, and whether any had random controls.
    untrusted_rows: usize,
    was_random: bool,
    outputs: Vec<OutputFaults>,
    sides: Vec<Breaches>,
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
        let sides = vec![Breaches::default(); settings.goal.sides.len()];
        Self { controls: vec![(0, 0); settings.controls.len()], outputs, sides, ..Self::default() }
    }

    pub(crate) fn follow(&mut self, told: &Told, record: &mut Record) {
        let Told { settings, signals, readings, history, action, observer, prospect, .. } = *told;
        let is_planned = action.driver == Driver::Plan;
        self.rows += 1;
        self.was_random |= action.driver == Driver::Random;
        self.planned_rows += usize::from(is_planned);
        self.untrusted_rows += usize::from(action.reason == Reason::StartUp && !self.was_random);
        let statuses = &action.statuses[action.statuses.len() - self.controls.len()..];
        let bounds = settings.limits.at(&history.outlook, history.rows().end).bounds;
        for (i, is_saturated) in settings.saturated(&action.control, &bounds).enumerate() {
            self.controls[i].0 += usize::from(is_planned && is_saturated);
            self.controls[i].1 += usize::from(statuses[i] == Status::Jammed);
        }
        if let Some(observer) = observer.filter(|_| self.rows.is_multiple_of(START_UP)) {
            self.idle =
                idle_controls(settings, observer, self.planned_rows > 0).unwrap_or_default();
        }
        self.count_breaches(told, record);
        let lasting = LASTING.1.max(LASTING.0 * settings.control.horizon);
        for (o, faults) in self.outputs.iter_mut().enumerate() {
            let (Some(value), channel) = (readings[o], &signals.outputs[o]) else { continue };
            let slight = (OFFSET.0 * channel.noise).max(OFFSET.1 * channel.span());
            let goal =
                action.set_points[o].filter(|&goal| is_planned && (value - goal).abs() > slight);
            faults.run = goal.map(|goal| {
                let sign = (value - goal).signum();
                let same =
                    faults.run.filter(|&(old, was, _)| (old - goal).abs() < slight && was == sign);
                let rows = same.map_or(1, |run| run.2 + 1);
                // The cause is taken in mid-offset, since near its end a plan is already leaving.
                if rows == lasting {
                    let pressed = prospect
                        .into_iter()
                        .flat_map(|it| (0..it.pressed.len()).filter(|&k| it.pressed[k]));
                    let pressed =
                        pressed.max_by_key(|&k| settings.goal.sides[k].reads.contains(&o));
                    faults.offset.3 = match (
                        pressed,
                        settings.saturated(&action.control, &bounds).position(|is| is),
                    ) {
                        (Some(k), _) => {
                            format!("the limit on `{}` held it back", settings.goal.sides[k].name)
                        }
                        (_, Some(i)) => explain(settings, Obstacle::Bound(i)),
                        _ if settings.limits.names.is_empty() => {
                            "no limit held it, so check the other weights and control.horizon"
                                .into()
                        }
                        _ => "check control.limits, the other weights and control.horizon".into(),
                    };
                }
                if rows >= lasting {
                    let (count, last, offset, _) = &mut faults.offset;
                    (*count, *last, *offset) =
                        (*count + if rows == lasting { rows } else { 1 }, self.rows, value - goal);
                }
                (same.map_or(goal, |run| run.0), sign, rows)
            });
        }
    }

    fn count_breaches(&mut self, told: &Told, record: &mut Record) {
        let (goal, has_state) = (&told.settings.goal, told.observer.is_some());
        let gauges = goal.gauges(&told.marks.variables, told.history.rows().end);
        for (k, ((side, gauge), own)) in
            goal.sides.iter().zip(gauges).zip(&mut self.sides).enumerate()
        {
            // A reading is better evidence than the filter's state.
            let value = side.output.map_or(
                Some(gauge.value).filter(|_| has_state || goal.variables.states == 0),
                |o| told.readings[o],
            );
            let Some(value) =
                value.filter(|_| side.reads.iter().all(|&o| told.readings[o].is_some()))
            else {
                continue;
            };
            let noise = gauge.spread(|o| told.signals.outputs[o].noise);
            let excess = side.sign * (value - gauge.bound);
            record.breaches.1 += side.risk.unwrap_or(0.0);
            if excess
                > (PAST * noise).max(1e-3 * f64::from(side.output.is_none()) * gauge.bound.abs())
            {
                own.rows += 1;
                own.furthest = if excess > own.furthest.1 { (value, excess) } else { own.furthest };
                record.breaches.0 += usize::from(side.risk.is_some());
                let prospect = told.prospect.filter(|_| told.action.driver == Driver::Plan);
                let obstacle = prospect.and_then(|prospect| *prospect.obstacles.get(k)?);
                obstacle
                    .into_iter()
                    .for_each(|obstacle| *own.obstacles.entry(obstacle).or_default() += 1);
            }
        }
    }

    pub(crate) fn warnings(
        &self,
        settings: &Settings,
        (signals, actuators): (&SignalChecks, &Actuators),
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
        // The optimum of an economic cost lies on its limits.
        let (planned, is_economic) =
            (self.planned_rows, settings.goal.tracked.is_empty() && settings.goal.risky > 0);
        for (i, (name, &(saturated, jammed))) in
            settings.controls.iter().zip(&self.controls).enumerate()
        {
            warn(jammed, "row", &|rows| {
                format!(
                    "`{name}` seemed jammed for {rows}: the plant did not follow it; check its actuator"
                )
            });
            warn(
                usize::from(planned >= LASTING.1 && 2 * saturated > planned && !is_economic),
                "",
                &|_| {
                    format!(
                        "`{name}` was saturated at {saturated} of {planned} planned rows; the goal may be out of its reach"
                    )
                },
            );
            warn(usize::from(self.idle.contains(&i)), "", &|_| {
                format!(
                    "`{name}` has no modelled effect on any output within control.horizon; check its wiring, or set model.delay"
                )
            });
        }
        for (side, own) in settings.goal.sides.iter().zip(&self.sides) {
            warn(own.rows, "row", &|rows| {
                let obstacle = own.obstacles.iter().max_by_key(|it| it.1);
                let why = obstacle
                    .map_or(String::new(), |(&it, _)| format!("; {}", explain(settings, it)));
                format!(
                    "`{}` was past its limit at {rows}, and reached {}{why}",
                    side.name,
                    brief(own.furthest.0)
                )
            });
        }
        for (name, OutputFaults { offset: (rows, last, offset, held), .. }) in
            settings.outputs.iter().zip(&self.outputs)
        {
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
        warn(actuators.unmet_rows, "row", &|rows| {
            format!(
                "no control could keep all of control.limits and its own bounds at {rows}; check the signals that they follow"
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

/// What held a plan, as the end of a sentence.
fn explain(settings: &Settings, obstacle: Obstacle) -> String {
    match obstacle {
        Obstacle::Limit(k) => format!(
            "it gave way to the limit on `{}`, whose priority is no lower",
            settings.goal.sides[k].name
        ),
        Obstacle::Sum(k) => {
            format!("control.limits.{} left no way to keep it", settings.limits.names[k])
        }
        Obstacle::Bound(i) => format!("`{}` was at its limit", settings.controls[i]),
        Obstacle::Untried(i) => {
            format!("`{}` was held near the values that had been tried", settings.controls[i])
        }
        Obstacle::Lag => "no control could act soon enough".into(),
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

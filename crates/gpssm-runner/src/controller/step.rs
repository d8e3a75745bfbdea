//! One row: who drives the plant, and with what.

use super::Controller;
use super::explore::Explorer;
use super::fallback::Fallback;
use super::objective::{Objective, Reader};
use crate::signals::Outlook;
use crate::{Error, Observation};

/// The rows over which the fallback's control gives way to the plan's.
const HAND_OVER: usize = 6;
/// The plans that may fail in a row before the fallback takes the plant back.
const FAILURES: usize = 2;
/// Probing turns away from a limit that an output's present rate would reach in this many rows, or
/// that is within this share of the output's range.
const WARY: (f64, f64) = (10.0, 0.1);

/// Who chose a control.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Driver {
    /// No one: it is the start-up of a run that has no fallback.
    Random,
    /// The user's fallback, with any probing.
    Fallback,
    /// A plan.
    Plan,
    /// The control that the plant was left with, after a trip.
    Parting,
}

impl std::fmt::Display for Driver {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// The answer to one row's readings.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Action {
    /// The control to apply. It is finite, within its limits, and within `max_step` of the last.
    pub control: Vec<f64>,
    /// Who chose it.
    pub driver: Driver,
    /// The running cost at the filter's mean, without the term for uncertainty, once there is a model.
    pub cost: Option<f64>,
    /// For each output that the cost is a parabola in, where that is least.
    pub set_points: Vec<Option<f64>>,
    /// Each output's least and greatest value under `cost.limits`.
    pub limits: Vec<[Option<f64>; 2]>,
}

impl Controller<'_> {
    /// What is wrong with an observation, if anything.
    pub(crate) fn check(&self, observation: &Observation) -> Result<(), String> {
        let (found, expected) = (observation.outputs.len(), self.settings.outputs.len());
        if found != expected {
            return Err(format!(
                "it sent {found} measurements, but the model has {expected} outputs"
            ));
        }
        let mut values = observation.outputs.iter().chain([&observation.reward]).flatten();
        match values.find(|value| !value.is_finite()) {
            Some(value) => Err(format!("it sent {value}, which is not a finite number")),
            None => self.settings.signals.check(observation),
        }
    }

    /// Takes a row's readings, and returns the control to apply now. The model takes it to have been.
    ///
    /// It fails on an observation of the wrong size, and if it has no fallback and cannot plan at all.
    pub fn step(&mut self, observation: &Observation) -> Result<Action, Error> {
        self.check(observation).map_err(Error::Observation)?;
        if self.episodes == 0 {
            self.restart();
        }
        let (settings, row) = (self.settings.clone(), self.history.rows().end);
        let outlook = Outlook::new(&settings.signals, observation, row);
        self.collect(&outlook, false)?;
        let look = |this: &Self, output: &[Option<f64>]| {
            this.observer.as_ref()?.look(output, &settings.compute).ok()
        };
        let mut sighting = look(self, &observation.outputs);
        let output =
            self.sensors.screen(&observation.outputs, sighting.as_ref().map(|seen| &seen.expected));
        if self.request(&output, &outlook)? || output != observation.outputs {
            sighting = look(self, &output);
        }
        // If the filter fails, the plan runs in open loop until the next model.
        match (&mut self.observer, sighting) {
            (Some(observer), Some(sighting)) => observer.accept(sighting, &output),
            _ => self.observer = None,
        }

        let mut action = self.marks(&outlook);
        let last = self.history.held().to_vec();
        (action.control, action.driver) = self.choose(&outlook, &action, &last);
        settings.restrain(&mut action.control, self.has_sent.then_some(&last));
        action.cost = self.cost(&outlook, &action.control, &last);
        self.planned_rows = if action.driver == Driver::Plan { self.planned_rows + 1 } else { 0 };
        self.has_sent = true;

        let input: Vec<f64> =
            action.control.iter().copied().chain(outlook.disturbances(row)).collect();
        self.unsent.push((input.clone(), output.clone()));
        self.history.push(input, output.clone());
        if let Some(observer) = &mut self.observer {
            let acting = |row| self.history.all_acting(&outlook, row, &observer.frame.delays);
            let (before, now) = (acting(row.saturating_sub(1)), acting(row));
            if settings.fallback.is_some() {
                let state = observer.belief.mean.as_slice();
                let mut controls = action.control.iter().zip(&settings.limits);
                self.trust.is_saturated =
                    controls.any(|(control, (least, most))| control == least || control == most);
                self.trust.follow(
                    &observer.frame,
                    state,
                    (&output, &action),
                    [&before, &now],
                    settings.control.horizon,
                )?;
            }
            observer.drive(now);
        }
        self.watch.follow(&settings, &self.sensors, &output, &action);
        Ok(action)
    }

    /// An action that has only this row's set-points and limits.
    fn marks(&self, outlook: &Outlook) -> Action {
        let (goal, row, channels) =
            (&self.settings.goal, self.history.rows().end, &self.sensors.channels);
        let state = |k: usize| {
            self.observer.as_ref().and_then(|observer| observer.belief.mean.get(k).copied())
        };
        let values = (0..goal.variables.states)
            .map(state)
            .chain(channels.iter().map(|channel| channel.last).take(goal.variables.outputs));
        let values = values
            .map(|value| value.unwrap_or(0.0))
            .chain(outlook.references(row))
            .chain(outlook.disturbances(row));
        let values: Vec<f64> = values.chain(self.history.held().iter().copied()).collect();
        let (mut set_points, mut limits) =
            (goal.set_points(&values, row), vec![[None; 2]; channels.len()]);
        set_points.resize(channels.len(), None);
        for (side, bound) in goal.sides.iter().zip(goal.bounds(&values, row)) {
            side.output
                .into_iter()
                .for_each(|o| limits[o][usize::from(side.sign > 0.0)] = Some(bound));
        }
        Action { control: Vec::new(), driver: Driver::Random, cost: None, set_points, limits }
    }

    fn choose(&mut self, outlook: &Outlook, marks: &Action, last: &[f64]) -> (Vec<f64>, Driver) {
        let (settings, row) = (self.settings.clone(), self.history.rows().end);
        let observer = self.observer.as_ref().filter(|_| settings.control.feedback);
        let steer = |course: &super::Course| {
            let observer =
                observer.filter(|observer| observer.frame.edition == course.frame.edition);
            course.steer(
                observer.map(|observer| observer.belief.mean.as_slice()),
                &self.history,
                outlook,
            )
        };
        let Some(fallback) = &settings.fallback else {
            let random = || {
                (
                    Explorer { limits: &settings.limits, seed: self.episode_seed() }.control(row),
                    Driver::Random,
                )
            };
            return self
                .course
                .as_deref()
                .map_or_else(random, |course| (steer(course), Driver::Plan));
        };
        let is_sound = self.trust.is_earned
            && self.observer.is_some()
            && self.schedule.failures < FAILURES
            && !self.sensors.any_lost();
        let Some(course) = self.course.as_deref().filter(|course| is_sound && course.covers(row))
        else {
            let probes = !self.trust.is_earned && !self.sensors.any_lost();
            let controls = self.fall_back(fallback, outlook, marks).into_iter().enumerate();
            let probed = |(i, (control, safe)): (usize, (f64, f64))| match control.is_finite() {
                true if probes => control + fallback.excitation[i] * self.probe.next(i, safe),
                true => control,
                false => last[i],
            };
            return (controls.map(probed).collect(), Driver::Fallback);
        };
        let mut controls = steer(course);
        if self.planned_rows + 1 < HAND_OVER && self.planned_rows < row {
            // The first share is small, and goes from the last control, so that nothing jumps.
            let share = (self.planned_rows + 1) as f64 / HAND_OVER as f64;
            controls
                .iter_mut()
                .zip(last)
                .for_each(|(control, last)| *control = last + share * (*control - last));
        }
        (controls, Driver::Plan)
    }

    /// The fallback's controls at the last readings that were believed, each with the way that is safe
    /// to probe in.
    fn fall_back(
        &mut self,
        fallback: &Fallback,
        outlook: &Outlook,
        marks: &Action,
    ) -> Vec<(f64, f64)> {
        let (row, channels) = (self.history.rows().end, &self.sensors.channels);
        let danger = |(channel, [least, most]): (&super::sensors::Channel, &[Option<f64>; 2])| {
            let (Some(now), room) = (channel.last, WARY.1 * channel.span()) else { return 0.0 };
            let soon = now + WARY.0 * channel.rate;
            f64::from(most.is_some_and(|most| now.max(soon) + room > most))
                - f64::from(least.is_some_and(|least| now.min(soon) - room < least))
        };
        let danger: Vec<f64> = channels.iter().zip(&marks.limits).map(danger).collect();
        let signals = channels.iter().map(|channel| channel.last.unwrap_or(f64::NAN));
        let signals: Vec<f64> =
            signals.chain(outlook.references(row)).chain(outlook.disturbances(row)).collect();
        let controls = fallback.control(&signals, row, &danger);
        self.watch.undefined_rows +=
            usize::from(controls.iter().any(|(control, _)| !control.is_finite()));
        controls
    }

    /// What the plant is left with.
    pub(crate) fn parting_action(&self) -> Action {
        let held = || self.history.held().to_vec();
        let (outputs, control) = (self.settings.outputs.len(), self.parting().unwrap_or_else(held));
        let (set_points, limits) = (vec![None; outputs], vec![[None; 2]; outputs]);
        Action { control, driver: Driver::Parting, cost: None, set_points, limits }
    }

    fn cost(&self, outlook: &Outlook, control: &[f64], last: &[f64]) -> Option<f64> {
        let (settings, observer) = (&self.settings, self.observer.as_ref()?);
        let (own, remembered) =
            (observer.frame.states(), if self.has_sent { settings.remembered() } else { 0 });
        let sensor = observer.frame.model.measurement().host()?;
        let reader =
            Reader { goal: &settings.goal, outlook, sensor, own, states: own + remembered };
        let point =
            [&observer.belief.mean.as_slice()[..own], &last[..remembered], control].concat();
        Objective::new(reader, remembered > 0).value(
            self.history.rows().end,
            &point,
            &settings.compute,
        )
    }
}

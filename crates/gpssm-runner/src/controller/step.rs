//! One row: filter, ask who drives, and make the control.

use super::Controller;
use super::action::{Action, Driver};
use super::estimator::sensors::Channel;
use super::executor::{Demand, Present};
use super::mpc::objective::{Objective, Reader};
use super::mpc::random::RandomControls;
use super::supervisor::fallback::Fallback;
use super::supervisor::{Conditions, Mode};
use crate::signals::Outlook;
use crate::{Error, Observation};

/// Probing turns away from a limit that an output's present rate would reach in this many rows, or
/// that is within this share of the output's range.
const WARY: (f64, f64) = (10.0, 0.1);

impl Controller<'_> {
    /// What is wrong with an observation, if anything.
    pub(crate) fn check(&self, observation: &Observation) -> Result<(), String> {
        let (found, expected) = (observation.outputs.len(), self.settings.outputs.len());
        if found != expected {
            return Err(format!(
                "it sent {found} measurements, but the model has {expected} outputs"
            ));
        }
        let (applied, controls) = (observation.applied.as_ref(), self.settings.controls.len());
        if let Some(found) = applied.map(Vec::len).filter(|&found| found != controls) {
            return Err(format!(
                "it sent {found} entries in `u`, but there are {controls} controls"
            ));
        }
        let values = observation.outputs.iter().chain([&observation.reward]).flatten();
        let mut values = values.chain(applied.into_iter().flatten());
        match values.find(|value| !value.is_finite()) {
            Some(value) => Err(format!("it sent {value}, which is not a finite number")),
            None => self.settings.signals.check(observation),
        }
    }

    /// Takes a row's readings, and returns the control to apply now. The model takes it to have been,
    /// unless the next observation says what was.
    ///
    /// It fails on an observation of the wrong size, and if it has no fallback and cannot plan at all.
    pub fn step(&mut self, observation: &Observation) -> Result<Action, Error> {
        self.check(observation).map_err(Error::Observation)?;
        if self.episodes == 0 {
            self.restart();
        }
        let (settings, row) = (self.settings.clone(), self.history.rows().end);
        let outlook = self.ramps.continued(Outlook::new(&settings.signals, observation, row));
        // Under an operator who does not say what acted, the readings would teach a wrong model.
        let is_unexplained = self.supervisor.mode == Mode::Manual && observation.applied.is_none();
        self.close_last_row(observation.applied.as_deref(), &outlook)?;
        self.executor.collect(&self.history, &outlook, false)?;
        let correct = |this: &Self, output: &[Option<f64>]| {
            this.executor.observer.as_ref()?.correct(output, &settings.compute).ok()
        };
        let mut correction = correct(self, &observation.outputs);
        let output = self
            .sensors
            .screen(&observation.outputs, correction.as_ref().map(|seen| &seen.expected));
        let now = Present {
            history: &self.history,
            output: &output,
            outlook: &outlook,
            allowance: &self.allowance,
            trust: &self.trust,
        };
        if self.executor.request(now, self.demand())? || output != observation.outputs {
            correction = correct(self, &output);
        }
        // If the filter fails, the plan runs in open loop until the next model.
        match (&mut self.executor.observer, correction) {
            (Some(observer), Some(correction)) => observer.accept(correction, &output),
            _ => self.executor.observer = None,
        }

        let mut action = self.marks(&outlook);
        let last = self.history.held().to_vec();
        self.supervisor.advance(self.conditions(observation.manual));
        action.driver = self.supervisor.mode.driver();
        let readings = self.sensors.channels.iter().map(|channel| channel.last.unwrap_or(f64::NAN));
        let safe = settings.fallback.as_ref().map(|law| law.plain(readings, &outlook, row, &last));
        let is_wanted = action.driver == Driver::Plan || settings.control.advisory;
        let (planned, used) =
            is_wanted.then(|| self.planned(&outlook, safe.as_deref())).flatten().unzip();
        action.advice = settings.control.advisory.then(|| planned.clone()).flatten();
        action.control = self.wanted(&outlook, &action, planned, &last);
        self.supervisor.ease(&mut action.control, &last);
        let before = self.has_sent.then_some(&last[..]);
        match (&mut action.advice, action.driver) {
            (_, Driver::Plan) => settings.realize(&mut action.control, before, &mut self.owed),
            (Some(advice), _) => settings.realize(advice, before, &mut self.owed),
            _ => self.owed.clear(),
        }
        settings.saturate(&mut action.control, before);
        action.cost = self.cost(&outlook, &action.control, &last);
        self.has_sent = true;

        let input: Vec<f64> =
            action.control.iter().copied().chain(outlook.disturbances(row)).collect();
        let learned = if is_unexplained { vec![None; output.len()] } else { output.clone() };
        self.executor.unsent.push(((input.clone(), learned), None));
        self.diagnostics.unexplained_rows += usize::from(is_unexplained);
        self.history.push(input, output.clone());
        if let Some(observer) = &mut self.executor.observer {
            let acting = |row| self.history.all_acting(&outlook, row, &observer.augmented.delays);
            let (before, now) = (acting(row.saturating_sub(1)), acting(row));
            if is_unexplained {
                self.trust.restart();
            } else if settings.fallback.is_some() {
                let state = observer.belief.mean.as_slice();
                self.trust.is_saturated = settings.saturated(&action.control).any(|is| is);
                self.trust.follow(
                    &observer.augmented,
                    state,
                    (&output, &action),
                    [&before, &now],
                    settings.control.horizon,
                )?;
            }
            observer.drive(now);
        }
        if let Some(safe) = safe {
            self.allowance.follow(&settings, &safe, &action.control);
            self.adapt_allowance(used.filter(|_| action.driver == Driver::Plan));
        }
        let (acted, active) = ((&action, self.supervisor.mode), self.executor.active.as_deref());
        self.diagnostics.follow(&settings, &self.sensors, &output, acted, active);
        Ok(action)
    }

    /// Widens or narrows what plans are allowed, by how the last row was forecast. A control has shown its effect
    /// a quarter of a horizon after its dead time.
    fn adapt_allowance(&mut self, used: Option<f64>) {
        let Some(observer) = &self.executor.observer else { return };
        self.allowance.adapt(self.trust.has_missed, used);
        if !self.trust.is_earned {
            self.allowance.reset();
        }
        let wait = observer.augmented.control_delays().1 + self.settings.control.horizon / 4;
        if let Some(row) = self
            .history
            .rows()
            .nth_back(wait)
            .filter(|_| !self.trust.has_missed && self.trust.holds())
        {
            self.allowance.admit(self.history.controls(row));
        }
    }

    /// Takes note of the controls that were `applied` in the last row, which is then known in full.
    fn close_last_row(&mut self, applied: Option<&[f64]>, outlook: &Outlook) -> Result<(), Error> {
        if let Some(controls) = applied {
            self.history.amend(controls, self.latency);
            self.has_sent = true;
            if let Some((_, reported)) = self.executor.unsent.last_mut() {
                *reported = Some(controls.to_vec());
            }
        }
        let last = self.history.rows().end.checked_sub(1);
        let Some((observer, row)) = self.executor.observer.as_mut().zip(last) else {
            return Ok(());
        };
        let acted = self.history.all_acting(outlook, row, &observer.augmented.delays);
        self.trust.advance(&observer.augmented, &acted)?;
        observer.drive(acted);
        Ok(())
    }

    /// An action that has only this row's set-points and limits.
    fn marks(&self, outlook: &Outlook) -> Action {
        let (goal, row, channels) =
            (&self.settings.goal, self.history.rows().end, &self.sensors.channels);
        let state = |k: usize| {
            self.executor
                .observer
                .as_ref()
                .and_then(|observer| observer.belief.mean.get(k).copied())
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
        Action {
            control: Vec::new(),
            driver: Driver::Random,
            advice: None,
            cost: None,
            set_points,
            limits,
        }
    }

    fn demand(&self) -> Demand {
        let (has_fallback, trust) = (self.settings.fallback.is_some(), &self.trust);
        Demand {
            wants_plan: trust.is_earned || !has_fallback || self.settings.control.advisory,
            is_executing: match self.supervisor.mode {
                Mode::Manual => false,
                mode => mode == Mode::Planning || !has_fallback,
            },
            is_doubted: has_fallback && !trust.is_earned && (trust.losses > 0 || self.is_inherited),
        }
    }

    fn conditions(&self, is_manual: bool) -> Conditions {
        Conditions {
            is_manual,
            is_advisory: self.settings.control.advisory,
            has_fallback: self.settings.fallback.is_some(),
            has_plan: self.executor.active.is_some(),
            is_plan_sound: self.executor.is_sound(self.history.rows().end),
            is_plan_barred: self
                .executor
                .active
                .as_ref()
                .is_some_and(|active| active.restraint.is_some_and(|(_, share)| share == 0.0)),
            is_trusted: self.trust.is_earned,
            is_sensor_lost: self.sensors.any_lost(),
        }
    }

    /// What the latest plan would send, if there is one, as far as it may depart from the fallback's `safe` controls.
    /// Beside it is the radius that this takes.
    fn planned(&self, outlook: &Outlook, safe: Option<&[f64]>) -> Option<(Vec<f64>, f64)> {
        let active = self.executor.active.as_deref()?;
        let observer = self.executor.observer.as_ref().filter(|observer| {
            self.settings.control.feedback && observer.augmented.edition == active.augmented.edition
        });
        let state = observer.map(|observer| observer.belief.mean.as_slice());
        let mut wanted = active.steer(state, &self.history, outlook);
        // Advice is of a plan in control, which would have earned its allowance by now.
        let Some(safe) = safe.filter(|_| !self.settings.control.advisory) else {
            return Some((wanted, 0.0));
        };
        let cut = active.restraint.map(|restraint| self.allowance.within(restraint));
        let (allowed, last) =
            (cut.as_ref().unwrap_or(&self.allowance), self.history.last_controls());
        let used = allowed.apply(&self.settings, safe, &mut wanted, last);
        Some((wanted, used))
    }

    /// What the supervisor's mode would send, before any limit.
    fn wanted(
        &mut self,
        outlook: &Outlook,
        marks: &Action,
        planned: Option<Vec<f64>>,
        last: &[f64],
    ) -> Vec<f64> {
        let (settings, mode) = (self.settings.clone(), self.supervisor.mode);
        match (mode, &settings.fallback) {
            (Mode::Manual, _) => last.to_vec(),
            (Mode::Planning, _) => planned.unwrap_or_else(|| last.to_vec()),
            (_, None) => RandomControls { limits: &settings.limits, seed: self.episode_seed() }
                .control(self.history.rows().end),
            (_, Some(fallback)) => {
                let controls = self.fall_back(fallback, outlook, marks).into_iter().enumerate();
                let probed = |(i, (control, safe)): (usize, (f64, f64))| match mode {
                    _ if !control.is_finite() => last[i],
                    Mode::Probing => control + fallback.excitation[i] * self.probe.next(i, safe),
                    _ => control,
                };
                controls.map(probed).collect()
            }
        }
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
        let danger = |(channel, [least, most]): (&Channel, &[Option<f64>; 2])| {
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
        self.diagnostics.undefined_rows +=
            usize::from(controls.iter().any(|(control, _)| !control.is_finite()));
        controls
    }

    /// What the plant is left with.
    pub(crate) fn parting_action(&self) -> Action {
        let held = || self.history.held().to_vec();
        let (outputs, control) = (self.settings.outputs.len(), self.parting().unwrap_or_else(held));
        let (set_points, limits) = (vec![None; outputs], vec![[None; 2]; outputs]);
        Action { control, driver: Driver::Parting, advice: None, cost: None, set_points, limits }
    }

    fn cost(&self, outlook: &Outlook, control: &[f64], last: &[f64]) -> Option<f64> {
        let (settings, observer) = (&self.settings, self.executor.observer.as_ref()?);
        let (own, remembered) =
            (observer.augmented.states(), if self.has_sent { settings.remembered() } else { 0 });
        let sensor = observer.augmented.model.measurement().host()?;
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

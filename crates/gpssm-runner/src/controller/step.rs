//! One row, through each stage in turn.

use gpssm_core::Gaussian;
use gpssm_expr::ConfigError;

use super::Controller;
use super::action::{Action, Driver, Status};
use super::estimator::history::{Retraction, Sample};
use super::executor::worker::Request;
use super::monitor::{Finding, Row};
use super::mpc::objective::running_cost;
use super::mpc::random::RandomControls;
use super::signals::channel::Channel;
use super::supervisor::Conditions;
use super::supervisor::fallback::Fallback;
use crate::{Error, Observation};

/// Probing turns away from a limit that an output's present rate would reach in this many rows, or
/// that is within this share of the output's range.
const WARY: (f64, f64) = (10.0, 0.1);

/// Where the plant is.
struct Sight {
    /// The readings that are believed, and what the filter expected of them.
    readings: Vec<Option<f64>>,
    expected: Option<Gaussian>,
    /// Those that the filter has taken.
    filtered: Vec<Option<f64>>,
    /// The same with a stand-in for each that is not, or NaN.
    outputs: Vec<f64>,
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
        let (applied, controls) = (observation.applied.as_ref(), self.settings.controls.len());
        if let Some(found) = applied.map(Vec::len).filter(|&found| found != controls) {
            return Err(format!(
                "it sent {found} entries in `u`, but there are {controls} controls"
            ));
        }
        let values = observation.outputs.iter().chain([&observation.reward]).flatten();
        let mut values = values.chain(applied.into_iter().flatten().filter(|u| !u.is_nan()));
        match values.find(|value| !value.is_finite()) {
            Some(value) => Err(format!("it sent {value}, which is not a finite number")),
            None => self.settings.signals.check(observation),
        }
    }

    /// Takes a row's readings, and returns the control to apply now. The model takes it to have been,
    /// unless the next observation says what was.
    ///
    /// It fails on an observation of the wrong size, on random controls that the config does not allow, and if
    /// it cannot go on safely. Send the [`parting`](Self::parting) control then.
    pub fn step(&mut self, observation: &Observation) -> Result<Action, Error> {
        self.check(observation).map_err(Error::Observation)?;
        if self.episodes == 0 {
            self.restart();
        }
        let settings = self.settings.clone();
        self.history.outlook = self.signals.outlook(&settings, observation, &self.history)?;
        let is_explained = self.close_last_row(observation);
        let sight = self.estimate(&observation.outputs)?;
        let (mut action, last) = (self.marks(&sight), self.history.held().to_vec());
        self.safe = settings.fallback.as_ref().map(|law| law.plain(&sight.outputs, &self.history));
        self.check_sight(sight.expected.as_ref().filter(|_| self.is_credible()), &action)?;

        let teaches = self.judge(&sight, &action, is_explained);
        (action.driver, action.reason) = self.conditions(observation.manual).driver();
        action.statuses = self.statuses();
        let used = self.choose(&mut action, &sight)?;
        self.approach_parting(&mut action);
        self.actuators.apply(&settings, &mut action, self.has_sent.then_some(&last));
        action.cost = self.executor.observer.as_ref().and_then(|filter| {
            let before = &last[..if self.has_sent { settings.remembered() } else { 0 }];
            let point = [filter.belief.mean.as_slice(), before, &action.control];
            running_cost(&settings, &filter.augmented, &self.history, point)
        });

        self.executor.record.add_driver(&action);
        self.file(&action, sight, teaches, used);
        Ok(action)
    }

    /// Takes note of the controls that acted in the last row. Returns whether they are known, as they are not under
    /// an operator who does not say.
    fn close_last_row(&mut self, observation: &Observation) -> bool {
        let was_manual = self.actuators.last.is_some_and(|(driver, _)| driver == Driver::Manual);
        if let Some(reported) = &observation.applied {
            let is_free = was_manual || observation.manual || !self.has_sent;
            let sent = self.history.last_sent();
            let applied = self.signals.applied(&self.settings, [reported, sent], is_free);
            self.history.amend(&applied);
            self.has_sent = true;
            if let Some(last) = self.executor.unsent.last_mut() {
                last.1 = Some(applied);
            }
        }
        if let Some(observer) = self.executor.observer.as_mut().filter(|it| it.input().is_some()) {
            observer.drive(self.history.last_acted(&observer.augmented.delays));
        }
        let is_reported = |all: &Vec<f64>| all.iter().all(|control| !control.is_nan());
        !was_manual || observation.applied.as_ref().is_some_and(is_reported)
    }

    /// Whether the model may stand in for a sensor.
    fn is_credible(&self) -> bool {
        self.monitor.was_trusted || self.settings.fallback.is_none()
    }

    /// Checks the readings and filters them, under the latest model that is due.
    fn estimate(&mut self, readings: &[Option<f64>]) -> Result<Sight, Error> {
        self.executor.collect(&self.history, false)?;
        let correct = |this: &Self, readings: &[Option<f64>]| {
            this.executor.observer.as_ref()?.correct(readings, &this.settings.compute).ok()
        };
        let (mut correction, is_credible) = (correct(self, readings), self.is_credible());
        let filter =
            self.executor.observer.as_ref().zip(correction.as_ref().map(|it| &it.expected));
        let believed =
            self.signals.readings(&self.settings, readings, (filter, is_credible), &self.history);
        for (o, channel) in self.signals.outputs.iter().enumerate() {
            if channel.status == Status::Frozen && channel.gap == 1 {
                let from = self.history.rows().end.saturating_sub(channel.run);
                self.executor.retractions.push(Retraction { from, outputs: o..o + 1 });
            }
        }
        let filtered: Vec<_> =
            believed.iter().map(|y| y.filter(|_| !self.monitor.is_upset())).collect();
        let (monitor, has_fallback) = (&self.monitor, self.settings.fallback.is_some());
        let is_own = |(driver, _)| matches!(driver, Driver::Plan | Driver::Random);
        let request = || Request {
            output: filtered.clone(),
            ranges: self.signals.outputs.iter().map(Channel::range).collect(),
            trust_region: self.trust_region.clone(),
            review: monitor.review(has_fallback && (monitor.was_trusted || self.is_inherited)),
            wants_plan: monitor.standing.is_sound() || self.settings.guarding().is_none(),
            is_executing: self.actuators.last.map_or(!has_fallback, is_own),
        };
        if self.executor.request(&self.history, &request)? || filtered != readings {
            correction = correct(self, &filtered);
        }
        // If the filter fails, the plan runs in open loop until the next model.
        self.executor.observer.take_if(|_| correction.is_none());
        let filter = self.executor.observer.as_mut().zip(correction);
        let expected = filter.map(|(observer, correction)| observer.accept(correction, &filtered));
        let stand_in = |(o, channel): (usize, &Channel)| {
            let estimate = expected.as_ref().filter(|_| is_credible).map(|all| all.mean[o]);
            believed[o].or(estimate).or(channel.last).unwrap_or(f64::NAN)
        };
        let outputs = self.signals.outputs.iter().enumerate().map(stand_in).collect();
        Ok(Sight { readings: believed, expected, filtered, outputs })
    }

    /// Gives the row to the monitor. Returns whether it may be learned from.
    fn judge(&mut self, sight: &Sight, marks: &Action, is_explained: bool) -> bool {
        let (settings, history, readings) = (&*self.settings, &self.history, &sight.readings[..]);
        match self.executor.observer.as_ref().zip(sight.expected.as_ref()).filter(|_| is_explained)
        {
            Some((observer, expected)) => {
                let signals = &self.signals;
                let now = Row { settings, observer, expected, readings, signals, history, marks };
                let finding = self.monitor.follow(&now);
                let outputs = self.signals.outputs.iter_mut();
                match finding {
                    Some(Finding::Suspect(rows)) => self.executor.retractions.push(rows),
                    Some(Finding::Freeze) => outputs.for_each(Channel::freeze),
                    None => {}
                }
            }
            None => self.monitor.interrupt(),
        }
        self.diagnostics.unexplained_rows += usize::from(!is_explained);
        self.signals
            .weigh_reports(self.monitor.forecasts.has_missed, self.monitor.jammed.is_some());
        if !self.monitor.grants_authority() {
            self.trust_region.reset();
        }
        let mut measured =
            self.signals.all().take(readings.len() + settings.signals.disturbances.len());
        is_explained && self.monitor.teaches() && !measured.any(Channel::is_lost)
    }

    pub(super) fn statuses(&self) -> Vec<Status> {
        let mut all: Vec<Status> = self.signals.all().map(|channel| channel.status).collect();
        let first = all.len() - self.settings.controls.len();
        self.monitor.jammed.into_iter().for_each(|control| all[first + control] = Status::Jammed);
        all
    }

    /// An action that has only this row's set-points and limits.
    fn marks(&self, sight: &Sight) -> Action {
        let (goal, row, outputs) = (&self.settings.goal, self.history.rows().end, &sight.outputs);
        let state = |k: usize| self.executor.observer.as_ref()?.belief.mean.get(k).copied();
        let known = outputs.iter().map(|&output| Some(output).filter(|output| !output.is_nan()));
        let values =
            (0..goal.variables.states).map(state).chain(known.take(goal.variables.outputs));
        let values = values.map(|value| value.unwrap_or(0.0)).chain(self.history.given());
        let values: Vec<f64> = values.chain(self.history.held().iter().copied()).collect();
        let mut action = Action::blank(Driver::Random, outputs.len());
        action.set_points = goal.set_points(&values, row);
        action.set_points.resize(outputs.len(), None);
        for (side, bound) in goal.sides.iter().zip(goal.bounds(&values, row)) {
            let Some(o) = side.output else { continue };
            action.limits[o][usize::from(side.sign > 0.0)] = Some(bound);
        }
        action
    }

    fn conditions(&self, is_manual: bool) -> Conditions {
        let restraint = self.executor.active.as_ref().and_then(|active| active.restraint);
        Conditions {
            is_manual,
            is_advisory: self.settings.control.advisory,
            has_fallback: self.settings.fallback.is_some(),
            has_plan: self.executor.active.is_some(),
            is_plan_sound: self.executor.is_sound(self.history.rows().end),
            is_plan_barred: restraint.is_some_and(|(_, share)| share == 0.0),
            standing: self.monitor.standing,
        }
    }

    /// Sets what the action's driver would send, before any limit, and any advice. Returns
    /// the radius that a plan in control takes.
    fn choose(&mut self, action: &mut Action, sight: &Sight) -> Result<Option<f64>, Error> {
        let (settings, is_planned) = (self.settings.clone(), action.driver == Driver::Plan);
        let is_wanted = is_planned || settings.control.advisory;
        let (mut planned, used) = is_wanted.then(|| self.planned()).flatten().unzip();
        action.advice = planned.take_if(|_| settings.control.advisory);
        action.control = match (action.driver, &settings.fallback) {
            (Driver::Fallback, Some(law)) => self.fall_back(law, sight, action),
            (Driver::Random, _) if settings.control.random_start || self.may_start_at_random => {
                RandomControls { limits: &settings.limits, seed: self.episode_seed() }
                    .control(self.history.rows().end)
            }
            (Driver::Random, _) => {
                let message = "is needed, or the plant would get random controls until there is a model; to allow that, set control.random_start = true";
                return Err(ConfigError::new("control.fallback", message).into());
            }
            _ => planned.unwrap_or_else(|| self.history.held().to_vec()),
        };
        Ok(used.filter(|_| is_planned))
    }

    /// What the latest plan would send, if there is one, as far as it may depart from the fallback. Beside it is the
    /// radius that this takes.
    fn planned(&self) -> Option<(Vec<f64>, f64)> {
        let active = self.executor.active.as_deref()?;
        let observer = self.executor.observer.as_ref().filter(|observer| {
            self.settings.control.feedback && observer.augmented.edition == active.augmented.edition
        });
        let state = observer.map(|observer| observer.belief.mean.as_slice());
        let mut wanted = active.steer(state, &self.history);
        // Advice is of a plan in control, which would have earned its freedom by now.
        let Some(safe) = self.safe.as_ref().filter(|_| !self.settings.control.advisory) else {
            return Some((wanted, 0.0));
        };
        let cut = active.restraint.map(|restraint| self.trust_region.within(restraint));
        let (allowed, last) =
            (cut.as_ref().unwrap_or(&self.trust_region), self.history.last_controls());
        let used = allowed.apply(&self.settings, safe, &mut wanted, last);
        Some((wanted, used))
    }

    /// The fallback's controls. They probe while the model is in doubt and the sensors can show the answer.
    fn fall_back(&mut self, law: &Fallback, sight: &Sight, marks: &Action) -> Vec<f64> {
        let channels = &self.signals.outputs;
        let danger = |((channel, now), [least, most]): ((&Channel, &f64), &[Option<f64>; 2])| {
            let (soon, room) = (now + WARY.0 * channel.rate, WARY.1 * channel.span());
            f64::from(most.is_some_and(|most| now.max(soon) + room > most))
                - f64::from(least.is_some_and(|least| now.min(soon) - room < least))
        };
        let danger: Vec<f64> =
            channels.iter().zip(&sight.outputs).zip(&marks.limits).map(danger).collect();
        let controls = law.control(&sight.outputs, &self.history, &danger);
        self.diagnostics.undefined_rows +=
            usize::from(controls.iter().any(|(control, _)| !control.is_finite()));
        let probes = !self.monitor.standing.is_sound() && !channels.iter().any(Channel::is_lost);
        let probed = |(i, (control, safe)): (usize, (f64, f64))| match probes {
            _ if !control.is_finite() => self.history.held()[i],
            true => control + law.excitation[i] * self.probe.next(i, safe),
            false => control,
        };
        controls.into_iter().enumerate().map(probed).collect()
    }

    /// Tells each stage what became of the row, in which a plan `used` so much of its radius.
    fn file(&mut self, action: &Action, sight: Sight, teaches: bool, used: Option<f64>) {
        let (settings, executor) = (&*self.settings, &mut self.executor);
        let pressed = executor.active.as_ref().and_then(|active| active.pressed);
        let filter = executor.observer.as_ref().map(|observer| (observer, pressed));
        let signals = (&self.signals, &sight.readings[..]);
        self.diagnostics.follow(settings, signals, action, filter, &mut executor.record);
        // The fallback would be cheaper only by breaking the limit.
        let is_barred = |(o, goal): (usize, &Option<f64>)| {
            goal.is_some_and(|goal| action.excess(o, goal) >= 0.0)
        };
        let is_excused = action.set_points.iter().enumerate().any(is_barred)
            || self.signals.outputs.iter().any(Channel::is_lost);
        self.monitor.pay(action, is_excused, self.history.rows().end, settings.control.horizon);

        let given = self.history.outlook.disturbances(self.history.rows().end);
        let input = action.control.iter().copied().chain(given).collect();
        let is_read = sight.filtered.iter().any(Option::is_some);
        let sample = Sample { input, output: sight.filtered, teaches };
        executor.unsent.push((sample.clone(), None));
        self.history.push(sample);
        self.has_sent = true;
        let Some(observer) = &mut executor.observer else { return };
        observer.drive(self.history.last_acted(&observer.augmented.delays));
        let Some(safe) = &self.safe else { return };
        let (region, has_missed) = (&mut self.trust_region, self.monitor.is_disappointed());
        region.follow(settings, safe, &action.control);
        region.adapt(settings, has_missed, used.filter(|_| is_read));
        // A control has shown its effect a quarter of a horizon after its dead time.
        let wait = observer.augmented.control_delays().1 + settings.control.horizon / 4;
        let shown = self.history.rows().nth_back(wait).filter(|_| is_read);
        shown.into_iter().for_each(|row| region.admit(self.history.controls(row), wait));
    }
}

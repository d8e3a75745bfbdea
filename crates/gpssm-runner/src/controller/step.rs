//! One row, through each stage in turn.

use gpssm_core::Gaussian;
use gpssm_expr::ConfigError;

use super::Controller;
use super::action::{Action, Driver, Reason, Status};
use super::diagnostics::Told;
use super::estimator::history::{Retraction, Sample};
use super::executor::worker::Request;
use super::marks::Marks;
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
        self.check_limits()?;
        let is_explained = self.close_last_row(observation);
        let sight = self.estimate(&observation.outputs)?;
        let state = self.executor.observer.as_ref().map_or(&[][..], |it| it.belief.mean.as_slice());
        let (marks, mut action) = Marks::new(&settings.goal, state, &sight.outputs, &self.history);
        self.safe = settings
            .fallback
            .as_ref()
            .map(|law| law.plain(&sight.outputs, &self.history, &settings.limits));
        self.check_sight(sight.expected.as_ref().filter(|_| self.is_credible()), &marks)?;

        let teaches = self.judge(&sight, &marks, is_explained);
        (action.driver, action.reason) = self.conditions(observation.manual).driver();
        action.statuses = self.statuses();
        self.choose(&mut action, &sight, &marks)?;
        self.approach_parting(&mut action);
        self.actuators.apply(
            &settings.limits,
            &mut action,
            (&self.history, self.has_sent),
            self.rows_left,
        );
        action.cost = self.executor.observer.as_ref().and_then(|filter| {
            let before =
                &self.history.held()[..if self.has_sent { settings.remembered() } else { 0 }];
            let point = [filter.belief.mean.as_slice(), before, &action.control];
            running_cost(&settings, &filter.augmented, &self.history, point)
        });
        let is_excused =
            self.is_barred(&marks) || self.signals.outputs.iter().any(Channel::is_lost);
        let rise = || marks.rise(&settings.goal, &self.variables, self.history.rows().end);
        action.net_cost = action.cost.filter(|_| !is_excused).map(|cost| cost + rise());

        self.executor.record.add_driver(&action);
        self.file(&action, sight, marks, teaches);
        Ok(action)
    }

    /// Takes note of limits on the controls that follow this row's signals. It fails if one has no value.
    fn check_limits(&self) -> Result<(), ConfigError> {
        let (limits, outlook, row) =
            (&self.settings.limits, &self.history.outlook, self.history.rows().end);
        if !limits.is_fixed() {
            limits.note_ranges(&limits.at(outlook, row));
        }
        limits.undefined(outlook, row).map_or(Ok(()), |key| {
            Err(ConfigError::new(key, format!("has no value at row {}", row + 1)))
        })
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

    /// Whether a plan has the plant only to keep a limit.
    fn is_rescued(&self) -> bool {
        self.actuators.last.is_some_and(|last| last.1 == Reason::KeepsLimit)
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
        let is_relied_on = monitor.standing.is_sound() || self.settings.guarding().is_none();
        let is_rescued = self.is_rescued();
        let request = || Request {
            output: filtered.clone(),
            ranges: self.signals.outputs.iter().map(Channel::range).collect(),
            trust_region: self.trust_region.clone(),
            review: monitor
                .review(has_fallback && !is_rescued && (monitor.was_trusted || self.is_inherited)),
            wants_plan: is_relied_on || self.settings.goal.risky > 0 && monitor.may_arbitrate(),
            is_relied_on,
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
    fn judge(&mut self, sight: &Sight, marks: &Marks, is_explained: bool) -> bool {
        let (settings, history, readings) = (&*self.settings, &self.history, &sight.readings[..]);
        match self.executor.observer.as_ref().zip(sight.expected.as_ref()).filter(|_| is_explained)
        {
            Some((observer, expected)) => {
                let (signals, is_barred) = (&self.signals, self.is_barred(marks));
                let now = Row {
                    settings,
                    observer,
                    expected,
                    readings,
                    signals,
                    history,
                    marks,
                    is_barred,
                    prospect: self.executor.prospect(),
                };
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
        if !self.monitor.grants_authority(self.is_rescued()) {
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

    /// Whether the fallback would be cheaper only by breaking a limit: a set-point is beyond one, or the model says so.
    fn is_barred(&self, marks: &Marks) -> bool {
        let is_beyond = |(o, goal): (usize, &Option<f64>)| {
            goal.is_some_and(|goal| marks.excess(o, goal) >= 0.0)
        };
        // A comparison is there to test the model's word.
        let prospect =
            self.executor.prospect().filter(|_| self.monitor.standing != Reason::Comparison);
        marks.set_points.iter().enumerate().any(is_beyond)
            || prospect.is_some_and(|it| it.beats_fallback && it.is_dearer)
    }

    fn conditions(&self, is_manual: bool) -> Conditions {
        Conditions {
            is_manual,
            is_advisory: self.settings.control.advisory,
            has_fallback: self.settings.fallback.is_some(),
            has_plan: self.executor.active.is_some(),
            is_plan_sound: self.executor.is_sound(self.history.rows().end),
            is_fallback_unsafe: self.monitor.may_arbitrate()
                && self.executor.prospect().is_some_and(|it| it.beats_fallback),
            standing: self.monitor.standing,
        }
    }

    /// Sets what the action's driver would send, before any limit, and any advice.
    fn choose(&mut self, action: &mut Action, sight: &Sight, marks: &Marks) -> Result<(), Error> {
        let (settings, is_planned) = (self.settings.clone(), action.driver == Driver::Plan);
        let is_wanted = is_planned || settings.control.advisory;
        let mut planned = is_wanted.then(|| self.planned()).flatten();
        action.advice = planned.take_if(|_| settings.control.advisory);
        action.control = match (action.driver, &settings.fallback) {
            (Driver::Fallback, Some(law)) => self.fall_back(law, sight, marks),
            (Driver::Random, _) if settings.control.random_start || self.may_start_at_random => {
                let row = self.history.rows().end;
                let limits = &settings.limits.at(&self.history.outlook, row).bounds;
                RandomControls { limits, seed: self.episode_seed() }.control(row)
            }
            (Driver::Random, _) => {
                let message = "is needed, or the plant would get random controls until there is a model; to allow that, set control.random_start = true";
                return Err(ConfigError::new("control.fallback", message).into());
            }
            _ => planned.unwrap_or_else(|| self.history.held().to_vec()),
        };
        Ok(())
    }

    /// What the latest plan would send, if there is one.
    fn planned(&self) -> Option<Vec<f64>> {
        let active = self.executor.active.as_deref()?;
        let observer = self.executor.observer.as_ref().filter(|observer| {
            self.settings.control.feedback && observer.augmented.edition == active.augmented.edition
        });
        let state = observer.map(|observer| observer.belief.mean.as_slice());
        let mut wanted = active.steer(state, &self.history);
        if let Some(safe) = self.safe.as_ref().filter(|_| self.settings.guarding().is_some()) {
            self.trust_region.confine(
                &self.settings,
                [safe, &active.steer(None, &self.history)],
                &mut wanted,
            );
        }
        for (i, control) in wanted.iter_mut().enumerate() {
            let rows = (self.history.rows().end, self.settings.limits.levels.dwell(i));
            *control += active.foresight(i, rows, self.history.held()[i]);
        }
        Some(wanted)
    }

    /// The fallback's controls. They probe while the model is in doubt and the sensors can show the answer. That is from
    /// within the hard limits, or a law that is beyond one would show nothing.
    fn fall_back(&mut self, law: &Fallback, sight: &Sight, marks: &Marks) -> Vec<f64> {
        let channels = &self.signals.outputs;
        let danger = |((channel, now), [least, most]): ((&Channel, &f64), &[Option<f64>; 2])| {
            let (soon, room) = (now + WARY.0 * channel.rate, WARY.1 * channel.span());
            f64::from(most.is_some_and(|most| now.max(soon) + room > most))
                - f64::from(least.is_some_and(|least| now.min(soon) - room < least))
        };
        let danger: Vec<f64> =
            channels.iter().zip(&sight.outputs).zip(&marks.limits).map(danger).collect();
        let (history, mut registers) = (&self.history, Vec::new());
        let law =
            law.evaluate(&sight.outputs, &history.outlook, history.rows().end, &mut registers);
        self.diagnostics.undefined_rows +=
            usize::from((0..history.held().len()).any(|i| !law.control(i).is_finite()));
        let probes = !self.monitor.standing.is_sound() && !channels.iter().any(Channel::is_lost);
        let probed = |(i, safe): (usize, &f64)| {
            if !probes || !law.control(i).is_finite() {
                return *safe;
            }
            let remedy = law.slopes(i).map(|(o, slope)| slope * danger[o]).sum();
            safe + self.settings.excitation(i) * self.probe.next(i, remedy)
        };
        self.safe.iter().flatten().enumerate().map(probed).collect()
    }

    /// Tells each stage what became of the row.
    fn file(&mut self, action: &Action, sight: Sight, mut marks: Marks, teaches: bool) {
        let (settings, executor) = (&*self.settings, &mut self.executor);
        let (history, first) = (&self.history, settings.goal.variables.first_control());
        marks.variables[first..].copy_from_slice(&action.control);
        let prospect = executor.active.as_ref().map(|active| &active.prospect);
        let (signals, readings, observer) =
            (&self.signals, &sight.readings[..], executor.observer.as_ref());
        let told = Told {
            settings,
            signals,
            readings,
            history,
            marks: &marks,
            action,
            observer,
            prospect,
        };
        self.diagnostics.follow(&told, &mut executor.record);
        self.monitor.pay(action, self.history.rows().end, settings.control.horizon);

        self.variables = if action.cost.is_some() { marks.variables } else { Vec::new() };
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
        let used =
            (action.driver == Driver::Plan).then(|| region.used(settings, safe, &action.control));
        region.follow(settings, safe, &action.control);
        region.adapt(settings, has_missed, used.filter(|_| is_read));
        // A control has shown its effect a quarter of a horizon after its dead time.
        let wait = observer.augmented.control_delays().1 + settings.control.horizon / 4;
        let shown = self.history.rows().nth_back(wait).filter(|_| is_read);
        shown.into_iter().for_each(|row| region.admit(self.history.controls(row), wait));
    }
}

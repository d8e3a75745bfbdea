//! Do the innovations fit the model? Do plans earn what they promise, and beat the fallback?
//!
//! Its findings are data: the model's standing, any jam or upset, and the rows that must teach nothing.

mod forecast;
mod gain;
mod innovations;
mod results;

use gpssm_core::Gaussian;

use self::forecast::Forecasts;
use self::gain::{GainTest, Regression};
use self::innovations::Innovations;
use self::results::Results;
use super::action::{Action, Driver, Reason};
use super::adaptation::Review;
use super::estimator::history::{History, Retraction};
use super::estimator::observer::Observer;
use super::marks::Marks;
use super::mpc::objective::running_cost;
use super::mpc::prospect::Prospect;
use super::settings::Settings;
use super::signals::SignalChecks;
use super::signals::channel::{Channel, SILENCE};

/// The fewest rows in which trust is earned. They double each time that the fallback does better than plans.
const TRIAL: usize = 30;

/// One row. The filter has taken its readings, and the history ends before it.
pub(crate) struct Row<'r> {
    pub(crate) settings: &'r Settings<'r>,
    pub(crate) observer: &'r Observer,
    /// The outputs before they were read.
    pub(crate) expected: &'r Gaussian,
    pub(crate) readings: &'r [Option<f64>],
    pub(crate) signals: &'r SignalChecks,
    pub(crate) history: &'r History,
    pub(crate) marks: &'r Marks,
    /// Whether a driver's cost is no fault of its own, since a limit bars a lower one.
    pub(crate) is_barred: bool,
    /// Of the latest plan.
    pub(crate) prospect: Option<&'r Prospect>,
}

impl Row<'_> {
    /// Each output that was read, with its reading.
    fn read(&self) -> impl Iterator<Item = (usize, f64)> {
        self.readings.iter().enumerate().filter_map(|(o, reading)| Some((o, (*reading)?)))
    }

    /// How far the readings are past the limits that have a risk, beyond their noise and as shares of their ranges. Each limit
    /// outweighs those of lower priority.
    fn breach(&self) -> f64 {
        let (sides, channels) =
            (&self.settings.goal.sides[..self.settings.goal.risky], &self.signals.outputs);
        let shares = sides.iter().zip(&self.marks.gauges).map(|(side, gauge)| {
            let excess =
                side.sign * (gauge.value - gauge.bound) - gauge.spread(|o| channels[o].noise);
            let lower = sides.iter().filter(|other| other.priority < side.priority).count();
            excess.max(0.0) / gauge.spread(|o| channels[o].span()) * 100_f64.powi(lower as i32)
        });
        shares.filter(|share| share.is_finite()).sum()
    }

    /// The error of a limited `output` that a probe of the controls can soon undo. Feedback deals with that much.
    fn reach(&self, output: usize) -> f64 {
        let mut sides =
            self.settings.goal.sides.iter().zip(self.prospect.map_or(&[][..], |it| &it.reaches));
        sides.find(|it| it.0.output == Some(output)).map_or(0.0, |it| *it.1)
    }

    /// The running cost at a `state` of the filter's.
    fn cost(&self, state: &[f64]) -> Option<f64> {
        let point = [state, &[], self.history.held()];
        running_cost(self.settings, &self.observer.augmented, self.history, point)
    }

    fn period(&self, output: usize) -> Option<f64> {
        self.observer.augmented.model.measurement().period(output)
    }

    /// The rows in which a driver shows what it can do.
    fn patience(&self) -> usize {
        self.observer.augmented.control_delays().1 + self.settings.control.horizon.max(10)
    }
}

pub(crate) enum Finding {
    Suspect(Retraction),
    /// The readings stand still while the controls move.
    Freeze,
}

#[derive(Default)]
pub(crate) struct Monitor {
    /// [`Reason::Trusted`], or why the model is not, and the row at which that began.
    pub(crate) standing: Reason,
    pub(crate) since: usize,
    pub(crate) was_trusted: bool,
    pub(crate) jammed: Option<usize>,
    pub(crate) forecasts: Forecasts,
    /// It runs while the model is not trusted, and from a forecast that misses until they hold again.
    test: Option<GainTest>,
    /// The start of the first forecast that missed, and the row of the last miss.
    trouble: (usize, usize),
    /// The range of each control in the rows that have tested a model.
    home: Vec<(f64, f64)>,
    /// The last row at which a measured disturbance took a large step.
    stepped: Option<usize>,
    innovations: Innovations,
    results: Results,
    /// The same for how far the readings are past their limits, and whether that is what a comparison is about.
    breaches: Results,
    compares_breaches: bool,
    /// Under the present standing: whether plans left the plant past a limit and it still is, and whether it has passed one otherwise.
    is_left_outside: bool,
    has_breached: bool,
    /// The times in a row that the fallback has soon outdone plans.
    defeats: u32,
}

impl Monitor {
    /// For a new episode, whose rows count from zero.
    pub(crate) fn restart(&mut self) {
        self.interrupt();
        (self.since, self.trouble, self.stepped, self.test) = Default::default();
    }

    /// The latest row does not follow from what the controller knows.
    pub(crate) fn interrupt(&mut self) {
        self.forecasts.restart();
        self.results.restart();
        self.breaches.restart();
        self.innovations.restart();
        self.test.take_if(|test| test.rows < TRIAL);
    }

    /// Its word on the model. That has passed if nothing has been amiss of late and plans are beating the fallback. It
    /// can have failed only if it `was_relied_on`.
    pub(crate) fn review(&self, was_relied_on: bool) -> Review {
        match self.standing {
            Reason::Trusted if self.test.is_none() && self.results.are_good() => Review::Passed,
            why if why.is_sound() || self.jammed.is_some() || !was_relied_on => Review::Open,
            why => Review::Failed(self.since, why),
        }
    }

    /// Whether the model may say which driver does better by a limit. Nothing may have been found against its gains, and one that
    /// is yet to be tested, or has been outdone, is asked only once the fallback has failed.
    pub(crate) fn may_arbitrate(&self) -> bool {
        let is_doubted =
            self.test.iter().flat_map(|test| &test.controls).any(Regression::casts_doubt);
        match self.standing {
            Reason::Trusted | Reason::NearLimit => !is_doubted,
            Reason::StartUp | Reason::Outdone => !is_doubted && self.has_breached,
            _ => false,
        }
    }

    /// Whether the filter is to go without readings, since it cannot follow an upset.
    pub(crate) fn is_upset(&self) -> bool {
        self.innovations.is_blind()
    }

    /// Whether plans may go beyond the size of a probe. A model on test may only if it `keeps_limit`, and none may while the
    /// filter struggles with a kick.
    pub(crate) fn grants_authority(&self, keeps_limit: bool) -> bool {
        (self.standing.is_sound() || keeps_limit)
            && self.innovations.upset.is_none_or(|upset| upset.off < 2)
    }

    /// Whether plans have fallen short at this row: of their forecast where that matters, or for long of the fallback.
    pub(crate) fn is_disappointed(&self) -> bool {
        self.forecasts.has_fallen_short || self.results.stalled > self.forecasts.length
    }

    /// Whether the latest row says anything of the model.
    pub(crate) fn teaches(&self) -> bool {
        self.innovations.upset.is_none() && self.jammed.is_none()
    }

    /// Judges a row.
    pub(crate) fn follow(&mut self, now: &Row) -> Option<Finding> {
        let (row, was_upset) = (now.history.rows().end, self.is_upset());
        let disturbances = &now.signals.given[..now.settings.signals.disturbances.len()];
        self.stepped =
            disturbances.iter().any(Channel::has_stepped).then_some(row).or(self.stepped);
        // Whether the model in use is one that was found to fit, and is still taken to.
        let is_known = self.standing.is_sound() || self.jammed.is_some();
        self.innovations.follow(now, now.settings.fallback.is_some() && !self.is_new_regime(now));
        if let Some(upset) = self.innovations.upset {
            self.forecasts.restart();
            self.test.iter_mut().for_each(|test| test.resume(now));
            let (from, outputs) = (upset.from, 0..now.readings.len());
            let is_news = self.is_upset() && !was_upset;
            return is_news.then_some(Finding::Suspect(Retraction { from, outputs }));
        }
        self.forecasts.follow(now, is_known, &self.results);
        if self.forecasts.has_missed || self.innovations.are_biased() {
            let began = row.saturating_sub(self.forecasts.length);
            self.trouble = (if self.test.is_none() { began } else { self.trouble.0 }, row);
        }
        let is_needed = self.standing != Reason::Trusted || row < self.trouble.1 + now.patience();
        match self.test.as_mut().filter(|_| is_needed) {
            Some(test) if is_known => test.follow(now, TRIAL, &self.innovations.sizes),
            Some(test) => {
                test.follow(now, 3 * TRIAL, &self.innovations.sizes);
                test.update_model(now);
            }
            None => self.test = is_needed.then(|| GainTest::new(now)),
        }

        self.note_controls(now.history.held());
        let (was_jammed, controls) = (self.jammed, self.test.as_ref().map(|test| &test.controls));
        // While a new regime is learned, a gain that has reversed passes through zero.
        let may_jam = self.was_trusted && self.standing != Reason::NewRegime;
        self.jammed = controls.filter(|_| may_jam).and_then(|controls| match was_jammed {
            Some(control) => Some(control).filter(|_| controls[control].may_be_jammed()),
            None => controls.iter().position(Regression::shows_jam),
        });
        let is_found = self.jammed.is_some() && was_jammed.is_none();
        // A coarse sensor that has frozen looks like a jam. Only the model can stand in for it, and that is safe in either.
        if is_found && now.signals.outputs.iter().all(|channel| channel.run > SILENCE) {
            (self.jammed, self.test) = (None, None);
            return Some(Finding::Freeze);
        }
        let breach = now.breach();
        self.breaches.note_fallback(0.0, 1);
        self.breaches.pay(
            breach,
            self.standing == Reason::Comparison,
            now.settings.control.horizon,
        );
        self.is_left_outside &= breach > 0.0;
        self.has_breached |= breach > 0.0 && !self.is_left_outside;
        if !self.standing.is_sound() {
            self.breaches.restart();
        }
        self.compares_breaches = match self.standing {
            Reason::Trusted => self.breaches.stalled > now.patience(),
            _ => self.compares_breaches && self.standing == Reason::Comparison,
        };
        let standing = self.judge(now);
        if standing != self.standing || self.jammed != was_jammed {
            self.defeats = match (self.standing, standing) {
                (_, Reason::Outdone) => self.defeats + 1,
                (Reason::Trusted, _) if row > self.since + 4 * now.patience() => 0,
                _ => self.defeats,
            };
            if self.standing == Reason::Comparison && standing == Reason::Trusted && !now.is_barred
            {
                [&mut self.results, &mut self.breaches].into_iter().for_each(Results::concede);
            }
            self.was_trusted |= standing == Reason::Trusted;
            (self.standing, self.since) = (standing, row);
            (self.is_left_outside, self.has_breached) = (true, false);
            self.test.take_if(|_| standing == Reason::Trusted || was_jammed.is_some());
        }
        is_found.then_some(Finding::Suspect(Retraction { from: self.trouble.0, outputs: 0..0 }))
    }

    /// A control is taken to work up to half the width of its `home` beyond that.
    fn note_controls(&mut self, controls: &[f64]) {
        self.home.resize(controls.len(), (f64::INFINITY, f64::NEG_INFINITY));
        let tests = self.test.iter_mut().flat_map(|test| &mut test.controls);
        for (((least, most), &control), test) in self.home.iter_mut().zip(controls).zip(tests) {
            if !self.standing.is_sound() {
                (*least, *most) = (least.min(control), most.max(control));
            }
            test.was_at_home |= (control - 0.5 * (*least + *most)).abs() <= *most - *least;
        }
    }

    /// Whether a measured disturbance has just stepped, so that a surprise is the model's error and no chance upset.
    fn is_new_regime(&self, now: &Row) -> bool {
        self.stepped.is_some_and(|row| now.history.rows().end <= row + self.forecasts.length)
    }

    /// The model's standing after this row.
    fn judge(&self, now: &Row) -> Reason {
        let (controls, tested) =
            self.test.as_ref().map_or((&[][..], 0), |test| (&test.controls[..], test.rows));
        let any = |finding: fn(&Regression) -> bool| controls.iter().any(finding);
        let results = if self.compares_breaches { &self.breaches } else { &self.results };
        let rows = now.history.rows().end - self.since;
        match self.standing {
            _ if self.jammed.is_some() => Reason::Jam,
            sound if sound.is_sound() && any(Regression::refutes_model) => Reason::WrongGain,
            Reason::Trusted if self.forecasts.has_fallen_short && self.is_new_regime(now) => {
                Reason::NewRegime
            }
            Reason::Trusted
                if self.forecasts.is_endangered
                    && !(self.may_arbitrate()
                        && now.prospect.is_some_and(|it| it.beats_fallback)) =>
            {
                Reason::NearLimit
            }
            sound if sound.is_sound() && now.is_barred && !self.compares_breaches => {
                Reason::Trusted
            }
            Reason::Trusted if results.stalled > now.patience() => Reason::Comparison,
            Reason::Comparison if self.breaches.has_fallback_lost() => Reason::Trusted,
            Reason::Comparison if results.has_fallback_won() => Reason::Outdone,
            Reason::Comparison if results.stalled > 2 * now.patience() => Reason::Trusted,
            sound if sound.is_sound() => sound,
            _ if rows >= TRIAL << self.defeats.saturating_sub(1).min(6)
                && tested >= TRIAL
                && any(Regression::confirms_model)
                && !any(Regression::refutes_model) =>
            {
                Reason::Trusted
            }
            standing => standing,
        }
    }

    /// Takes note of what the `action` of a `row` cost.
    pub(crate) fn pay(&mut self, action: &Action, row: usize, horizon: usize) {
        let Some(cost) = action.net_cost else { return self.results.restart() };
        self.results.pay(cost, action.reason == Reason::Comparison, horizon);
        // What the fallback pays for a plant that it has just been left says nothing of it.
        let is_own = !self.was_trusted || row > self.since + 4 * horizon;
        let is_fair = is_own && !self.standing.is_sound() && self.jammed.is_none();
        if action.driver == Driver::Fallback && is_fair {
            self.results.note_fallback(cost, horizon);
        }
        if !self.standing.is_sound() || action.driver == Driver::Manual {
            self.results.restart();
        }
    }
}

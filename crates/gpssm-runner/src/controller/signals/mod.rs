//! Is each reading, disturbance, reference and reported control good, suspect or lost?

pub(crate) mod channel;

use gpssm_core::Gaussian;

use self::channel::{Channel, Kind, SILENCE};
use super::action::Status;
use super::estimator::history::History;
use super::estimator::observer::Observer;
use super::settings::Settings;
use crate::signals::{Outlook, Ramp};
use crate::{Error, Observation};

/// The repeats after which a reading is checked against a filter that has gone without them all.
const REPEATS: usize = 3;

/// Whether a control's reports follow what is sent.
#[derive(Clone, Copy, Debug, Default)]
struct Following {
    /// The report and the control that was sent, when the report last moved.
    anchor: (f64, f64),
    /// The rows since, in which the control was elsewhere.
    ignored: usize,
    /// Whether the outputs show that the actuator moves all the same.
    is_belied: bool,
}

pub(crate) struct SignalChecks {
    pub(crate) outputs: Vec<Channel>,
    /// The disturbances, and then the references.
    pub(crate) given: Vec<Channel>,
    pub(crate) controls: Vec<Channel>,
    following: Vec<Following>,
    /// For each output that keeps repeating, the filter without those readings.
    unaided: Vec<Option<Observer>>,
    ramps: Vec<Ramp>,
    screens: bool,
}

impl SignalChecks {
    /// `periods` has a full turn for each output that is an angle. Unless it `screens`, it only follows gaps.
    pub(crate) fn new(settings: &Settings, periods: Vec<Option<f64>>, screens: bool) -> Self {
        let new = |kind, period| Channel::new(kind, period, settings.control.horizon);
        let given = [
            vec![new(Kind::Disturbance, None); settings.signals.disturbances.len()],
            vec![new(Kind::Reference, None); settings.signals.references.len()],
        ];
        Self {
            unaided: vec![None; periods.len()],
            outputs: periods.into_iter().map(|period| new(Kind::Output, period)).collect(),
            given: given.concat(),
            controls: vec![new(Kind::Control, None); settings.controls.len()],
            following: vec![Following::default(); settings.controls.len()],
            ramps: vec![Ramp::default(); settings.signals.references.len()],
            screens,
        }
    }

    /// The next episode may start anywhere.
    pub(crate) fn restart(&mut self) {
        self.outputs.iter_mut().for_each(Channel::restart);
        self.unaided.fill(None);
        self.ramps.fill(Ramp::default());
    }

    /// The outputs, the disturbances, the references and the controls.
    pub(crate) fn all(&self) -> impl Iterator<Item = &Channel> {
        self.outputs.iter().chain(&self.given).chain(&self.controls)
    }

    /// The disturbances and the references from the row after the `history` on. What its outlook foresaw stands in for a bad one.
    pub(crate) fn outlook(
        &mut self,
        settings: &Settings,
        observation: &Observation,
        history: &History,
    ) -> Result<Outlook, Error> {
        let (row, last) = (history.rows().end, &history.outlook);
        let (disturbances, references) =
            (&settings.signals.disturbances, &settings.signals.references);
        let sent = disturbances.iter().zip(&observation.disturbances);
        let sent = sent.chain(references.iter().zip(&observation.references));
        let mut lists = Vec::with_capacity(self.given.len());
        for (k, (channel, (name, values))) in self.given.iter_mut().zip(sent).enumerate() {
            let (now, foreseen) = (Some(values[0]).filter(|now| !now.is_nan()), last.rest(k, row));
            let expected = foreseen.first().map(|&value| (value, 0.0));
            let mut list = match channel.check(now, expected, self.screens) {
                Some(_) => values.clone(),
                None if foreseen.is_empty() => {
                    let message = format!("its first value of `{name}` is missing, or a code");
                    return Err(Error::Observation(message));
                }
                None if values.len() > 1 => [&foreseen[..1], &values[1..]].concat(),
                None => foreseen.to_vec(),
            };
            for ahead in 1..list.len() {
                let is_checked = self.screens && list[ahead] != list[ahead - 1];
                if list[ahead].is_nan() || is_checked && channel.is_code(list[ahead]) {
                    list[ahead] = list[ahead - 1];
                }
            }
            lists.push(list);
        }
        let each = self.ramps.iter_mut().zip(&lists[disturbances.len()..]);
        let ramps = each.map(|(ramp, list)| match list[..] {
            [value] => ramp.follow(value, settings.control.horizon),
            _ => (0.0, 0),
        });
        let ramps = ramps.collect();
        Ok(Outlook::new(row, lists, ramps))
    }

    /// The controls that acted: those `reported`, or where a report is bad those `sent`. An operator may set any.
    pub(crate) fn applied(
        &mut self,
        settings: &Settings,
        [reported, sent]: [&[f64]; 2],
        is_manual: bool,
    ) -> Vec<f64> {
        let one = |(i, probe): (usize, f64)| {
            let (channel, own) = (&mut self.controls[i], &mut self.following[i]);
            let expected = (sent[i], if is_manual { f64::INFINITY } else { probe / 8.0 });
            let report = Some(reported[i]).filter(|report| !report.is_nan());
            let Some(report) = channel.check(report, Some(expected), self.screens) else {
                return sent[i];
            };
            let slight = 0.5 * probe.min(settings.limits.steps[i]);
            if is_manual || (report - own.anchor.0).abs() > slight / 4.0 {
                *own = Following { anchor: (report, sent[i]), ..Following::default() };
            }
            own.ignored += usize::from((sent[i] - own.anchor.1).abs() > slight);
            if own.ignored > SILENCE {
                channel.status = if own.is_belied { Status::Frozen } else { Status::Jammed };
            }
            channel.frozen_rows += usize::from(own.is_belied);
            if own.is_belied { sent[i] } else { report }
        };
        settings.probes().enumerate().map(one).collect()
    }

    /// A report that has stuck is of a jam, unless forecasts that lean on it miss and no jam `is_found` in the outputs.
    pub(crate) fn weigh_reports(&mut self, has_missed: bool, is_found: bool) {
        for own in self.following.iter_mut().filter(|own| own.ignored > SILENCE) {
            own.is_belied = (own.is_belied || has_missed) && !is_found;
        }
    }

    /// The readings that are believed. The `filter` has yet to take them, and has expected these outputs. Its word
    /// on a reading that does not move counts only if it `is_credible`.
    pub(crate) fn readings(
        &mut self,
        settings: &Settings,
        readings: &[Option<f64>],
        (filter, is_credible): (Option<(&Observer, &Gaussian)>, bool),
        history: &History,
    ) -> Vec<Option<f64>> {
        let check = |(o, (channel, unaided)): (usize, (&mut Channel, &mut Option<Observer>))| {
            let is_repeat = readings[o].is_some() && readings[o] == channel.last;
            let is_open = is_repeat && is_credible && channel.gap == 0;
            let own = unaided.take().or_else(|| filter.filter(|_| is_open).map(|it| it.0.clone()));
            let marginal = |all: &Gaussian| (all.mean[o], all.covariance[(o, o)].sqrt());
            let mut expected = filter.filter(|_| !is_repeat).map(|(_, all)| marginal(all));
            *unaided = own.filter(|_| is_open).and_then(|mut own| {
                let mut others = readings.to_vec();
                others[o] = None;
                own.drive(history.last_acted(&own.augmented.delays));
                let correction = own.correct(&others, &settings.compute).ok()?;
                let (mean, sd) = marginal(&own.accept(correction, &others));
                let sd = sd * own.loads.surprise(o).sqrt();
                expected = (channel.run >= REPEATS).then_some((mean, sd));
                Some(own)
            });
            channel.check(readings[o], expected, self.screens)
        };
        self.outputs.iter_mut().zip(&mut self.unaided).enumerate().map(check).collect()
    }
}

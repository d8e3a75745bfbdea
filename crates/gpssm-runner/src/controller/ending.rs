//! When must a run end, and what is the plant left with?

use gpssm_core::{Gaussian, normal_quantile};

use super::Controller;
use super::action::{Action, Driver, Reason, Status};
use super::marks::Marks;
use crate::config::Parting;
use crate::{Error, Observation};

/// An estimate must stay this many standard deviations inside a trip.
const TRIP_BAND: f64 = 3.0;
/// Inside a limit it must stay by this share of the margin that plans keep, so that they have room to keep it.
const LIMIT_BAND: f64 = 0.8;

impl Controller<'_> {
    /// The control to leave the plant with: `control.parting`, or else the fallback's at the last row. A control that
    /// has neither is held, and if none has, there is nothing to send.
    pub fn parting(&self) -> Option<Vec<f64>> {
        let (given, held) = (&self.settings.parting, self.history.held());
        let one = |(i, parting): (usize, &Option<Parting>)| match (parting, &self.safe) {
            (Some(Parting::Value(value)), _) => *value,
            (None, Some(safe)) => safe[i],
            _ => held[i],
        };
        let mut controls: Vec<f64> = given.iter().enumerate().map(one).collect();
        self.settings.limits.saturate(&mut controls, &self.history, None);
        (self.safe.is_some() || given.iter().any(Option::is_some)).then_some(controls)
    }

    /// The same as a row of its own.
    pub(crate) fn parting_action(&self) -> Action {
        let control = self.parting().unwrap_or_else(|| self.history.held().to_vec());
        let blank = Action::blank(Driver::Parting, self.settings.outputs.len());
        Action { control, reason: Reason::Ending, statuses: self.statuses(), ..blank }
    }

    /// Near a run's known end, keeps a plan within reach of the fallback's controls, so that parting makes no bump.
    pub(super) fn approach_parting(&self, action: &mut Action) {
        let Some((safe, rows)) = self.safe.as_ref().zip(self.rows_left) else { return };
        for (i, control) in action.control.iter_mut().enumerate() {
            let reach = rows.max(1) as f64 * self.settings.limits.steps[i] * 0.5;
            if action.driver != Driver::Manual && self.settings.parting[i].is_none() {
                *control = control.clamp(safe[i] - reach, safe[i] + reach);
            }
        }
    }

    /// The trip that the readings at a `row` set off, if any. The fallback then answers them, unless they are codes.
    pub(crate) fn tripped(&mut self, observation: &Observation, row: usize) -> Option<Error> {
        let mut readings = observation.outputs.iter().zip(&self.trips).zip(self.outputs());
        let error = readings.find_map(|((reading, &(least, most)), name)| {
            let value = reading.filter(|value| !(least..=most).contains(value))?;
            Some(Error::Tripped { output: name.clone(), value, row: row + 1 })
        })?;
        let readings = observation.outputs.iter().zip(&self.signals.outputs);
        let outputs: Vec<f64> = readings
            .map(|(now, channel)| now.filter(|&now| !channel.is_code(now)).or(channel.last))
            .map(|value| value.unwrap_or(f64::NAN))
            .collect();
        if let Ok(outlook) = self.signals.outlook(&self.settings, observation, &self.history) {
            self.history.outlook = outlook;
        }
        self.safe = self
            .settings
            .fallback
            .as_ref()
            .map(|law| law.plain(&outputs, &self.history, &self.settings.limits));
        Some(error)
    }

    /// Fails if a sensor is lost, and the `estimate` that stands in for it may be past a limit or a trip, or says nothing. With
    /// none, the fallback is left on its last reading for a horizon at most, and only while its last rate is harmless.
    pub(super) fn check_sight(
        &self,
        estimate: Option<&Gaussian>,
        marks: &Marks,
    ) -> Result<(), Error> {
        let (settings, outputs) = (&self.settings, self.signals.outputs.iter().enumerate());
        for (o, channel) in outputs.filter(|(_, channel)| channel.is_lost()) {
            let (mean, sd) = match estimate {
                Some(all) => (all.mean[o], all.covariance[(o, o)].sqrt()),
                None => (channel.last.unwrap_or(f64::NAN) + channel.rate * channel.gap as f64, 0.0),
            };
            let mut sides = settings.goal.sides.iter().filter(|side| side.reads.contains(&o));
            let ((least, most), has_limit) = (self.trips[o], sides.clone().next().is_some());
            let is_unsafe = (least - mean).max(mean - most) + TRIP_BAND * sd > 0.0
                || sides.any(|side| {
                    let band = side.risk.map(|risk| LIMIT_BAND * normal_quantile(risk) * sd);
                    band.is_some_and(|band| marks.excess(o, mean + side.sign * band) > 0.0)
                });
            let is_needed = has_limit
                || marks.set_points[o].is_some()
                || least.is_finite()
                || most.is_finite()
                || settings.fallback.as_ref().is_some_and(|law| law.reads(o));
            let why = match estimate {
                Some(_) if is_unsafe => "its estimate may be past a limit or a trip",
                Some(_) if is_needed && 4.0 * sd > channel.span() => {
                    "its estimate's band has grown as wide as all its readings"
                }
                None if is_unsafe || is_needed && channel.gap > settings.control.horizon => {
                    "no model has been trusted to stand in for it"
                }
                _ => continue,
            };
            let rows = channel.gap + if channel.status == Status::Frozen { channel.run } else { 0 };
            let (output, row) = (settings.outputs[o].clone(), self.history.rows().end + 1);
            return Err(Error::Blind { output, row, rows, why });
        }
        Ok(())
    }
}

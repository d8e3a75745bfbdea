//! Are the filter's errors ordinary, biased, or those of an upset?
//!
//! A rare large kick is heavy-tailed process noise. It moves the state, and says nothing of the model. The filter
//! soon follows a step of a load. If it does not, the readings would only corrupt its hidden states, so it goes without
//! them until they keep their distance from it.

use gpssm_core::wrap;

use super::Row;

/// An innovation of up to so many usual sizes is ordinary. One that goes from there to so many is a kick.
pub(super) const ORDINARY: f64 = 3.0;
const KICK: f64 = 8.0;
/// The weight of the latest row in their usual size, and in their mean.
const LASTING: f64 = 0.02;
const RECENT: f64 = 0.25;
/// The rows that the filter has to follow a kick, and the ordinary ones that end an upset.
const SETTLED: usize = 3;

#[derive(Default)]
pub(super) struct Innovations {
    /// Each output's usual size, its recent mean in that unit, and its last value.
    pub(super) sizes: Vec<f64>,
    means: Vec<f64>,
    last: Vec<f64>,
    was_ordinary: bool,
    pub(super) upset: Option<Upset>,
}

#[derive(Clone, Copy)]
pub(super) struct Upset {
    /// The row of the kick, the rows from it on that were not ordinary, and those since the last of them.
    pub(super) from: usize,
    pub(super) off: usize,
    since: usize,
}

impl Innovations {
    pub(super) fn restart(&mut self) {
        (self.upset, self.was_ordinary) = (None, false);
    }

    /// Whether the filter has failed to follow a kick.
    pub(super) fn is_blind(&self) -> bool {
        self.upset.is_some_and(|upset| upset.off > SETTLED)
    }

    /// Whether some mean is more than chance explains.
    pub(super) fn are_biased(&self) -> bool {
        self.means.iter().any(|mean| mean.abs() > ORDINARY * (RECENT / (2.0 - RECENT)).sqrt())
    }

    /// Takes a row, in which a kick starts an upset if it `may_kick`.
    pub(super) fn follow(&mut self, now: &Row, may_kick: bool) {
        let each = [&mut self.sizes, &mut self.means, &mut self.last];
        each.into_iter().for_each(|values| values.resize(now.readings.len(), 0.0));
        let is_blind = self.is_blind();
        let last = now.history.rows().next_back().map(|row| &now.history.sample(row).output);
        let (mut is_ordinary, mut is_kick) = (None, false);
        for (o, reading) in now.read() {
            let (expected, size) = (now.expected.mean[o], &mut self.sizes[o]);
            let [error, move_due] = [Some(reading), last.and_then(|last| last[o])]
                .map(|other| other.map_or(0.0, |y| wrap(y - expected, now.period(o))));
            let claimed = now.expected.covariance[(o, o)].sqrt();
            *size =
                if *size > 0.0 { *size } else { claimed }.max(now.observer.sensor_noise[o].sqrt());
            let before = std::mem::replace(&mut self.last[o], error);
            let share = if is_blind { 0.5 * (error - before) } else { error } / *size;
            // A large move that turns out larger is the model's error.
            is_kick |= share.abs() > KICK && error.abs() > ORDINARY * move_due.abs();
            is_ordinary = Some(is_ordinary.unwrap_or(true) && share.abs() < ORDINARY);
            let bounded = share.clamp(-ORDINARY, ORDINARY);
            self.means[o] += RECENT * (bounded - self.means[o]);
            let weight = if self.upset.is_some() { 0.0 } else { LASTING };
            *size *= (1.0 + weight * (bounded * bounded - 1.0)).sqrt();
        }
        let Some(is_ordinary) = is_ordinary else { return };
        let was_ordinary = std::mem::replace(&mut self.was_ordinary, is_ordinary && !is_blind);
        let row = now.history.rows().end;
        self.upset = match self.upset {
            Some(own) if !is_ordinary => Some(Upset { off: own.off + 1, since: 0, ..own }),
            Some(own) => Some(Upset { since: own.since + 1, ..own }),
            None if was_ordinary && is_kick && may_kick => {
                Some(Upset { from: row, off: 1, since: 0 })
            }
            None => None,
        };
        self.upset.take_if(|own| own.since >= SETTLED || row > own.from + now.patience());
    }
}

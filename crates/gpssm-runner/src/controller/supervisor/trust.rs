//! Whether the model's predictions have earned it the plant.
//!
//! Every few rows a forecast starts from the filter's state, and follows the inputs as they come. It
//! has two rivals: that the outputs stay where they were, and the same model with the controls held.
//! To beat both, it must know what the controls do. No row is learned from before it is scored.

use gpssm_core::{HostLinearization, wrap};

use crate::Error;
use crate::controller::action::Action;
use crate::controller::estimator::augmented::AugmentedModel;

/// The fewest rows in which trust is earned, and the rows that the scores remember.
const TRIAL: usize = 30;
const MEMORY: f64 = 60.0;
/// A forecast ends before an unstable mode has grown by this factor.
const GROWTH: f64 = 3.0;
/// Trust is lost when the mean square error is this many times its usual size, and either worse than
/// that of no model by the first factor, or within the second of it for as long as a trial.
const UNUSUAL: f64 = 25.0;
const WORSE: (f64, f64) = (3.0, 0.6);
/// It is lost at once after so many unusual errors, if as much again would pass a limit.
const ALARM: usize = 3;
/// The fewest rows that a plan is given to check a surprise.
const PATIENCE: usize = 10;
/// The latest forecasts, or one row's, have missed if the square error is this many times its usual size, and more
/// than this share of the rivals'.
const MISS: (f64, f64) = (4.0, 9.0);
const RIVALS: f64 = 0.1;

struct Forecast {
    /// The states under the real inputs, and with the controls held at `held`.
    states: [Vec<f64>; 2],
    held: Vec<f64>,
    /// The outputs at its start.
    start: Vec<f64>,
    left: usize,
    edition: u64,
}

/// One output's mean square errors.
#[derive(Clone, Copy, Default)]
struct Scores {
    model: f64,
    held: f64,
    still: f64,
    usual: f64,
    /// The largest error of late, and the rows for which it has been unusual.
    error: f64,
    unusual_rows: usize,
    /// Over forecasts of a move m that missed by e: the sums of e² m² and of m⁴, and the greatest m⁴.
    moves: [f64; 3],
}

impl Scores {
    fn add_move(&mut self, moved: f64, square: f64) {
        let ([missed, weights, greatest], weight) = (self.moves, moved.powi(4));
        let kept = (MEMORY * greatest.max(weight) / (weights + weight)).min(1.0);
        if weight.is_finite() {
            self.moves = [
                kept * (missed + square * moved * moved),
                kept * (weights + weight),
                greatest.max(weight),
            ];
        }
    }
}

#[derive(Default)]
pub(crate) struct Trust {
    forecast: Option<Forecast>,
    scores: Vec<Scores>,
    /// The rows scored since trust last changed, and those in a row with unusual errors.
    rows: usize,
    troubled: usize,
    /// The rows of a surprise for which the outputs have gone further from their set-points.
    worsening: usize,
    length: usize,
    /// Whether the errors have been unusual since the outputs were last at their set-points.
    is_surprised: bool,
    /// Whether some control is at a limit.
    pub(crate) is_saturated: bool,
    pub(crate) is_earned: bool,
    /// Whether the last row was unusually far from its forecast, and not much nearer than to the rivals'.
    pub(crate) has_missed: bool,
    /// The times that it was lost.
    pub(crate) losses: usize,
}

impl Trust {
    pub(crate) fn restart(&mut self) {
        self.forecast = None;
    }

    /// Whether the latest forecasts were about as good as usual, or far better than none. While trust is still to
    /// be earned, it is on those very rows.
    pub(crate) fn holds(&self) -> bool {
        let holds =
            |scores: &Scores| scores.model <= (MISS.0 * scores.usual).max(RIVALS * scores.still);
        !self.is_earned || self.scores.iter().all(holds)
    }

    /// For each output, the share of a large move that forecasts have missed by, up to all of it.
    pub(crate) fn misjudged(&self) -> Vec<f64> {
        self.scores
            .iter()
            .map(|Scores { moves, .. }| (moves[0] / moves[1]).sqrt().min(1.0))
            .collect()
    }

    /// Scores a row's readings. `state` is the filter's there, `acting` the inputs that are sent to act at that
    /// row, and `before` those that acted a row earlier.
    pub(crate) fn follow(
        &mut self,
        augmented: &AugmentedModel,
        state: &[f64],
        (readings, marks): (&[Option<f64>], &Action),
        [before, acting]: [&[f64]; 2],
        horizon: usize,
    ) -> Result<(), Error> {
        let sensor = augmented.maps(0)?.1;
        let mut seen = HostLinearization::new(augmented.size(), readings.len());
        let mut read = |state: &[f64]| {
            sensor.whole().linearize_into(state, &mut seen);
            seen.mean.as_slice().to_vec()
        };
        let mut forecast =
            self.forecast.take().filter(|forecast| forecast.edition == augmented.edition);
        if let Some(forecast) = &forecast {
            let guesses =
                [&read(&forecast.states[0])[..], &read(&forecast.states[1]), &forecast.start];
            self.score(augmented, readings, guesses);
            self.note_course(augmented, (readings, marks), &forecast.start);
            self.judge(readings, marks, augmented.control_delays().1 + horizon.max(PATIENCE));
        }
        if forecast.as_ref().is_none_or(|forecast| forecast.left == 0) {
            let lasting = GROWTH.ln() / augmented.local(state, acting)?.growth().max(1.0).ln();
            self.length = (horizon / 2).min(lasting as usize).clamp(3, TRIAL);
            forecast = Some(Forecast {
                states: [state.to_vec(), state.to_vec()],
                held: before[..augmented.controls].to_vec(),
                start: read(state),
                left: self.length,
                edition: augmented.edition,
            });
        }
        self.forecast = forecast;
        Ok(())
    }

    /// Moves the forecast on by the inputs that acted at the row which was scored last.
    pub(crate) fn advance(
        &mut self,
        augmented: &AugmentedModel,
        acting: &[f64],
    ) -> Result<(), Error> {
        let step = augmented.maps(0)?.0;
        let mut next = HostLinearization::new(augmented.size() + acting.len(), augmented.size());
        for Forecast { states, held, left, .. } in self.forecast.iter_mut() {
            for (state, controls) in states.iter_mut().zip([&acting[..augmented.controls], held]) {
                step.whole().linearize_into(
                    &[state, controls, &acting[augmented.controls..]].concat(),
                    &mut next,
                );
                state.copy_from_slice(next.mean.as_slice());
            }
            *left -= 1;
        }
        Ok(())
    }

    fn score(
        &mut self,
        augmented: &AugmentedModel,
        readings: &[Option<f64>],
        guesses: [&[f64]; 3],
    ) {
        self.scores.resize(readings.len(), Scores::default());
        (self.rows, self.has_missed) = (self.rows + 1, false);
        let memory = if self.is_earned { self.length as f64 } else { MEMORY.min(self.rows as f64) };
        for (o, (scores, reading)) in self.scores.iter_mut().zip(readings).enumerate() {
            let Some(reading) = reading else { continue };
            let period = augmented.model.measurement().period(o);
            let squares = guesses.map(|guess| wrap(reading - guess[o], period).powi(2).min(1e200));
            // Each new forecast starts with no error, and that is no recovery.
            let (error, faded) = (
                wrap(reading - guesses[0][o], period),
                scores.error * (1.0 - 1.0 / self.length as f64),
            );
            scores.error = if error.abs() > faded.abs() { error } else { faded };
            scores.unusual_rows = if squares[0] > UNUSUAL * scores.usual {
                (scores.unusual_rows + 1).min(TRIAL)
            } else {
                scores.unusual_rows.saturating_sub(1)
            };
            scores.add_move(wrap(guesses[0][o] - guesses[2][o], period), squares[0]);
            self.has_missed |=
                squares[0] > (MISS.1 * scores.usual).max(RIVALS * squares[1].max(squares[2]));
            for (score, square) in
                [&mut scores.model, &mut scores.held, &mut scores.still].into_iter().zip(squares)
            {
                *score += (square - *score) / memory;
            }
            // Quiet rows must not make the errors of ordinary moves look unusual.
            let rise = (scores.model.min(4.0 * scores.usual) - scores.usual).max(0.0);
            scores.usual =
                if self.is_earned { scores.usual + rise / (5.0 * MEMORY) } else { scores.model };
        }
    }

    /// Counts a row of a surprise if some output is further from its set-point than at the forecast's `start`.
    fn note_course(
        &mut self,
        augmented: &AugmentedModel,
        (readings, marks): (&[Option<f64>], &Action),
        start: &[f64],
    ) {
        let is_further = |o: usize| {
            let (reading, goal) = readings[o].zip(marks.set_points[o])?;
            let [now, then] = [reading, start[o]]
                .map(|y| wrap(y - goal, augmented.model.measurement().period(o)).abs());
            Some(now - then > self.scores[o].usual.sqrt())
        };
        let is_worse =
            self.is_surprised && (0..readings.len()).any(|o| is_further(o) == Some(true));
        self.worsening =
            if is_worse { self.worsening + 1 } else { self.worsening.saturating_sub(1) };
    }

    fn judge(&mut self, readings: &[Option<f64>], marks: &Action, patience: usize) {
        // A load is checked within a horizon of the dead time. A control that works the wrong way only feeds it.
        let is_fed = self.worsening > patience;
        let changes = if self.is_earned {
            is_fed || self.is_failing(readings, marks)
        } else {
            self.is_good()
        };
        if changes {
            (self.is_surprised, self.worsening) = (false, 0);
            self.losses += usize::from(self.is_earned);
            (self.is_earned, self.rows, self.troubled) = (!self.is_earned, 0, 0);
        }
    }

    /// The margin shrinks as rows add evidence, so that a noisy plant is handed over in the end.
    fn is_good(&self) -> bool {
        let share = (1.0 - 3.0 / (self.rows as f64).sqrt()).clamp(0.4, 0.85);
        let knows = |scores: &Scores| scores.model < share * scores.held.min(scores.still);
        let is_harmless = |scores: &Scores| scores.model <= 1.5 * scores.still;
        self.rows >= TRIAL.max(2 * self.length)
            && self.scores.iter().any(knows)
            && self.scores.iter().all(is_harmless)
    }

    /// A plant that stays at its set-points is left to the plan, whatever the forecasts say.
    fn is_failing(&mut self, readings: &[Option<f64>], marks: &Action) -> bool {
        let is_worse = |factor: f64| {
            self.scores
                .iter()
                .any(|scores| scores.model > (UNUSUAL * scores.usual).max(factor * scores.still))
        };
        let is_off = |((reading, goal), scores): ((&Option<f64>, &Option<f64>), &Scores)| {
            Some((reading.as_ref()? - goal.as_ref()?).powi(2) > UNUSUAL * scores.usual)
        };
        let is_off = readings
            .iter()
            .zip(&marks.set_points)
            .zip(&self.scores)
            .filter_map(is_off)
            .reduce(|a, b| a || b);
        // A control that has stopped working passes for a load, which it saturates against.
        self.is_surprised = is_off == Some(true) && (self.is_surprised || is_worse(0.0));
        let is_stuck = self.is_surprised && self.is_saturated;
        let (is_lost, is_troubled) =
            (is_worse(WORSE.0), is_worse(WORSE.1) && is_off.unwrap_or(true) || is_stuck);
        let is_endangered =
            |((reading, [least, most]), scores): ((&Option<f64>, &[Option<f64>; 2]), &Scores)| {
                let Some(soon) = reading.map(|y| y + scores.error) else { return false };
                let is_out =
                    least.is_some_and(|least| soon < least) || most.is_some_and(|most| soon > most);
                is_out && scores.unusual_rows >= ALARM
            };
        if readings.iter().zip(&marks.limits).zip(&self.scores).any(is_endangered) {
            return true;
        }
        // An oscillation passes through its set-point, so good rows only wear the count down.
        self.troubled =
            if is_troubled { self.troubled + 1 } else { self.troubled.saturating_sub(1) };
        is_lost && self.troubled > 2 * self.length || self.troubled > TRIAL + 4 * self.length
    }
}

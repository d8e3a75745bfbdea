//! Whether a revised model should replace the one in use.
//!
//! A search knows nothing of the controller's loads, and a change of load in its rows can lead it to a
//! worse model. So both forecast the latest rows, each through the controller's own filter.

use std::collections::VecDeque;

use gpssm_core::{Compute, HostLinearization, wrap};
use gpssm_model::internal::{Score, choose};

use crate::Error;
use crate::controller::estimator::history::History;
use crate::controller::estimator::observer::Observer;
use crate::signals::Outlook;

/// The most rows that are forecast, the most at an episode's start that only settle the filter, and the
/// rows of a forecast.
const ROWS: usize = 1000;
const SETTLING: usize = 30;
const REACH: usize = 12;

/// The rows that models are compared on, beside those of the present episode.
#[derive(Default)]
pub(crate) struct Validation {
    /// Earlier episodes, the latest first, each with its first row that counts.
    past: VecDeque<(History, usize)>,
    /// That row of the present one.
    from: usize,
}

impl Validation {
    pub(crate) fn end_episode(&mut self, history: History) {
        self.past.push_front((history, std::mem::take(&mut self.from)));
        let rows = self.past.iter().scan(0, |rows, (history, _)| {
            Some(std::mem::replace(rows, *rows + history.rows().len().max(1)))
        });
        self.past.truncate(rows.take_while(|&before| before < ROWS).count());
    }

    /// The plant was another before this row of the present episode.
    pub(crate) fn start_over(&mut self, from: usize) {
        *self = Self { past: VecDeque::new(), from };
    }

    /// Whether the second filter's model should replace the first's. With too few rows to tell, it should.
    pub(crate) fn is_passed(
        &self,
        observers: [Result<Observer, Error>; 2],
        history: &History,
        outlook: &Outlook,
        compute: &Compute,
    ) -> bool {
        let (mut stretches, mut left) = (Vec::new(), ROWS);
        for (history, from) in [(history, self.from)]
            .into_iter()
            .chain(self.past.iter().map(|(history, from)| (history, *from)))
        {
            let from = from.max(history.rows().end.saturating_sub(left));
            left -= history.rows().end - from;
            stretches.push((history, from));
        }
        if ROWS - left < 3 * SETTLING {
            return true;
        }
        let errors = observers.map(|observer| {
            let (observer, mut errors) = (observer.ok()?, Vec::new());
            for &stretch in &stretches {
                add_errors(&mut errors, observer.clone(), stretch, outlook, compute).ok()?;
            }
            Some(errors)
        });
        let [Some(old), Some(new)] = &errors else { return errors[1].is_some() };
        // Each output counts in the size of the old model's errors, so that none drowns another.
        let size = |o: usize| old.iter().map(|row| row[o]).sum::<f64>() / old.len() as f64;
        let sizes: Vec<f64> = (0..old.first().map_or(0, Vec::len)).map(size).collect();
        let score = |errors: &[Vec<f64>]| {
            let mut score = Score::default();
            for errors in errors {
                for (o, (error, size)) in errors.iter().zip(&sizes).enumerate() {
                    score.add(0, o, error / size.max(f64::MIN_POSITIVE));
                }
            }
            score
        };
        // The revised model has seen more rows, so it stands first. But it was fitted to these, and one bad stretch is
        // always within a standard error. So they make one segment, and chance is no excuse.
        choose(&[&score(new), &score(old)]) == Some(0)
    }
}

/// Adds each row's sums of the sizes of each output's errors, from the row `from` on.
fn add_errors(
    errors: &mut Vec<Vec<f64>>,
    mut observer: Observer,
    (history, from): (&History, usize),
    outlook: &Outlook,
    compute: &Compute,
) -> Result<(), Error> {
    let (augmented, rows) = (observer.augmented.clone(), from..history.rows().end);
    let (step, sensor) = augmented.maps(0)?;
    let mut next =
        HostLinearization::new(augmented.size() + augmented.delays.len(), augmented.size());
    let mut seen = HostLinearization::new(augmented.size(), augmented.outputs());
    let (mut forecasts, first) = (Vec::<Vec<f64>>::new(), from + SETTLING.min(rows.len() / 4));
    for row in rows {
        let (input, output) =
            (history.all_acting(outlook, row, &augmented.delays), history.output(row));
        let mut sums = vec![0.0; output.len()];
        for state in &forecasts {
            sensor.whole().slope_into(state, &mut seen);
            for (o, (sum, reading)) in sums.iter_mut().zip(output).enumerate() {
                let period = augmented.model.measurement().period(o);
                *sum += reading.map_or(0.0, |reading| wrap(reading - seen.mean[o], period).abs());
            }
        }
        errors.push(sums);
        observer.follow(input.clone(), output, compute)?;
        if row >= first && row.is_multiple_of(REACH / 4) {
            forecasts.insert(0, observer.belief.mean.as_slice().to_vec());
            forecasts.truncate(4);
        }
        for state in &mut forecasts {
            step.whole().slope_into(&[&state[..], &input].concat(), &mut next);
            state.copy_from_slice(next.mean.as_slice());
        }
    }
    Ok(())
}

//! Whether a revised model should replace the one in use.
//!
//! A search knows nothing of the controller's loads, and a change of load in its rows can lead it to a
//! worse model. So both forecast the latest rows, each through the controller's own filter.

use std::collections::VecDeque;

use gpssm_core::{Compute, HostLinearization};

use crate::Error;
use crate::controller::estimator::history::History;
use crate::controller::estimator::observer::Observer;
use crate::signals::Outlook;

/// The most rows that are forecast, the most at an episode's start that only settle the filter, and the
/// rows of a forecast.
const ROWS: usize = 1000;
const SETTLING: usize = 30;
const REACH: usize = 12;
/// The revised model has seen more rows, so it is taken unless its errors are this many times the other's.
const WORSE: f64 = 1.05;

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
        let error = |observer: Observer| {
            let mut sums = vec![f64::MIN_POSITIVE; observer.augmented.outputs()];
            for &stretch in &stretches {
                add_errors(&mut sums, observer.clone(), stretch, outlook, compute).ok()?;
            }
            Some(sums.iter().map(|sum| sum.ln()).sum::<f64>() / sums.len() as f64)
                .filter(|error| error.is_finite())
        };
        let [old, new] = observers.map(|observer| error(observer.ok()?));
        ROWS - left < 3 * SETTLING
            || new.is_some_and(|new| old.is_none_or(|old| new < old + WORSE.ln()))
    }
}

/// Adds the sizes of each output's errors to `sums`, from the row `from` on.
fn add_errors(
    sums: &mut [f64],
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
        for state in &forecasts {
            sensor.whole().linearize_into(state, &mut seen);
            for ((sum, reading), guess) in sums.iter_mut().zip(output).zip(&seen.mean) {
                *sum += reading.map_or(0.0, |reading| (reading - guess).abs());
            }
        }
        observer.follow(input.clone(), output, compute)?;
        if row >= first && row.is_multiple_of(REACH / 4) {
            forecasts.insert(0, observer.belief.mean.as_slice().to_vec());
            forecasts.truncate(4);
        }
        for state in &mut forecasts {
            step.whole().linearize_into(&[&state[..], &input].concat(), &mut next);
            state.copy_from_slice(next.mean.as_slice());
        }
    }
    Ok(())
}

//! Whether a revised or an earlier model should replace the one in use.
//!
//! A search knows nothing of the controller's loads, and a change of load in its rows can lead it to a
//! worse model. So both forecast the latest rows, each through the controller's own filter.

use std::collections::VecDeque;

use gpssm_core::{Compute, HostLinearization, HostMap, wrap};
use gpssm_model::Learner;
use gpssm_model::internal::{Score, choose};

use crate::Error;
use crate::controller::estimator::augmented::advance;
use crate::controller::estimator::history::{History, Sample};
use crate::controller::estimator::observer::Observer;
use crate::controller::settings::Settings;

/// The most rows that are forecast, the most at an episode's start that only settle the filter, and the
/// rows of a forecast.
const ROWS: usize = 1000;
const SETTLING: usize = 30;
const REACH: usize = 12;

/// The rows that models are compared on, beside those of the present episode.
#[derive(Default)]
pub(super) struct Validation {
    /// Earlier episodes, the latest first, each with its first row that counts.
    past: VecDeque<(History, usize)>,
    /// That row of the present one.
    from: usize,
}

impl Validation {
    pub(super) fn end_episode(&mut self, history: History) {
        self.past.push_front((history, std::mem::take(&mut self.from)));
        let rows = self.past.iter().scan(0, |rows, (history, _)| {
            Some(std::mem::replace(rows, *rows + history.rows().len().max(1)))
        });
        self.past.truncate(rows.take_while(|&before| before < ROWS).count());
    }

    /// The plant was another before this row of the present episode.
    pub(super) fn start_over(&mut self, from: usize) {
        *self = Self { past: VecDeque::new(), from };
    }

    /// Whether the second learner's model should replace the first's, by the rows that count or by those `since` one.
    pub(super) fn prefers(
        &self,
        learners: [&Learner; 2],
        (settings, history): (&Settings, &History),
        since: Option<usize>,
    ) -> bool {
        let past = self.past.iter().filter(|_| since.is_none());
        let (mut stretches, mut left) = (Vec::new(), ROWS);
        let present = std::iter::once((history, since.unwrap_or(self.from)));
        for (history, from) in present.chain(past.map(|(history, from)| (history, *from))) {
            let from = from.max(history.rows().end.saturating_sub(left));
            left -= history.rows().end - from;
            stretches.push((history, from));
        }
        let errors = learners.map(|learner| {
            let observer = Observer::fresh(settings, learner.planning_model().ok()?, history, 0);
            let (observer, mut errors) = (observer.ok()?, Vec::new());
            for &stretch in &stretches {
                add_errors(&mut errors, observer.clone(), stretch, &settings.compute).ok()?;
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
    compute: &Compute,
) -> Result<(), Error> {
    let (augmented, rows) = (observer.augmented.clone(), from..history.rows().end);
    let (step, sensor) = augmented.maps(0);
    let mut next =
        HostLinearization::new(augmented.size() + augmented.delays.len(), augmented.size());
    let mut seen = HostLinearization::new(augmented.size(), augmented.outputs());
    let (mut forecasts, mut first) = (Vec::<Vec<f64>>::new(), from + SETTLING.min(rows.len() / 4));
    for row in rows {
        let input = history.all_acting(row, &augmented.delays);
        let Sample { output, teaches, .. } = history.sample(row);
        if !teaches {
            (forecasts, first) = (Vec::new(), row + REACH);
        }
        let mut sums = vec![0.0; output.len()];
        for state in &forecasts {
            sensor.slope_into(state, &mut seen);
            for (o, (sum, reading)) in sums.iter_mut().zip(output).enumerate() {
                let period = augmented.model.measurement().period(o);
                *sum += reading.map_or(0.0, |reading| wrap(reading - seen.mean[o], period).abs());
            }
        }
        errors.push(sums);
        observer.catch_up(history, row..row + 1, compute)?;
        if row >= first && row.is_multiple_of(REACH / 4) {
            forecasts.insert(0, observer.belief.mean.as_slice().to_vec());
            forecasts.truncate(4);
        }
        for state in &mut forecasts {
            advance(&step, state, &input, &mut next);
        }
    }
    Ok(())
}

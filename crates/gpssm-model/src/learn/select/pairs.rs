//! The model with a dead time for each pair of input and output, as an entry.

use rayon::prelude::*;

use super::entry::Entry;
use super::search::Search;
use crate::learn::data::folds::HeldOut;
use crate::learn::data::survey::Rows;
use crate::learn::prediction_error::pairs::Pairs;
use crate::learn::prediction_error::realization::realized;
use crate::learn::prediction_error::{Fit, Validation};

/// The most pairs, and the longest dead time that is looked for.
const MOST_PAIRS: usize = 24;
const LONGEST: isize = 100;

impl Search<'_> {
    /// There is none for one pair, or where the config sets any of the structure. No dead time is above the `longest`.
    pub(super) fn pairs(&self, longest: isize, under_feedback: bool) -> Option<Entry> {
        let (count, sample) =
            (self.survey.inputs() * self.survey.outputs.len(), self.survey.sampled());
        let is_open = |&(least, most): &(isize, isize)| least <= 0 && most > 0;
        let is_free = !self.is_told() && self.drift.is_none() && self.limits.iter().all(is_open);
        ((2..=MOST_PAIRS).contains(&count) && is_free && !self.under_control).then_some(())?;
        let pairs = Pairs::new(&sample, longest.min(LONGEST) as f64, under_feedback)?;
        let delays = pairs.shared_delays();
        let record = self.survey.record(&delays, Rows::Sample)?;
        let fit = realized(&pairs, &delays, record.clone())?;
        self.states.contains(&fit.predictor.states()).then_some(())?;
        let score = |fold: &HeldOut| {
            let own = pairs.refitted([&sample, &sample.without(&fold.stretches)])?;
            let fit = realized(&own, &delays, record.without(&fold.stretches))?;
            self.examine(&delays, |exam| fit.validate(exam, fold))
        };
        let scores: Vec<Validation> = self.folds.par_iter().map(score).collect::<Option<_>>()?;
        let validation = scores.into_iter().reduce(Validation::and)?;
        Some(Entry { fit, delays, validation, pairs: Some(pairs) })
    }

    /// The fit of `pairs` to all the rows, under the entry's delays.
    pub(super) fn pairs_on_all_rows(&self, entry: &Entry, pairs: &Pairs) -> Option<(Fit, Pairs)> {
        let pairs = pairs.refitted([&self.survey.plain; 2])?;
        Some((
            realized(&pairs, &entry.delays, self.survey.record(&entry.delays, Rows::All)?)?,
            pairs,
        ))
    }
}

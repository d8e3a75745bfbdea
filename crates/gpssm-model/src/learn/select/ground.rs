//! The rows that the candidates under one set of delays are fitted to and scored on.

use crate::fitted::score::Score;
use crate::fitted::trial::Trial;
use crate::learn::conclude::Fitted;
use crate::learn::data::folds::HeldOut;
use crate::learn::data::record::Record;
use crate::learn::data::survey::{Rows, Survey};
use crate::spec::delays::{Delays, longest};

#[derive(Clone)]
pub(super) struct Ground<'a> {
    pub(super) survey: &'a Survey,
    pub(super) all: Record,
    pub(super) kept: Record,
    delay: usize,
}

impl<'a> Ground<'a> {
    pub(super) fn new(survey: &'a Survey, delays: &Delays) -> Option<Self> {
        let (all, kept) = (survey.record(delays, Rows::All)?, survey.record(delays, Rows::Kept)?);
        Some(Self { survey, kept: all.with_pieces(kept.pieces), all, delay: longest(delays) })
    }

    /// The kept rows outside `fold`, if there are any.
    pub(super) fn without(&self, fold: &HeldOut) -> Option<Record> {
        Some(self.kept.without(&fold.stretches)).filter(|record| !record.pieces.is_empty())
    }

    pub(super) fn trial(&self, held: &HeldOut) -> Trial {
        held.trial(&self.all, self.delay)
    }

    /// Free runs as long as the pieces allow, over the kept rows or over all.
    pub(super) fn long_runs(&self, rows: Rows) -> Trial {
        self.trial(&self.survey.long_runs(rows))
    }

    /// A fit's scores on `fold` and on the tail.
    pub(super) fn scores(&self, fitted: &Fitted, fold: &HeldOut) -> [Score; 2] {
        let score = |held: &HeldOut| self.trial(held).score(&fitted.context, &fitted.estimate);
        [score(fold), self.survey.tail.as_ref().map(score).unwrap_or_default()]
    }
}

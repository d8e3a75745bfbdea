//! The rows that a fit is held out from, for blocked cross-validation.

use std::ops::Range;

use super::record::{Record, equal_parts, overlap};
use crate::fitted::trial::{LEAD, Run, Trial};

/// Stretches of rows that are each forecast in one run, in numbered segments.
#[derive(Clone, Debug, Default)]
pub(crate) struct HeldOut {
    /// In order.
    pub(crate) stretches: Vec<Range<usize>>,
    /// The first row and the number of each segment, in order.
    segments: Vec<(usize, usize)>,
}

/// The rows of a forecast.
pub(crate) struct Placed {
    /// Those that set the state, and those that follow them and are scored.
    pub(crate) lead: Range<usize>,
    pub(crate) scored: Range<usize>,
}

impl HeldOut {
    /// `pieces` in `count` blocks of equal rows, with so many `segments` each, numbered from `first`.
    pub(crate) fn blocks(
        pieces: &[Range<usize>],
        count: usize,
        segments: usize,
        first: usize,
    ) -> Vec<Self> {
        let rows: Vec<usize> = pieces.iter().cloned().flatten().collect();
        let edge = |k: usize| *rows.get(k * rows.len() / (count * segments)).unwrap_or(&usize::MAX);
        let block = |index: usize| {
            let own = index * segments..(index + 1) * segments;
            let span = edge(own.start)..edge(own.end);
            let stretches = overlap(pieces, std::slice::from_ref(&span));
            Self { stretches, segments: own.map(|k| (edge(k), first + k)).collect() }
        };
        (0..count).map(block).collect()
    }

    /// All of `blocks`, which are in order.
    pub(crate) fn joined<'a>(blocks: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut all = Self::default();
        for block in blocks {
            all.stretches.extend_from_slice(&block.stretches);
            all.segments.extend_from_slice(&block.segments);
        }
        all
    }

    /// In runs of at most so many rows.
    pub(crate) fn cut(&self, length: usize) -> Self {
        let stretches = self.stretches.iter().flat_map(|rows| equal_parts(rows.clone(), length));
        Self { stretches: stretches.collect(), segments: self.segments.clone() }
    }

    pub(crate) fn len(&self) -> usize {
        self.stretches.iter().map(Range::len).sum()
    }

    /// The number of the segment that one of its rows is in.
    pub(crate) fn segment(&self, row: usize) -> usize {
        self.segments[self.segments.partition_point(|(first, _)| *first <= row).max(1) - 1].1
    }

    /// Its forecasts in `record`, whose inputs are so many rows late. The first rows of a lead only fill
    /// that `delay`, as in a new log, so that a model gains no inputs that others are not shown.
    pub(crate) fn runs(&self, record: &Record, delay: usize) -> Vec<Placed> {
        let place = |rows: Range<usize>| {
            let piece = &record.pieces[record.pieces.partition_point(|own| own.end <= rows.start)];
            let first = LEAD.min((rows.end + delay - piece.start) / 2);
            let from = rows.start.max(piece.start + first.saturating_sub(delay).max(first / 4));
            let lead = from.saturating_sub(LEAD.saturating_sub(delay).max(LEAD / 4));
            (from < rows.end)
                .then(|| Placed { lead: lead.max(piece.start)..from, scored: from..rows.end })
        };
        overlap(&self.stretches, &record.pieces).into_iter().filter_map(place).collect()
    }

    pub(crate) fn trial(&self, record: &Record, delay: usize) -> Trial {
        let run = |Placed { lead, scored }| {
            let run = Run { rows: record.rows.slice(lead.start..scored.end), from: lead.len() };
            (run, scored.map(|row| self.segment(row)).collect())
        };
        Trial::new(self.runs(record, delay).into_iter().map(run).collect())
    }
}

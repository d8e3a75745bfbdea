//! The rows of a fit, cut into pieces that each start from a state of their own.

use std::ops::Range;
use std::sync::Arc;

use gpssm_core::Series;

use crate::fitted::context::Context;
use crate::spec::delays::{delayed_from, longest};

/// A piece shorter than this says nothing beyond its own first state.
const SHORTEST_PIECE: usize = 4;

/// Recordings laid end to end, in the model's units and with their inputs already delayed.
#[derive(Clone, Debug)]
pub(crate) struct Record {
    pub(crate) rows: Arc<Series>,
    /// In order, and apart from each other.
    pub(crate) pieces: Vec<Range<usize>>,
}

impl Record {
    /// The rows in all the pieces.
    pub(crate) fn len(&self) -> usize {
        self.pieces.iter().map(Range::len).sum()
    }

    pub(crate) fn longest(&self) -> usize {
        self.pieces.iter().map(Range::len).max().unwrap_or(0)
    }

    /// Each row of each piece.
    pub(crate) fn each(&self) -> impl Iterator<Item = usize> + Clone + '_ {
        self.pieces.iter().cloned().flatten()
    }

    pub(crate) fn with_pieces(&self, pieces: impl IntoIterator<Item = Range<usize>>) -> Self {
        let pieces = pieces.into_iter().filter(|piece| piece.len() >= SHORTEST_PIECE);
        Self { rows: self.rows.clone(), pieces: pieces.collect() }
    }

    /// Without these rows.
    pub(crate) fn without(&self, rows: &Range<usize>) -> Self {
        let sides = |piece: &Range<usize>| {
            [piece.start..piece.end.min(rows.start), piece.start.max(rows.end)..piece.end]
        };
        self.with_pieces(self.pieces.iter().flat_map(sides))
    }

    /// With each piece cut into equal ones of at most `length` rows.
    pub(crate) fn cut(&self, length: usize) -> Self {
        self.with_pieces(self.pieces.iter().flat_map(|piece| equal_parts(piece.clone(), length)))
    }
}

/// `rows` in as few equal parts as have at most `length` rows each.
pub(crate) fn equal_parts(rows: Range<usize>, length: usize) -> impl Iterator<Item = Range<usize>> {
    let (first, size, count) = (rows.start, rows.len(), rows.len().div_ceil(length));
    let edge = move |part: usize| first + part * size / count;
    (0..count).map(move |part| edge(part)..edge(part + 1))
}

/// The `index`th of `count` equal blocks of a record's rows.
pub(crate) fn held_block(record: &Record, index: usize, count: usize) -> Range<usize> {
    let end = record.pieces.last().map_or(0, |piece| piece.end);
    let edge = |index: usize| record.each().nth(index * record.len() / count).unwrap_or(end);
    edge(index)..edge(index + 1)
}

/// The recordings with their inputs delayed, and without the rows that answer inputs from before
/// they began.
pub(crate) fn aligned(context: &Context, series: &[Series]) -> Vec<Series> {
    let delays = &context.compiled.form.delays;
    let align =
        |series: &Series| delayed_from(series, delays, longest(delays).min(series.len() / 2));
    series.iter().map(align).collect()
}

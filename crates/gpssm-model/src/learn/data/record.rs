//! The rows of a fit, cut into pieces that each start from a state of their own.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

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
    /// The multiplications that fits to these rows have taken.
    pub(crate) work: Arc<AtomicU64>,
}

impl Record {
    pub(crate) fn new(rows: Series, pieces: Vec<Range<usize>>) -> Self {
        Self { rows: Arc::new(rows), pieces, work: Arc::default() }
    }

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
        Self { rows: self.rows.clone(), pieces: pieces.collect(), work: self.work.clone() }
    }

    /// Without these stretches of rows, which are in order.
    pub(crate) fn without(&self, stretches: &[Range<usize>]) -> Self {
        let ends = stretches.iter().map(|rows| rows.start).chain([usize::MAX]);
        let starts = [0].into_iter().chain(stretches.iter().map(|rows| rows.end));
        let between: Vec<_> = starts.zip(ends).map(|(start, end)| start..end).collect();
        self.with_pieces(overlap(&self.pieces, &between))
    }

    /// Each piece as a recording.
    pub(crate) fn recordings(&self) -> Vec<Series> {
        self.pieces.iter().map(|piece| self.rows.slice(piece.clone())).collect()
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

/// The rows that are in both lists of stretches, each of which is in order.
pub(crate) fn overlap(some: &[Range<usize>], others: &[Range<usize>]) -> Vec<Range<usize>> {
    let within = |own: &Range<usize>| {
        let (own, first) = (own.clone(), others.partition_point(|other| other.end <= own.start));
        let near = others[first..].iter().take_while(move |other| other.start < own.end);
        near.map(move |other| own.start.max(other.start)..own.end.min(other.end))
    };
    some.iter().flat_map(within).filter(|rows| !rows.is_empty()).collect()
}

/// The recordings with their inputs delayed, and without the rows that answer inputs from before
/// they began.
pub(crate) fn aligned(context: &Context, series: &[Series]) -> Vec<Series> {
    let delays = &context.compiled.form.delays;
    let align =
        |series: &Series| delayed_from(series, delays, longest(delays).min(series.len() / 2));
    series.iter().map(align).collect()
}

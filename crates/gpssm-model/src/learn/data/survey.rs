//! The rows that a search looks at, under any dead times.

use std::ops::Range;
use std::sync::Arc;

use gpssm_core::Series;

use super::record::{Record, equal_parts, held_block};
use super::regression::correlation_time;
use crate::fitted::forecast::gaps;
use crate::fitted::trial::kept;
use crate::spec::delays::{Delays, delayed, longest};
use crate::spec::scaling::{bridged, moments};

/// The most rows of a fit, which are spread evenly over a longer log, and the most in one piece.
const MOST_ROWS: usize = 131_072;
const LONGEST_PIECE: usize = 16_384;
/// The structure is chosen on this many of the outputs' correlation times, within these rows.
const SAMPLE: (f64, [usize; 2]) = (40.0, [5000, 15_000]);
/// After this many rows with no measurement, and many more than is usual, a new piece starts.
const OUTAGE: usize = 100;
/// A record of up to this many rows is validated on five blocks, and a longer one on three.
const SHORT: usize = 3000;

#[derive(Clone, Debug)]
pub(crate) struct Survey {
    /// The recordings, or excerpts of them.
    parts: Vec<Series>,
    /// Those laid end to end, with no delay.
    pub(crate) plain: Record,
    /// The pieces on which the structure is chosen.
    sample: Vec<Range<usize>>,
    /// The rows that are held out, at the end of each recording.
    tails: Vec<Range<usize>>,
    /// Each output of `plain`, with its gaps bridged.
    pub(crate) outputs: Vec<Vec<f64>>,
}

/// `most` rows of `pieces` at most, in stretches of up to `length` that are evenly spread.
fn thinned(pieces: &[Range<usize>], most: usize, length: usize) -> Vec<Range<usize>> {
    let rows: usize = pieces.iter().map(Range::len).sum();
    if rows <= most {
        return pieces.to_vec();
    }
    let all: Vec<Range<usize>> =
        pieces.iter().flat_map(|piece| equal_parts(piece.clone(), length)).collect();
    let kept = (all.len() * most / rows).max(1);
    (0..kept).map(|k| all[(k * (all.len() - 1)).div_ceil((kept - 1).max(1))].clone()).collect()
}

/// Where each recording lies when they are laid end to end.
fn places(data: &[Series]) -> Vec<Range<usize>> {
    let place =
        |end: &mut usize, series: &Series| Some(std::mem::replace(end, *end + series.len())..*end);
    data.iter().scan(0, place).collect()
}

/// The stretches that stand for a long log, each as its recording and its rows there.
fn stretches(data: &[Series]) -> impl Iterator<Item = (usize, Range<usize>)> {
    let places = places(data);
    thinned(&places, MOST_ROWS, LONGEST_PIECE).into_iter().filter(|rows| !rows.is_empty()).map(
        move |rows| {
            let index = places.partition_point(|place| place.end <= rows.start);
            (index, rows.start - places[index].start..rows.end - places[index].start)
        },
    )
}

/// `data`, or as much of it as a fit takes. The last rows are always there.
pub(crate) fn excerpts(data: &[Series]) -> Vec<Series> {
    stretches(data).map(|(index, rows)| data[index].slice(rows)).collect()
}

/// The stretches of a recording from one measurement to another, with no outage between.
fn measured_stretches(series: &Series) -> Vec<Range<usize>> {
    let gaps = gaps(series);
    let mut lengths: Vec<usize> = gaps.iter().map(Range::len).collect();
    lengths.sort_unstable();
    let longest = OUTAGE.max(5 * lengths[lengths.len() / 2]);
    let ends =
        |(k, gap): &(usize, &Range<usize>)| *k == 0 || k + 1 == gaps.len() || gap.len() > longest;
    let breaks: Vec<_> = gaps.iter().enumerate().filter(ends).map(|(_, gap)| gap).collect();
    breaks.windows(2).map(|pair| pair[0].end..pair[1].start).collect()
}

fn joined<'a>(
    parts: impl Iterator<Item = std::borrow::Cow<'a, Series>>,
    like: &Series,
) -> Option<Series> {
    let mut rows = like.slice(0..0);
    for part in parts {
        part.iter().try_for_each(|(input, output)| rows.push(input, output)).ok()?;
    }
    Some(rows)
}

impl Survey {
    /// `data` is in the model's units. It is `None` if no stretch is long enough to fit.
    pub(crate) fn new(data: &[Series], hold_out: f64) -> Option<Self> {
        let (mut parts, mut pieces, mut tails, mut first) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for (index, rows) in stretches(data) {
            let (offset, part) = (rows.start, data[index].slice(rows));
            pieces.extend(
                measured_stretches(&part).into_iter().map(|s| first + s.start..first + s.end),
            );
            tails.push(
                first + kept(&data[index], hold_out).saturating_sub(offset)..first + part.len(),
            );
            first += part.len();
            parts.push(part);
        }
        tails.retain(|tail| !tail.is_empty());
        let rows = Arc::new(joined(parts.iter().map(std::borrow::Cow::Borrowed), data.first()?)?);
        let plain = Record { rows, pieces }.cut(LONGEST_PIECE);
        let output = |o: usize| parts.iter().flat_map(|part| bridged(part, o, None)).collect();
        let outputs: Vec<Vec<f64>> = (0..plain.rows.output_count()).map(output).collect();
        let time = |values: &Vec<f64>| {
            let mean = moments(values.iter().copied()).0;
            correlation_time(&values.iter().map(|value| value - mean).collect::<Vec<_>>())
        };
        let slowest = outputs.iter().map(time).fold(1.0, f64::max);
        let rows = ((SAMPLE.0 * slowest) as usize).clamp(SAMPLE.1[0], SAMPLE.1[1]);
        let sample = thinned(&plain.pieces, rows, rows / 3);
        (!sample.is_empty()).then_some(Self { parts, plain, sample, tails, outputs })
    }

    pub(crate) fn inputs(&self) -> usize {
        self.plain.rows.input_count()
    }

    /// The rows on which the structure is chosen, with no delay.
    pub(crate) fn sampled(&self) -> Record {
        self.plain.with_pieces(self.sample.iter().cloned())
    }

    /// The sample, or else all the rows, under these delays. A recording's first rows are left out
    /// if they answer inputs from before it began, unless the inputs so seldom move that they were
    /// surely at rest then.
    pub(crate) fn record(&self, delays: &Delays, sampled: bool) -> Option<Record> {
        let shifted = self.parts.iter().map(|part| std::borrow::Cow::Owned(delayed(part, delays)));
        let rows = Arc::new(joined(shifted, &self.plain.rows)?);
        let (mut unknown, mut first) = (Vec::new(), 0);
        for part in &self.parts {
            let moves = (1..part.len()).filter(|&row| part.input(row) != part.input(row - 1));
            let is_busy = moves.take(4).count() == 4;
            unknown.push(first..first + usize::from(is_busy) * longest(delays).min(part.len()));
            first += part.len();
        }
        let trim = |piece: &Range<usize>| {
            let index = unknown.partition_point(|rows| rows.start <= piece.start).max(1) - 1;
            piece.start.max(unknown[index].end)..piece.end
        };
        let pieces = if sampled { &self.sample } else { &self.plain.pieces };
        let record = Record { rows, pieces: Vec::new() }.with_pieces(pieces.iter().map(trim));
        (!record.pieces.is_empty()).then_some(record)
    }

    pub(crate) fn is_short(&self) -> bool {
        self.sampled().len() <= SHORT
    }

    /// `record` without the held-out rows.
    pub(crate) fn kept(&self, record: &Record) -> Record {
        let kept = self.tails.iter().fold(record.clone(), |record, tail| record.without(tail));
        if kept.pieces.is_empty() { record.clone() } else { kept }
    }

    /// The blocks of `record` that every candidate is validated on.
    pub(crate) fn blocks(&self, record: &Record) -> Vec<Range<usize>> {
        let count = if self.is_short() { 5 } else { 3 };
        (0..count).map(|index| held_block(record, index, count)).collect()
    }
}

//! The rows that a search looks at, under any dead times, and how they are split.
//!
//! The end of each recording is its tail, which a search never sees. The rest is kept, and a sample of
//! that is cut into blocks for cross-validation.

use std::ops::Range;
use std::sync::Arc;

use gpssm_core::Series;

use super::folds::HeldOut;
use super::record::{Record, equal_parts, overlap};
use super::regression::correlation_time;
use crate::fitted::forecast::gaps;
use crate::fitted::trial::kept;
use crate::spec::delays::{Delays, delayed, longest};
use crate::spec::scaling::{bridged, moments};

/// The most rows of a fit, which are spread evenly over a longer log, and the most in one piece.
const MOST_ROWS: usize = 131_072;
const LONGEST_PIECE: usize = 16_384;
/// The structure is chosen on this many of the outputs' correlation times, within these rows.
const SAMPLE: (f64, [usize; 2]) = (40.0, [4500, 15_000]);
/// After this many rows with no measurement, and many more than is usual, a new piece starts.
const OUTAGE: usize = 100;
/// A sample of up to this many rows is short.
const SHORT: usize = 3000;
/// The sample's blocks, and the segments of each. A block is forecast in one run, and only long runs show
/// a model's slow errors.
const BLOCKS: usize = 5;
const SEGMENTS: usize = 4;
/// The fits that leave those blocks out, if the sample is not short. It has rows to spare, and dearer fits.
const LONG_FOLDS: usize = 3;
/// The most rows of the tails that are scored, the most in one run, and their segments.
const TAIL: [usize; 3] = [3000, 1500, 5];
/// With fewer readings than this in the tails, their error would be noise, and they are kept too.
const FEWEST: usize = 20;

/// The rows that a fit takes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rows {
    Sample,
    Kept,
    All,
}

#[derive(Clone, Debug)]
pub(crate) struct Survey {
    /// The recordings, or excerpts of them.
    parts: Vec<Series>,
    /// Those laid end to end, with no delay.
    pub(crate) plain: Record,
    /// The pieces on which the structure is chosen.
    sample: Vec<Range<usize>>,
    /// The pieces without the tails.
    kept: Vec<Range<usize>>,
    /// The sample's rows, in order.
    blocks: Vec<HeldOut>,
    /// What is scored of the tails, if they are held out.
    pub(crate) tail: Option<HeldOut>,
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
        let rows = joined(parts.iter().map(std::borrow::Cow::Borrowed), data.first()?)?;
        let plain = Record::new(rows, pieces).cut(LONGEST_PIECE);
        let output = |o: usize| parts.iter().flat_map(|part| bridged(part, o, None)).collect();
        let outputs: Vec<Vec<f64>> = (0..plain.rows.output_count()).map(output).collect();
        let time = |values: &Vec<f64>| {
            let mean = moments(values.iter().copied()).0;
            correlation_time(&values.iter().map(|value| value - mean).collect::<Vec<_>>())
        };
        let (before, after) = (plain.without(&tails).pieces, overlap(&plain.pieces, &tails));
        let is_read = |row: &usize| plain.rows.output(*row).iter().any(Option::is_some);
        let has_tail =
            !before.is_empty() && after.iter().cloned().flatten().filter(is_read).count() >= FEWEST;
        let kept = if has_tail { before } else { plain.pieces.clone() };

        let slowest = outputs.iter().map(time).fold(1.0, f64::max);
        let rows = ((SAMPLE.0 * slowest) as usize).clamp(SAMPLE.1[0], SAMPLE.1[1]);
        let sample = thinned(&kept, rows, rows / 3);
        let blocks = HeldOut::blocks(&sample, BLOCKS, SEGMENTS, 0);
        let tail = has_tail.then(|| {
            let scored = thinned(&after, TAIL[0], TAIL[1]);
            HeldOut::blocks(&scored, 1, TAIL[2], BLOCKS * SEGMENTS).remove(0)
        });
        (!sample.is_empty()).then_some(Self { parts, plain, sample, kept, blocks, tail, outputs })
    }

    /// With a sample of at most so many `rows`.
    pub(crate) fn sampling(self, rows: usize) -> Self {
        let sample = thinned(&self.sample, rows, rows / 6);
        Self { blocks: HeldOut::blocks(&sample, BLOCKS, SEGMENTS, 0), sample, ..self }
    }

    /// Without these `stretches` of its rows, after each of which a fit takes up the state afresh.
    pub(crate) fn without(&self, stretches: &[Range<usize>]) -> Self {
        let [sample, kept] = [&self.sample, &self.kept]
            .map(|pieces| self.plain.with_pieces(pieces.clone()).without(stretches).pieces);
        Self { plain: self.plain.without(stretches), sample, kept, ..self.clone() }
    }

    pub(crate) fn inputs(&self) -> usize {
        self.plain.rows.input_count()
    }

    /// The rows on which the structure is chosen, with no delay.
    pub(crate) fn sampled(&self) -> Record {
        self.plain.with_pieces(self.sample.iter().cloned())
    }

    /// Some of the rows, under these delays. A recording's first rows are left out
    /// if they answer inputs from before it began, unless the inputs so seldom move that they were
    /// surely at rest then.
    pub(crate) fn record(&self, delays: &Delays, wanted: Rows) -> Option<Record> {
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
        let pieces = match wanted {
            Rows::Sample => &self.sample,
            Rows::Kept => &self.kept,
            Rows::All => &self.plain.pieces,
        };
        let record = Record { rows, ..self.plain.clone() }.with_pieces(pieces.iter().map(trim));
        (!record.pieces.is_empty()).then_some(record)
    }

    pub(crate) fn is_short(&self) -> bool {
        self.sampled().len() <= SHORT
    }

    pub(crate) fn kept_rows(&self) -> usize {
        self.kept.iter().map(Range::len).sum()
    }

    /// Whether a fifth of the kept rows is enough to score a fit on.
    pub(crate) fn can_be_split(&self) -> bool {
        self.tail.is_some() || self.kept_rows() >= 5 * FEWEST
    }

    /// All of the sample's blocks.
    pub(crate) fn blocks(&self) -> HeldOut {
        HeldOut::joined(&self.blocks)
    }

    /// The kept rows or all, in as few runs as their pieces allow. A long log is thinned.
    pub(crate) fn long_runs(&self, rows: Rows) -> HeldOut {
        let pieces = if rows == Rows::All { &self.plain.pieces } else { &self.kept };
        HeldOut::blocks(&thinned(pieces, 2 * SHORT, SHORT), 1, 1, 0).remove(0)
    }

    /// What each fit of a cross-validation leaves out.
    pub(crate) fn folds(&self) -> Vec<HeldOut> {
        let count = if self.is_short() { BLOCKS } else { LONG_FOLDS };
        let fold = |first: usize| HeldOut::joined(self.blocks.iter().skip(first).step_by(count));
        (0..count).map(fold).collect()
    }

    /// The blocks that make about a fifth of the kept rows. There is always a block left over.
    fn blocks_in_a_fifth(&self) -> usize {
        let count =
            (self.kept_rows() as f64 / (5 * self.blocks[0].len().max(1)) as f64).round() as usize;
        count.clamp(1, self.blocks.len() - 1)
    }

    /// For a fit that is made only once: blocks from all through the log.
    pub(crate) fn spread_fold(&self) -> HeldOut {
        let count = self.blocks_in_a_fifth();
        HeldOut::joined(
            (0..count).map(|k| &self.blocks[(2 * k + 1) * self.blocks.len() / (2 * count)]),
        )
    }

    /// For a fit that must start where the log does: the last blocks.
    pub(crate) fn last_fold(&self) -> HeldOut {
        HeldOut::joined(&self.blocks[self.blocks.len() - self.blocks_in_a_fifth().min(2)..])
    }
}

//! Drawing the windows of a `batch` step from the recordings.

use gpssm_core::{Gaussian, Series};
use rand::RngExt;
use rand::seq::SliceRandom;

use crate::learn::conclude::FILTERED_ROWS;
use crate::random::Generator;
use crate::{Error, Window};

/// The rows in all the windows of one step.
const ROWS_PER_STEP: usize = 640;
/// A recording is filtered in pieces of at most this many rows.
const PIECE_ROWS: usize = 1024;
/// No window starts this early in a piece, while the filter still settles, except at its first row.
const SETTLING: usize = 8;

/// The windows of this `length` that one step takes.
pub(crate) fn windows_per_step(length: usize) -> usize {
    (ROWS_PER_STEP / length).clamp(4, 32)
}

pub(crate) struct Piece {
    pub(crate) rows: Series,
    /// The recording that this piece starts, if it does.
    starts: Option<usize>,
}

/// The rows to fit.
pub(crate) struct Data {
    pieces: Vec<Piece>,
    pub(crate) rows: usize,
    pub(crate) recordings: usize,
}

impl Data {
    pub(crate) fn new(data: &[Series], window: usize) -> Self {
        let mut pieces = Vec::new();
        for (index, series) in data.iter().enumerate() {
            let count = series.len().div_ceil(PIECE_ROWS.max(4 * window));
            let edge = |piece: usize| piece * series.len() / count;
            pieces.extend((0..count).map(|piece| Piece {
                rows: series.slice(edge(piece)..edge(piece + 1)),
                starts: (piece == 0).then_some(index),
            }));
        }
        Self { pieces, recordings: data.len(), rows: data.iter().map(Series::len).sum() }
    }

    /// Pieces at random, up to [`FILTERED_ROWS`].
    pub(crate) fn sample(&self, generator: &mut Generator) -> Vec<&Piece> {
        let mut pieces: Vec<&Piece> = self.pieces.iter().collect();
        pieces.shuffle(generator);
        let mut rows = 0;
        let has_room = |piece: &&Piece| {
            rows += piece.rows.len();
            rows - piece.rows.len() < FILTERED_ROWS
        };
        pieces.into_iter().take_while(has_room).collect()
    }
}

/// Pieces with the filter's belief at each row, from which windows are drawn.
pub(crate) struct Pool<'a> {
    pub(crate) pieces: Vec<(&'a Piece, Vec<Gaussian>)>,
    pub(crate) length: usize,
    /// The rows that the pool stands for.
    pub(crate) all_rows: usize,
}

impl Pool<'_> {
    /// Every piece whole, if each fits in a window; otherwise windows at random.
    pub(crate) fn windows(&self, generator: &mut Generator) -> Result<Vec<Window>, Error> {
        let count = windows_per_step(self.length);
        let rows: usize = self.pieces.iter().map(|(piece, _)| piece.rows.len()).sum();
        let whole = self.pieces.len() <= count
            && self.pieces.iter().all(|(piece, _)| piece.rows.len() <= self.length);
        let draw = |index: usize| {
            let mut row = generator.random_range(0..rows);
            let within = |(piece, _): &&(&Piece, _)| {
                row.checked_sub(piece.rows.len()).map(|rest| row = rest).is_none()
            };
            let (piece, beliefs) = if whole {
                &self.pieces[index]
            } else {
                self.pieces.iter().find(within).unwrap_or(&self.pieces[0])
            };
            let first = row.saturating_sub(self.length / 3);
            let first = if whole || first < SETTLING || piece.rows.len() <= self.length {
                0
            } else {
                first
            };
            let window =
                Window::new(piece.rows.slice(first..first + self.length), &beliefs[first])?;
            Ok(match piece.starts {
                Some(start) if first == 0 => window.with_learned_start(start),
                _ => window,
            })
        };
        let windows: Vec<Window> = (0..if whole { self.pieces.len() } else { count })
            .map(draw)
            .collect::<Result<_, Error>>()?;
        let weight = self.all_rows as f64
            / windows.iter().map(|window| window.rows.len()).sum::<usize>() as f64;
        Ok(windows.into_iter().map(|window| window.with_weight(weight)).collect())
    }
}

//! The rows that a stream keeps so that it can choose its structure again.

use gpssm_core::Series;
use serde::{Deserialize, Serialize};

use crate::fitted::estimate::Estimate;

/// The rows kept from the stream's start, and the most of its latest rows. Those are dropped a
/// quarter at a time.
const HALF: usize = 4096;
/// The factor by which the rows grow between two revisions, while all are kept, the same under
/// control, where the cores have other work, and afterwards.
const GROWTH: [f64; 3] = [1.15, 1.35, 2.0];
/// A stream that forgets keeps the rows of this many forgetting times.
const REMEMBERED: f64 = 3.0;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Archive {
    /// In the user's units, as they were read.
    pub(crate) recordings: Vec<Series>,
    /// The rows that have been dropped.
    dropped: u64,
    /// The number of rows at which the next revision is due.
    due: u64,
    /// What the last revision fitted, before any further row moved it.
    #[serde(default)]
    pub(crate) fitted: Option<Box<Estimate>>,
}

impl Archive {
    /// For a model that has learned from this many rows, none of which were kept.
    pub(crate) fn after(rows: u64) -> Self {
        Self { dropped: rows, due: rows + (rows / 4).max(200), ..Self::default() }
    }

    /// Keeps only the latest `rows`, as though the others had never been.
    pub(crate) fn start_over(&mut self, rows: usize) {
        self.drop_rows(0..self.rows().saturating_sub(rows));
        (self.dropped, self.due) = (0, 0);
    }

    pub(crate) fn rows(&self) -> usize {
        self.recordings.iter().map(Series::len).sum()
    }

    /// Whether it holds every row that still counts.
    pub(crate) fn is_whole(&self, forgets: bool) -> bool {
        self.dropped == 0 || forgets
    }

    /// `forgetting` is the stream's forgetting time, in rows.
    pub(crate) fn push(&mut self, input: &[f64], output: &[Option<f64>], forgetting: Option<f64>) {
        let recent = |time| (0, ((REMEMBERED * time) as usize).clamp(256, 2 * HALF));
        self.push_within(input, output, forgetting.map_or((HALF, HALF), recent));
    }

    /// `kept` is the number of first rows that stay, and the most of the latest.
    pub(crate) fn push_within(&mut self, u: &[f64], y: &[Option<f64>], kept: (usize, usize)) {
        if self.recordings.is_empty() {
            self.recordings.push(Series::new(u.len(), y.len()));
        }
        self.recordings.last_mut().map(|last| last.push(u, y));
        if self.rows() > kept.0 + kept.1 {
            self.drop_rows(kept.0..kept.0 + kept.1 / 4);
        }
    }

    fn drop_rows(&mut self, rows: std::ops::Range<usize>) {
        let (mut start, mut kept) = (0, Vec::new());
        for series in &self.recordings {
            let [from, to] =
                [rows.start, rows.end].map(|edge| edge.saturating_sub(start).min(series.len()));
            start += series.len();
            kept.extend(if from == to {
                vec![series.clone()]
            } else {
                vec![series.slice(0..from), series.slice(to..usize::MAX)]
            });
        }
        kept.retain(|series| !series.is_empty());
        (self.recordings, self.dropped) = (kept, self.dropped + rows.len() as u64);
    }

    /// The next row starts a new recording.
    pub(crate) fn restart(&mut self) {
        self.recordings.extend(
            self.recordings.last().filter(|last| !last.is_empty()).map(|last| last.slice(0..0)),
        );
    }

    pub(crate) fn is_due(&self, seen: u64) -> bool {
        seen >= self.due
    }

    /// Notes a revision at this many rows.
    pub(crate) fn revised(&mut self, seen: u64, under_control: bool) {
        let growth = GROWTH[if seen > 2 * HALF as u64 { 2 } else { under_control.into() }];
        self.due = (seen as f64 * growth).ceil() as u64;
    }

    /// Whether a revision of all the rows is sure to come within this many more. It would replace
    /// whatever one made now had learned.
    pub(crate) fn is_revised_within(&self, seen: u64, rows: u64) -> bool {
        self.due <= (seen + rows).min(2 * HALF as u64)
    }
}

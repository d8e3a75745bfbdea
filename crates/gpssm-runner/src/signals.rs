//! What a controller is told beside the outputs: measured disturbances and references.

use gpssm_expr::{ConfigError, Graph};

use crate::Observation;

/// The names of the disturbances and the references.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Signals {
    /// Measured inputs that the controller cannot set. They are the last of the model's inputs.
    pub disturbances: Vec<String>,
    /// Set-points, which costs and fallbacks may use.
    pub references: Vec<String>,
}

impl Signals {
    /// From the two lists.
    pub fn new(disturbances: &[&str], references: &[&str]) -> Self {
        let owned = |names: &[&str]| names.iter().map(|&name| name.to_owned()).collect();
        Self { disturbances: owned(disturbances), references: owned(references) }
    }

    pub(crate) fn count(&self) -> usize {
        self.references.len() + self.disturbances.len()
    }

    /// Names the inputs of a `graph` from `first` on after the references, and then the disturbances.
    pub(crate) fn declare(&self, graph: &mut Graph, first: usize) -> Result<(), ConfigError> {
        let references = self.references.iter().map(|name| ("data.references", name));
        let all =
            references.chain(self.disturbances.iter().map(|name| ("data.disturbances", name)));
        all.zip(first..).try_for_each(|((key, name), at)| graph.declare(key, name, graph.input(at)))
    }

    /// Those of a model's `inputs` that the controller sets.
    pub(crate) fn controls<'a>(&self, inputs: &'a [String]) -> Result<&'a [String], ConfigError> {
        inputs.strip_suffix(&self.disturbances[..]).ok_or_else(|| {
            let message =
                format!("must be the last of the model's inputs, [{}]", inputs.join(", "));
            ConfigError::new("data.disturbances", message)
        })
    }

    /// What is wrong with the disturbances or the references in `observation`, if anything.
    pub(crate) fn check(&self, observation: &Observation) -> Result<(), String> {
        let kinds = [
            ("d", "data.disturbances", &self.disturbances, &observation.disturbances),
            ("r", "data.references", &self.references, &observation.references),
        ];
        for (field, key, names, entries) in kinds.into_iter().filter(|kind| !kind.2.is_empty()) {
            if entries.len() != names.len() {
                let (found, names) = (entries.len(), names.join(", "));
                return Err(format!(
                    "it sent {found} entries in `{field}`, but {key} is [{names}]"
                ));
            }
            let is_bad =
                |values: &&Vec<f64>| values.is_empty() || values.iter().any(|v| v.is_infinite());
            if let Some((name, _)) = names.iter().zip(entries).find(|(_, values)| is_bad(values)) {
                return Err(format!("it sent no finite value for `{name}`"));
            }
        }
        Ok(())
    }
}

/// The disturbances and the references from one row on, as far as they are known.
#[derive(Clone, Debug, Default)]
pub(crate) struct Outlook {
    row: usize,
    /// The values of each disturbance, of which there are so many, and then of each reference.
    lists: Vec<Vec<f64>>,
    disturbances: usize,
    /// What each reference is taken to go on changing by in a row, and for how many.
    ramps: Vec<(f64, usize)>,
}

impl Outlook {
    /// No list may be empty.
    pub(crate) fn new(row: usize, lists: Vec<Vec<f64>>, ramps: Vec<(f64, usize)>) -> Self {
        Self { row, disturbances: lists.len() - ramps.len(), lists, ramps }
    }

    /// What is known of a list from `row` on, if there is such a list.
    pub(crate) fn rest(&self, list: usize, row: usize) -> &[f64] {
        let ahead = row.saturating_sub(self.row);
        self.lists.get(list).map_or(&[], |values| &values[ahead.min(values.len() - 1)..])
    }

    pub(crate) fn disturbance(&self, index: usize, row: usize) -> f64 {
        self.rest(index, row)[0]
    }

    pub(crate) fn disturbances(&self, row: usize) -> impl Iterator<Item = f64> {
        (0..self.disturbances).map(move |index| self.disturbance(index, row))
    }

    pub(crate) fn references(&self, row: usize) -> impl Iterator<Item = f64> {
        let ahead = row.saturating_sub(self.row);
        (self.disturbances..).zip(&self.ramps).map(move |(list, &(slope, rows))| {
            self.rest(list, row)[0] + ahead.min(rows) as f64 * slope
        })
    }
}

/// The changes in a row that make a ramp. A step has one, and noise seldom has so many with one sign.
const RAMP: usize = 4;

/// What a reference with no preview has been doing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Ramp {
    /// Its latest values, the newest last, and the rows for which they have made a ramp.
    past: Vec<f64>,
    rows: usize,
    /// The rows that its last two ramps took.
    lengths: [usize; 2],
}

impl Ramp {
    /// Takes its `value`, and returns the slope that it is taken to keep, and for how many rows. The slope is the least
    /// of its latest changes if they all have one sign, as under a minmod limiter.
    ///
    /// A ramp is expected to last as long as the shorter of the last two. Beyond that it may end at any row, so it is
    /// carried on only a little at first, and for the whole `horizon` once it has lasted that much longer.
    pub(crate) fn follow(&mut self, value: f64, horizon: usize) -> (f64, usize) {
        self.past.resize(RAMP + 1, value);
        self.past.rotate_left(1);
        self.past[RAMP] = value;
        let changes = self.past.windows(2).map(|pair| pair[1] - pair[0]);
        let slope = changes.reduce(|a, b| a.clamp(b.min(0.0), b.max(0.0))).unwrap_or(0.0);
        if slope == 0.0 && self.rows > 0 {
            self.lengths =
                [self.rows, if self.lengths[0] > 0 { self.lengths[0] } else { self.rows }];
        }
        self.rows = if slope == 0.0 { 0 } else { self.rows.max(RAMP - 1) + 1 };
        let expected = self.lengths[0].min(self.lengths[1]);
        let overdue = || (self.rows - expected).saturating_pow(2) / horizon;
        (slope, expected.checked_sub(self.rows).unwrap_or_else(overdue))
    }
}

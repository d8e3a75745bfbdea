//! What a controller is told beside the outputs: measured disturbances and references.

use gpssm_expr::ConfigError;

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
                |values: &&Vec<f64>| values.is_empty() || values.iter().any(|v| !v.is_finite());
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
    disturbances: Vec<Vec<f64>>,
    references: Vec<Vec<f64>>,
    /// What each reference is taken to go on changing by in a row.
    slopes: Vec<f64>,
}

impl Outlook {
    /// From an observation that [`Signals::check`] has passed.
    pub(crate) fn new(signals: &Signals, observation: &Observation, row: usize) -> Self {
        Self {
            row,
            slopes: vec![0.0; signals.references.len()],
            disturbances: observation.disturbances[..signals.disturbances.len()].to_vec(),
            references: observation.references[..signals.references.len()].to_vec(),
        }
    }

    fn at(&self, values: &[f64], row: usize) -> f64 {
        values[row.saturating_sub(self.row).min(values.len() - 1)]
    }

    pub(crate) fn disturbance(&self, index: usize, row: usize) -> f64 {
        self.at(&self.disturbances[index], row)
    }

    pub(crate) fn disturbances(&self, row: usize) -> impl Iterator<Item = f64> {
        self.disturbances.iter().map(move |values| self.at(values, row))
    }

    pub(crate) fn references(&self, row: usize) -> impl Iterator<Item = f64> {
        let ahead = row.saturating_sub(self.row) as f64;
        self.references
            .iter()
            .zip(&self.slopes)
            .map(move |(values, slope)| self.at(values, row) + ahead * slope)
    }
}

/// The changes in a row that make a ramp. A step has one, and noise seldom has so many with one sign.
const RAMP: usize = 4;

/// Each reference's latest values, the newest last.
#[derive(Debug, Default)]
pub(crate) struct Ramps(Vec<[f64; RAMP + 1]>);

impl Ramps {
    /// `outlook`, in which a reference with no preview goes on as it has been going. Its slope is the least of
    /// its latest changes if they all have one sign, as under a minmod limiter.
    pub(crate) fn continued(&mut self, mut outlook: Outlook) -> Outlook {
        if self.0.is_empty() {
            self.0 = outlook.references.iter().map(|values| [values[0]; RAMP + 1]).collect();
        }
        for ((past, values), slope) in
            self.0.iter_mut().zip(&outlook.references).zip(&mut outlook.slopes)
        {
            past.rotate_left(1);
            past[RAMP] = values[0];
            let changes = past.windows(2).map(|pair| pair[1] - pair[0]);
            let least = changes.reduce(|a, b| a.clamp(b.min(0.0), b.max(0.0)));
            *slope = least.filter(|_| values.len() == 1).unwrap_or(0.0);
        }
        outlook
    }
}

//! A second-order fit that has been cross-validated.

use crate::fitted::score::choose;
use crate::learn::prediction_error::likelihood::{gain_and_price, leaves_noise, unknowns};
use crate::learn::prediction_error::pairs::Pairs;
use crate::learn::prediction_error::{Fit, Focus, Gain, Span, Validation};
use crate::spec::delays::{Delays, in_words};

/// A delay of d rows counts as this many values times ln(1 + d). An input that repeats fits as well a period
/// later, and a short log fits some delay by luck.
const DELAY_VALUES: f64 = 1.5;

/// The values that a search for these delays has spent. Feedthrough is a shift of one row.
pub(super) fn delay_values(delays: &Delays) -> f64 {
    delays.iter().map(|delay| DELAY_VALUES * (delay.abs() as f64).ln_1p()).sum()
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) fit: Fit,
    pub(crate) delays: Delays,
    /// On the folds.
    pub(crate) validation: Validation,
    /// What the fit is the state-space form of, if it was fitted pair by pair.
    pub(crate) pairs: Option<Pairs>,
}

/// The linear entries of a search.
#[derive(Clone, Debug)]
pub(crate) struct Found {
    /// In the order of [`rank`].
    pub(crate) entries: Vec<Entry>,
    /// Those that are no candidates, but that a GP may still start from.
    pub(crate) outvoted: Vec<Entry>,
    pub(crate) focus: Focus,
    pub(crate) under_feedback: bool,
}

impl Found {
    pub(super) fn all(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.entries.iter().chain(&self.outvoted)
    }

    /// The entry that the rule chooses.
    pub(super) fn best(&self) -> &Entry {
        self.best_of(|_| true).unwrap_or(&self.entries[0])
    }

    /// The entry that the rule chooses among those that `suit`.
    pub(super) fn best_of(&self, suit: impl Fn(&Entry) -> bool) -> Option<&Entry> {
        let entries: Vec<&Entry> = self.entries.iter().filter(|entry| suit(entry)).collect();
        let scores: Vec<_> =
            entries.iter().map(|entry| entry.validation.score(self.focus)).collect();
        choose(&scores).map(|place| entries[place])
    }
}

/// The place of the likeliest entry, by Schwarz's criterion.
pub(super) fn likeliest_entry(entries: &[Entry]) -> Option<usize> {
    (0..entries.len()).reduce(|old, new| {
        let (gain, price) = gain_and_price(&entries[new].fit, &entries[old].fit);
        let added = entries[new].values() - entries[old].values();
        if gain > price.max(2.0) * added { new } else { old }
    })
}

/// Puts linear entries in the order in which they are preferred, from the fewest values to the most. Where a
/// model can be right, the likelihood is the sharper test. So the likeliest comes first if it leaves only
/// noise, or if predictions are what counts.
pub(super) fn rank(entries: &mut [Entry], focus: Focus) {
    entries.sort_by(|a, b| a.values().total_cmp(&b.values()));
    let is_first = |&place: &usize| focus == Focus::Prediction || leaves_noise(&entries[place].fit);
    if let Some(first) = likeliest_entry(entries).filter(is_first) {
        entries[..=first].rotate_right(1);
    }
}

impl Entry {
    /// The number of values that the rows must determine.
    pub(super) fn values(&self) -> f64 {
        if let Some(pairs) = &self.pairs {
            return pairs.values() as f64;
        }
        let weights =
            self.fit.predictor.gp.as_ref().map_or(0, |gp| gp.weights.len() + gp.turning());
        // Most plants have no direct path from an input to an output, so one counts as a value more.
        let shape = self.fit.predictor.shape();
        let is_direct = shape.is_some_and(|shape| !shape.indirect && shape.order() > shape.outputs);
        unknowns(&self.fit) + weights as f64 + delay_values(&self.delays) + f64::from(is_direct)
    }

    /// Its structure, for people.
    pub(crate) fn description(&self) -> String {
        if self.pairs.is_some() {
            return "a lag and a dead time for each pair, drifting load, no GP, fitted with a noise model".into();
        }
        let predictor = &self.fit.predictor;
        let mut words = Vec::new();
        if let Some(shape) = predictor.shape() {
            words.push(format!("order {}", shape.order()));
            words.extend((!shape.integrators.is_empty()).then(|| "integrating".into()));
            words.extend(shape.growing.then(|| "unstable".into()));
            words.extend((shape.loads > 0).then(|| "drifting load".into()));
            words.extend(
                shape
                    .input_sds
                    .first()
                    .map(|_| if shape.is_shrunk() { "shrunk" } else { "inputs ignored" }.into()),
            );
        }
        words.extend(in_words(&self.delays));
        words.extend(self.delays.contains(&-1).then(|| "feedthrough".into()));
        words.push(match &predictor.gp {
            None => "no GP".into(),
            Some(gp) if gp.span != Span::Directions => "GP on all states".into(),
            Some(gp) if gp.map.nrows() == 1 => "GP along 1 direction".into(),
            Some(gp) => format!("GP along {} directions", gp.map.nrows()),
        });
        words.push(match predictor.gain {
            Gain::None => "fitted to the free run".into(),
            Gain::Fixed(_) => "fitted to a steadied run".into(),
            Gain::Learned(_) | Gain::Filtered(_) => "fitted with a noise model".into(),
        });
        words.join(", ")
    }
}

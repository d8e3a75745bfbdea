//! Choosing among fits.
//!
//! Two judges disagree by design. The likelihood is the sharper one, and the only fair one under
//! feedback, but it assumes that the model can be right. The free run on held-out blocks assumes
//! nothing. So the likeliest model is taken unless its free runs are clearly worse.

use crate::fitted::modes::radius;
use crate::learn::prediction_error::likelihood::{
    gain_and_price, has_noise_model, leaves_noise, likeliest, unknowns,
};
use crate::learn::prediction_error::{Fit, Gain, Span, Validation};
use crate::spec::delays::{Delays, longest};
use crate::spec::scaling::moments;

/// A simpler model is taken if its held-out error is within this factor of the best.
const NEAR: f64 = 1.05;
/// A likeliest model that leaves only noise stands unless its held-out error is this many times another's.
const CLEARLY: f64 = 1.1;
/// In the final choice a value costs this share of Schwarz's price, which leans to too few states where
/// the aim is to forecast. A delay of d rows counts as this many values times ln(1 + d).
const PRICE: f64 = 0.8;
const DELAY_VALUES: f64 = 1.5;

/// A fit with its delays and its held-out errors.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) fit: Fit,
    pub(crate) delays: Delays,
    pub(crate) validation: Validation,
}

/// The outcome of a search.
#[derive(Clone, Debug)]
pub(crate) struct Verdict {
    pub(crate) linear: Entry,
    /// Whether that leaves nothing but noise.
    pub(crate) is_sound: bool,
    /// The best model with a GP, if it is clearly better.
    pub(crate) curved: Option<Entry>,
    /// The best of fewer states, if that is clearly better than the linear model too.
    pub(crate) smaller: Option<Entry>,
    /// Every candidate that was validated.
    pub(crate) entries: Vec<Entry>,
    /// Whether free runs are a fair judge. Under feedback they are not: the inputs then carry the noise.
    pub(crate) by_free_run: bool,
}

impl Verdict {
    /// The best of the linear free runs of the fewest states.
    pub(crate) fn simplest(&self) -> Option<&Entry> {
        let plain = self
            .entries
            .iter()
            .filter(|entry| entry.fit.predictor.gp.is_none() && !has_noise_model(&entry.fit));
        plain.min_by(|a, b| {
            a.fit
                .predictor
                .states()
                .cmp(&b.fit.predictor.states())
                .then(a.error(true).total_cmp(&b.error(true)))
        })
    }

    /// The least error one row ahead of any candidate, which no forecast can go far below.
    pub(crate) fn noise(&self) -> f64 {
        self.entries.iter().map(|entry| entry.fit.log_error().exp()).fold(f64::INFINITY, f64::min)
    }
}

/// What there is of `error` beyond this much `noise`, a tenth of whose variance is left in.
pub(crate) fn excess(error: f64, noise: f64) -> f64 {
    (error * error - 0.9 * noise.min(error).powi(2)).sqrt()
}

/// The likeliest entry. An input that repeats fits as well a period later, and a short log fits some
/// delay by luck, so a delay must earn its place.
pub(super) fn likeliest_entry(entries: &[Entry]) -> Option<&Entry> {
    let values = |entry: &Entry| {
        unknowns(&entry.fit) + DELAY_VALUES * (1.0 + longest(&entry.delays) as f64).ln()
    };
    entries.iter().reduce(|old, new| {
        let (gain, price) = gain_and_price(&new.fit, &old.fit);
        if gain > (PRICE * price).max(2.0) * (values(new) - values(old)) { new } else { old }
    })
}

impl Entry {
    pub(super) fn errors(&self, free: bool) -> &[f64] {
        if free { &self.validation.free } else { &self.validation.ahead }
    }

    /// The mean held-out error, in a free run or one row ahead.
    pub(crate) fn error(&self, free: bool) -> f64 {
        moments(self.errors(free).iter().copied()).0
    }

    /// The RMS free-run error over all the blocks.
    pub(crate) fn root_mean_square(&self) -> f64 {
        moments(self.validation.free.iter().map(|error| error * error)).0.sqrt()
    }

    /// The mean logarithm of its errors over those of `other`, and that mean's standard error.
    pub(super) fn against(&self, other: &Self, free: bool) -> (f64, f64) {
        let ratios = self.errors(free).iter().zip(other.errors(free)).map(|(a, b)| (a / b).ln());
        let (mean, sd) = moments(ratios);
        (mean, sd / (self.errors(free).len().max(2) as f64 - 1.0).sqrt())
    }

    /// Its structure, for people.
    pub(crate) fn words(&self) -> String {
        let predictor = &self.fit.predictor;
        let mut words = Vec::new();
        if let Some(shape) = predictor.shape() {
            words.push(format!("order {}", shape.order()));
            words.extend((!shape.integrators.is_empty()).then(|| "integrating".into()));
            words.extend(shape.growing.then(|| "unstable".into()));
            words.extend((shape.loads > 0).then(|| "drifting load".into()));
        } else {
            words.push("as configured".into());
        }
        if self.delays.iter().any(|&delay| delay > 0) {
            let rows: Vec<String> =
                self.delays.iter().map(|delay| delay.max(&0).to_string()).collect();
            words.push(format!("delay {}", rows.join("/")));
        }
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

/// The likeliest entry, which is what a controller's filter needs.
pub(super) fn choose_filter(entries: &[Entry]) -> Option<&Entry> {
    entries.get(likeliest(entries.iter().map(|entry| &entry.fit))?)
}

/// The linear entry to go on with, and whether free runs are a fair judge.
pub(super) fn choose_linear(entries: &[Entry], under_feedback: bool) -> Option<(&Entry, bool)> {
    let likeliest = likeliest_entry(entries)?;
    let grows = likeliest.fit.predictor.shape().is_some_and(|shape| shape.growing);
    let sound = leaves_noise(&likeliest.fit);
    if grows || under_feedback && sound && has_noise_model(&likeliest.fit) {
        return Some((likeliest, false));
    }
    // With no inputs a free run soon says nothing, and the noise is all there is to model.
    if likeliest.fit.predictor.columns().0 == 0 {
        return Some((likeliest, true));
    }
    // The best of many wins something by luck, and more where errors are few and values many.
    let free_runs = entries.iter().filter(|entry| !has_noise_model(&entry.fit));
    let memory = free_runs
        .min_by(|a, b| a.error(true).total_cmp(&b.error(true)))
        .map_or(1.0, |entry| moments(entry.fit.memory.iter().copied()).0);
    let rows = likeliest.fit.counts().iter().sum::<f64>() / memory;
    let noise = entries.iter().map(|entry| entry.error(false)).fold(f64::INFINITY, f64::min);
    // A delay must earn its place here too. So must a mode that outlasts the log, whose errors go on
    // growing after a block has ended.
    let outlasts = |fit: &Fit| {
        let Some(shape) = fit.predictor.shape() else { return false };
        let slowest = radius(&fit.dynamics());
        !shape.integrators.is_empty() || slowest > 1.0 - 1.0 / fit.record.longest() as f64
    };
    let price = (25.0 / likeliest.fit.record.len() as f64).max(0.05);
    let risk = |entry: &Entry| {
        price * (1.0 + longest(&entry.delays) as f64).ln() + 0.2 * f64::from(outlasts(&entry.fit))
    };
    // Few rows leave the noise itself in doubt.
    let noise = noise * (1.0 - 5.0 / (likeliest.fit.record.len() as f64).sqrt()).max(0.0).sqrt();
    let score = |entry: &Entry| {
        excess(entry.error(true), noise).ln() + risk(entry) + 0.25 * unknowns(&entry.fit) / rows
    };
    let least = entries.iter().map(score).fold(f64::INFINITY, f64::min);
    let near = entries.iter().filter(|entry| score(entry) <= least + NEAR.ln());
    let simplest = near.min_by(|a, b| unknowns(&a.fit).total_cmp(&unknowns(&b.fit)))?;
    let stands = sound && likeliest.against(simplest, true).0 < CLEARLY.ln();
    Some((if stands { likeliest } else { simplest }, true))
}

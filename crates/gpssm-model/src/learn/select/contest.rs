//! Fits of different kinds, side by side on the held-out rows.

use gpssm_core::Series;

use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::trial::{self, Trial};
use crate::learn::data::record::aligned;
use crate::learn::data::survey::excerpts;
use crate::learn::variational::descent::Candidate;
use crate::learn::{Holdout, Training};
use crate::spec::form::{Alternative, Form};
use crate::{Error, Model, Propagation};

/// The candidates that a model remembers.
const REMEMBERED: usize = 8;

/// The rows under one set of delays, split for a contest.
pub(super) struct Ground {
    /// All of them, and those before the held-out ones. Of a long log, excerpts.
    pub(super) all: Vec<Series>,
    pub(super) kept: Vec<Series>,
    pub(super) held: Trial,
    fitted: Trial,
}

/// Free-run RMS errors, in the outputs' sizes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Score {
    pub(super) held: f64,
    pub(super) fitted: f64,
}

impl Score {
    /// Both together. One held-out stretch is a noisy judge alone.
    pub(super) fn overall(self) -> f64 {
        self.held.hypot(self.fitted)
    }

    /// Whether it is below this share of `other` on the held-out rows, and no worse overall.
    pub(super) fn beats(self, other: Self, share: f64) -> bool {
        self.held < share * other.held && self.overall() < share.max(1.0) * other.overall()
    }
}

impl Ground {
    /// `None` if the rows are too few to hold any out.
    pub(super) fn new(context: &Context, series: &[Series]) -> Option<Self> {
        let hold_out = context.compiled.setup.learn.hold_out;
        let (all, mut kept) = (aligned(context, series), Vec::new());
        for (own, whole) in all.iter().zip(series) {
            let held = whole.len() - trial::kept(whole, hold_out);
            kept.push(own.slice(0..own.len().saturating_sub(held).max(1)));
        }
        let held = Trial::after(&all, &kept)?;
        let fitted = Trial::new(&kept, |_, series| (series.len() / 10).min(50));
        Some(Self { all: excerpts(&all), kept: excerpts(&kept), held, fitted })
    }

    pub(super) fn score(&self, context: &Context, estimate: &Estimate) -> Score {
        let exact = context.compiled.layout.is_linear() && !estimate.parameters.has_signal();
        let way = if exact { Propagation::Mean } else { Propagation::Samples };
        let error =
            |trial: &Trial| trial.clone().with_propagation(way).score(context, estimate).sqrt();
        let (held, fitted) = rayon::join(|| error(&self.held), || error(&self.fitted));
        Score { held, fitted }
    }
}

/// The model that has not seen the held-out rows, beside the best linear one. The caller knows where
/// those rows start.
pub(super) fn holdout(
    chosen: (&Context, &Estimate),
    linear: Option<(&Context, &Estimate)>,
) -> Result<Holdout, Error> {
    let model = |(context, estimate): (&Context, &Estimate)| {
        Model::new(context.clone(), estimate.clone(), Default::default())
    };
    Ok(Holdout { model: model(chosen)?, linear: linear.map(model).transpose()?, from: Vec::new() })
}

/// A descent of the bound, for people.
pub(super) fn words(context: &Context, candidate: &Candidate) -> String {
    let gp = if candidate.training.linear_only { "no GP" } else { "with the GP" };
    format!("order {}, {gp}, fitted to the rollout bound", context.compiled.states())
}

/// `context`, remembering the `chosen` candidate and the best of the `others`.
pub(super) fn remembering(
    context: &Context,
    chosen: (String, f64),
    mut others: Vec<(String, f64)>,
) -> Result<Context, Error> {
    others.sort_by(|a, b| a.1.total_cmp(&b.1));
    let mut candidates: Vec<Alternative> = Vec::new();
    for (description, held_out_error) in std::iter::once(chosen).chain(others) {
        let is_new = candidates.iter().all(|known| known.description != description);
        if is_new && held_out_error.is_finite() && candidates.len() < REMEMBERED {
            candidates.push(Alternative { description, held_out_error });
        }
    }
    context.reformed(Form { candidates, ..context.compiled.form.clone() })
}

/// What a second-order fit has to report: `losses` are its errors' logarithms after each step.
pub(super) fn training_of(losses: &[f64], linear_only: bool) -> Training {
    Training {
        iterations: losses.len(),
        losses: losses.to_vec(),
        linear_only,
        ..Training::default()
    }
}

/// A failure of the bound is the user's to hear of if they set its pace. Otherwise it only loses.
pub(super) fn tolerate<T>(context: &Context, result: Result<T, Error>) -> Result<Option<T>, Error> {
    let is_set =
        context.compiled.setup.learn.learning_rate != crate::LearnConfig::default().learning_rate;
    match result {
        Err(error @ Error::Core(gpssm_core::Error::Device { .. })) => Err(error),
        Err(error) if is_set => Err(error),
        result => Ok(result.ok()),
    }
}

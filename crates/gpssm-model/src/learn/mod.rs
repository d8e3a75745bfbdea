//! How does each method learn? What they share stands beside them.

mod arx;
mod calibrate;
pub(crate) mod conclude;
pub(crate) mod data;
pub(crate) mod init;
mod noise;
pub(crate) mod phase;
mod prediction_error;
pub(crate) mod recursive;
pub(crate) mod select;
pub(crate) mod variational;

use crate::spec::compiled::CompiledSetup;
use crate::{Error, Model, SetAside};

/// How far a fit or a forecast has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// From 0 to 1.
    pub fraction: f64,
}

/// How a training run went.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Training {
    /// The optimiser steps taken: over all restarts and updates of the bound, or by the chosen
    /// second-order fit.
    pub iterations: usize,
    /// The negative bound per row: at each step of the chosen `batch` fit, or after each `online`
    /// update. For `recursive` it is each row's negative log-density, before that row was learned,
    /// and for a second-order fit the logarithm of its RMS error after each step.
    pub losses: Vec<f64>,
    /// Whether `batch` kept the linear mean alone, because the GP did not forecast better.
    pub linear_only: bool,
    /// The model before it saw the last rows. There is none if the data was too short to spare any,
    /// or if `learn.iterations` made `batch` a single fit.
    pub holdout: Option<Holdout>,
    /// The readings that were not believed.
    pub set_aside: Vec<SetAside>,
    /// The row at which the plant changed, from 0, if it did. Only the rows after it were fitted.
    pub changed_at: Option<usize>,
    /// The kicks that no input explains, whose rows were left out of the fit.
    pub upsets: usize,
}

/// What the rows that were held out had to do with the saved model's structure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Standing {
    /// It would have been chosen without them.
    Unseen,
    /// They helped to choose it, so its errors there are a little too small.
    Chose,
    /// They were so unlike the others that it was searched for again on all the rows. The holdout is of the first search.
    Forerunner,
}

/// The saved model's structure, fitted without the end of the data, so that its errors there are those
/// of new rows.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Holdout {
    /// The model. Its bands are calibrated on earlier rows alone.
    pub model: Model,
    /// The best linear model of the same rows, if one was fitted.
    pub linear: Option<Model>,
    /// For each recording, the first row that neither had seen.
    pub from: Vec<usize>,
    /// Whether those rows had a say in the structure.
    pub standing: Standing,
}

/// Refuses a measurement that is this many standard deviations out, if no plant could have made it.
fn check_outlier(compiled: &CompiledSetup, output: usize, distance: f64) -> Result<(), Error> {
    if distance.abs() < 1e6 {
        return Ok(());
    }
    Err(Error::Outlier { column: compiled.setup.outputs[output].clone(), distance: distance.abs() })
}

/// The largest change of a log-hyperparameter in one closed-form step.
const LARGEST_STEP: f64 = 0.1;

/// A damped Newton step of a log-hyperparameter. The marginal likelihood's
/// curvature is about twice the number of values that data has `determined`.
fn evidence_step(gradient: f64, determined: f64) -> f64 {
    (gradient / (2.0 * determined + 4.0)).clamp(-LARGEST_STEP, LARGEST_STEP)
}

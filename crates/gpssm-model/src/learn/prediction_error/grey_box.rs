//! Second-order fits of a model whose form the config gives: its constants, and then its GP.

use gpssm_core::Series;

use super::convert::{LOST, estimate_of, fit_of, gp_of};
use super::descent::Fit;
use super::evidence::{focused, rounds};
use super::predictor::Gain;
use crate::Error;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::learn::calibrate::{fit_noise, learned};
use crate::learn::data::record::Record;
use crate::learn::init::start::Start;
use crate::spec::form::Form;

/// The times that the noise and the values are fitted in turn.
const TURNS: usize = 6;
const STEPS: usize = 8;
/// The rows that the noise is fitted to.
const NOISE_ROWS: usize = 2000;
/// A free run is reached through pieces of these lengths, since a long one from a poor start is lost.
const SHOOTING: [usize; 3] = [40, 300, 2000];

/// A fit, with the estimate that it makes.
#[derive(Clone)]
pub(crate) struct GreyBox {
    pub(crate) context: Context,
    pub(crate) estimate: Estimate,
    pub(crate) fit: Fit,
}

impl GreyBox {
    /// Takes the values of `fit`, and fits the noise to them.
    fn adopt(mut self, fit: Fit, learns: [bool; 2]) -> Result<Self, Error> {
        self.estimate = estimate_of(&self.context, &fit, &self.estimate)?;
        let mut left = NOISE_ROWS;
        let excerpt = |piece: &std::ops::Range<usize>| {
            let rows = fit.record.rows.slice(piece.start..piece.end.min(piece.start + left));
            left -= rows.len();
            (!rows.is_empty()).then_some(rows)
        };
        let rows: Vec<Series> = fit.record.pieces.iter().map_while(excerpt).collect();
        fit_noise(&self.context, &mut self.estimate, &rows.iter().collect::<Vec<_>>(), learns, 5)?;
        self.fit = fit;
        Ok(self)
    }

    /// Fits the values to the filter's errors and the noise to the values, in turn. With much process
    /// noise at first, that is least squares on the measured steps, which a poor guess cannot mislead.
    fn filtered(mut self, record: &Record, turns: usize) -> Result<Self, Error> {
        let learns = learned(&self.context.compiled);
        for _ in 0..turns {
            let fit = fit_of(&self.context, &self.estimate, record)?.descend(STEPS).ok_or(LOST)?;
            let fit = match fit.predictor.gp {
                Some(_) => {
                    rounds(fit, self.context.compiled.setup.model.inducing_points, 1).ok_or(LOST)?
                }
                None => fit,
            };
            self = self.adopt(fit, learns)?;
        }
        Ok(self)
    }

    /// The constants and the learned rows, with the GP off.
    pub(crate) fn new(context: &Context, start: &Start, record: &Record) -> Result<Self, Error> {
        let mut estimate = start.estimate.clone();
        estimate.noise.process.clone_from(&start.unexplained);
        let fit = fit_of(context, &estimate, record)?.descend(STEPS).ok_or(LOST)?;
        let first =
            Self { context: context.clone(), estimate: start.estimate.clone(), fit: fit.clone() };
        first.adopt(fit, learned(&context.compiled))?.filtered(record, TURNS)?.centred()
    }

    /// With the GP's inputs taken to the middle of a step under the present constants.
    fn centred(mut self) -> Result<Self, Error> {
        let form = &self.context.compiled.form;
        if form.midpoint.is_some() {
            let midpoint = Some(self.fit.predictor.constants.clone());
            self.context = self.context.reformed(Form { midpoint, ..form.clone() })?;
        }
        Ok(self)
    }

    /// The same model fitted to the free run.
    pub(crate) fn simulated(&self) -> Result<Self, Error> {
        let (record, points) =
            (&self.fit.record, self.context.compiled.setup.model.inducing_points);
        let mut fit = fit_of(&self.context, &self.estimate, record)?;
        let mut prior = (*fit.start_prior).clone();
        prior.covariance += fit.visited().ok_or(LOST)?.covariance * 25.0;
        fit.start_prior = prior.into();
        for length in SHOOTING.into_iter().filter(|&length| 2 * length < record.longest()) {
            fit = fit
                .moved_to(record.cut(length))
                .with_gain(Gain::None)
                .descend(STEPS)
                .ok_or(LOST)?;
        }
        fit = fit.moved_to(record.clone()).with_gain(Gain::None).descend(4 * STEPS).ok_or(LOST)?;
        if fit.predictor.gp.is_some() {
            fit = rounds(fit, points, 2).ok_or(LOST)?;
        }
        self.clone().adopt(fit, learned(&self.context.compiled))
    }

    /// The same model with its GP on.
    pub(crate) fn with_gp(&self, start: &Start) -> Result<Self, Error> {
        let (compiled, record) = (&self.context.compiled, &self.fit.record);
        let (mut parameters, points) =
            (start.estimate.parameters.clone(), compiled.setup.model.inducing_points);
        start.switch_on(&mut parameters);
        let mut fit = fit_of(&self.context, &self.estimate, record)?;
        fit.predictor.gp = Some(gp_of(compiled, &parameters)?);
        let mut fit =
            fit.regridded(points, |_| ()).and_then(|fit| fit.descend(STEPS)).ok_or(LOST)?;
        if compiled.setup.learn.hyperparameters {
            fit = focused(rounds(fit, points, 3).ok_or(LOST)?, points);
        }
        self.clone().adopt(fit, learned(compiled))?.centred()?.filtered(record, TURNS / 2)
    }

    /// Fitted to `record` in the same way.
    pub(crate) fn refitted(&self, record: &Record) -> Result<Self, Error> {
        let learns = learned(&self.context.compiled);
        match self.fit.predictor.gain {
            Gain::None => {
                let starts = fit_of(&self.context, &self.estimate, record)?.starts;
                let mut fit = self.fit.moved_to(record.clone());
                let known = |piece: &std::ops::Range<usize>| {
                    self.fit.record.pieces.iter().any(|own| own.contains(&piece.start))
                };
                for ((start, filtered), piece) in
                    fit.starts.iter_mut().zip(starts).zip(&record.pieces)
                {
                    *start = if known(piece) { start.clone() } else { filtered };
                }
                self.clone().adopt(
                    fit.settled().and_then(|fit| fit.descend(2 * STEPS)).ok_or(LOST)?,
                    learns,
                )
            }
            _ => self.clone().filtered(record, 2),
        }
    }
}

//! A model's scores on other logs.

use gpssm_core::Series;
use gpssm_core::text::counted;

use super::forecasts::{MISS, SLIGHT};
use super::residuals::residuals;
use super::{Concern, OutputCheck, Residuals, Score, Warning};
use crate::fitted::trial::Run;
use crate::spec::delays::longest;
use crate::spec::scaling::{measured, moments};
use crate::{Error, Forecast, Model, Prediction, Progress};

/// The rows that set the state after the dead time, unless that is over a third of a recording.
const LEAD: usize = 50;
/// Fewer readings than this are too few to judge by.
const FEWEST: usize = 20;

/// How well a model predicts recordings. The first rows of each only set the state, and are not scored.
/// Nor are readings that the model sets aside.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Validation {
    /// The rows that were scored.
    pub rows: usize,
    /// For each output, its score one row ahead. It has none if it was never measured.
    pub one_step: Vec<Option<Score>>,
    /// The same at the horizon that was asked for.
    pub ahead: Vec<Option<Score>>,
    /// Each output's free run and its residuals. The paths are those of the longest recording.
    pub outputs: Vec<OutputCheck>,
    /// None for a model that holds.
    pub warnings: Vec<Warning>,
}

impl Model {
    /// Scores it one row ahead, `ahead` rows ahead and in a free run, over all of `data` together.
    pub fn validate(
        &self,
        data: &[Series],
        ahead: usize,
        progress: &dyn Fn(Progress),
    ) -> Result<Validation, Error> {
        let (names, mut warnings, mut runs) = (&self.setup().outputs, Vec::new(), Vec::new());
        let total = data.iter().map(Series::len).sum::<usize>().max(1) as f64;
        let (lead, mut done) = (LEAD + longest(&self.context.compiled.form.delays), 0.0);
        for (index, series) in data.iter().enumerate() {
            let run =
                Run { rows: self.believed(series)?.0, from: lead.min(series.len().div_ceil(3)) };
            let tell = |part: Progress| {
                progress(Progress {
                    fraction: (done + part.fraction * series.len() as f64) / total,
                })
            };
            let wanted = Prediction::new();
            let mut forecasts = Vec::new();
            for (what, forecast) in [
                ("one row ahead".to_owned(), self.predict_with(series, &wanted, &|_| ())),
                (
                    format!("{ahead} rows ahead"),
                    self.predict_with(series, &wanted.with_ahead(ahead), &tell),
                ),
                (
                    "in a free run".to_owned(),
                    self.predict_with(&series.hide_outputs_from(run.from), &wanted, &|_| ()),
                ),
            ] {
                forecasts.push(match forecast {
                    Err(Error::Forecast { row }) => {
                        let warning = Warning::new(
                            Concern::HeldOut,
                            format!("the model diverges {what}, so it has no score there"),
                        );
                        warnings.push(Warning {
                            recording: Some(index),
                            row: Some(row),
                            ..warning
                        });
                        None
                    }
                    other => Some(other?),
                });
            }
            let doubts = forecasts[0].iter().flat_map(|forecast| self.doubts(series, forecast));
            warnings.extend(doubts.map(|doubt| Warning { recording: Some(index), ..doubt }));
            done += series.len() as f64;
            runs.push((run, forecasts));
        }
        runs.sort_by_key(|(run, _)| std::cmp::Reverse(run.rows.len()));
        let believed: Vec<Series> =
            runs.iter().map(|(run, _)| run.rows.slice(run.from..usize::MAX)).collect();
        if (0..names.len()).all(|output| measured(&believed, output).next().is_none()) {
            return Err(Error::NothingToScore);
        }
        let scores = |kind: usize| -> Vec<Option<Score>> {
            let both: Option<Vec<(&Run, &Forecast)>> = runs
                .iter()
                .map(|(run, forecasts)| Some((run, forecasts[kind].as_ref()?)))
                .collect();
            (0..names.len()).map(|output| Score::new(self, both.as_ref()?, 0, output)).collect()
        };
        let residuals =
            residuals(self, data).unwrap_or_else(|_| vec![Default::default(); names.len()]);
        let check = |(output, (score, residuals)): (usize, (_, Residuals))| OutputCheck {
            short: residuals.short(),
            spread: moments(measured(&believed, output)).1,
            score,
            linear: None,
            measured: runs[0]
                .0
                .rows
                .iter()
                .enumerate()
                .filter_map(|(row, (_, y)): (_, (_, &[Option<f64>]))| Some((row, y[output]?)))
                .collect(),
            residuals,
        };
        let outputs: Vec<OutputCheck> =
            scores(2).into_iter().zip(residuals).enumerate().map(check).collect();
        for (output, (name, check)) in names.iter().zip(&outputs).enumerate() {
            let doubt = match measured(&believed, output).count() {
                count @ ..FEWEST => Some(format!(
                    "has {} to score, which is too few to judge by; give a longer log",
                    counted(count, "reading")
                )),
                _ => self.shortfall(output, check),
            };
            warnings.extend(
                doubt.map(|doubt| Warning::new(Concern::HeldOut, format!("`{name}` {doubt}"))),
            );
        }
        Ok(Validation {
            rows: believed.iter().map(Series::len).sum(),
            one_step: scores(0),
            ahead: scores(1),
            outputs,
            warnings,
        })
    }

    /// What is wrong with an output's free run.
    fn shortfall(&self, output: usize, check: &OutputCheck) -> Option<String> {
        let (score, scale) =
            (check.score.as_ref()?, self.context.compiled.scaling.outputs[output].scale);
        let excess = (score.rmse.powi(2)
            - (self.estimate.noise.measurement[output] * scale).powi(2))
        .max(0.0)
        .sqrt();
        if excess > MISS * check.spread && score.fit_percent.is_some() {
            let share = 100.0 * score.rmse / check.spread;
            return Some(format!(
                "is missed in a free run by {share:.0}% of its own spread; do not trust long forecasts of it, or train on these logs too"
            ));
        }
        let message = format!(
            "is inside its 95% band in only {:.0}% of a free run; do not rely on the band, or train on these logs too",
            100.0 * score.covered
        );
        (score.covered < 0.8 && score.rmse > SLIGHT * check.spread).then_some(message)
    }
}

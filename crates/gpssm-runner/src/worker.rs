//! The work of one cycle: learn from the latest rows, predict where the current plan will leave the
//! plant, and plan on from there.

use std::sync::Arc;
use std::time::Instant;

use gpssm_control::{Plan, Planner, Start};
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Gaussian, Series};
use gpssm_model::{Learner, Model};

use crate::explore::Explorer;
use crate::settings::Settings;
use crate::{Cycle, Error};

pub(crate) struct Job {
    /// The rows since the last job.
    pub(crate) rows: Series,
    /// The row after those, and its measurements.
    pub(crate) row: usize,
    pub(crate) output: Vec<Option<f64>>,
    /// What is being executed; `None` for the start-up's random controls.
    pub(crate) executing: Option<Arc<Plan>>,
    /// The row at which the new plan takes over.
    pub(crate) due: usize,
}

pub(crate) struct Reply {
    /// The job's row.
    pub(crate) row: usize,
    /// The model after the job's rows; `None` during start-up.
    pub(crate) model: Option<Model>,
    /// `None` during start-up.
    pub(crate) plan: Option<Result<Plan, Error>>,
    pub(crate) failed_updates: Vec<gpssm_model::Error>,
    pub(crate) cycle: Cycle,
}

pub(crate) struct Worker<'a> {
    pub(crate) learner: &'a mut Learner,
    pub(crate) settings: &'a Settings<'a>,
    pub(crate) explorer: Explorer<'a>,
}

/// Learns from `rows`, and returns the updates that failed.
pub(crate) fn learn(learner: &mut Learner, rows: &Series) -> Vec<gpssm_model::Error> {
    rows.iter().filter_map(|(input, output)| learner.push(input, output).err()).collect()
}

/// One row of the filter. Returns the belief after the row's measurement, and at the next row.
/// `control` chooses the row's input from the first of those.
pub(crate) fn advance(
    model: &Model,
    belief: &Gaussian,
    output: &[Option<f64>],
    control: impl FnOnce(&Gaussian) -> Vec<f64>,
) -> Result<(Gaussian, Gaussian), Error> {
    let updated = model.update(belief, output)?;
    let (input, mut row) =
        (control(&updated), Series::new(model.transition().inputs(), output.len()));
    row.push(&input, &vec![None; output.len()])?;
    let next = model.filter(&updated, &row)?.next;
    Ok((updated, next))
}

impl Worker<'_> {
    pub(crate) fn work(&mut self, job: &Job) -> Reply {
        let began = Instant::now();
        let failed_updates = learn(self.learner, &job.rows);
        let started =
            self.learner.rows() + (job.due - job.row) as u64 >= self.settings.startup as u64;
        let model = started
            .then(|| self.learner.model())
            .filter(|model| !matches!(model, Err(gpssm_model::Error::TooFewRows { .. })));
        let mut cycle = Cycle {
            learning: began.elapsed(),
            planning: Default::default(),
            iterations: 0,
            stop: None,
        };
        let (model, plan) = match model {
            Some(Ok(model)) => {
                let plan = self
                    .predict(&model, job)
                    .and_then(|belief| self.plan(&model, &belief, job, &mut cycle));
                (Some(model), Some(plan))
            }
            Some(Err(error)) => (None, Some(Err(error.into()))),
            None => (None, None),
        };
        cycle.planning = began.elapsed() - cycle.learning;
        Reply { row: job.row, model, plan, failed_updates, cycle }
    }

    /// The belief at the row where the new plan takes over. With feedback, measurements will arrive
    /// on the way, and are taken to be the expected ones. In open loop none is used.
    fn predict(&self, model: &Model, job: &Job) -> Result<Gaussian, Error> {
        let feedback = self.settings.control.feedback;
        let (mut belief, mut output) = (model.belief()?, job.output.clone());
        for row in job.row..job.due {
            let control = |updated: &Gaussian| {
                self.settings.control_at(
                    row,
                    job.executing.as_deref(),
                    &self.explorer,
                    Some(updated),
                )
            };
            belief = advance(model, &belief, &output, control)?.1;
            output = model
                .expected_outputs(&belief)?
                .into_iter()
                .map(|expected| feedback.then_some(expected))
                .collect();
        }
        Ok(model.update(&belief, &output)?)
    }

    /// The cheapest of the plans from each start: the last plan, no control, then random controls.
    fn plan(
        &self,
        model: &Model,
        belief: &Gaussian,
        job: &Job,
        cycle: &mut Cycle,
    ) -> Result<Plan, Error> {
        let (control, limits) = (&self.settings.control, &self.settings.limits);
        let planner = Planner::new(
            model.transition(),
            model.measurement(),
            self.settings.cost,
            control.horizon,
            self.learner.compute(),
        )
        .with_limits(limits.clone())
        .with_iterations(control.iterations)
        .with_tolerance(control.tolerance)
        .with_mean_only(control.mean_only);
        let random = |start: usize| {
            let explorer =
                Explorer { seed: self.explorer.seed ^ (1 + start as u64) << 20, ..self.explorer };
            DMatrix::from_iterator(
                limits.len(),
                control.horizon,
                (job.due..job.due + control.horizon).flat_map(|row| explorer.control(row)),
            )
        };
        let fixed: Vec<Start> =
            job.executing.as_deref().map(Start::Warm).into_iter().chain([Start::Zero]).collect();
        let (mut best, mut failure) = (None::<Plan>, None);
        // If every start fails, one more is tried: a lone warm start may have run off the model.
        for start in 0..=control.starts {
            if start == control.starts && best.is_some() {
                break;
            }
            let result = match fixed.get(start) {
                Some(&start) => planner.plan(belief, job.due, start),
                None => planner.plan(belief, job.due, Start::Controls(&random(start))),
            };
            match result {
                Ok(plan) => {
                    cycle.iterations += plan.iterations();
                    best = Some(best.filter(|best| best.cost() <= plan.cost()).unwrap_or(plan));
                }
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        cycle.stop = best.as_ref().map(Plan::stop);
        best.ok_or(failure.unwrap_or(gpssm_control::Error::Undefined { step: 0 }).into())
    }
}

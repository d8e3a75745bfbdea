//! The paper's algorithm: episodes of executing one plan while the next is learned for and made.

use std::sync::mpsc;
use std::time::Duration;

use gpssm_core::{Cost, HostLinearization};
use gpssm_expr::ConfigError;
use gpssm_model::Learner;

use crate::episode::Executor;
use crate::explore::Explorer;
use crate::settings::Settings;
use crate::worker::{Worker, learn};
use crate::{ControlConfig, Error, Plant, Record, RunConfig};

/// Controls a plant while learning it.
///
/// Unless it runs in real time, each plan is waited for when it is due, so a run depends on its seed
/// and not on the threads' timing.
pub struct Runner<'a> {
    learner: Learner,
    settings: Settings<'a>,
    record: Record,
}

impl<'a> Runner<'a> {
    /// A runner that goes on from whatever `learner` has learned, with its seed. The states
    /// and the dead times stay as they are, since the cost and the plans refer to them.
    pub fn new(
        mut learner: Learner,
        cost: &'a (dyn Cost + Sync),
        control: ControlConfig,
        run: RunConfig,
    ) -> Result<Self, Error> {
        learner.hold_structure()?;
        let setup = learner.setup();
        let limits = control.limits(&setup.inputs)?;
        run.check()?;
        let period = setup
            .model
            .dt
            .and_then(|dt| Duration::try_from_secs_f64(dt).ok())
            .filter(|period| period.as_secs() < 1_000_000);
        if run.real_time && period.is_none() {
            return Err(ConfigError::new(
                "run.real_time",
                "needs model.dt, the seconds between two rows",
            )
            .into());
        }
        let startup = run.startup.map_or_else(|| default_startup(&learner, control.execute), Ok)?;
        let (outputs, compute) =
            (setup.outputs.len(), learner.compute().clone().with_autodiff(false));
        let settings = Settings {
            period: period.filter(|_| run.real_time),
            cost,
            control,
            run,
            limits,
            outputs,
            startup,
            compute,
        };
        Ok(Self { learner, settings, record: Record::default() })
    }

    /// Runs the episodes. `proceed` is told the fraction done before each row, and stops the run by
    /// returning `false`.
    ///
    /// Whatever ends the run, the [`record`](Self::record) and the [`learner`](Self::learner) hold
    /// every row so far.
    pub fn run(
        &mut self,
        plant: &mut dyn Plant,
        proceed: &mut dyn FnMut(f64) -> bool,
    ) -> Result<(), Error> {
        let RunConfig { episodes, rows, .. } = self.settings.run;
        for episode in 0..episodes {
            let mut at_row =
                |row: usize| proceed((episode as f64 + row as f64 / rows as f64) / episodes as f64);
            if !self.episode(plant, &mut at_row)? {
                break;
            }
        }
        Ok(())
    }

    fn episode(
        &mut self,
        plant: &mut dyn Plant,
        proceed: &mut dyn FnMut(usize) -> bool,
    ) -> Result<bool, Error> {
        let Self { learner, settings, record } = self;
        record.add_failed_updates(learner.restart().err().into_iter().collect());
        // Runs with different seeds share no episode.
        let seed =
            learner.setup().seed.wrapping_mul(1_000_003).wrapping_add(record.episodes.len() as u64);
        let explorer = Explorer { limits: &settings.limits, seed };
        let ((jobs, job_queue), (reply_queue, replies)) = (mpsc::channel(), mpsc::channel());
        let mut worker = Worker { learner, settings, explorer };
        let (result, rest) = std::thread::scope(|scope| {
            scope.spawn(move || {
                job_queue.into_iter().all(|job| reply_queue.send(worker.work(&job)).is_ok())
            });
            let mut executor = Executor::new(settings, explorer, record, jobs, replies);
            (executor.run(plant, proceed), executor.finish())
        });
        record.add_failed_updates(learn(learner, &rest));
        result
    }

    /// What has happened so far.
    pub fn record(&self) -> &Record {
        &self.record
    }

    /// The learner, with every row so far.
    pub fn learner(&self) -> &Learner {
        &self.learner
    }
}

/// A warm-up and one more cycle, if the model needs one. Otherwise the paper's two cycles if the
/// prior mean ignores the controls, which would leave a planner nothing to go on, and else none.
fn default_startup(learner: &Learner, execute: usize) -> Result<usize, Error> {
    if learner.warm_up() > 0 {
        return Ok(learner.warm_up() + execute);
    }
    let model = learner.model()?;
    let (states, inputs) = (model.transition().states(), model.transition().inputs());
    let mut step = HostLinearization::new(states + inputs, states);
    // Away from zero, where a product with a control has no slope either.
    let point: Vec<f64> = model
        .initial_belief()?
        .mean
        .iter()
        .chain(&vec![0.0; inputs])
        .map(|value| value + 0.01)
        .collect();
    model.transition().host().into_iter().for_each(|host| host.linearize_into(&point, &mut step));
    Ok(if step.jacobian.columns(states, inputs).amax() > 0.0 { 0 } else { 2 * execute })
}

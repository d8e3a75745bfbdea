//! The loop that talks to the plant. It filters and applies the current plan, and nothing slower.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender};
use std::time::Instant;

use gpssm_control::Plan;
use gpssm_core::{Gaussian, Series, Stage};
use gpssm_model::Model;

use crate::explore::Explorer;
use crate::settings::Settings;
use crate::worker::{Job, Reply, advance};
use crate::{Episode, Error, Observation, Plant, PlantError, Record};

pub(crate) struct Executor<'a> {
    settings: &'a Settings<'a>,
    explorer: Explorer<'a>,
    record: &'a mut Record,
    jobs: Sender<Job>,
    replies: Receiver<Reply>,
    /// Whether the worker has a job.
    busy: bool,
    /// The rows that the worker has been given.
    sent: usize,
    plan: Option<Arc<Plan>>,
    /// The latest model, and the belief under it about the current row, before its measurement.
    filter: Option<(Model, Gaussian)>,
    episode: Episode,
}

impl<'a> Executor<'a> {
    pub(crate) fn new(
        settings: &'a Settings<'a>,
        explorer: Explorer<'a>,
        record: &'a mut Record,
        jobs: Sender<Job>,
        replies: Receiver<Reply>,
    ) -> Self {
        let log = Series::new(settings.limits.len(), settings.outputs);
        let episode = Episode { log, states: Vec::new(), rewards: Vec::new(), costs: Vec::new() };
        Self {
            settings,
            explorer,
            record,
            jobs,
            replies,
            busy: false,
            sent: 0,
            plan: None,
            filter: None,
            episode,
        }
    }

    /// Runs until the episode ends. Returns `false` if `proceed`, which is told each row, stopped it.
    pub(crate) fn run(
        &mut self,
        plant: &mut dyn Plant,
        proceed: &mut dyn FnMut(usize) -> bool,
    ) -> Result<bool, Error> {
        let execute = self.settings.control.execute;
        let mut observation = self.checked(plant.reset(self.explorer.seed))?;
        // Nothing is executing yet, so the first plan is waited for, even in real time.
        self.request(&observation.outputs, 0);
        if let Some(error) = self.collect(true) {
            return Err(error);
        }
        let mut deadline = Instant::now();
        for row in 0..self.settings.run.rows {
            if observation.done || !proceed(row) {
                return Ok(observation.done);
            }
            if row % execute == 0 || self.is_late() {
                if let Some(error) = self.collect(self.settings.period.is_none()) {
                    self.record.failed_plans += 1;
                    self.record.add_cause(format!("the plan for row {} failed: {error}", row + 1));
                }
                self.record.late_plans += usize::from(self.busy && row % execute == 0);
            }
            if row % execute == 0 && !self.busy {
                self.request(&observation.outputs, row + execute);
            }
            let control = self.act(row, &observation.outputs);
            if let Some(period) = self.settings.period {
                std::thread::sleep(deadline.saturating_duration_since(Instant::now()));
                deadline = (deadline + period).max(Instant::now());
            }
            self.episode.log.push(&control, &observation.outputs)?;
            self.episode.states.push(std::mem::take(&mut observation.state));
            let next = self.checked(plant.step(&control));
            self.episode.rewards.push(next.as_ref().ok().and_then(|next| next.reward));
            observation = next?;
        }
        Ok(true)
    }

    /// Waits for the worker, files the episode, and returns the rows that the worker has not seen.
    pub(crate) fn finish(mut self) -> Series {
        // A plan for after the end is of no use, and so is its failure.
        self.collect(true);
        let rest = self.episode.log.slice(self.sent..usize::MAX);
        self.record.episodes.push(self.episode);
        rest
    }

    fn is_late(&self) -> bool {
        self.busy && self.episode.log.len() > self.sent + self.settings.control.execute
    }

    fn checked(&self, observation: Result<Observation, PlantError>) -> Result<Observation, Error> {
        let check = |observation: Observation| -> Result<Observation, PlantError> {
            let (found, expected) = (observation.outputs.len(), self.settings.outputs);
            if found != expected {
                return Err(format!(
                    "it sent {found} measurements, but the model has {expected} outputs"
                )
                .into());
            }
            let undefined = observation
                .outputs
                .iter()
                .copied()
                .chain([observation.reward])
                .flatten()
                .find(|value| !value.is_finite());
            match undefined {
                Some(value) => Err(format!("it sent {value}, which is not a finite number").into()),
                None => Ok(observation),
            }
        };
        let (episode, row) = (self.record.episodes.len() + 1, self.episode.log.len() + 1);
        observation.and_then(check).map_err(|source| Error::Plant { episode, row, source })
    }

    fn request(&mut self, output: &[Option<f64>], due: usize) {
        let row = self.episode.log.len();
        let job = Job {
            rows: self.episode.log.slice(self.sent..row),
            row,
            output: output.to_vec(),
            executing: self.plan.clone(),
            due,
        };
        (self.busy, self.sent) = (self.jobs.send(job).is_ok(), row);
    }

    /// Takes the worker's reply, if it has a job and `wait`ing or luck finds it done. Returns the
    /// reason if its plan failed.
    fn collect(&mut self, wait: bool) -> Option<Error> {
        let reply = self.busy.then(|| {
            if wait { self.replies.recv().ok() } else { self.replies.try_recv().ok() }
        })??;
        self.busy = false;
        self.record.cycles.push(reply.cycle);
        self.record.add_failed_updates(reply.failed_updates);
        if let Some(model) = reply.model {
            let since = self.episode.log.slice(reply.row..usize::MAX);
            let belief = model.belief().and_then(|belief| model.filter(&belief, &since));
            self.filter = belief.ok().map(|filtered| (model, filtered.next));
        }
        reply.plan?.map(|plan| self.plan = Some(Arc::new(plan))).err()
    }

    /// The row's control. If the filter fails, the plan runs in open loop until the next model.
    fn act(&mut self, row: usize, output: &[Option<f64>]) -> Vec<f64> {
        let control = |belief: Option<&Gaussian>| {
            self.settings.control_at(row, self.plan.as_deref(), &self.explorer, belief)
        };
        let mut updated = None;
        self.filter = self.filter.take().and_then(|(model, belief)| {
            let (now, next) = advance(&model, &belief, output, |now| control(Some(now))).ok()?;
            updated = Some(now);
            Some((model, next))
        });
        let control = control(updated.as_ref());
        self.episode.costs.push(
            updated
                .and_then(|belief| self.cost_at(row, [belief.mean.as_slice(), &control].concat())),
        );
        control
    }

    fn cost_at(&self, row: usize, point: Vec<f64>) -> Option<f64> {
        let (cost, size) = (self.settings.cost, point.len());
        let value = match cost.host() {
            Some(host) => host.evaluate(Stage::Running, row, &point, None, &mut Vec::new()),
            None => gpssm_core::to_values(
                cost.expand(Stage::Running, &[row], self.settings.compute.tensor(point, [1, size]))
                    .value,
            )
            .ok()?[0],
        };
        value.is_finite().then_some(value)
    }
}

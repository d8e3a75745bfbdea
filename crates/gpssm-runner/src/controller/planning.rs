//! One plan: where it starts, what it may choose, and the rounds that its limits take.

use gpssm_control::{Ekf, Plan, Planner, Start};
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Gaussian, Series};

use super::chance::Chances;
use super::course::Course;
use super::curiosity::Curiosity;
use super::explore::Explorer;
use super::history::History;
use super::objective::{Objective, Reader};
use super::observer::Observer;
use super::settings::Settings;
use crate::Error;
use crate::signals::Outlook;

/// The most times that a plan is made again under new multipliers.
const ROUNDS: usize = 4;
/// A limit that presses leaves a large cost that no plan removes, so the tolerance is cut by this.
const PRESSED: f64 = 0.01;

/// What a plan is made from. The observer has taken the row after the history.
pub(super) struct Planning<'a> {
    pub(super) settings: &'a Settings<'a>,
    pub(super) observer: &'a Observer,
    pub(super) history: &'a History,
    pub(super) outlook: &'a Outlook,
    pub(super) executing: Option<&'a Course>,
    pub(super) seed: u64,
    /// The weight on the reward for exploring.
    pub(super) curiosity: Option<f64>,
}

impl Planning<'_> {
    /// The belief at the first row that a new control can act at, and that row. Only the model's own
    /// states keep their covariance.
    fn start(&self) -> Result<(Gaussian, usize), Error> {
        let (frame, now) = (&self.observer.frame, self.history.rows().end);
        let acting = |row: usize| self.history.all_acting(self.outlook, row, &frame.delays);
        let (first, mut rows) =
            (now + frame.control_delays().0, Series::new(frame.delays.len(), frame.outputs()));
        (now..first).try_for_each(|row| rows.push(&acting(row), &vec![None; frame.outputs()]))?;
        let (step, sensor) = frame.maps(0)?;
        let belief = Ekf::new(&step, &sensor, &self.settings.compute)
            .filter(&self.observer.belief, &rows)?
            .next;
        let mean = [
            belief.mean.as_slice(),
            &acting(first.saturating_sub(1))[..self.settings.remembered()],
        ]
        .concat();
        let own = belief.covariance.resize(frame.states(), frame.states(), 0.0);
        let covariance = own.resize(mean.len(), mean.len(), 0.0);
        Ok((Gaussian::new(mean.into(), covariance)?, first))
    }

    /// The plan, and the iterations that it took.
    pub(super) fn plan(&self, chances: &mut Chances) -> Result<(Plan, usize), Error> {
        let (settings, frame, control) =
            (self.settings, &self.observer.frame, &self.settings.control);
        let ((belief, first), (step, sensor)) = (self.start()?, frame.maps(settings.remembered())?);
        let (size, (shortest, longest)) = (belief.mean.len(), frame.control_delays());
        let horizon = control.horizon + longest - shortest;
        let held = self.history.all_acting(self.outlook, first, &frame.delays);
        let known: Vec<Option<f64>> = (first..first + horizon)
            .flat_map(|row| {
                frame
                    .delays
                    .iter()
                    .enumerate()
                    .map(move |(i, &delay)| self.history.acting(self.outlook, row, i, delay))
            })
            .collect();
        let mut limits = settings.limits.clone();
        limits.resize(held.len(), (f64::NEG_INFINITY, f64::INFINITY));

        let reader = Reader {
            goal: &settings.goal,
            outlook: self.outlook,
            sensor: sensor.own(),
            own: frame.states(),
            states: size,
        };
        let (local, point) =
            (frame.local(belief.mean.as_slice(), &held)?, [belief.mean.as_slice(), &held].concat());
        chances.begin(settings, &reader, &local, &point, first..=first + horizon);
        let mut objective = Objective::new(reader, settings.remembered() > 0);
        objective.curiosity =
            self.curiosity.map(|weight| Curiosity::new(step.own(), &local.step, weight));
        let solve = |objective: &Objective, is_pressed: bool, start: Start| {
            let certain = if settings.plans_on_mean() { size } else { size - frame.states() };
            let planner = Planner::new(&step, &sensor, objective, horizon, &settings.compute)
                .with_limits(limits.clone())
                .with_known_inputs(known.clone())
                .with_iterations(control.iterations)
                .with_tolerance(control.tolerance * if is_pressed { PRESSED } else { 1.0 })
                .with_mean_only(settings.plans_on_mean())
                .with_certain_states(certain);
            let steps = settings.steps.iter().enumerate().filter(|(_, step)| step.is_finite());
            let planner = steps.fold(planner, |planner, (i, &step)| {
                planner.with_largest_move(i, frame.size() + i, step)
            });
            planner.plan(&belief, first, start)
        };

        objective.barriers = chances.barriers(settings);
        let (mut plan, mut iterations) =
            self.cheapest(first..first + horizon, &held, &|start| {
                solve(&objective, chances.is_active(), start)
            })?;
        for round in 0..=ROUNDS {
            let measured = (round == 0).then_some(self.observer);
            if !chances.update(settings, &objective.reader, &plan, measured)? || round == ROUNDS {
                break;
            }
            objective.barriers = chances.barriers(settings);
            plan = solve(&objective, true, Start::Warm(&plan))?;
            iterations += plan.iterations();
        }
        Ok((plan, iterations))
    }

    /// The cheapest of the plans from each start: the last plan, rest, and then random controls. Under a
    /// fallback the plant is near where it belongs, and one start that works is enough by default.
    fn cheapest(
        &self,
        rows: std::ops::Range<usize>,
        held: &[f64],
        solve: &dyn Fn(Start) -> Result<Plan, gpssm_control::Error>,
    ) -> Result<(Plan, usize), Error> {
        let (settings, frame) = (self.settings, &self.observer.frame);
        let is_near = settings.fallback.is_some();
        let warm = self.executing.filter(|course| course.frame.edition == frame.edition);
        let starts =
            if is_near && settings.control.starts == 2 { 1 } else { settings.control.starts };
        // Where all is known, curiosity has no slope to follow.
        let starts = if self.curiosity.is_some() { starts.max(4) } else { starts };
        let (mut best, mut failure, mut iterations) = (None::<Plan>, None, 0);
        // If every start fails, one more is tried: a lone warm start may have run off the model.
        for start in 0..=starts {
            if start == starts && best.is_some() {
                break;
            }
            let explorer =
                Explorer { limits: &settings.limits, seed: self.seed ^ (1 + start as u64) << 20 };
            let random = |row: usize| [&explorer.control(row), &held[frame.controls..]].concat();
            let controls = |at: &dyn Fn(usize) -> Vec<f64>| {
                DMatrix::from_iterator(held.len(), rows.len(), rows.clone().flat_map(at))
            };
            let result = match (warm, start + usize::from(warm.is_none())) {
                (Some(course), 0) => solve(Start::Warm(&course.plan)),
                (_, 1) if is_near || settings.remembered() > 0 => {
                    solve(Start::Controls(&controls(&|_| held.to_vec())))
                }
                (_, 1) => solve(Start::Zero),
                _ => solve(Start::Controls(&controls(&random))),
            };
            match result {
                Ok(plan) => {
                    iterations += plan.iterations();
                    best = Some(best.filter(|best| best.cost() <= plan.cost()).unwrap_or(plan));
                }
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        Ok((
            best.ok_or(failure.unwrap_or(gpssm_control::Error::Undefined { step: 0 }))?,
            iterations,
        ))
    }
}

//! One plan: where it starts, what it may choose, and the rounds that its limits take.

use std::sync::atomic::AtomicBool;

use gpssm_control::{Ekf, Plan, Planner, Start};
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Gaussian, Series};

use super::active::ActivePlan;
use super::bonus::ExplorationBonus;
use super::chance::Chances;
use super::doubt::Doubted;
use super::objective::{Objective, Reader};
use super::random::RandomControls;
use crate::Error;
use crate::controller::estimator::extent::Extent;
use crate::controller::estimator::history::History;
use crate::controller::estimator::observer::Observer;
use crate::controller::settings::Settings;
use crate::signals::Outlook;

/// The most times that a plan is made again under new multipliers.
const ROUNDS: usize = 4;
/// A limit that presses leaves a large cost that no plan removes, so the tolerance is cut by this.
const PRESSED: f64 = 0.01;

/// A plan is tried from the fallback's controls once in so many rows.
const RESCUE: usize = 10;

/// What a plan is made from. The observer has taken the row after the history.
pub(crate) struct Problem<'a> {
    pub(crate) settings: &'a Settings<'a>,
    pub(crate) observer: &'a Observer,
    pub(crate) history: &'a History,
    pub(crate) outlook: &'a Outlook,
    pub(crate) executing: Option<&'a ActivePlan>,
    /// Where the model has been tried, if limits are to allow for curves beyond that.
    pub(crate) extent: Option<&'a Extent>,
    /// The share of each output's moves that forecasts have missed by.
    pub(crate) misjudged: &'a [f64],
    pub(crate) stop: Option<&'a AtomicBool>,
    pub(crate) seed: u64,
    /// The weight on the reward for exploring.
    pub(crate) bonus: Option<f64>,
}

impl Problem<'_> {
    /// The belief at the first row that a new control can act at, and that row. Only the model's own
    /// states keep their covariance.
    fn start(&self) -> Result<(Gaussian, usize), Error> {
        let (augmented, now) = (&self.observer.augmented, self.history.rows().end);
        let acting = |row: usize| self.history.all_acting(self.outlook, row, &augmented.delays);
        let (first, mut rows) = (
            now + augmented.control_delays().0,
            Series::new(augmented.delays.len(), augmented.outputs()),
        );
        (now..first)
            .try_for_each(|row| rows.push(&acting(row), &vec![None; augmented.outputs()]))?;
        let (step, sensor) = augmented.maps(0)?;
        let belief = Ekf::new(&step, &sensor, &self.settings.compute)
            .filter(&self.observer.belief, &rows)?
            .next;
        let mean = [
            belief.mean.as_slice(),
            &acting(first.saturating_sub(1))[..self.settings.remembered()],
        ]
        .concat();
        let own = belief.covariance.resize(augmented.states(), augmented.states(), 0.0);
        let covariance = own.resize(mean.len(), mean.len(), 0.0);
        Ok((Gaussian::new(mean.into(), covariance)?, first))
    }

    /// The last plan, if it has the same states.
    fn warm(&self) -> Option<&ActivePlan> {
        self.executing.filter(|active| active.augmented.edition == self.observer.augmented.edition)
    }

    /// The most iterations from one start. A plan that goes on from the last may leave some to the next.
    fn iterations(&self) -> usize {
        let (control, augmented) = (&self.settings.control, &self.observer.augmented);
        let states = (augmented.size() + self.settings.remembered()) as f64;
        let points = augmented.model.inducing_points();
        let gp = points.len() * augmented.outputs() + points.nrows().pow(2);
        let work = control.horizon as f64 * (8.0 * states.powi(3) + 4.0 * gp as f64);
        let afforded = (control.budget * 1e6 * control.execute as f64 / work).ceil() as usize;
        control.iterations.min(if self.warm().is_some() { afforded } else { usize::MAX })
    }

    /// The plan, and the iterations that it took.
    pub(crate) fn plan(&self, chances: &mut Chances) -> Result<(Plan, usize), Error> {
        let (settings, augmented, control) =
            (self.settings, &self.observer.augmented, &self.settings.control);
        let ((belief, first), (step, sensor)) =
            (self.start()?, augmented.maps(settings.remembered())?);
        let (size, (shortest, longest)) = (belief.mean.len(), augmented.control_delays());
        let horizon = control.horizon + longest - shortest;
        let held = self.history.all_acting(self.outlook, first, &augmented.delays);
        let known: Vec<Option<f64>> = (first..first + horizon)
            .flat_map(|row| {
                augmented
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
            own: augmented.states(),
            states: size,
        };
        let (local, point) = (
            augmented.local(belief.mean.as_slice(), &held)?,
            [belief.mean.as_slice(), &held].concat(),
        );
        chances.begin(settings, &reader, &local, &point, first..=first + horizon);
        chances.allow_for(
            settings,
            &augmented.outputs_at(self.observer.belief.mean.as_slice())?,
            self.misjudged,
        );
        let mut objective = Objective::new(reader, settings.remembered() > 0);
        objective.bonus =
            self.bonus.map(|weight| ExplorationBonus::new(step.own(), &local.step, weight));
        let doubted = Doubted::new(&step, &point, !augmented.loads.is_empty());
        let solve = |objective: &Objective, is_pressed: bool, start: Start, iterations: usize| {
            let certain = if control.mean_only { size } else { size - augmented.states() };
            let planner = Planner::new(&doubted, &sensor, objective, horizon, &settings.compute)
                .with_limits(limits.clone())
                .with_known_inputs(known.clone())
                .with_iterations(iterations)
                .with_tolerance(control.tolerance * if is_pressed { PRESSED } else { 1.0 })
                .with_mean_only(control.mean_only)
                .with_certain_states(certain);
            let steps = settings.steps.iter().enumerate().filter(|(_, step)| step.is_finite());
            let planner = steps.fold(planner, |planner, (i, &step)| {
                planner.with_largest_move(i, augmented.size() + i, step)
            });
            let planner = self.stop.into_iter().fold(planner, Planner::stopped_by);
            planner.plan(&belief, first, start)
        };

        objective.barriers = chances.barriers(settings);
        let (mut plan, mut iterations) =
            self.cheapest(first..first + horizon, &held, &|start, iterations| {
                solve(&objective, chances.pressed().next().is_some(), start, iterations)
            })?;
        for round in 0..=ROUNDS {
            let measured = (round == 0).then_some((self.observer, doubted.whole(), self.extent));
            if !chances.update(settings, &objective.reader, &plan, measured)? || round == ROUNDS {
                break;
            }
            objective.barriers = chances.barriers(settings);
            plan = solve(&objective, true, Start::Warm(&plan), self.iterations())?;
            iterations += plan.iterations();
        }
        Ok((plan, iterations))
    }

    /// The cheapest of the plans from each start: the last plan, rest, and then random controls.
    fn cheapest(
        &self,
        rows: std::ops::Range<usize>,
        held: &[f64],
        solve_in: &dyn Fn(Start, usize) -> Result<Plan, gpssm_control::Error>,
    ) -> Result<(Plan, usize), Error> {
        let (settings, augmented) = (self.settings, &self.observer.augmented);
        let is_near = settings.fallback.is_some();
        let solve = |start: Start| solve_in(start, self.iterations());
        let warm = self.warm();
        let starts = settings.control.planned_starts();
        // Where all is known, the bonus has no slope to follow.
        let starts = if self.bonus.is_some() { starts.max(4) } else { starts };
        let (mut best, mut failure, mut iterations) = (None::<Plan>, None, 0);
        // If every start fails, one more is tried: a lone warm start may have run off the model.
        for start in 0..=starts {
            if start == starts && best.is_some() {
                break;
            }
            let source = RandomControls {
                limits: &settings.limits,
                seed: self.seed ^ (1 + start as u64) << 20,
            };
            let random = |row: usize| [&source.control(row), &held[augmented.controls..]].concat();
            let controls = |at: &dyn Fn(usize) -> Vec<f64>| {
                DMatrix::from_iterator(held.len(), rows.len(), rows.clone().flat_map(at))
            };
            let result = match (warm, start + usize::from(warm.is_none())) {
                (Some(active), 0) => solve(Start::Warm(&active.plan)),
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
        // Where a gain reverses, a plan can be stuck on the wrong side. One step from the fallback's controls shows it.
        let rescue = |safe: Vec<f64>| {
            let inputs = [&safe, &held[augmented.controls..]].concat();
            let first = solve_in(
                Start::Controls(&DMatrix::from_fn(held.len(), rows.len(), |i, _| inputs[i])),
                1,
            )
            .ok()?;
            let is_cheaper = best.as_ref().is_none_or(|best| first.cost() < best.cost());
            is_cheaper.then(|| solve(Start::Warm(&first)).ok()).flatten()
        };
        let rescued = self.distant_fallback()?.and_then(rescue);
        iterations += rescued.as_ref().map_or(0, Plan::iterations);
        let failure = failure.unwrap_or(gpssm_control::Error::Undefined { step: 0 });
        Ok((rescued.or(best).ok_or(failure)?, iterations))
    }

    /// Now and then, the fallback's controls, if the last ones are further from them than probing goes.
    fn distant_fallback(&self) -> Result<Option<Vec<f64>>, Error> {
        let is_due = self.history.rows().end % RESCUE < self.settings.control.execute;
        let Some(fallback) = self.settings.fallback.as_ref().filter(|_| is_due) else {
            return Ok(None);
        };
        let (observer, last) = (self.observer, self.history.held());
        let outputs = observer.augmented.outputs_at(observer.belief.mean.as_slice())?;
        let safe = fallback.plain(outputs.into_iter(), self.outlook, self.history.rows().end, last);
        let mut gaps = safe.iter().zip(last).zip(self.settings.probes());
        Ok(gaps.any(|((safe, last), probe)| (safe - last).abs() > probe).then_some(safe))
    }
}

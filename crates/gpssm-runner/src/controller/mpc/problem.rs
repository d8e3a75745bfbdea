//! One plan: where it starts, what it may choose, and the rounds that its limits take.

use std::sync::atomic::AtomicBool;

use gpssm_control::{Ekf, Plan, Planner, Start};
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Gaussian, Series, Transition};

use super::active::ActivePlan;
use super::bonus::ExplorationBonus;
use super::chance::Chances;
use super::doubt::Doubted;
use super::objective::{Objective, Reader};
use super::random::RandomControls;
use crate::Error;
use crate::controller::estimator::history::History;
use crate::controller::estimator::observer::{Observer, resized};
use crate::controller::settings::Settings;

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
    pub(crate) executing: Option<&'a ActivePlan>,
    /// The least and the greatest reading of each output so far.
    pub(crate) ranges: &'a [(f64, f64)],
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
        let acting = |row: usize| self.history.all_acting(row, &augmented.delays);
        let first = now + augmented.control_delays().0;
        let mut rows = Series::new(augmented.delays.len(), augmented.outputs());
        (now..first)
            .try_for_each(|row| rows.push(&acting(row), &vec![None; augmented.outputs()]))?;
        let (step, sensor) = augmented.maps(0);
        let filter = Ekf::new(&step, &sensor, &self.settings.compute);
        let belief = filter.filter(&self.observer.belief, &rows)?.next;
        let last = &acting(first.saturating_sub(1))[..self.settings.remembered()];
        let mean = [belief.mean.as_slice(), last].concat();
        let covariance = resized(resized(belief, augmented.states()), mean.len()).covariance;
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
    pub(crate) fn plan(&self, chances: &mut Chances) -> Result<(ActivePlan, usize), Error> {
        let (settings, augmented, control) =
            (self.settings, &self.observer.augmented, &self.settings.control);
        let ((belief, first), (step, sensor)) =
            (self.start()?, augmented.maps(settings.remembered()));
        let (size, (shortest, longest)) = (belief.mean.len(), augmented.control_delays());
        let horizon = control.horizon + longest - shortest;
        let (history, delays) = (self.history, augmented.delays.iter().enumerate());
        let held = history.all_acting(first, &augmented.delays);
        let known = |row| delays.clone().map(move |(i, &delay)| history.acting(row, i, delay));
        let known: Vec<Option<f64>> = (first..first + horizon).flat_map(known).collect();
        let mut limits = settings.limits.clone();
        limits.resize(held.len(), (f64::NEG_INFINITY, f64::INFINITY));

        let reader = Reader::new(&settings.goal, augmented, &self.history.outlook, size);
        let local = augmented.local(belief.mean.as_slice(), &held);
        let point = [belief.mean.as_slice(), &held].concat();
        chances.begin(settings, &reader, &local, &point, first..=first + horizon);
        chances.explore(settings, &augmented.outputs_at(belief.mean.as_slice()), self.ranges);
        let mut objective = Objective::new(reader, settings.remembered() > 0);
        objective.bonus = self.bonus.map(|weight| {
            ExplorationBonus::new(augmented.model.own_maps()[0], &local.step, weight)
        });
        let doubted = Doubted::new(&step, size, &point);
        let step: &dyn Transition = if augmented.loads.is_empty() { &step } else { &doubted };
        let solve = |objective: &Objective, is_pressed: bool, start: Start, iterations: usize| {
            let certain = if control.mean_only { size } else { size - augmented.states() };
            let planner = Planner::new(step, &sensor, objective, horizon, &settings.compute)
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
        let is_pressed = chances.pressed().next().is_some();
        let first_round = |start: Start, most| solve(&objective, is_pressed, start, most);
        let (mut plan, mut iterations) =
            self.cheapest(first..first + horizon, &held, &first_round)?;
        for round in 0..=ROUNDS {
            let measured = step.host().filter(|_| round == 0).map(|step| (self.observer, step));
            if !chances.update(settings, &objective.reader, &plan, measured)? || round == ROUNDS {
                break;
            }
            objective.barriers = chances.barriers(settings);
            plan = solve(&objective, true, Start::Warm(&plan), self.iterations())?;
            iterations += plan.iterations();
        }
        let pressed = chances.pressed().find_map(|side| settings.goal.sides[side].output);
        Ok((
            ActivePlan { plan, augmented: augmented.clone(), restraint: None, pressed },
            iterations,
        ))
    }

    /// The cheapest of the plans from each start: the last plan, rest, and then random controls.
    fn cheapest(
        &self,
        rows: std::ops::Range<usize>,
        held: &[f64],
        solve_in: &dyn Fn(Start, usize) -> Result<Plan, gpssm_control::Error>,
    ) -> Result<(Plan, usize), Error> {
        let (settings, augmented) = (self.settings, &self.observer.augmented);
        let (warm, solve) = (self.warm(), |start: Start| solve_in(start, self.iterations()));
        let inputs = |controls: &dyn Fn(usize) -> Vec<f64>| {
            let all = |row| [&controls(row), &held[augmented.controls..]].concat();
            DMatrix::from_iterator(held.len(), rows.len(), rows.clone().flat_map(all))
        };
        // Where all is known, the bonus has no slope to follow.
        let starts = settings.control.planned_starts().max(self.bonus.map_or(0, |_| 4));
        let (mut best, mut failure, mut iterations) = (None::<Plan>, None, 0);
        // If every start fails, one more is tried: a lone warm start may have run off the model.
        for start in 0..=starts {
            let seed = self.seed ^ (1 + start as u64) << 20;
            let random = RandomControls { limits: &settings.limits, seed };
            let result = match (warm, start + usize::from(warm.is_none())) {
                _ if start == starts && best.is_some() => break,
                (Some(active), 0) => solve(Start::Warm(&active.plan)),
                (_, 1) if settings.fallback.is_some() || settings.remembered() > 0 => {
                    solve(Start::Controls(&inputs(&|_| held[..augmented.controls].to_vec())))
                }
                (_, 1) => solve(Start::Zero),
                _ => solve(Start::Controls(&inputs(&|row| random.control(row)))),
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
        let rescued = self.distant_fallback().and_then(|safe| {
            let first = solve_in(Start::Controls(&inputs(&|_| safe.clone())), 1).ok()?;
            let is_cheaper = best.as_ref().is_none_or(|best| first.cost() < best.cost());
            is_cheaper.then(|| solve(Start::Warm(&first)).ok()).flatten()
        });
        iterations += rescued.as_ref().map_or(0, Plan::iterations);
        let failure = failure.unwrap_or(gpssm_control::Error::Undefined { step: 0 });
        Ok((rescued.or(best).ok_or(failure)?, iterations))
    }

    /// Now and then, the fallback's controls, if the last ones are further from them than probing goes.
    fn distant_fallback(&self) -> Option<Vec<f64>> {
        let (row, last) = (self.history.rows().end, self.history.held());
        let is_due = row % RESCUE < self.settings.control.execute;
        let fallback = self.settings.fallback.as_ref().filter(|_| is_due)?;
        let outputs = self.observer.augmented.outputs_at(self.observer.belief.mean.as_slice());
        let safe = fallback.plain(&outputs, self.history);
        let mut gaps = safe.iter().zip(last).zip(self.settings.probes());
        gaps.any(|((safe, last), probe)| (safe - last).abs() > probe).then_some(safe)
    }
}

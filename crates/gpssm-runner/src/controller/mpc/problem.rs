//! One plan: where it starts, what it may choose, and what it must keep to.

use std::sync::atomic::AtomicBool;

use gpssm_control::{Ekf, Plan, Planner, Polytope, Start, Workspace};
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Gaussian, Series, Transition};

use super::active::ActivePlan;
use super::bonus::ExplorationBonus;
use super::chance::{Chances, Excesses};
use super::constraints::PlanConstraints;
use super::course::{Course, Horizon};
use super::doubt::Doubted;
use super::objective::Objective;
use super::prospect::Prospect;
use super::random::RandomControls;
use super::reader::{Mapped, Reader};
use crate::Error;
use crate::controller::estimator::history::History;
use crate::controller::estimator::observer::{Observer, resized};
use crate::controller::executor::worker::Request;
use crate::controller::settings::Settings;

/// A constraint holds within this share of its scale, which is a small part of its standard deviation.
const FEASIBILITY: f64 = 1e-3;
/// A plan is tried from the fallback's controls once in so many rows.
const RESCUE: usize = 10;

/// What a plan is made from. The observer has taken the row after the history.
pub(crate) struct Problem<'a> {
    pub(crate) settings: &'a Settings<'a>,
    pub(crate) observer: &'a Observer,
    pub(crate) history: &'a History,
    pub(crate) executing: Option<&'a ActivePlan>,
    pub(crate) request: &'a Request,
    pub(crate) stop: Option<&'a AtomicBool>,
    pub(crate) seed: u64,
    /// The weight on the reward for exploring.
    pub(crate) bonus: Option<f64>,
}

type Solve<'s> = dyn FnMut(Start, usize) -> Result<Plan, gpssm_control::Error> + 's;

impl Problem<'_> {
    /// The belief at the first row that a new control can act at, and the outputs until then. Only the model's own
    /// states keep their covariance.
    fn start(&self, first: usize) -> Result<(Gaussian, Vec<f64>), Error> {
        let (augmented, now) = (&self.observer.augmented, self.history.rows().end);
        let acting = |row: usize| self.history.all_acting(row, &augmented.delays);
        let mut rows = Series::new(augmented.delays.len(), augmented.outputs());
        (now..first)
            .try_for_each(|row| rows.push(&acting(row), &vec![None; augmented.outputs()]))?;
        let (step, sensor) = augmented.maps(0);
        let run = Ekf::new(&step, &sensor, &self.settings.compute)
            .filter(&self.observer.belief, &rows)?;
        let last = &acting(first.saturating_sub(1))[..self.settings.remembered()];
        let mean = [run.next.mean.as_slice(), last].concat();
        let covariance = resized(resized(run.next, augmented.states()), mean.len()).covariance;
        let outputs = run.outputs.iter().flat_map(|all| all.mean.iter().copied()).collect();
        Ok((Gaussian::new(mean.into(), covariance)?, outputs))
    }

    /// Each input that is already settled at these `rows`: a disturbance, a control on its way, or one that has to dwell.
    fn known(&self, rows: std::ops::Range<usize>) -> Vec<Option<f64>> {
        let (history, delays) = (self.history, self.observer.augmented.delays.iter().enumerate());
        let (waits, now) = (self.settings.limits.levels.waits(history), history.rows().end);
        let one = |row: usize, (i, &delay): (usize, &usize)| {
            history
                .acting(row, i, delay)
                .or_else(|| (row - delay < now + waits[i]).then(|| history.held()[i]))
        };
        rows.flat_map(|row| delays.clone().map(move |input| one(row, input))).collect()
    }

    /// The hard limits on the controls that act at these `rows`, as they stand when each is sent.
    fn polytopes(&self, rows: std::ops::Range<usize>) -> Vec<Polytope> {
        let (augmented, limits) = (&self.observer.augmented, &self.settings.limits);
        let at =
            |row: usize, delay: usize| limits.at(&self.history.outlook, row.saturating_sub(delay));
        let (shortest, delays) =
            (augmented.control_delays().0, &augmented.delays[..augmented.controls]);
        let one = |row: usize| {
            let mut polytope = at(row, shortest);
            for (i, &delay) in delays.iter().enumerate().filter(|it| *it.1 > shortest) {
                polytope.bounds[i] = at(row, delay).bounds[i];
            }
            polytope.bounds.resize(augmented.delays.len(), (f64::NEG_INFINITY, f64::INFINITY));
            polytope
        };
        rows.take(if limits.is_fixed() { 1 } else { usize::MAX }).map(one).collect()
    }

    /// The last plan, if it has the same states.
    fn warm(&self) -> Option<&Plan> {
        let is_alike =
            |active: &&ActivePlan| active.augmented.edition == self.observer.augmented.edition;
        self.executing.filter(is_alike).map(|active| &active.plan)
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
    pub(crate) fn plan(
        &self,
        chances: &mut Chances,
        workspace: &mut Workspace,
    ) -> Result<(ActivePlan, usize), Error> {
        let Self { settings, observer, history, request, .. } = *self;
        let (augmented, control, goal) = (&*observer.augmented, &settings.control, &settings.goal);
        let ((shortest, longest), now) = (augmented.control_delays(), history.rows().end);
        let rows = now + shortest..now + control.horizon + longest;
        let ((belief, before), (step, sensor)) =
            (self.start(rows.start)?, augmented.maps(settings.remembered()));
        let (start, known, polytopes) =
            (belief.mean.as_slice(), self.known(rows.clone()), self.polytopes(rows.clone()));
        let horizon = Horizon {
            settings,
            augmented,
            history,
            step: &step,
            rows: rows.clone(),
            start,
            before,
            known,
            polytopes,
        };
        let reader = Reader::new(goal, augmented, &history.outlook, start.len());
        let limits = Mapped::new(reader, &goal.chances, goal.risky);
        if let Some(last) = self.executing.filter(|_| request.is_executing && goal.risky > 0) {
            chances.calibrate(&horizon, &limits, observer, &last.prospect.pressed);
        }

        let (warm, is_guarded, is_due) =
            (self.warm(), settings.guarding().is_some(), self.is_rescue_due());
        let is_needed =
            warm.is_none() || is_due || is_guarded && goal.risky > 0 && !self.is_at_ease();
        let fallback = (settings.fallback.is_some() && is_needed).then(|| horizon.follow(None));
        let rival = fallback
            .as_ref()
            .filter(|_| is_guarded)
            .map(|course| Excesses::new(&limits, rows.start, course).values);
        let mut polytopes = horizon.polytopes.clone();
        let constrain = || {
            let course = &horizon.follow(warm);
            let excesses = Excesses::new(&limits, rows.start, course);
            let tightening = chances.tighten(
                (&horizon, observer),
                (course, warm),
                &excesses,
                &request.ranges,
            )?;
            let is_unsafe = rival.iter().flatten().any(|&excess| excess > 0.0);
            let region = match is_guarded {
                true => request.trust_region.impose(&horizon, (course, is_unsafe), &mut polytopes),
                false => DMatrix::zeros(1, 0),
            };
            Ok::<_, Error>(PlanConstraints::new(limits, rows.start, tightening, region))
        };
        let constraints = (is_guarded || goal.risky > 0).then(constrain).transpose()?;
        let (tried, held) =
            (polytopes[0].clone(), history.all_acting(rows.start, &augmented.delays));

        let mut objective = Objective::new(reader, settings.remembered() > 0);
        // However hard a cost presses on a limit, it must not pay to ring along it.
        let pressure =
            constraints.as_ref().zip(warm).map_or(0.0, |(all, plan)| all.tightening.pressure(plan));
        objective.least_move_weights =
            settings.probes().map(|probe| pressure / (probe * probe)).collect();
        objective.bonus = self.bonus.map(|weight| {
            ExplorationBonus::new(
                augmented.model.own_maps()[0],
                &augmented.local(start, &held).step,
                weight,
            )
        });
        let doubted = Doubted::new(&step, start.len(), &[start, &held].concat());
        let step: &dyn Transition = if augmented.loads.is_empty() { &step } else { &doubted };
        let planner = Planner::new(step, &sensor, &objective, rows.len(), &settings.compute);
        let planner = self.configured(planner, &horizon).with_polytopes(polytopes);
        let planner =
            constraints.iter().fold(planner, |planner, all| planner.with_constraints(all));
        let mut solve = |start: Start, iterations: usize| {
            planner
                .clone()
                .with_iterations(iterations)
                .plan_in(workspace, &belief, rows.start, start)
                .cloned()
        };
        let prefers = |plan: &Plan, other: &Plan| {
            constraints.as_ref().map_or(plan.cost() < other.cost(), |all| all.prefers(plan, other))
        };
        let (plan, iterations) =
            self.best(&horizon, (fallback.as_ref(), is_due), &mut solve, &prefers)?;

        let mut prospect = Prospect::default();
        if let Some(all) = &constraints {
            prospect = Prospect::new(
                settings,
                (&plan, all),
                [&horizon.polytopes[0], &tried],
                rival.as_ref(),
            );
            let fallback = fallback.filter(|_| prospect.beats_fallback);
            prospect.is_dearer =
                fallback.is_some_and(|course| objective.total(rows.start, &course) < plan.cost());
        }
        Ok((ActivePlan { plan, augmented: observer.augmented.clone(), prospect }, iterations))
    }

    /// A `planner` with the config's settings, and the inputs that the `horizon` knows.
    fn configured<'p>(&'p self, planner: Planner<'p>, horizon: &Horizon) -> Planner<'p> {
        let (control, augmented) = (&self.settings.control, horizon.augmented);
        let planner = planner
            .with_known_inputs(horizon.known.clone())
            .with_tolerance(control.tolerance)
            .with_feasibility(FEASIBILITY)
            .with_certain_states(
                horizon.start.len() - if control.mean_only { 0 } else { augmented.states() },
            );
        let steps =
            self.settings.limits.steps.iter().enumerate().filter(|(_, step)| step.is_finite());
        let planner = steps.fold(planner, |planner, (i, &step)| {
            planner.with_largest_move(i, augmented.size() + i, step)
        });
        self.stop.into_iter().fold(planner, Planner::stopped_by)
    }

    /// The best of the plans from each start: the last plan, the `fallback`'s course or else rest, and then random controls.
    fn best(
        &self,
        horizon: &Horizon,
        (fallback, is_rescue_due): (Option<&Course>, bool),
        solve: &mut Solve,
        prefers: &dyn Fn(&Plan, &Plan) -> bool,
    ) -> Result<(Plan, usize), Error> {
        let (settings, augmented, rows) = (self.settings, horizon.augmented, horizon.rows.clone());
        let (warm, most, held) = (
            self.warm(),
            self.iterations(),
            self.history.all_acting(rows.start, &augmented.delays),
        );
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
            let random =
                RandomControls { limits: &horizon.polytopes[0].bounds[..augmented.controls], seed };
            let result = match (warm, start + usize::from(warm.is_none()), fallback) {
                _ if start == starts && best.is_some() => break,
                (Some(plan), 0, _) => solve(Start::Warm(plan), most),
                (_, 1, Some(course)) => solve(Start::Controls(&horizon.inputs(course)), most),
                (_, 1, _) if settings.fallback.is_some() || settings.remembered() > 0 => {
                    solve(Start::Controls(&inputs(&|_| held[..augmented.controls].to_vec())), most)
                }
                (_, 1, _) => solve(Start::Zero, most),
                _ => solve(Start::Controls(&inputs(&|row| random.control(row))), most),
            };
            match result {
                Ok(plan) => {
                    iterations += plan.iterations();
                    best = Some(best.filter(|best| !prefers(&plan, best)).unwrap_or(plan));
                }
                Err(error) => failure = failure.or(Some(error)),
            }
        }
        // Where a gain reverses, a plan can be stuck on the wrong side. One step from the fallback's controls shows it.
        let rescued = fallback.filter(|_| is_rescue_due && warm.is_some()).and_then(|course| {
            let first = solve(Start::Controls(&horizon.inputs(course)), 1).ok()?;
            let is_better = best.as_ref().is_none_or(|best| prefers(&first, best));
            is_better.then(|| solve(Start::Warm(&first), most).ok()).flatten()
        });
        iterations += rescued.as_ref().map_or(0, Plan::iterations);
        let failure = failure.unwrap_or(gpssm_control::Error::Undefined { step: 0 });
        Ok((rescued.or(best).ok_or(failure)?, iterations))
    }

    /// Whether the fallback is of no account: no limit is in sight, and the trust region leaves the plan free.
    fn is_at_ease(&self) -> bool {
        let is_clear = self.executing.is_some_and(|last| {
            !last.prospect.pressed.contains(&true) && !last.prospect.beats_fallback
        });
        is_clear && self.request.trust_region.is_whole(self.settings)
    }

    /// It is now and then, if the last controls are further from the fallback's than probing goes.
    fn is_rescue_due(&self) -> bool {
        let (settings, history) = (self.settings, self.history);
        let fallback = settings
            .fallback
            .as_ref()
            .filter(|_| history.rows().end % RESCUE < settings.control.execute);
        fallback.is_some_and(|law| {
            let outputs = self.observer.augmented.outputs_at(self.observer.belief.mean.as_slice());
            let safe = law.plain(&outputs, history, &settings.limits);
            let mut gaps = safe.iter().zip(history.held()).zip(settings.probes());
            gaps.any(|((safe, last), probe)| (safe - last).abs() > probe)
        })
    }
}

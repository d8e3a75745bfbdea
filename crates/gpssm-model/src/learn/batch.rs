//! `batch`: the ELBO on all rows, by stochastic gradients over windows.
//!
//! Each restart fits the linear mean alone and then the GP with it. The candidate that forecasts
//! best, on rows held out at the end of each recording, goes on to all the rows.

use std::sync::Mutex;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Gaussian, Series};
use rand::RngExt;
use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::calibrate::{self, fit_noise, learned};
use super::optimizer::{Optimizer, Steps};
use super::schedule::Schedule;
use super::selection::{self, Trial};
use super::start::Start;
use super::{Context, Holdout, Progress, Training};
use crate::dynamics::Dynamics;
use crate::estimate::Estimate;
use crate::random::{self, Generator};
use crate::{Error, Model, Objective, Window};

/// The subspace horizons that restarts take in turn.
const HORIZONS: [usize; 4] = [10, 5, 20, 14];
/// The GP is kept if its held-out mean square error is below this share of the linear model's.
const GP_MARGIN: f64 = 0.9;
/// The rows in all the windows of one step.
const ROWS_PER_STEP: usize = 640;
/// The rollouts of one step, and of one step of the linear mean alone, whose gradient is less noisy.
const ROLLOUTS: usize = 64;
const LINEAR_ROLLOUTS: usize = 16;
/// The most steps of a restart on up to 1,000 rows. It grows with the root of the rows, up to fourfold.
const MOST_STEPS: f64 = 1500.0;
const LINEAR_STEPS: usize = 500;
/// The factor on the longer windows: of the whole model, and of the linear mean, which is stable.
const STRETCH: (usize, usize) = (2, 25);
/// The steps over which the loss is averaged to judge convergence.
const BLOCK: usize = 200;
/// The chosen candidate takes this share of its steps again on all the rows, at half the pace.
const FINAL_SHARE: f64 = 0.4;
/// The steps between two runs of the filter that gives windows their first state.
const REFRESH: usize = 50;
/// A recording is filtered in pieces of at most this many rows, and this many rows at a time.
const PIECE_ROWS: usize = 1024;
const FILTERED_ROWS: usize = 4096;
/// No window starts this early in a piece, while the filter still settles, except at its first row.
const SETTLING: usize = 8;

struct Piece {
    rows: Series,
    /// The recording that this piece starts, if it does.
    starts: Option<usize>,
}

/// The rows to fit.
struct Data {
    pieces: Vec<Piece>,
    rows: usize,
}

impl Data {
    fn new(data: &[Series], window: usize) -> Self {
        let mut pieces = Vec::new();
        for (index, series) in data.iter().enumerate() {
            let count = series.len().div_ceil(PIECE_ROWS.max(4 * window));
            let edge = |piece: usize| piece * series.len() / count;
            pieces.extend((0..count).map(|piece| Piece {
                rows: series.slice(edge(piece)..edge(piece + 1)),
                starts: (piece == 0).then_some(index),
            }));
        }
        Self { pieces, rows: data.iter().map(Series::len).sum() }
    }

    /// Pieces at random, up to [`FILTERED_ROWS`].
    fn sample(&self, generator: &mut Generator) -> Vec<&Piece> {
        let mut pieces: Vec<&Piece> = self.pieces.iter().collect();
        pieces.shuffle(generator);
        let mut rows = 0;
        let has_room = |piece: &&Piece| {
            rows += piece.rows.len();
            rows - piece.rows.len() < FILTERED_ROWS
        };
        pieces.into_iter().take_while(has_room).collect()
    }
}

/// Pieces with the filter's belief at each row, from which windows are drawn.
struct Pool<'a> {
    pieces: Vec<(&'a Piece, Vec<Gaussian>)>,
    length: usize,
    /// The rows that the pool stands for.
    all_rows: usize,
}

impl Pool<'_> {
    /// Every piece whole, if each fits in a window; otherwise windows at random.
    fn windows(&self, generator: &mut Generator) -> Result<Vec<Window>, Error> {
        let count = (ROWS_PER_STEP / self.length).clamp(4, 32);
        let rows: usize = self.pieces.iter().map(|(piece, _)| piece.rows.len()).sum();
        let whole = self.pieces.len() <= count
            && self.pieces.iter().all(|(piece, _)| piece.rows.len() <= self.length);
        let draw = |index: usize| {
            let mut row = generator.random_range(0..rows);
            let within = |(piece, _): &&(&Piece, _)| {
                row.checked_sub(piece.rows.len()).map(|rest| row = rest).is_none()
            };
            let (piece, beliefs) = if whole {
                &self.pieces[index]
            } else {
                self.pieces.iter().find(within).unwrap_or(&self.pieces[0])
            };
            let first = row.saturating_sub(self.length / 3);
            let first = if whole || first < SETTLING || piece.rows.len() <= self.length {
                0
            } else {
                first
            };
            let window =
                Window::new(piece.rows.slice(first..first + self.length), &beliefs[first])?;
            Ok(match piece.starts {
                Some(start) if first == 0 => window.with_learned_start(start),
                _ => window,
            })
        };
        let windows: Vec<Window> = (0..if whole { self.pieces.len() } else { count })
            .map(draw)
            .collect::<Result<_, Error>>()?;
        let weight = self.all_rows as f64
            / windows.iter().map(|window| window.rows.len()).sum::<usize>() as f64;
        Ok(windows.into_iter().map(|window| window.with_weight(weight)).collect())
    }
}

/// An estimate on its way to being the fit.
#[derive(Clone)]
struct Candidate {
    estimate: Estimate,
    training: Training,
    generator: Generator,
    /// The rows in a rollout.
    window: usize,
}

impl Candidate {
    /// Descends the bound at `pace` times the learning rate until `schedule` ends.
    fn descend(
        &mut self,
        context: &Context,
        data: &Data,
        mut schedule: Schedule,
        pace: f64,
        report: &dyn Fn(f64),
    ) -> Result<(), Error> {
        let (structure, learn) = (&context.structure, &context.structure.setup.learn);
        let gp = f64::from(!self.training.linear_only);
        let steps = Steps {
            hyperparameters: gp * f64::from(learn.hyperparameters),
            posterior: gp * 2.0,
            // Under a linear mean the bound would shrink it to nothing, and the noise in the rollouts is
            // what keeps the GP from memorising a short log. The filter's likelihood sets it afterwards.
            process_noise: f64::from(!structure.layout.is_linear()),
            starts: 2.0,
            mean_axes: None,
            constant_axes: DMatrix::from_diagonal(&DVector::from_vec(structure.constant_steps()))
                * 2.0,
        };
        let mut optimizer = Optimizer::new(context, &self.estimate.parameters, steps);
        let mut pool = self.pool(context, data)?;
        let rollouts = if self.training.linear_only { LINEAR_ROLLOUTS } else { ROLLOUTS };
        while let Some(rate) = schedule.rate() {
            let windows = pool.windows(&mut self.generator)?;
            let particles = learn.particles.unwrap_or((rollouts / windows.len()).clamp(2, 32) & !1);
            let objective =
                Objective::new(&windows, self.generator.random()).with_particles(particles);
            schedule.record(optimizer.step(
                &mut self.estimate.parameters,
                &objective,
                pace * rate,
                |_, _| (),
            )?);
            if schedule.losses.len().is_multiple_of(REFRESH) {
                // The last pool still serves if the filter fails on a passing state of the fit.
                pool = self.pool(context, data).unwrap_or(pool);
                report(schedule.fraction());
            }
        }
        optimizer.finish(&self.estimate.parameters)?;
        self.training.iterations += schedule.losses.len();
        self.training.losses.extend(schedule.losses.iter().map(|loss| loss / data.rows as f64));
        let pieces: Vec<&Series> =
            data.sample(&mut self.generator).into_iter().map(|piece| &piece.rows).collect();
        fit_noise(context, &mut self.estimate, &pieces, learned(structure), 15)
    }

    fn pool<'a>(&mut self, context: &Context, data: &'a Data) -> Result<Pool<'a>, Error> {
        let pieces = data.sample(&mut self.generator);
        let dynamics =
            Dynamics::new(&context.structure, &self.estimate.parameters, &context.compute)?;
        let filter = |piece: &'a Piece| {
            Ok((piece, dynamics.filter(&self.estimate.initial, &piece.rows)?.predicted))
        };
        Ok(Pool {
            pieces: pieces.into_iter().map(filter).collect::<Result<_, Error>>()?,
            length: self.window,
            all_rows: data.rows,
        })
    }
}

impl Candidate {
    /// The restart with this `index`, before its first step.
    fn new(context: &Context, start: &Start, index: usize) -> Self {
        let (structure, mut estimate) = (&*context.structure, start.estimate.clone());
        let (parameters, [process, measurement]) = (&mut estimate.parameters, learned(structure));
        if measurement {
            // Rollouts drift further than one step's noise explains, and a tight start would only shrink them.
            let sizes = &start.estimate.noise.sizes[structure.states()..];
            parameters
                .log_measurement_sd
                .iter_mut()
                .zip(sizes)
                .for_each(|(log, size)| *log = log.max((0.1 * size).ln()));
        }
        if process {
            // It starts as all that the mean leaves unexplained, some or most of which is the GP's to explain.
            parameters.log_process_sd.add_scalar_mut(f64::ln(if structure.layout.is_linear() {
                0.5
            } else {
                0.03
            }));
        }
        let generator = random::stream(structure.setup.seed, index as u64);
        Self {
            estimate,
            training: Training::default(),
            generator,
            window: structure.setup.learn.window,
        }
    }

    /// Fits the linear mean alone, on windows `stretch` times the usual length.
    fn linear(mut self, context: &Context, data: &Data, stretch: usize) -> Result<Self, Error> {
        (self.training.linear_only, self.window) = (true, self.window * stretch);
        self.descend(context, data, Schedule::fixed(LINEAR_STEPS), 1.0, &|_| ())?;
        Ok(self)
    }
}

/// `start` with its linear mean fitted to rollouts, which forecasts far better than the subspace fit.
pub(super) fn linear(
    context: &Context,
    start: &Start,
    series: &[Series],
) -> Result<Estimate, Error> {
    let data = Data::new(series, context.structure.setup.learn.window);
    Ok(Candidate::new(context, start, 0).linear(context, &data, 1)?.estimate)
}

/// One restart's candidates: the linear mean alone if `with_linear`, then the whole model. Every other
/// restart has longer windows, which show slow modes.
fn restart(
    context: &Context,
    series: &[Series],
    index: usize,
    with_linear: bool,
    report: &dyn Fn(f64),
) -> Result<Vec<Candidate>, Error> {
    let (structure, learn) = (&*context.structure, &context.structure.setup.learn);
    let data = Data::new(series, learn.window);
    let start = Start::new(context, series, HORIZONS[index % HORIZONS.len()])?;
    let (stretch, linear_stretch) = if index % 2 == 1 { STRETCH } else { (1, 1) };
    let mut candidate = Candidate::new(context, &start, index);
    let mut candidates = Vec::from_iter(
        with_linear
            .then(|| candidate.clone().linear(context, &data, linear_stretch))
            .transpose()?,
    );
    candidate.window *= stretch;
    let parameters = &mut candidate.estimate.parameters;
    start.switch_on(parameters);
    start.spread_points(structure, parameters, &mut candidate.generator);
    parameters.q_factor.fill_diagonal(0.3_f64.ln());
    start.regress_posterior(structure, parameters)?;
    let most = (MOST_STEPS * (data.rows as f64 / 1000.0).sqrt().clamp(1.0, 4.0)) as usize;
    candidate.descend(context, &data, Schedule::new(learn.iterations, BLOCK, most), 1.0, report)?;
    candidates.push(candidate);
    Ok(candidates)
}

/// Fits `series`, which is in the model's units.
pub(crate) fn fit(
    context: &Context,
    series: &[Series],
    progress: &(dyn Fn(Progress) + Sync),
) -> Result<(Estimate, Training), Error> {
    let learn = &context.structure.setup.learn;
    let mut chosen = match selection::split(series, learn.hold_out)
        .filter(|_| learn.iterations.is_none())
    {
        Some((kept, trial)) => {
            let (mut best, linear) = choose(context, &kept, &trial, &|fraction| {
                progress(Progress { fraction: 0.9 * fraction })
            })?;
            let model = |estimate| Model::new(context.clone(), estimate, Default::default());
            let (linear, from) =
                (linear.map(model).transpose()?, kept.iter().map(Series::len).collect());
            best.training.holdout =
                Some(Holdout { model: model(best.estimate.clone())?, linear, from });
            best.estimate.widening = trial.widening(context, &best.estimate)?;
            let report = |fraction| progress(Progress { fraction: 0.9 + 0.1 * fraction });
            let steps = (best.training.losses.len() as f64 * FINAL_SHARE) as usize;
            best.descend(
                context,
                &Data::new(series, learn.window),
                Schedule::fixed(steps),
                0.5,
                &report,
            )?;
            best
        }
        None => restart(context, series, 0, false, &|fraction| progress(Progress { fraction }))?
            .remove(0),
    };
    conclude(context, &mut chosen.estimate, series)?;
    Ok((chosen.estimate, chosen.training))
}

/// Runs the restarts side by side, and returns the candidate that forecasts best, and the best
/// linear one.
fn choose(
    context: &Context,
    kept: &[Series],
    trial: &Trial,
    progress: &(dyn Fn(f64) + Sync),
) -> Result<(Candidate, Option<Estimate>), Error> {
    let restarts = context.structure.setup.learn.restarts;
    let fitted = Trial::new(kept, |series| (series.len() / 10).min(50));
    let done = Mutex::new(vec![0.0; restarts]);
    let run = |index: usize| {
        let report = |fraction: f64| {
            if let Ok(mut done) = done.lock() {
                done[index] = fraction;
                progress(done.iter().sum::<f64>() / restarts as f64);
            }
        };
        let candidates =
            restart(context, kept, index, context.structure.layout.is_linear(), &report)?;
        report(1.0);
        let score = |candidate: Candidate| Scored {
            held_out: trial.score(context, &candidate.estimate),
            fitted: fitted.score(context, &candidate.estimate),
            candidate,
        };
        Ok(candidates.into_iter().map(score).collect())
    };
    let results: Vec<Result<Vec<Scored>, Error>> = (0..restarts).into_par_iter().map(run).collect();
    let (mut scored, mut failure) = (Vec::new(), Error::Diverged { step: 1 });
    for result in results {
        match result {
            Ok(candidates) => scored.extend(candidates),
            Err(error) => failure = error,
        }
    }
    let iterations = scored.iter().map(|scored| scored.candidate.training.iterations).sum();
    let (linear, whole): (Vec<_>, Vec<_>) =
        scored.into_iter().partition(|scored| scored.candidate.training.linear_only);
    let gp_wins = typical(&whole) < GP_MARGIN * typical(&linear);
    let total = |scored: &Scored| scored.held_out + scored.fitted;
    let [linear, whole] = [linear, whole].map(|family| {
        family.into_iter().min_by(|a, b| total(a).total_cmp(&total(b))).map(|best| best.candidate)
    });
    let mut best = if gp_wins { whole } else { linear.clone().or(whole) }.ok_or(failure)?;
    best.training.iterations = iterations;
    Ok((best, linear.map(|linear| linear.estimate)))
}

/// A candidate's free-run mean square errors.
struct Scored {
    held_out: f64,
    fitted: f64,
    candidate: Candidate,
}

/// The median held-out error. One held-out stretch is noisy, and the best of several flexible fits
/// would often beat the linear model by luck.
fn typical(family: &[Scored]) -> f64 {
    let mut errors: Vec<f64> = family.iter().map(|scored| scored.held_out).collect();
    errors.sort_by(f64::total_cmp);
    errors.get(errors.len() / 2).copied().unwrap_or(f64::INFINITY)
}

/// Leaves the estimate ready to go on as a stream: the last belief, and what is known of θ.
pub(crate) fn conclude(
    context: &Context,
    estimate: &mut Estimate,
    series: &[Series],
) -> Result<(), Error> {
    let dynamics = context.dynamics(estimate)?;
    for series in series {
        estimate.belief = estimate.initial.clone();
        for first in (0..series.len()).step_by(FILTERED_ROWS) {
            let rows = series.slice(first..first + FILTERED_ROWS);
            let filtered = dynamics.filter(&estimate.belief, &rows)?;
            estimate.information += calibrate::information(&dynamics, &filtered, &rows)?;
            estimate.belief = filtered.next;
        }
    }
    Ok(())
}

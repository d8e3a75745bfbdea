//! The search for where the GP acts: on all states, or along a few learned directions.

use gpssm_core::nalgebra::{DMatrix, DVector, RowDVector};
use rand_distr::{Distribution, StandardNormal};
use rayon::prelude::*;

use super::budget;
use super::entry::{Entry, Found, likeliest_entry};
use super::search::Search;
use crate::fitted::modes::radius;
use crate::learn::data::survey::Rows;
use crate::learn::prediction_error::evidence::{ROUND, evidence, focused, rounds};
use crate::learn::prediction_error::likelihood::{
    advantage, has_noise_model, is_right, leaves_noise, likeliest, unknowns,
};
use crate::learn::prediction_error::starts::{observer, with_lag};
use crate::learn::prediction_error::{Fit, Focus, Gain, Gp, Span};
use crate::random;
use crate::spec::delays::{self, Delays};
use crate::spec::scaling::moments;

/// At the start, the standard deviation of each of the GP's inputs in lengthscales: on all states, and along a
/// direction. The smoother start is nearly a quadratic, as a product of two signals is. Its lengthscales are held,
/// since steps on the weights' prior alone would always shorten them.
const WIDE: [(Span, f64); 2] = [(Span::Axes, 0.4), (Span::Held, 0.07)];
const NARROW: f64 = 1.0;
/// The GP starts with this share of what its states change by in a row.
const SIGNAL: f64 = 0.3;
/// The random directions that are tried on each base, and the inducing points that try them.
const RANDOM_DIRECTIONS: usize = 6;
const TRIAL_POINTS: usize = 8;
/// A GP on all states is tried unasked only up to this many weights.
const MOST_WEIGHTS: usize = 160;
/// The starts of each kind that are fitted to the end.
const KEPT_SEEDS: usize = 2;
/// The fewest readings for each value of a fit with a GP.
const READINGS_PER_VALUE: f64 = 4.0;
/// A planner makes use of every wrinkle, so under control a GP's errors count this much more.
pub(super) const WRINKLES: f64 = 1.05;
/// About the steps that take a start to the end, with its cross-validation.
const FINISHING_STEPS: f64 = 300.0;
/// The share of a steadied run's sensor noise that its observer takes each state's noise to be.
const STEADYING: f64 = 0.003;

/// A fit on its way, with its delays.
type Seed = (Fit, Delays);

/// What each state that the inputs reach changes by in a row, as a diagonal M.
fn pace(fit: &Fit) -> Option<DMatrix<f64>> {
    let (states, order) = (fit.states()?, fit.predictor.shape()?.order());
    let change = |i: usize| {
        moments((1..states.ncols()).map(|row| states[(i, row)] - states[(i, row - 1)])).1
    };
    Some(DMatrix::from_fn(states.nrows(), order, |i, g| {
        if i == g { SIGNAL * change(i).max(1e-6) } else { 0.0 }
    }))
}

impl Search<'_> {
    /// Whether the budget lets a GP be searched for on so many states.
    pub(super) fn affords_gp(&self, states: usize) -> bool {
        self.work(states, self.points) < budget::GP_STEP * self.budget
    }

    /// With few readings for each of so many `values`, a fit and its cross-validation both learn the rows by heart.
    fn has_readings_for(&self, values: f64) -> bool {
        let readings = (self.survey.plain.len() * self.survey.outputs.len()) as f64;
        self.insists_on_gp() || READINGS_PER_VALUE * values <= readings
    }

    /// `fit` with a GP of zero, whose inputs are scaled to `spread` lengthscales.
    fn with_gp(
        &self,
        fit: &Fit,
        (span, spread): (Span, f64),
        mut map: DMatrix<f64>,
        mix: DMatrix<f64>,
        points: usize,
    ) -> Option<Fit> {
        let scaled = &map * fit.features()?;
        for (mut row, values) in map.row_iter_mut().zip(scaled.row_iter()) {
            row *= spread / moments(values.iter().copied()).1.max(1e-3 * row.norm());
        }
        let (mut gp, mut fit) = (Gp::new(self.kernel, span, map, mix), fit.clone());
        gp.reach = fit.predictor.shape()?.order();
        fit.predictor.gp = Some(gp);
        fit.regridded(points, |_| ())
    }

    fn wide(&self, base: &Fit, (span, spread): (Span, f64)) -> Option<Fit> {
        let width = base.predictor.shape()?.stride() - 1;
        let spread = if width > 1 { spread } else { NARROW };
        // The curvature that the prior expects is the same from either start.
        let mix = pace(base)? * (WIDE[0].1 / spread).max(1.0).powi(2);
        self.with_gp(base, (span, spread), DMatrix::identity(width, width), mix, self.points)
    }

    /// A GP that looks along `direction`, and pushes the way that two steps of a GP on every state
    /// find most use for.
    fn narrow(&self, base: &Fit, direction: RowDVector<f64>) -> Option<Fit> {
        let map = DMatrix::from_rows(&[direction])
            .columns(0, base.predictor.shape()?.stride() - 1)
            .into_owned();
        let mut fit =
            self.with_gp(base, (Span::Held, NARROW), map, pace(base)?, TRIAL_POINTS)?.descend(2)?;
        let gp = fit.predictor.gp.as_mut()?;
        let eigen = gp.weights.tr_mul(&gp.weights).symmetric_eigen();
        let main = eigen.eigenvectors.columns(eigen.eigenvalues.imax(), 1);
        (gp.mix, gp.weights, gp.span) = (&gp.mix * main, &gp.weights * main, Span::Directions);
        fit.regridded(self.points, |_| ())?.descend(ROUND / 2)
    }

    /// The same linear model behind a curved sensor: a hidden state takes the output's place, and the
    /// GP bends what the output makes of it.
    fn curved(&self, base: &Fit) -> Option<Fit> {
        let shape = base
            .predictor
            .shape()
            .filter(|shape| shape.outputs == 1 && shape.integrators.is_empty())?;
        let (at, own) =
            (shape.order(), shape.weights(&base.predictor.constants).rows(0, 1).into_owned());
        let mut fit = base.with_states(at, &own.insert_column(at, 0.0))?;
        let stride = shape.stride() + 1;
        fit.predictor.constants.chunks_exact_mut(stride).for_each(|row| row.swap(0, at));
        fit.starts.iter_mut().for_each(|start| start[at] = start[0]);
        if let Gain::Learned(gain) | Gain::Fixed(gain) = &mut fit.predictor.gain {
            gain[at] = gain[0];
        }
        let map = DMatrix::from_row_slice(1, stride - 1, &fit.predictor.constants[..stride - 1]);
        let mix = DMatrix::from_fn(shape.states + 1, 1, |i, _| SIGNAL * f64::from(i == 0));
        self.with_gp(&fit, (Span::Directions, NARROW), map, mix, self.points)?.descend(ROUND / 2)
    }

    /// The narrow GPs on one base: along each input and output, along each output's rate of change,
    /// which friction and drag depend on, and at random.
    fn narrows(&self, base: &Fit, salt: u64) -> Vec<Fit> {
        let Some(shape) = base.predictor.shape() else { return Vec::new() };
        let (width, mut generator) = (shape.stride() - 1, random::stream(self.seed, salt));
        let axes = (0..shape.outputs).chain(shape.states..width).take(6);
        let mut directions: Vec<_> =
            axes.map(|axis| RowDVector::from_fn(width, |_, j| f64::from(j == axis))).collect();
        let (hidden, weights) =
            (shape.order() - shape.outputs, shape.weights(&base.predictor.constants));
        let rate =
            |o: usize| RowDVector::from_fn(width, |_, j| weights[(o, j)] - f64::from(j == o));
        directions.extend((0..shape.outputs.min(hidden).min(2)).map(rate));
        for _ in 0..RANDOM_DIRECTIONS.min(2 * hidden + 1) {
            let draw = |_, j: usize| -> f64 {
                let value: f64 = StandardNormal.sample(&mut generator);
                value * if j < shape.order() { 1.0 } else { 0.3 }
            };
            directions.push(RowDVector::from_fn(width, draw));
        }
        let grows = self.states.contains(&(shape.states + 1));
        let mut fits: Vec<Fit> =
            directions.into_par_iter().filter_map(|d| self.narrow(base, d)).collect();
        fits.extend(grows.then(|| self.curved(base)).flatten());
        fits
    }

    /// A free run with the order and the delays of the likeliest noise model. A curve distorts errors one row
    /// ahead much less than it does a free run.
    fn by_prediction(&self, found: &Found) -> Option<Seed> {
        let is_plain = |entry: &&Entry| {
            let shape = entry.fit.predictor.shape();
            has_noise_model(&entry.fit)
                && shape.is_some_and(|shape| shape.loads == 0 && shape.input_sds.is_empty())
        };
        let entries: Vec<Entry> = found.all().filter(is_plain).cloned().collect();
        let entry = &entries[likeliest_entry(&entries)?];
        let delays = self.without_short(&entry.delays);
        let fit = entry.fit.moved_to(self.survey.record(&delays, Rows::Sample)?);
        Some((fit.descend(ROUND)?.with_gain(Gain::None).settled()?, delays))
    }

    /// The linear fits that a GP is tried on. A linear model of a nonlinear plant says little of its
    /// order, so low orders are among them. None may slow down much: a slow hidden state can replay
    /// whatever disturbed the log.
    fn bases(&self, found: &Found) -> Vec<Seed> {
        let (best, outputs, free) =
            (found.best(), self.survey.outputs.len(), found.focus == Focus::Simulation);
        // A noise model that does not leave noise has spent its states on the curve.
        let is_fair = |entry: &Entry| {
            !has_noise_model(&entry.fit)
                && entry.fit.predictor.shape().is_some_and(|shape| shape.input_sds.is_empty())
        };
        let best =
            found.best_of(is_fair).filter(|_| free && !leaves_noise(&best.fit)).unwrap_or(best);
        if self.under_control {
            // Its drift and its noise model are needed, and other orders could pass a load off as a curve.
            let fit = best.fit.clone().reshaped(|shape| shape.indirect = false);
            return vec![(fit.balanced().unwrap_or(fit), best.delays.clone())];
        }
        let plain: Delays =
            best.delays.iter().zip(delays::least(&self.limits)).map(|(&a, b)| a.min(b)).collect();
        let delays = if self.clear_delays(found).iter().any(|&delay| delay > 0) || !free {
            &best.delays
        } else {
            &plain
        };
        let size = |fit: &Fit| radius(&fit.dynamics());
        let slowest = 1.0 - (1.0 - size(&best.fit).max(0.9)).max(0.0) / 2.0;
        let integrators =
            |entry: &Entry| entry.fit.predictor.shape().map_or(0, |shape| shape.integrators.len());
        let among = |states: usize, noisy: bool, integrating: usize| {
            let suits = move |entry: &&Entry| {
                let shape = entry.fit.predictor.shape();
                shape.is_some_and(|shape| {
                    shape.states == states && shape.loads == 0 && shape.input_sds.is_empty()
                }) && integrators(entry) == integrating
                    && (has_noise_model(&entry.fit), &entry.delays) == (noisy, delays)
            };
            found.all().filter(suits).map(|entry| &entry.fit).next()
        };
        let order = best.fit.predictor.shape().map_or(outputs, |shape| shape.order());
        let mut orders = vec![order, outputs, outputs + 1, outputs + 2];
        // A noise model sees fast modes that a poor free run cannot, and a GP may need them.
        let noisy =
            found.all().filter(|entry| has_noise_model(&entry.fit) && &entry.delays == delays);
        let noisy: Vec<&Fit> = noisy
            .map(|entry| &entry.fit)
            .filter(|fit| fit.predictor.states() <= outputs + 5)
            .collect();
        let rich = likeliest(noisy.iter().copied())
            .map(|k| noisy[k].predictor.states())
            .filter(|&states| states > order.max(outputs + 2));
        orders.extend(rich.filter(|_| !self.survey.is_short()));
        orders.sort_unstable();
        orders.dedup();
        orders.retain(|&states| {
            (states + 2 >= order || states <= outputs + 1) && self.states.contains(&states)
        });
        let base = |(states, integrating): (usize, usize)| {
            let among = |noisy: bool| among(states, noisy, integrating);
            let own = among(!free).filter(|fit| size(fit) <= slowest || !free);
            let fit = own.or(among(true)).or(among(false))?.clone();
            Some((if free { fit.with_gain(Gain::None) } else { fit }, delays.clone()))
        };
        // A linear fit can take a curve for an integrator, so one base has none.
        let settling = (free && integrators(best) > 0 && self.integrators.is_none())
            .then_some((outputs + 1, 0));
        let shapes = orders.into_iter().map(|states| (states, integrators(best))).chain(settling);
        let mut bases: Vec<Seed> =
            shapes.filter(|(states, _)| self.states.contains(states)).filter_map(base).collect();
        if bases.is_empty()
            || has_noise_model(&best.fit)
                && (leaves_noise(&best.fit) || best.fit.predictor.states() > order)
        {
            bases.retain(|(fit, _)| free || fit.predictor.states() != best.fit.predictor.states());
            bases.push((best.fit.clone(), best.delays.clone()));
        }
        let likeliest =
            likeliest(found.all().map(|entry| &entry.fit)).and_then(|k| found.all().nth(k));
        let is_new = |entry: &&Entry| {
            has_noise_model(&entry.fit) && bases.iter().all(|(fit, _)| !has_noise_model(fit))
        };
        let sound = likeliest.filter(is_new).filter(|entry| leaves_noise(&entry.fit));
        bases.extend(sound.map(|entry| (entry.fit.clone(), entry.delays.clone())));
        let is_new = |(new, delays): &Seed| {
            let states = new.predictor.states();
            bases.iter().all(|(fit, own)| (fit.predictor.states(), own) != (states, delays))
        };
        bases.extend(self.by_prediction(found).filter(|_| free).filter(is_new));
        // A GP that sees a load learns by heart when it changed, and cross-validation cannot tell.
        let has_load = |fit: &Fit| fit.predictor.shape().is_some_and(|shape| shape.loads > 0);
        bases.retain(|(fit, _)| !(free && self.drift.is_none() && has_load(fit)));
        bases.retain(|(fit, _)| self.insists_on_gp() || self.affords_gp(fit.predictor.states()));
        // The least GP has a weight for each point, and a lengthscale for each state and input.
        let least = |fit: &Fit| self.points + fit.predictor.states() + self.survey.inputs();
        bases.retain(|(fit, _)| self.has_readings_for(unknowns(fit) + least(fit) as f64));
        let prepare = |(fit, delays): Seed| {
            let fit = fit
                .reshaped(|shape| {
                    (shape.slowest, shape.indirect, shape.input_sds) = (slowest, false, Vec::new())
                })
                .descend(ROUND)?;
            Some((fit.balanced().unwrap_or(fit), delays))
        };
        bases.into_par_iter().filter_map(prepare).collect()
    }

    /// The wide GPs and the best narrow one on `base` after a few rounds, if the evidence is for them. Each
    /// has the number of its kind.
    fn seeds(&self, base: &Fit, salt: u64) -> Vec<(usize, Fit)> {
        let wide = |start: (Span, f64)| {
            // A GP that sees a load learns by heart when it changed.
            let sees_load = self.under_control && base.predictor.shape()?.loads > 0;
            let is_small = base.predictor.states() * self.points <= MOST_WEIGHTS && !sees_load
                || self.directions == Some(0);
            (is_small && self.directions.is_none_or(|count| count == 0)).then_some(())?;
            rounds(self.wide(base, start)?.descend(ROUND)?, self.points, 2)
        };
        // Only where rows are few does the start decide what the GP does between them.
        let starts = &WIDE[..if self.survey.is_short() && !self.under_control { 2 } else { 1 }];
        let narrow = || {
            let mut narrows =
                if self.directions == Some(0) { Vec::new() } else { self.narrows(base, salt) };
            narrows.sort_by(|a, b| a.log_error().total_cmp(&b.log_error()));
            narrows.truncate(3);
            narrows.retain(|fit| self.insists_on_gp() || fit.log_error() < base.log_error() - 0.01);
            let narrows: Vec<Fit> =
                narrows.into_par_iter().filter_map(|fit| rounds(fit, self.points, 2)).collect();
            narrows.into_iter().min_by(|a, b| a.log_error().total_cmp(&b.log_error()))
        };
        let (wide, narrow) =
            rayon::join(|| starts.par_iter().copied().map(wide).collect::<Vec<_>>(), narrow);
        self.tick();
        let is_worth = |fit: &Fit| {
            let gain = evidence(fit, base).unwrap_or(-1.0);
            self.insists_on_gp() || gain > 0.0
        };
        let fits = [narrow].into_iter().chain(wide).enumerate();
        fits.filter_map(|(kind, fit)| Some((kind, fit.filter(is_worth)?))).collect()
    }

    /// A narrow GP's fit with the further directions that the config asks for.
    fn widened(&self, mut fit: Fit) -> Option<Fit> {
        for extra in 1..self.directions.unwrap_or(1) {
            let (mut generator, pace) =
                (random::stream(self.seed, 1000 + extra as u64), pace(&fit)?);
            let mut draw = |_, _| -> f64 { StandardNormal.sample(&mut generator) };
            let width = fit.predictor.gp.as_ref()?.map.ncols();
            let look = RowDVector::from_fn(width, &mut draw).normalize() * WIDE[0].1;
            fit.predictor
                .gp
                .as_mut()?
                .add_direction(&look, &(&pace * DVector::from_fn(pace.ncols(), draw)));
            fit = rounds(fit.regridded(self.points, |_| ())?.descend(ROUND)?, self.points, 3)?;
        }
        Some(fit)
    }

    /// A narrow GP's fit with more states, for as long as each clearly helps, if one does.
    fn grown(&self, start: &Fit) -> Option<Fit> {
        let is_narrow = start.predictor.gp.as_ref().is_some_and(|gp| gp.span == Span::Directions);
        let larger = |fit: &Fit| {
            let states = fit.predictor.states() + 1;
            let has_room = self.states.contains(&states)
                && self.affords(states)
                && states <= self.survey.outputs.len() + 8;
            let tried = [0.0, 0.7].into_par_iter().filter(|_| has_room).filter_map(|pole| {
                rounds(with_lag(fit, pole)?.descend(2 * ROUND)?, self.points, 2)
            });
            let new = tried.min_by(|a, b| a.log_error().total_cmp(&b.log_error()))?;
            (new.log_error() < fit.log_error() - 0.08 && advantage(&new, fit) > 0.0).then_some(new)
        };
        let may_grow = is_narrow && !self.survey.is_short() && !self.under_control;
        std::iter::successors(may_grow.then(|| larger(start)).flatten(), larger).last()
    }

    /// The entries with a GP, from the fewest values to the most.
    pub(crate) fn nonlinear(&self, found: &Found) -> Vec<Entry> {
        let steadied =
            |fit: &Fit| fit.clone().with_gain(Gain::Fixed(observer(fit, STEADYING)?)).descend(2);
        let start = |(index, (base, delays)): (usize, Seed)| {
            let wanders = !has_noise_model(&base)
                && base
                    .memory
                    .iter()
                    .any(|&memory| memory > 20.0 || self.survey.is_short() && memory > 2.0);
            let ways = [wanders.then(|| steadied(&base)).flatten(), Some(base)];
            let seeds = ways.iter().flatten().flat_map(|base| self.seeds(base, index as u64));
            // Errors compare only among fits of one kind.
            let tagged = |(kind, fit): (usize, Fit)| {
                ((kind, std::mem::discriminant(&fit.predictor.gain)), (fit, delays.clone()))
            };
            seeds.map(tagged).collect::<Vec<_>>()
        };
        let tagged: Vec<_> =
            self.bases(found).into_par_iter().enumerate().flat_map(start).collect();
        let placed = |(kind, seed): &(_, Seed)| {
            let is_better = |(other, (fit, _)): &&(_, Seed)| {
                other == kind && fit.log_error() < seed.0.log_error()
            };
            (tagged.iter().filter(is_better).count(), seed.clone())
        };
        // The best of each kind come first, and the budget decides how many are finished.
        let mut seeds: Vec<(usize, Seed)> =
            tagged.iter().map(placed).filter(|(place, _)| *place < KEPT_SEEDS).collect();
        seeds.sort_by_key(|(place, (fit, _))| (*place, fit.predictor.states()));
        let mut seeds: Vec<Seed> = seeds.into_iter().map(|(_, seed)| seed).collect();
        let mut left = budget::SMALL_GPS * self.budget;
        seeds.retain(|(fit, _)| {
            let weights = fit.predictor.gp.as_ref().map_or(0, |gp| gp.weights.len() + gp.turning());
            let is_within = left > 0.0;
            left -= FINISHING_STEPS * self.work(fit.predictor.states(), weights);
            is_within
        });
        let polished = |fit: Fit| rounds(focused(fit, self.points), self.points, 4);
        let validated = |fit: Option<Fit>, delays: &Delays| -> Vec<Entry> {
            let has_gain =
                |fit: &&Fit| !matches!(fit.predictor.gain, Gain::None) && !self.under_control;
            let freed = fit.as_ref().filter(has_gain).and_then(|fit| {
                rounds(fit.clone().with_gain(Gain::None).descend(ROUND)?, self.points, 3)
            });
            fit.into_iter().chain(freed).filter_map(|fit| self.entry(fit, delays)).collect()
        };
        // More states can stand in for a sharper GP, and forecast worse. So the GP is sharpened first, and
        // the fit that has not grown stays a candidate.
        let finish = |(fit, delays): Seed| {
            let fit = polished(self.widened(rounds(fit, self.points, 3)?)?)?;
            let (own, grown) = rayon::join(
                || validated(Some(fit.clone()), &delays),
                || validated(self.grown(&fit).and_then(polished), &delays),
            );
            Some([own, grown].concat())
        };
        let mut entries: Vec<Entry> = seeds.into_par_iter().filter_map(finish).flatten().collect();
        entries.retain(|entry| self.has_readings_for(entry.values()));
        // As among the linear models: where both leave only noise, the likelihood decides.
        let linear = Some(&found.entries[0])
            .filter(|linear| leaves_noise(&linear.fit) && !self.insists_on_gp());
        entries.retain(|entry| {
            let rival = linear.filter(|linear| is_right(&linear.fit) || leaves_noise(&entry.fit));
            rival.is_none_or(|linear| {
                evidence(&entry.fit, &linear.fit).is_some_and(|gain| gain > 0.0)
            })
        });
        entries
            .iter_mut()
            .filter(|_| self.under_control)
            .for_each(|entry| entry.validation.inflate(WRINKLES));
        entries.sort_by(|a, b| a.values().total_cmp(&b.values()));
        entries
    }
}

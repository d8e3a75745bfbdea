//! Step, frequency and steady-state responses, with the uncertainty of what was learned.
//!
//! The bands are the delta method's. Its slopes come from very small random changes of θ and W, each
//! shaped by their covariance.

use std::f64::consts::{PI, TAU};

use gpssm_core::nalgebra::{Complex, DMatrix, DVector};
use gpssm_core::simd::Times;
use gpssm_core::{HostLinearization, HostMap, dense, wrap};
use gpssm_expr::NoisyFunction;
use rand_distr::{Distribution, StandardNormal};
use rayon::prelude::*;

use super::linear::{LinearModel, Local};
use super::steady::{Solver, Steady};
use crate::fitted::dynamics::sensor;
use crate::fitted::modes::radius;
use crate::fitted::transition::HostTransition;
use crate::gp::parameters::factor;
use crate::{Error, Model, random};

/// The changes that are tried, and their size in standard deviations.
const DRAWS: usize = 32;
const NUDGE: f64 = 1e-5;
/// The most points of a step response and its most rows, then the frequencies, and the steady states on
/// each side of the operating point.
const STEP_POINTS: usize = 300;
const STEP_ROWS: usize = 20_000;
const FREQUENCIES: usize = 80;
const SIDE: usize = 8;

/// Points of (argument, value, standard deviation).
pub type Curve = Vec<(f64, f64, f64)>;

/// How one output answers one input.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Response {
    /// The input, from 0.
    pub input: usize,
    /// The output, from 0.
    pub output: usize,
    /// The output's change against time, per unit of a small step at time 0.
    pub step: Curve,
    /// In decibels, against radians per unit of time.
    pub magnitude: Curve,
    /// In degrees, against the same, with the dead time's share.
    pub phase: Curve,
    /// Where the output rests against the input, over its training range, with the other inputs at the
    /// operating point. This is of the whole model, not the linear one. An integrator has none.
    pub steady: Curve,
}

/// Where one input's responses are taken.
struct Grid {
    input: usize,
    /// The rows between a step response's points, and their number.
    stride: usize,
    points: usize,
    /// Each with the input's value, and whether each output rests there.
    rests: Vec<(f64, Steady, Vec<bool>)>,
}

/// The rows in which a step's effect has settled, or has become a steady ramp, or has grown twentyfold.
fn settling(local: &Local, input: usize, most: usize) -> usize {
    let growth = radius(&local.a).ln();
    let most = if growth > 1e-6 { most.min((3.0 / growth) as usize + 5) } else { most };
    let (mut push, mut next) =
        (local.b.column(input).into_owned(), DVector::zeros(local.a.nrows()));
    let mut changes = DMatrix::zeros(local.c.nrows(), most);
    for mut change in changes.column_iter_mut() {
        local.c.mul_to(&push, &mut change);
        local.a.mul_to(&push, &mut next);
        std::mem::swap(&mut push, &mut next);
    }
    let of_output = |output: usize| {
        let passing =
            || (0..most).map(|row| (changes[(output, row)] - changes[(output, most - 1)]).abs());
        let whole: f64 = passing().sum();
        let sums = passing().scan(0.0, |sum, change| {
            *sum += change;
            Some(*sum)
        });
        sums.take_while(|&sum| sum < 0.98 * whole).count()
    };
    (0..local.c.nrows()).map(of_output).max().unwrap_or(0)
}

impl Model {
    /// The model with θ and W changed by a tiny share of a random draw from their posterior.
    fn nudged(
        &self,
        spread: Option<&DMatrix<f64>>,
        draw: usize,
    ) -> Result<(HostTransition, NoisyFunction), Error> {
        let (compiled, mut parameters, mut generator) =
            (&self.context.compiled, self.estimate.for_filter(), random::stream(0, draw as u64));
        let mut white = |rows, columns| {
            DMatrix::from_fn(rows, columns, |_, _| {
                NUDGE * Distribution::<f64>::sample(&StandardNormal, &mut generator)
            })
        };
        let change = spread.map_or(DMatrix::zeros(compiled.constants, 1), |spread| {
            spread.times(&white(spread.ncols(), 1))
        });
        let ((of_constants, of_points), (points, driven)) =
            (change.as_slice().split_at(compiled.constants), parameters.q_mean.shape());
        parameters
            .constants
            .iter_mut()
            .zip(of_constants)
            .for_each(|(value, change)| *value += change);
        if !of_points.is_empty() {
            parameters.q_mean += DMatrix::from_row_slice(points, driven, of_points);
        } else if parameters.has_signal() {
            parameters.q_mean += factor(&parameters.q_factor) * white(points, driven);
        }
        Ok((HostTransition::new(compiled, &parameters)?, sensor(compiled, &parameters)?))
    }

    /// A factor of the covariance of θ and W, in which some may be certain.
    fn spread(&self) -> Result<Option<DMatrix<f64>>, Error> {
        let Some(covariance) = &self.estimate.covariance else { return Ok(None) };
        let (sds, size) =
            (covariance.diagonal().map(|variance| variance.max(0.0).sqrt()), covariance.nrows());
        let correlation = |i: usize, j: usize| {
            if sds[i] * sds[j] > 0.0 {
                covariance[(i, j)] / (sds[i] * sds[j])
            } else {
                f64::from(i == j)
            }
        };
        let factor = dense::cholesky(&DMatrix::from_fn(size, size, correlation))?;
        Ok(Some(DMatrix::from_fn(size, size, |i, j| sds[i] * factor[(i, j)])))
    }

    fn grid(&self, linear: &LinearModel, solver: &Solver, input: usize) -> Grid {
        let rows = settling(&linear.local, input, (self.seen.rows as usize).clamp(200, STEP_ROWS));
        let (rows, dynamics, unit) = (
            (rows + rows / 2).max(12),
            self.dynamics(),
            self.context.compiled.scaling.inputs[input],
        );
        let (range, centre, mut rests) = (
            self.seen.input_ranges.get(input).filter(|(least, most)| most > least),
            linear.u[input],
            Vec::new(),
        );
        // Each point starts from its neighbour, so that the curve stays on one branch.
        for (end, first) in range.into_iter().flat_map(|&(least, most)| [(least, 0), (most, 1)]) {
            let (mut start, mut inputs) =
                (linear.steady.state.clone(), linear.steady.input.clone());
            for value in (first..=SIDE).map(|k| centre + (end - centre) * k as f64 / SIDE as f64) {
                inputs[input] = unit.inward(value);
                let Some(steady) = solver.solve(&start, &inputs, true) else { break };
                let local =
                    Local::new(self, (&dynamics.host, &dynamics.sensor), &steady.state, &inputs);
                let is_still = (0..linear.y.len())
                    .map(|output| !self.drifts(&local, &steady, output))
                    .collect();
                start.clone_from(&steady.state);
                rests.push((value, steady, is_still));
            }
        }
        rests.sort_by(|a, b| a.0.total_cmp(&b.0));
        let stride = rows.div_ceil(STEP_POINTS);
        Grid { input, stride, points: rows / stride + 1, rests }
    }

    /// For each input: the step, the magnitude, the phase in radians and the steady states, each with a
    /// row for every output.
    fn sample(
        &self,
        maps: (&HostTransition, &NoisyFunction),
        (linear, solver): (&LinearModel, &Solver),
        grids: &[Grid],
        turns: &[f64],
    ) -> Vec<[DMatrix<f64>; 4]> {
        let Local { a, b, c, d, .. } =
            Local::new(self, maps, &solver.shifted(&linear.steady, maps.0), &linear.steady.input);
        let ((outputs, states), units) = (c.shape(), &self.context.compiled.scaling.outputs);
        let [lags, pushes, reads, direct] =
            [&a, &b, &c, &d].map(|matrix| matrix.map(Complex::from));
        let answer = |&turn: &f64| {
            let resolvent = DMatrix::from_diagonal_element(
                states,
                states,
                Complex::new(turn.cos(), turn.sin()),
            ) - &lags;
            &reads
                * resolvent.lu().solve(&pushes).unwrap_or_else(|| pushes.map(|_| f64::NAN.into()))
                + &direct
        };
        let answers: Vec<_> = turns.iter().map(answer).collect();
        let of_input = |grid: &Grid| {
            // One more state holds the step.
            let mut held = a.clone().resize(states + 1, states + 1, 0.0);
            held.view_mut((0, states), (states, 1)).copy_from(&b.column(grid.input));
            held[(states, states)] = 1.0;
            let (leap, mut path) =
                (held.pow(grid.stride as u32), DMatrix::zeros(states + 1, grid.points));
            path[(states, 0)] = 1.0;
            for point in 1..grid.points {
                let (before, mut now) = path.columns_range_pair_mut(point - 1, point);
                leap.mul_to(&before, &mut now);
            }
            let step = &c * path.rows(0, states) + d.column(grid.input) * path.row(states);
            let at = |part: fn(Complex<f64>) -> f64| {
                DMatrix::from_fn(outputs, turns.len(), |o, k| part(answers[k][(o, grid.input)]))
            };
            let (mut seen, mut rests) = (
                HostLinearization::new(linear.steady.state.len(), outputs),
                DMatrix::zeros(outputs, grid.rests.len()),
            );
            for (k, (_, steady, _)) in grid.rests.iter().enumerate() {
                maps.1.linearize_into(solver.shifted(steady, maps.0).as_slice(), &mut seen);
                (0..outputs).for_each(|o| rests[(o, k)] = units[o].outward(seen.mean[o]));
            }
            [step, at(|z| 20.0 * z.re.hypot(z.im).log10()), at(|z| z.im.atan2(z.re)), rests]
        };
        grids.iter().map(of_input).collect()
    }

    /// The responses at this model's own `linear` form, input by input and then output by output.
    pub fn responses(&self, linear: &LinearModel) -> Result<Vec<Response>, Error> {
        let (compiled, dynamics, solver) =
            (&self.context.compiled, self.dynamics(), Solver::new(self));
        let sizes = [
            (compiled.states(), linear.steady.state.len()),
            (compiled.inputs(), linear.u.len()),
            (compiled.outputs(), linear.y.len()),
        ];
        sizes.into_iter().try_for_each(|(own, found)| {
            gpssm_core::Error::check_size("the linear model", own, found)
        })?;
        let grids: Vec<Grid> =
            (0..compiled.inputs()).map(|input| self.grid(linear, &solver, input)).collect();
        let Some(longest) = grids.iter().map(|grid| grid.stride * grid.points).max() else {
            return Ok(Vec::new());
        };
        let turns = frequencies(linear, longest);
        let (spread, sample) =
            (self.spread()?, |maps: (&_, &_)| self.sample(maps, (linear, &solver), &grids, &turns));
        let draws = (0..DRAWS)
            .into_par_iter()
            .map(|draw| self.nudged(spread.as_ref(), draw).map(|maps| sample((&maps.0, &maps.1))));
        let (draws, own) =
            (draws.collect::<Result<Vec<_>, _>>()?, sample((&dynamics.host, &dynamics.sensor)));

        let pairs =
            grids.iter().flat_map(|grid| (0..compiled.outputs()).map(move |output| (grid, output)));
        let response = |(grid, output): (&Grid, usize)| {
            let (input, delay, dt) = (grid.input, linear.delays[grid.input] as f64, linear.dt);
            let point = |part: usize, k: usize, argument: f64| {
                let value = own[input][part][(output, k)];
                let squares = draws.iter().map(|draw| {
                    wrap(draw[input][part][(output, k)] - value, (part == 2).then_some(TAU)).powi(2)
                });
                (
                    argument,
                    value,
                    self.estimate.widening[output] * (squares.sum::<f64>() / DRAWS as f64).sqrt()
                        / NUDGE,
                )
            };
            let step =
                (0..grid.points).map(|k| point(0, k, dt * (delay + (k * grid.stride) as f64)));
            let mut last = -0.5;
            let phase = turns.iter().enumerate().map(|(k, turn)| {
                let (frequency, angle, sd) = point(2, k, turn / dt);
                last += wrap(angle - last, Some(TAU));
                (frequency, (last - delay * turn).to_degrees(), sd.to_degrees())
            });
            let rests = grid.rests.iter().enumerate().filter(|(_, rest)| rest.2[output]);
            let steady: Curve = rests.map(|(k, rest)| point(3, k, rest.0)).collect();
            Response {
                input,
                output,
                step: (delay > 0.0).then_some((0.0, 0.0, 0.0)).into_iter().chain(step).collect(),
                magnitude: turns
                    .iter()
                    .enumerate()
                    .map(|(k, turn)| point(1, k, turn / dt))
                    .collect(),
                phase: phase.collect(),
                steady: if steady.len() > 2 { steady } else { Vec::new() },
            }
        };
        Ok(pairs.map(response).collect())
    }
}

/// In radians per row, from well below what settles in these `rows` up to the highest that rows can show.
/// Each resonance gets points of its own.
fn frequencies(linear: &LinearModel, rows: usize) -> Vec<f64> {
    let (lowest, highest) = (0.5 / rows as f64, 0.98 * PI);
    let even = (0..FREQUENCIES)
        .map(|k| lowest * (highest / lowest).powf(k as f64 / (FREQUENCIES - 1) as f64));
    let peaks = linear.poles().into_iter().filter(|pole| pole.imaginary > 0.0).filter_map(|pole| {
        Some((pole.frequency * linear.dt, pole.damping.filter(|damping| damping.abs() < 0.2)?))
    });
    let near = peaks.flat_map(|(turn, damping)| {
        [-2.0, -0.7, 0.01, 0.7, 2.0].map(|side| turn * (1.0 + side * damping.abs().max(1e-3)))
    });
    let mut turns: Vec<f64> =
        even.chain(near.filter(|turn| (lowest..highest).contains(turn))).collect();
    turns.sort_by(f64::total_cmp);
    turns
}

//! A free run by sampled rollouts, with particles in SIMD lanes and on all cores.

use std::f64::consts::TAU;
use std::ops::Range;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::Times;
use gpssm_core::simd::fearless_simd::Simd;
use gpssm_core::{Gaussian, Series, dense, vectorized, wrap};
use gpssm_expr::Order;
use rayon::prelude::*;

use super::dynamics::ScaledDynamics;
use super::transition::HostTransition;
use crate::gp::exponents::Exponents;
use crate::gp::lanes::{Evaluator, Lanes, deviation, profile};
use crate::gp::packed::{Packed, padded};
use crate::gp::{JITTER, LANES};
use crate::random::Draws;
use crate::spec::scaling::moments;
use crate::{Error, Forecast};

/// The shares of a forecast's particles, which are the same on any number of cores.
pub(super) const SHARES: usize = 8;
/// The groups of particles in a share.
const GROUPS: usize = 2;
/// The rows that a share goes through before their outputs are summed up.
const BLOCK: usize = 128;

/// The transition, laid out for lanes.
pub(crate) struct Sampler<'a> {
    dynamics: &'a ScaledDynamics,
    shares: usize,
    exponents: Exponents,
    /// E's lower triangle, with the entries below its diagonal doubled.
    explained: Packed,
    to_signal: Packed,
    /// \[A B c\], for a plain linear mean.
    linear: Option<Packed>,
    /// A factor of all the noise that does not depend on the state.
    noise: Packed,
}

/// Some groups of particles.
struct Share {
    /// Group by group, and state by state.
    states: Vec<[f64; LANES]>,
    draws: Draws,
    /// By row of the block, then by the forecast's column, then by group.
    outputs: Vec<[f64; LANES]>,
}

impl<'a> Sampler<'a> {
    pub(crate) fn new(dynamics: &'a ScaledDynamics, shares: usize) -> Result<Self, Error> {
        let (host, points) = (&dynamics.host, dynamics.host.basis.len());
        let mut noise = host.process_noise.clone();
        if !host.has_variance {
            noise +=
                host.compiled.placement().times(&host.output_factor).squared() * (1.0 + JITTER);
        }
        // In each state's own size, so that any jitter is.
        let sizes = noise.diagonal().map(|variance| variance.sqrt().max(f64::MIN_POSITIVE.sqrt()));
        let noise = dense::cholesky(&noise.component_div(&(&sizes * sizes.transpose())))?;
        let share = |i: usize, j: usize| f64::from(u8::from(i >= j) + u8::from(i > j));
        Ok(Self {
            dynamics,
            shares,
            exponents: Exponents::new(&host.basis.scales, &host.basis.points),
            explained: Packed::new(points, points, |i, j| {
                share(i, j) * host.explained[i + j * host.height()]
            }),
            to_signal: Packed::new(host.output_factor.ncols(), points, |g, m| {
                host.weights[m + g * host.height()]
            }),
            linear: host.linear.as_ref().map(Packed::of),
            noise: Packed::new(sizes.len(), sizes.len(), |i, j| sizes[i] * noise[(i, j)]),
        })
    }

    fn particles(&self) -> usize {
        self.shares * GROUPS * LANES
    }

    /// Rolls particles from `belief` through `rows`, and writes their outputs' moments to `forecast`.
    /// Returns the state's moments after the last. The draws go by the first row's place in its
    /// recording, in which `series` starts at `origin`.
    pub(crate) fn run(
        &self,
        belief: &Gaussian,
        series: &Series,
        (origin, rows): (usize, Range<usize>),
        forecast: &mut Forecast,
    ) -> Result<Gaussian, Error> {
        let columns = forecast.mean.ncols();
        let (compiled, spread) =
            (&*self.dynamics.host.compiled, dense::cholesky(&belief.covariance)?);
        let start = |index: usize| {
            let mut draws =
                Draws::new(compiled.setup.seed, ((origin + rows.start) * SHARES + index) as u64);
            let mut states = Vec::new();
            for _ in 0..GROUPS {
                let white: Vec<_> = belief.mean.iter().map(|_| draws.next()).collect();
                let offset = |i: usize, lane: usize| -> f64 {
                    spread.row(i).iter().zip(&white).map(|(weight, draw)| weight * draw[lane]).sum()
                };
                let state = |i: usize| std::array::from_fn(|lane| belief.mean[i] + offset(i, lane));
                states.extend((0..white.len()).map(state));
            }
            let outputs = vec![[0.0; LANES]; BLOCK.min(rows.len()) * columns * GROUPS];
            Share { states, draws, outputs }
        };
        let mut shares: Vec<Share> = (0..self.shares).map(start).collect();
        let mut blocks =
            rows.clone().step_by(BLOCK).map(|first| first..rows.end.min(first + BLOCK));
        // From inside the pool, a block wakes no thread.
        rayon::scope(|_| {
            blocks.try_for_each(|block| {
                shares.par_iter_mut().for_each(|share| {
                    vectorized!(simd => self.advance(simd, share, series, block.clone(), columns));
                });
                vectorized!(simd => self.summarize(simd, &shares, block, forecast))
            })
        })?;

        let states = belief.mean.len();
        let groups = shares.iter().flat_map(|share| share.states.chunks_exact(states));
        let particles =
            groups.flat_map(|group| (0..LANES * states).map(|k| group[k % states][k / states]));
        let mut particles = DMatrix::from_iterator(states, self.particles(), particles);
        let mean: DVector<f64> = particles.column_mean();
        particles.column_iter_mut().for_each(|mut particle| particle -= &mean);
        Gaussian::new(mean, particles.squared() / self.particles() as f64)
            .map_err(|_| Error::Forecast { row: rows.end - 1 })
    }

    /// Records g(x) at each row, and takes x′ = m + S (αᵀ k + √v L_V ε₁) + noise. The groups take each
    /// row in turn, so that one's work fills another's waits.
    #[inline(always)]
    fn advance<S: Simd>(
        &self,
        simd: S,
        share: &mut Share,
        series: &Series,
        rows: Range<usize>,
        columns: usize,
    ) {
        let host @ HostTransition { compiled, basis, constants, .. } = &self.dynamics.host;
        let (states, width, driven) =
            (compiled.states(), compiled.width(), host.output_factor.ncols());
        let zeros = |size: usize| vec![Lanes::splat(simd, 0.0); padded(size)];
        let [mut point, mut next, mut noise, mut white, mut signal] =
            [width + 1, states, states, states.max(driven), driven].map(zeros);
        let [mut scaled, mut kernel, mut spare] =
            [basis.scales.len() + 2, basis.len(), basis.len().max(basis.scales.len())].map(zeros);
        let mut mean = Evaluator::new(&compiled.mean, constants, Order::Values);
        let mut features = Evaluator::new(&compiled.features, &[], Order::Values);
        let mut sensor = Evaluator::new(&compiled.measurement, constants, Order::Values);
        point[width] = Lanes::splat(simd, 1.0);
        for (row, outputs) in rows.zip(share.outputs.chunks_exact_mut(columns * GROUPS)) {
            for (entry, &value) in point[states..].iter_mut().zip(series.input(row)) {
                *entry = Lanes::splat(simd, value);
            }
            for (group, state) in share.states.chunks_exact_mut(states).enumerate() {
                for ((entry, value), white) in point.iter_mut().zip(&*state).zip(&mut white) {
                    (*entry, *white) = (Lanes::load(simd, value), share.draws.lanes(simd));
                }
                self.noise.apply_lower(simd, &white, &mut noise);
                sensor.run(&point[..states]);
                for output in 0..compiled.outputs() {
                    outputs[output * GROUPS + group] = sensor.output(simd, output).to_array();
                }
                for (column, value) in (compiled.outputs()..columns).zip(&*state) {
                    outputs[column * GROUPS + group] = *value;
                }
                if let Some(linear) = &self.linear {
                    linear.apply(simd, &point, &mut next);
                } else {
                    mean.run(&point[..width]);
                    mean.store_outputs(simd, &mut next);
                }
                if host.has_mean || host.has_variance {
                    features.run(&point[..width]);
                    features.store_outputs(simd, &mut spare);
                    self.exponents.apply(simd, &spare, &mut scaled, &mut kernel);
                    profile(basis.kind, &mut kernel, &mut spare);
                    self.to_signal.apply(simd, &kernel, &mut signal);
                }
                if host.has_variance {
                    self.explained.apply_lower(simd, &kernel, &mut spare);
                    let sd = deviation(simd, &kernel, &spare);
                    for g in 0..driven {
                        white[g] = sd * share.draws.lanes(simd);
                        for (h, white) in white[..=g].iter().enumerate() {
                            signal[g] = white.mul_add(host.output_factor[(g, h)], signal[g]);
                        }
                    }
                }
                for link in &compiled.links {
                    next[link.state] = signal[link.output].mul_add(link.weight, next[link.state]);
                }
                for ((value, &next), &noise) in state.iter_mut().zip(&next).zip(&noise) {
                    *value = (next + noise).to_array();
                }
            }
        }
    }

    #[inline(always)]
    fn summarize<S: Simd>(
        &self,
        simd: S,
        shares: &[Share],
        rows: Range<usize>,
        forecast: &mut Forecast,
    ) -> Result<(), Error> {
        let compiled = &self.dynamics.host.compiled;
        let of_states = compiled
            .layout
            .state_periods
            .iter()
            .zip(&compiled.scaling.states)
            .map(|(period, affine)| period.map(|period| period / affine.scale));
        let periods: Vec<_> =
            compiled.periods.iter().copied().chain(of_states).take(forecast.mean.ncols()).collect();
        for (offset, row) in rows.enumerate() {
            for (output, period) in periods.iter().enumerate() {
                let at = (offset * periods.len() + output) * GROUPS;
                let groups = shares.iter().flat_map(|share| &share.outputs[at..at + GROUPS]);
                let (mean, sd) = if let Some(period) = *period {
                    circular_moments(groups.flatten().copied(), period)
                } else {
                    let (origin, mut sums) =
                        (shares[0].outputs[at][0], [Lanes::splat(simd, 0.0); 2]);
                    for group in groups {
                        let offset = Lanes::load(simd, group) - origin;
                        sums = [sums[0] + offset, offset.mul_add(offset, sums[1])];
                    }
                    let (mean, square) = (sums[0].sum(), sums[1].sum());
                    let (mean, square) =
                        (mean / self.particles() as f64, square / self.particles() as f64);
                    (origin + mean, (square - mean * mean).abs().sqrt())
                };
                if !sd.is_finite() {
                    return Err(Error::Forecast { row });
                }
                let noise = self.dynamics.sensor.noise().get((output, output)).unwrap_or(&0.0);
                (forecast.mean[(row, output)], forecast.sd[(row, output)]) =
                    (mean, (sd * sd + noise).sqrt());
            }
        }
        Ok(())
    }
}

/// The mean and the standard deviation of angles.
fn circular_moments(values: impl Iterator<Item = f64> + Clone, period: f64) -> (f64, f64) {
    let turn = TAU / period;
    let add =
        |(sine, cosine): (f64, f64), v: f64| (sine + (v * turn).sin(), cosine + (v * turn).cos());
    let (sine, cosine) = values.clone().fold((0.0, 0.0), add);
    let centre = sine.atan2(cosine) / turn;
    let (mean, sd) = moments(values.map(|value| wrap(value - centre, Some(period))));
    (centre + mean, sd)
}

//! The inducing points under a built-in kernel, on the host: their covariances, and which of them
//! to add and to drop.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::fearless_simd::f64x8;
use gpssm_core::simd::fearless_simd::prelude::*;
use gpssm_core::simd::{Times, View};
use gpssm_core::{Error, dense, vectorized};

use crate::KernelKind;
use crate::gp::JITTER;
use crate::gp::parameters::ModuleParameters;
use crate::gp::profile::{CHUNK, kernel_at};
use crate::spec::compiled::CompiledSetup;

/// A point is new enough to add when the others leave this share of the prior variance there.
const NOVEL: f64 = 0.005;
/// A full set takes a new point only if it is worth this many times the point that it replaces.
/// The margin stops two points from displacing each other for ever.
const SWAP_MARGIN: f64 = 2.0;

/// A kernel matrix and its derivative by s = −r²/2.
#[derive(Clone, Debug)]
pub(crate) struct Gram {
    pub(crate) values: DMatrix<f64>,
    slopes: DMatrix<f64>,
}

impl Gram {
    /// Between the columns of `a` and of `b`, which are already divided by the lengthscales.
    /// Points with the same index share their jitter.
    pub(crate) fn new(kind: KernelKind, a: &DMatrix<f64>, b: &DMatrix<f64>) -> Self {
        let (rows, columns) = (a.ncols(), b.ncols());
        let [mut values, slopes] =
            between(kind, a, b).map(|all| DMatrix::from_vec(rows, columns, all));
        (0..rows.min(columns)).for_each(|i| values[(i, i)] += JITTER);
        Self { values, slopes }
    }

    /// Given the matrix's gradient, adds the log-lengthscales' to `for_scales` and returns that of
    /// the columns of `b`.
    pub(crate) fn adjoint(
        &self,
        gradient: &DMatrix<f64>,
        a: &DMatrix<f64>,
        b: &DMatrix<f64>,
        for_scales: &mut [f64],
    ) -> DMatrix<f64> {
        // With G the pulls, b̄ = a G − b diag(1ᵀ G), and Σ G (a − b)² expands in the same sums.
        let (size, centre) = (b.nrows(), &b.as_slice()[..b.nrows()]);
        let mut pulls = self.slopes.clone();
        pulls.as_mut_slice().iter_mut().zip(gradient.as_slice()).for_each(|(pull, g)| *pull *= g);
        let mut powers = Vec::with_capacity((2 * size + 1) * a.ncols());
        for point in a.as_slice().chunks_exact(size) {
            powers.extend(point.iter().zip(centre).map(|(value, centre)| value - centre));
            powers.extend(point.iter().zip(centre).map(|(value, centre)| (value - centre).powi(2)));
            powers.push(1.0);
        }
        let sums = View::new(&powers, 2 * size + 1, a.ncols()).times(&pulls);
        let mut for_b = b.clone();
        let columns = for_b.as_mut_slice().chunks_exact_mut(size);
        for (column, sums) in columns.zip(sums.as_slice().chunks_exact(2 * size + 1)) {
            for (f, (entry, scale)) in column.iter_mut().zip(&mut *for_scales).enumerate() {
                let own = *entry - centre[f];
                *entry = sums[f] - own * sums[2 * size];
                *scale += sums[size + f] - own * (sums[f] + *entry);
            }
        }
        for_b
    }
}

/// k and dk/ds between the columns of `a` and of `b`, with those of `a` running fastest.
pub(crate) fn between(kind: KernelKind, a: &DMatrix<f64>, b: &DMatrix<f64>) -> [Vec<f64>; 2] {
    let (rows, size) = (a.ncols(), a.ncols() * b.ncols());
    let mut left = vec![0.0; a.len() + CHUNK];
    a.flipped().copy_to(&mut left);
    let [mut values, mut slopes] = [(); 2].map(|()| vec![0.0; size + CHUNK]);
    vectorized!(simd => {
        // The end of a column overruns into the next, which then overwrites it.
        for (j, right) in b.as_slice().chunks_exact(b.nrows()).enumerate() {
            for first in (0..rows).step_by(CHUNK) {
                let mut square = f64x8::splat(simd, 0.0);
                for (f, &here) in right.iter().enumerate() {
                    let offset = f64x8::from_slice(simd, &left[f * rows + first..][..CHUNK]) - here;
                    square = offset.mul_add(offset, square);
                }
                let (value, slope) = kernel_at(kind, square * -0.5);
                value.store_slice(&mut values[j * rows + first..][..CHUNK]);
                slope.store_slice(&mut slopes[j * rows + first..][..CHUNK]);
            }
        }
    });
    values.truncate(size);
    slopes.truncate(size);
    [values, slopes]
}

/// s = −½ |a − b|².
#[inline(always)]
pub(crate) fn exponent(a: &[f64], b: &[f64]) -> f64 {
    -0.5 * a.iter().zip(b).map(|(a, b)| (a - b) * (a - b)).sum::<f64>()
}

/// What a stream should do with its inducing points at a new input.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Placement {
    Keep,
    Add,
    /// Drop this point, then add.
    Replace(usize),
}

/// Inducing points with their factorised covariance.
#[derive(Clone, Debug)]
pub(crate) struct Basis {
    pub(crate) kind: KernelKind,
    /// The reciprocals of the lengthscales.
    pub(crate) scales: Vec<f64>,
    /// The scaled points, one in each column.
    pub(crate) points: DMatrix<f64>,
    pub(crate) gram: Gram,
    /// L.
    pub(crate) factor: DMatrix<f64>,
    /// L⁻¹.
    pub(crate) whiten: DMatrix<f64>,
}

impl Basis {
    pub(crate) fn new(
        compiled: &CompiledSetup,
        parameters: &ModuleParameters,
    ) -> Result<Self, Error> {
        let kind = compiled.setup.model.kernel;
        let scales: Vec<f64> = parameters.log_lengthscale.iter().map(|log| (-log).exp()).collect();
        let points = scaled(&parameters.inducing, &scales);
        let gram = Gram::new(kind, &points, &points);
        let factor = dense::cholesky(&gram.values)?;
        Ok(Self { kind, scales, points, gram, whiten: dense::invert_lower(&factor)?, factor })
    }

    pub(crate) fn len(&self) -> usize {
        self.points.ncols()
    }

    /// a = L⁻¹ k(η, φ).
    pub(crate) fn project(&self, features: &[f64]) -> DVector<f64> {
        let at: Vec<f64> =
            features.iter().zip(&self.scales).map(|(value, scale)| value * scale).collect();
        let points = self.points.as_slice().chunks_exact(at.len());
        &self.whiten
            * DVector::from_iterator(
                self.len(),
                points.map(|point| self.kind.profile(exponent(point, &at)).0),
            )
    }

    /// The share of the prior variance at `features` that the inducing outputs leave unexplained.
    pub(crate) fn novelty(&self, features: &[f64]) -> f64 {
        1.0 - self.project(features).norm_squared()
    }

    /// Whether to add a point of this `novelty`, given the whitened posterior mean.
    ///
    /// A point's worth is the squared error that dropping it would cause at its own place: the share
    /// of variance that only it explains, plus the square of what has been learned in that share. It
    /// does not fall with age, so a region that the plant has left is kept.
    pub(crate) fn placement(
        &self,
        novelty: f64,
        q_mean: &DMatrix<f64>,
        budget: usize,
    ) -> Placement {
        if novelty < NOVEL {
            return Placement::Keep;
        }
        if self.len() < budget {
            return Placement::Add;
        }
        let (cheapest, worth) = self.cheapest(q_mean);
        if budget > 1 && novelty > SWAP_MARGIN * worth {
            Placement::Replace(cheapest)
        } else {
            Placement::Keep
        }
    }

    /// The point of least worth, and that worth.
    pub(crate) fn cheapest(&self, q_mean: &DMatrix<f64>) -> (usize, f64) {
        let learned = self.whiten.tr_mul(q_mean);
        let worth = |i: usize| {
            let alone = 1.0 / self.whiten.column(i).norm_squared();
            (i, alone * (1.0 + alone * learned.row(i).norm_squared() / q_mean.ncols() as f64))
        };
        (0..self.len()).map(worth).min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((0, f64::INFINITY))
    }

    /// The matrix that turns whitened outputs here into those of `rest`, which lacks point `dropped`.
    pub(crate) fn carry_over(&self, rest: &Self, dropped: usize) -> DMatrix<f64> {
        rest.whiten.times(&self.factor.clone().remove_row(dropped))
    }
}

/// The rows of `points` times `scales`, as columns.
pub(crate) fn scaled(points: &DMatrix<f64>, scales: &[f64]) -> DMatrix<f64> {
    let mut columns = points.transpose();
    columns
        .as_mut_slice()
        .iter_mut()
        .zip(scales.iter().cycle())
        .for_each(|(value, scale)| *value *= scale);
    columns
}

/// `points` with one more row.
pub(crate) fn appended(points: &DMatrix<f64>, point: &[f64]) -> DMatrix<f64> {
    let last = points.nrows();
    DMatrix::from_fn(last + 1, point.len(), |i, j| if i < last { points[(i, j)] } else { point[j] })
}

//! The inducing points under a built-in kernel, on the host: their covariances, and which of them
//! to add and to drop.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Error, dense};

use crate::KernelKind;
use crate::gp::JITTER;
use crate::gp::parameters::ModuleParameters;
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
        let mut values = DMatrix::zeros(a.ncols(), b.ncols());
        let mut slopes = values.clone();
        let symmetric = std::ptr::eq(a, b);
        let columns = values
            .as_mut_slice()
            .chunks_exact_mut(a.ncols())
            .zip(slopes.as_mut_slice().chunks_exact_mut(a.ncols()));
        for (j, ((values, slopes), right)) in
            columns.zip(b.as_slice().chunks_exact(b.nrows())).enumerate()
        {
            let entries = values.iter_mut().zip(slopes).zip(a.as_slice().chunks_exact(a.nrows()));
            for ((value, slope), left) in entries.skip(if symmetric { j } else { 0 }) {
                (*value, *slope) = kind.profile(exponent(left, right));
            }
            values.get_mut(j).into_iter().for_each(|diagonal| *diagonal += JITTER);
        }
        if symmetric {
            values.fill_upper_triangle_with_lower_triangle();
            slopes.fill_upper_triangle_with_lower_triangle();
        }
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
        let size = b.nrows();
        let mut for_b = DMatrix::zeros(size, b.ncols());
        let mut pulls =
            gradient.as_slice().iter().zip(self.slopes.as_slice()).map(|(g, slope)| g * slope);
        for (right, out) in
            b.as_slice().chunks_exact(size).zip(for_b.as_mut_slice().chunks_exact_mut(size))
        {
            for (left, pull) in a.as_slice().chunks_exact(size).zip(&mut pulls) {
                for (((l, r), out), scale) in
                    left.iter().zip(right).zip(&mut *out).zip(&mut *for_scales)
                {
                    *out += pull * (l - r);
                    *scale += pull * (l - r) * (l - r);
                }
            }
        }
        for_b
    }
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
        &rest.whiten * self.factor.clone().remove_row(dropped)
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

//! Multivariate normal distributions, on the host and on a device.

use burn::tensor::Tensor;
use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use crate::{Compute, Error, to_values};

/// A normal distribution held on the host.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Gaussian {
    /// The mean.
    pub mean: DVector<f64>,
    /// The covariance.
    pub covariance: DMatrix<f64>,
}

impl Gaussian {
    /// Checks that the sizes agree and that every number is finite.
    pub fn new(mean: DVector<f64>, covariance: DMatrix<f64>) -> Result<Self, Error> {
        Error::check_size("the covariance's column", mean.len(), covariance.nrows())?;
        Error::check_size("the covariance's row", mean.len(), covariance.ncols())?;
        Error::check_finite("the mean", mean.as_slice())?;
        Error::check_finite("the covariance", covariance.as_slice())?;
        Ok(Self { mean, covariance })
    }

    /// Independent components with these means and variances.
    pub fn diagonal(mean: &[f64], variances: &[f64]) -> Result<Self, Error> {
        let covariance = DMatrix::from_diagonal(&DVector::from_column_slice(variances));
        Self::new(DVector::from_column_slice(mean), covariance)
    }
}

/// A batch of normal distributions held on a device.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct GaussianBatch {
    /// `[batch, n]`
    pub mean: Tensor<2>,
    /// `[batch, n, n]`
    pub covariance: Tensor<3>,
}

impl GaussianBatch {
    /// From means `[batch, n]` and covariances `[batch, n, n]`.
    pub fn new(mean: Tensor<2>, covariance: Tensor<3>) -> Self {
        Self { mean, covariance }
    }

    /// A batch of one.
    pub fn from_host(gaussian: &Gaussian, compute: &Compute) -> Self {
        let mean = compute.tensor(gaussian.mean.as_slice().to_vec(), [1, gaussian.mean.len()]);
        Self::new(mean, compute.matrix(&gaussian.covariance).unsqueeze())
    }

    /// Joins one or more batches.
    pub fn concatenate(batches: Vec<Self>) -> Self {
        let (means, covariances) = batches.into_iter().map(|b| (b.mean, b.covariance)).unzip();
        Self::new(Tensor::cat(means, 0), Tensor::cat(covariances, 0))
    }

    /// Reads each distribution back. One that is not finite is an error in its place.
    pub fn to_host(&self) -> Result<Vec<Result<Gaussian, Error>>, Error> {
        let size = self.mean.dims()[1];
        let (means, covariances) =
            (to_values(self.mean.clone())?, to_values(self.covariance.clone())?);
        let pairs = means.chunks(size).zip(covariances.chunks(size * size));
        Ok(pairs
            .map(|(m, c)| {
                Gaussian::new(DVector::from_column_slice(m), DMatrix::from_row_slice(size, size, c))
            })
            .collect())
    }
}

/// The standard normal value that is exceeded with this chance, of up to a half, to within 0.0005
/// (Abramowitz and Stegun, 26.2.23).
#[doc(hidden)]
pub fn normal_quantile(chance: f64) -> f64 {
    let t = (-2.0 * chance.ln()).sqrt();
    t - (2.515517 + t * (0.802853 + t * 0.010328))
        / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
}

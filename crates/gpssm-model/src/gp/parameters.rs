//! The built-in model's parameters on the host.

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Error, to_matrix};
use serde::{Deserialize, Serialize};

pub(crate) const BLOCKS: usize = 12;

/// The values of a [`GpSsm`](crate::GpSsm)'s fields, or a gradient for them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ModuleParameters {
    pub(crate) log_lengthscale: DMatrix<f64>,
    pub(crate) inducing: DMatrix<f64>,
    pub(crate) q_mean: DMatrix<f64>,
    pub(crate) q_factor: DMatrix<f64>,
    pub(crate) output_factor: DMatrix<f64>,
    pub(crate) constants: DMatrix<f64>,
    pub(crate) log_process_sd: DMatrix<f64>,
    pub(crate) log_measurement_sd: DMatrix<f64>,
    pub(crate) start_mean: DMatrix<f64>,
    pub(crate) start_log_sd: DMatrix<f64>,
    /// These two are empty except during a fit, which leaves P in the model's form.
    #[serde(skip)]
    pub(crate) projection: DMatrix<f64>,
    #[serde(skip)]
    pub(crate) recognition: DMatrix<f64>,
}

macro_rules! blocks {
    ($($borrow:tt)+) => {
        [
            $($borrow)+.log_lengthscale,
            $($borrow)+.inducing,
            $($borrow)+.q_mean,
            $($borrow)+.q_factor,
            $($borrow)+.output_factor,
            $($borrow)+.constants,
            $($borrow)+.log_process_sd,
            $($borrow)+.log_measurement_sd,
            $($borrow)+.start_mean,
            $($borrow)+.start_log_sd,
            $($borrow)+.projection,
            $($borrow)+.recognition,
        ]
    };
}

impl ModuleParameters {
    pub(crate) fn blocks(&self) -> [&DMatrix<f64>; BLOCKS] {
        blocks!(&self)
    }

    pub(crate) fn blocks_mut(&mut self) -> [&mut DMatrix<f64>; BLOCKS] {
        blocks!(&mut self)
    }

    /// A block that has no tensor is empty.
    pub(crate) fn read(tensors: [Option<Tensor<2>>; BLOCKS]) -> Result<Self, Error> {
        let mut values = Self::default();
        for (block, tensor) in values.blocks_mut().into_iter().zip(tensors) {
            *block = tensor.map(to_matrix).transpose()?.unwrap_or_default();
        }
        Ok(values)
    }

    pub(crate) fn zeros_like(&self) -> Self {
        let mut zeros = Self::default();
        for (zeros, block) in zeros.blocks_mut().into_iter().zip(self.blocks()) {
            *zeros = DMatrix::zeros(block.nrows(), block.ncols());
        }
        zeros
    }

    /// Whether the GP's mean has left zero.
    pub(crate) fn has_signal(&self) -> bool {
        self.q_mean.iter().any(|&value| value != 0.0)
    }

    pub(crate) fn is_finite(&self) -> bool {
        self.blocks().iter().all(|block| Error::check_finite("", block.as_slice()).is_ok())
    }

    /// Gives `count` windows a q(x₀) that equals its prior.
    pub(crate) fn reset_starts(&mut self, count: usize) {
        self.start_mean = DMatrix::zeros(count, self.log_process_sd.len());
        self.start_log_sd = self.start_mean.clone();
    }

    /// Makes q(z) the prior, at these inducing points.
    pub(crate) fn reset_points(&mut self, inducing: DMatrix<f64>) {
        self.q_mean = DMatrix::zeros(inducing.nrows(), self.output_factor.nrows());
        self.q_factor = DMatrix::zeros(inducing.nrows(), inducing.nrows());
        self.inducing = inducing;
    }
}

/// The lower-triangular matrix that `stored` holds with the logarithm of its diagonal.
pub(crate) fn factor(stored: &DMatrix<f64>) -> DMatrix<f64> {
    let (mut factor, size) = (stored.clone(), stored.nrows());
    for (j, column) in factor.as_mut_slice().chunks_exact_mut(size).enumerate() {
        column[..j].fill(0.0);
        column[j] = column[j].exp();
    }
    factor
}

/// The inverse of [`factor`].
pub(crate) fn stored(mut factor: DMatrix<f64>) -> DMatrix<f64> {
    factor.set_diagonal(&factor.diagonal().map(f64::ln));
    factor
}

/// The logarithms of `values`, as one row.
pub(crate) fn log_row(values: &[f64]) -> DMatrix<f64> {
    DMatrix::from_iterator(1, values.len(), values.iter().map(|value| value.ln()))
}

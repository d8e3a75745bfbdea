//! Covariance functions.

use burn::module::{Module, ModuleDisplay, Param};
use burn::tensor::Tensor;
use gpssm_core::Compute;

use crate::KernelKind;

/// Keeps the Matérn kernels' square root differentiable where two points meet.
pub(crate) const LEAST_SQUARE: f64 = 1e-24;

/// A covariance function between the GP's inputs. The covariance between outputs, V, carries the
/// scale, so a kernel needs no variance of its own.
pub trait Kernel: Module + ModuleDisplay {
    /// k(a, b) for every pair of rows.
    ///
    /// # Shapes
    ///
    /// `[n, features]`, `[m, features]` → `[n, m]`
    fn covariance(&self, a: Tensor<2>, b: Tensor<2>) -> Tensor<2>;

    /// k(a, a) for each row. The default is 1.
    ///
    /// # Shapes
    ///
    /// `[n, features]` → `[n, 1]`
    fn variance(&self, a: Tensor<2>) -> Tensor<2> {
        Compute::of(&a).full(1.0, [a.dims()[0], 1])
    }

    /// The built-in kernel that this one equals, if any. Only those have a fused form.
    fn as_stationary(&self) -> Option<&Stationary> {
        None
    }
}

impl KernelKind {
    /// k and dk/ds at s = −r²/2.
    #[inline(always)]
    pub(crate) fn profile(self, s: f64) -> (f64, f64) {
        let root = |order: f64| (-2.0 * order * s).max(LEAST_SQUARE).sqrt();
        match self {
            Self::SquaredExponential => {
                let k = s.exp();
                (k, k)
            }
            Self::Matern32 => {
                let (d, decay) = (root(3.0), (-root(3.0)).exp());
                ((1.0 + d) * decay, 3.0 * decay)
            }
            Self::Matern52 => {
                let (d, decay) = (root(5.0), (-root(5.0)).exp());
                ((1.0 + d + d * d / 3.0) * decay, 5.0 / 3.0 * (1.0 + d) * decay)
            }
        }
    }
}

/// A built-in kernel with a lengthscale for each input.
#[derive(Module, Debug)]
pub struct Stationary {
    /// `[1, features]`
    pub(crate) log_lengthscale: Param<Tensor<2>>,
    #[module(skip)]
    pub(crate) kind: KernelKind,
}

impl Stationary {
    /// The reciprocals of the lengthscales.
    pub(super) fn scales(&self) -> Tensor<2> {
        (-self.log_lengthscale.val()).exp()
    }

    /// The covariance of `a` with itself, given the [`scales`](Self::scales).
    pub(super) fn among(&self, a: Tensor<2>, scales: Tensor<2>) -> Tensor<2> {
        let a = (a.clone() - a.without_autodiff().mean_dim(0)) * scales;
        let halves = half_squares(&a);
        self.profile(a.clone().matmul(a.transpose()) - halves.clone() - halves.transpose())
    }

    /// k at s = −r²/2.
    fn profile(&self, s: Tensor<2>) -> Tensor<2> {
        let root = |order: f64| (s.clone() * (-2.0 * order)).clamp_min(LEAST_SQUARE).sqrt();
        match self.kind {
            KernelKind::SquaredExponential => s.exp(),
            KernelKind::Matern32 => {
                let d = root(3.0);
                (d.clone() + 1.0) * (-d).exp()
            }
            KernelKind::Matern52 => {
                let d = root(5.0);
                // burn rounds the gradient of a division by a scalar to f32.
                (d.clone().square() * (1.0 / 3.0) + d.clone() + 1.0) * (-d).exp()
            }
        }
    }
}

/// ½ |a|² of each row.
fn half_squares(a: &Tensor<2>) -> Tensor<2> {
    a.clone().square().sum_dim(1) * 0.5
}

// Centring keeps the expanded square accurate for inputs far from zero.
impl Kernel for Stationary {
    fn covariance(&self, a: Tensor<2>, b: Tensor<2>) -> Tensor<2> {
        let (centre, scales) = (b.clone().without_autodiff().mean_dim(0), self.scales());
        let (a, b) = ((a - centre.clone()) * scales.clone(), (b - centre) * scales);
        let (left, right) = (half_squares(&a), half_squares(&b).transpose());
        self.profile(a.matmul(b.transpose()) - left - right)
    }

    fn as_stationary(&self) -> Option<&Stationary> {
        Some(self)
    }
}

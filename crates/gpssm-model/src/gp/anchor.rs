//! A quadratic penalty on how far an update moves the parameters that have no posterior of their own.

use burn::module::Module;
use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;

use super::Builtin;

pub(crate) struct Anchor {
    /// Those parameters before the update, and half their precision.
    before: Tensor<2>,
    half_precision: Tensor<2>,
}

impl Anchor {
    /// At `model`'s values. θ has this `precision`, and each scale's logarithm this `weight`.
    pub(crate) fn new(model: &Builtin, precision: &DMatrix<f64>, weight: f64) -> Self {
        let before = anchored(&model.valid());
        let entry = |i, j| 0.5 * precision.get((i, j)).unwrap_or(&(weight * f64::from(i == j)));
        Self { half_precision: model.compute().table([before.dims()[1]; 2], entry), before }
    }

    pub(super) fn penalty(&self, model: &Builtin) -> Tensor<1> {
        let compute = model.compute();
        let shift = anchored(model) - compute.adopt(&self.before);
        (shift.clone().matmul(compute.adopt(&self.half_precision)) * shift).sum()
    }
}

/// θ, and the logarithms of the lengthscales, the noises and the diagonal of L_V, as one row.
fn anchored(model: &Builtin) -> Tensor<2> {
    let outputs = model.output_factor.val();
    let identity = model.compute().identity(outputs.dims()[0]);
    let parts = vec![
        model.constants.val(),
        model.kernel.log_lengthscale.val(),
        model.log_process_sd.val(),
        model.log_measurement_sd.val(),
        (outputs * identity).sum_dim(0),
    ];
    Tensor::cat(parts, 1)
}

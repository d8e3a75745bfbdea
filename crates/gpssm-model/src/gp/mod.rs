//! What are the paper's equations? The model as a burn module, and its bounds in tensors.

mod anchor;
pub(crate) mod basis;
mod bound;
mod divergence;
pub(crate) mod exponents;
mod factors;
mod fused;
pub(crate) mod kernel;
pub(crate) mod lanes;
mod memory;
mod objective;
pub(crate) mod packed;
pub(crate) mod parameters;
mod part;
mod paths;
mod posterior;
pub(crate) mod profile;
#[cfg(test)]
pub(crate) mod tests;

use std::sync::Arc;

pub(crate) use anchor::Anchor;
pub use bound::Rollout;
use burn::module::{Module, ModuleDisplay, Param};
use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Compute, to_matrix, to_values};
pub use kernel::{Kernel, Stationary};
pub use memory::OldPosterior;
pub(crate) use objective::LANES;
pub use objective::{Objective, Window};
use part::Part;
pub use posterior::Posterior;

use crate::Error;
use crate::gp::parameters::{BLOCKS, ModuleParameters};
use crate::spec::compiled::CompiledSetup;

/// Added to the diagonal of the inducing points' covariance. It is part of the model, and large
/// enough for f32, so that a model means the same in every precision.
pub(crate) const JITTER: f64 = 1e-5;

/// A learned part of the prior mean, such as a neural network. It is added to the configured mean.
pub trait MeanFunction: Module + ModuleDisplay {
    /// The addition to the next state, or `None` if there is none.
    ///
    /// # Shapes
    ///
    /// `[n, states + inputs]` → `[n, states]`
    fn forward(&self, points: Tensor<2>) -> Option<Tensor<2>>;

    /// Whether [`forward`](Self::forward) always gives `None`, which the fused path needs.
    fn is_absent(&self) -> bool {
        false
    }
}

/// No addition to the configured mean.
#[derive(Module, Debug)]
pub struct NoMean {}

impl MeanFunction for NoMean {
    fn forward(&self, _points: Tensor<2>) -> Option<Tensor<2>> {
        None
    }

    fn is_absent(&self) -> bool {
        true
    }
}

type Matrix = Part<Param<Tensor<2>>>;

/// A Gaussian-process state-space model with a matrix-variate sparse transition.
///
/// q(z) is held whitened: z − m(η) = L W L_Vᵀ, where L Lᵀ = K(η, η) and L_V L_Vᵀ = V, and
/// q(W) = MN(`q_mean`, L_q L_qᵀ, I). A factor is stored with the logarithm of its diagonal.
///
/// Get one from [`GpSsmConfig::init`](crate::GpSsmConfig::init) or [`Model::module`](crate::Model::module).
/// It works in the model's units, which its config knows.
///
/// Noise that the setup fixes stays fixed under `unfreeze`. A `fork` or a move to a GPU takes f64 to f32.
#[derive(Module, Debug)]
pub struct GpSsm<K, M> {
    kernel: Part<K>,
    mean: Part<M>,
    /// η, `[points, features]`
    inducing: Matrix,
    /// `[points, driven states]`
    q_mean: Matrix,
    /// L_q, `[points, points]`
    q_factor: Matrix,
    /// L_V, `[driven states, driven states]`
    output_factor: Matrix,
    /// θ, `[1, constants]`
    constants: Matrix,
    /// `[1, states]`
    log_process_sd: Matrix,
    /// `[1, outputs]`
    log_measurement_sd: Matrix,
    /// q(x₀) of each start, whitened by its prior, `[starts, states]`
    start_mean: Matrix,
    /// `[starts, states]`
    start_log_sd: Matrix,
    /// P, while it is learned: the GP's inputs are P (x, u), `[features, states + inputs]`
    projection: Option<Matrix>,
    /// From a window's history to its first state, `[history, states]`
    recognition: Option<Matrix>,
    #[module(skip)]
    compiled: Arc<CompiledSetup>,
    fused: bool,
}

/// The model with the built-in kernel and mean.
pub(crate) type Builtin = GpSsm<Stationary, NoMean>;

impl Builtin {
    pub(crate) fn new(
        compiled: &Arc<CompiledSetup>,
        parameters: &ModuleParameters,
        compute: &Compute,
    ) -> Self {
        Self::learning(compiled, parameters, compute, [true; BLOCKS])
    }

    /// With gradients only for these of the [blocks](ModuleParameters::blocks), which spares autograd the rest.
    pub(crate) fn learning(
        compiled: &Arc<CompiledSetup>,
        parameters: &ModuleParameters,
        compute: &Compute,
        is_learned: [bool; BLOCKS],
    ) -> Self {
        let (model, blocks) = (&compiled.setup.model, parameters.blocks());
        let plain = compute.clone().with_autodiff(false);
        let on = |k: usize| if is_learned[k] { compute } else { &plain };
        let param = |k: usize| Param::from_tensor(on(k).matrix(blocks[k]));
        let part = |k: usize, is_free: bool| Part::new(param(k), is_free);
        let optional = |k: usize| (!blocks[k].is_empty()).then(|| part(k, true));
        Self {
            kernel: Part::new(Stationary { log_lengthscale: param(0), kind: model.kernel }, true),
            mean: Part::new(NoMean {}, true),
            inducing: part(1, true),
            q_mean: part(2, true),
            q_factor: part(3, true),
            output_factor: part(4, true),
            constants: part(5, true),
            log_process_sd: part(6, model.process_noise.is_learned()),
            log_measurement_sd: part(7, model.measurement_noise.is_learned()),
            start_mean: part(8, true),
            start_log_sd: part(9, true),
            projection: optional(10),
            recognition: optional(11),
            compiled: compiled.clone(),
            fused: compute.is_fused(),
        }
    }

    /// The negative bound, and autograd's gradient of it and of the `anchor`'s penalty. That is zero for what is fixed.
    pub(crate) fn backpropagate(
        &self,
        objective: &Objective,
        anchor: Option<&Anchor>,
    ) -> Result<(f64, ModuleParameters), Error> {
        let bound = self.negative_bound(objective)?;
        let loss = anchor.into_iter().fold(bound.clone(), |sum, own| sum + own.penalty(self));
        Ok((to_values(bound)?[0], self.gradient(loss)?))
    }

    fn gradient(&self, loss: Tensor<1>) -> Result<ModuleParameters, Error> {
        let (mut gradients, mut blocks) = (loss.backward(), ModuleParameters::default());
        for (block, tensor) in blocks.blocks_mut().into_iter().zip(self.tensors(&self.kernel)) {
            let Some(tensor) = tensor else { continue };
            let [rows, columns] = tensor.dims();
            let found = tensor.is_tracked().then(|| tensor.grad_remove(&mut gradients)).flatten();
            *block = found.map_or_else(|| Ok(DMatrix::zeros(rows, columns)), to_matrix)?;
        }
        Ok(blocks)
    }
}

impl<K: Kernel, M: MeanFunction> GpSsm<K, M> {
    /// The same model with another kernel, on the tensor path. The GP's mean starts again from zero,
    /// since whitened values mean nothing under another kernel.
    pub fn with_kernel<New: Kernel>(self, kernel: New) -> GpSsm<New, M> {
        let q_mean = Part::new(Param::from_tensor(self.q_mean.val().detach().zeros_like()), true);
        Self { q_mean, ..self }.with_parts(|_, mean| (kernel, mean))
    }

    /// The same model with `mean` added to its prior mean. It takes the tensor path.
    pub fn with_mean<New: MeanFunction>(self, mean: New) -> GpSsm<K, New> {
        self.with_parts(|kernel, _| (kernel, mean))
    }

    fn with_parts<K2: Module, M2: Module>(
        self,
        replace: impl FnOnce(K, M) -> (K2, M2),
    ) -> GpSsm<K2, M2> {
        let (kernel, mean) = replace(self.kernel.inner, self.mean.inner);
        GpSsm {
            kernel: Part::new(kernel, true),
            mean: Part::new(mean, true),
            inducing: self.inducing,
            q_mean: self.q_mean,
            q_factor: self.q_factor,
            output_factor: self.output_factor,
            constants: self.constants,
            log_process_sd: self.log_process_sd,
            log_measurement_sd: self.log_measurement_sd,
            start_mean: self.start_mean,
            start_log_sd: self.start_log_sd,
            projection: self.projection,
            recognition: self.recognition,
            compiled: self.compiled,
            fused: self.fused,
        }
    }

    /// The kernel.
    pub fn kernel(&self) -> &K {
        &self.kernel
    }

    /// The addition to the prior mean.
    pub fn mean(&self) -> &M {
        &self.mean
    }

    /// Its values, and whether they are all of it. A kernel of the user's has these `lengthscales` stand in.
    pub(crate) fn parameters(
        &self,
        lengthscales: &DMatrix<f64>,
    ) -> Result<(ModuleParameters, bool), Error> {
        let log_lengthscale = Param::from_tensor(self.compute().matrix(lengthscales));
        let stand_in = Stationary { log_lengthscale, kind: self.compiled.setup.model.kernel };
        let own = self.kernel.as_stationary().filter(|own| own.kind == stand_in.kind);
        Ok((
            ModuleParameters::read(self.tensors(own.unwrap_or(&stand_in)))?,
            own.is_some() && self.mean.is_absent(),
        ))
    }

    pub(crate) fn compiled(&self) -> &CompiledSetup {
        &self.compiled
    }

    /// For constants, which autograd need not know of.
    pub(crate) fn compute(&self) -> Compute {
        Compute::of(&self.inducing.val()).with_autodiff(false).with_fused(self.fused)
    }

    /// In the order of [`ModuleParameters::blocks`].
    fn tensors(&self, kernel: &Stationary) -> [Option<Tensor<2>>; BLOCKS] {
        [
            Some(&kernel.log_lengthscale),
            Some(&*self.inducing),
            Some(&*self.q_mean),
            Some(&*self.q_factor),
            Some(&*self.output_factor),
            Some(&*self.constants),
            Some(&*self.log_process_sd),
            Some(&*self.log_measurement_sd),
            Some(&*self.start_mean),
            Some(&*self.start_log_sd),
            self.projection.as_deref(),
            self.recognition.as_deref(),
        ]
        .map(|param| param.map(Param::val))
    }
}

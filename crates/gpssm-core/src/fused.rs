//! Host computations as single nodes of burn's autograd.

use burn::tensor::{Device, Tensor};
use nalgebra::DMatrix;

use crate::Error;

/// Whether `device` is a CPU backend that this crate was built for, so that [`attach`] works on it.
pub fn supports(device: &Device) -> bool {
    // Checkpointing changes the autodiff backend's type; the tensor path serves it.
    let checkpointed = device.gradient_checkpointing_strategy()
        == Some(burn::tensor::GradientCheckpointingStrategy::Balanced);
    !checkpointed && cpu_backend(device).is_some()
}

/// Makes `output`, which the host computed from `inputs`, a tensor that autograd can pass through. An
/// input may be absent.
///
/// `adjoint` maps the gradient of the output to the gradient of each input. It runs only if a
/// backward pass reaches this node.
pub fn attach<const N: usize>(
    inputs: [Option<&Tensor<2>>; N],
    output: Tensor<2>,
    adjoint: impl FnOnce(Tensor<2>) -> [DMatrix<f64>; N] + Send + 'static,
) -> Result<Tensor<2>, Error> {
    if !inputs.iter().flatten().any(|input| input.is_tracked()) {
        return Ok(output);
    }
    let node = match cpu_backend(&output.device()) {
        #[cfg(feature = "ndarray")]
        #[allow(deprecated)]
        Some(Cpu::NdArray) => node::record::<burn::backend::NdArray, N>(inputs, output, adjoint),
        #[cfg(feature = "flex")]
        Some(Cpu::Flex) => node::record::<burn::backend::Flex, N>(inputs, output, adjoint),
        None => {
            drop(adjoint);
            None
        }
    };
    node.ok_or_else(|| Error::Device { reason: "it has no fused operations".into() })
}

/// The values of a gradient that an adjoint is given.
///
/// # Panics
///
/// If its device cannot be read, which a CPU always can.
pub fn read(gradient: Tensor<2>) -> DMatrix<f64> {
    crate::to_matrix(gradient).expect("a CPU tensor is readable")
}

enum Cpu {
    #[cfg(feature = "ndarray")]
    NdArray,
    #[cfg(feature = "flex")]
    Flex,
}

fn cpu_backend(device: &Device) -> Option<Cpu> {
    #[allow(unreachable_patterns, clippy::match_single_binding)]
    match device.clone().without_autodiff().as_dispatch() {
        #[cfg(feature = "ndarray")]
        burn::backend::DispatchDevice::NdArray(_) => Some(Cpu::NdArray),
        #[cfg(feature = "flex")]
        burn::backend::DispatchDevice::Flex(_) => Some(Cpu::Flex),
        _ => None,
    }
}

#[cfg(any(feature = "ndarray", feature = "flex"))]
mod node {
    use std::fmt;

    use burn::backend::autodiff::checkpoint::{base::Checkpointer, strategy::NoCheckpointing};
    use burn::backend::autodiff::grads::Gradients;
    use burn::backend::autodiff::ops::{Backward, Ops, OpsKind};
    use burn::backend::{Autodiff, Backend, DispatchKindConversion, DispatchTensor};
    use burn::tensor::Tensor;
    use nalgebra::DMatrix;

    use crate::Compute;

    type Adjoint<const N: usize> = dyn FnOnce(Tensor<2>) -> [DMatrix<f64>; N] + Send;

    struct HostNode<const N: usize> {
        adjoint: Box<Adjoint<N>>,
    }

    impl<const N: usize> fmt::Debug for HostNode<N> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("HostNode")
        }
    }

    impl<B: Backend, const N: usize> Backward<B, N> for HostNode<N>
    where
        DispatchTensor: DispatchKindConversion<B>,
    {
        type State = ();

        fn backward(self, ops: Ops<(), N>, grads: &mut Gradients, _: &mut Checkpointer) {
            let incoming = Tensor::<2>::from_primitive::<B>(grads.consume::<B>(&ops.node));
            let compute = Compute::of(&incoming);
            for (parent, gradient) in ops.parents.iter().zip((self.adjoint)(incoming)) {
                if let Some(parent) = parent {
                    let gradient = compute.matrix(&gradient).try_into_primitive::<B>();
                    grads.register::<B>(parent.id, gradient.expect("it was made on this backend"));
                }
            }
        }
    }

    /// `None` if an input is not on `Autodiff<B>`.
    pub(super) fn record<B: Backend, const N: usize>(
        inputs: [Option<&Tensor<2>>; N],
        output: Tensor<2>,
        adjoint: impl FnOnce(Tensor<2>) -> [DMatrix<f64>; N] + Send + 'static,
    ) -> Option<Tensor<2>>
    where
        DispatchTensor: DispatchKindConversion<B> + DispatchKindConversion<Autodiff<B>>,
    {
        let output = output.without_autodiff();
        // The output stands in for an absent input, since nothing tracks it yet.
        let parent = |input: Option<&Tensor<2>>| {
            let input = input.unwrap_or(&output).clone().autodiff();
            Some(input.try_into_primitive::<Autodiff<B>>().ok()?.node())
        };
        let parents: Option<Vec<_>> = inputs.into_iter().map(parent).collect();
        let output = output.try_into_primitive::<B>().ok()?;
        let node = HostNode { adjoint: Box::new(adjoint) };
        let prepared =
            Backward::<B, N>::prepare::<NoCheckpointing>(node, parents?.try_into().ok()?);
        let output = match prepared.compute_bound().stateful() {
            OpsKind::Tracked(prepared) => prepared.finish((), output),
            OpsKind::UnTracked(prepared) => prepared.finish(output),
        };
        Some(Tensor::from_primitive::<Autodiff<B>>(output))
    }
}

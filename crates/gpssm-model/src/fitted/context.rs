//! A model's compiled setup, on a device.

use std::sync::Arc;

use gpssm_core::Compute;

use super::dynamics::ScaledDynamics;
use super::estimate::Estimate;
use crate::Error;
use crate::spec::compiled::CompiledSetup;

/// What every model and every learner works with.
#[derive(Clone, Debug)]
pub(crate) struct Context {
    pub(crate) compiled: Arc<CompiledSetup>,
    pub(crate) compute: Compute,
}

impl Context {
    pub(crate) fn new(compiled: CompiledSetup, compute: &Compute) -> Self {
        Self { compiled: Arc::new(compiled), compute: compute.clone().with_autodiff(true) }
    }

    /// `estimate` as the filter sees it.
    pub(crate) fn dynamics(&self, estimate: &Estimate) -> Result<ScaledDynamics, Error> {
        ScaledDynamics::new(&self.compiled, &estimate.for_filter(), &self.compute)
    }
}

//! A model's compiled setup, on a device.

use std::sync::Arc;

use gpssm_core::Compute;

use super::dynamics::ScaledDynamics;
use super::estimate::Estimate;
use crate::Error;
use crate::spec::compiled::CompiledSetup;
use crate::spec::form::Form;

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

    /// The same setup and scaling, under another form.
    pub(crate) fn reformed(&self, form: Form) -> Result<Self, Error> {
        Ok(Self::new(self.compiled.reformed(form)?, &self.compute))
    }

    /// `estimate` as the filter sees it.
    pub(crate) fn dynamics(&self, estimate: &Estimate) -> Result<ScaledDynamics, Error> {
        let dynamics = ScaledDynamics::new(&self.compiled, &estimate.for_filter(), &self.compute)?;
        Ok(dynamics.with_shared(estimate.noise.shared.as_ref()))
    }
}

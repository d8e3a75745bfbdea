//! A built-in model as a plant for the filter, in the model's units.

use std::sync::{Arc, OnceLock};

use burn::tensor::Tensor;
use gpssm_control::Filtered;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{
    Compute, Gaussian, HostCurvature, HostLinearization, HostMap, Linearization, Series, Transition,
};
use gpssm_expr::NoisyFunction;

use super::transition::HostTransition;
use crate::gp::parameters::ModuleParameters;
use crate::spec::compiled::CompiledSetup;
use crate::{Error, GpSsm, NoMean, Posterior, Stationary};

/// g with its noise.
pub(crate) fn sensor(
    compiled: &CompiledSetup,
    parameters: &ModuleParameters,
) -> Result<NoisyFunction, Error> {
    let variances = DVector::from_iterator(
        compiled.outputs(),
        parameters.log_measurement_sd.iter().map(|log| (2.0 * log).exp()),
    );
    let sensor =
        NoisyFunction::new(compiled.measurement.clone(), DMatrix::from_diagonal(&variances))?;
    Ok(sensor
        .with_constants(parameters.constants.as_slice().to_vec())
        .with_periods(compiled.periods.clone()))
}

/// The transition in both its forms, and the measurement.
#[derive(Clone, Debug)]
pub(crate) struct ScaledDynamics {
    pub(crate) host: HostTransition,
    pub(crate) sensor: NoisyFunction,
    /// The fused path seldom needs the tensor form, so it is made from `parameters` on first use.
    tensor: OnceLock<Option<Posterior<Stationary, NoMean>>>,
    parameters: ModuleParameters,
    pub(crate) compute: Compute,
    /// What is added to each step.
    offset: Option<DVector<f64>>,
}

impl ScaledDynamics {
    pub(crate) fn new(
        compiled: &Arc<CompiledSetup>,
        parameters: &ModuleParameters,
        compute: &Compute,
    ) -> Result<Self, Error> {
        let compute = compute.clone().with_autodiff(false);
        let tensor = match compute.is_fused() {
            true => OnceLock::new(),
            false => Some(GpSsm::new(compiled, parameters, &compute).posterior()?).into(),
        };
        Ok(Self {
            host: HostTransition::new(compiled, parameters)?,
            sensor: sensor(compiled, parameters)?,
            parameters: parameters.clone(),
            offset: None,
            tensor,
            compute,
        })
    }

    /// See [`HostTransition::with_shared`].
    pub(crate) fn with_shared(self, factor: Option<&DMatrix<f64>>) -> Self {
        Self { host: self.host.with_shared(factor), ..self }
    }

    /// With a load that adds so much to each step.
    pub(crate) fn with_offset(self, offset: Option<DVector<f64>>) -> Self {
        Self { offset, ..self }
    }

    fn add_offset(&self, out: &mut HostLinearization) {
        self.offset.iter().for_each(|offset| out.mean += offset);
    }

    pub(crate) fn filter(
        &self,
        prior: &Gaussian,
        series: &Series,
    ) -> Result<Filtered, gpssm_control::Error> {
        crate::fitted::locate::filter(self, &self.sensor, &self.compute, prior, series)
    }
}

impl Transition for ScaledDynamics {
    fn states(&self) -> usize {
        self.host.compiled.states()
    }

    fn inputs(&self) -> usize {
        self.host.compiled.inputs()
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        let module = || GpSsm::new(&self.host.compiled, &self.parameters, &self.compute);
        let Some(posterior) = self.tensor.get_or_init(|| module().posterior().ok()) else {
            // The filter and the planner report a step that is not finite.
            let (noise, states) = (&self.host.process_noise, self.states());
            return Linearization::of(points, noise, |points| {
                points.narrow(1, 0, states) * f64::NAN
            });
        };
        let mut step = posterior.linearize(points);
        if !self.host.shared.is_empty() {
            let shared = &self.host.shared * self.host.shared.transpose();
            step.noise = step.noise + self.compute.matrix(&shared).unsqueeze();
        }
        if let Some(offset) = &self.offset {
            step.mean =
                step.mean + self.compute.tensor(offset.as_slice().to_vec(), [1, offset.len()]);
        }
        step
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(if self.offset.is_some() { self } else { &self.host })
    }
}

impl HostMap for ScaledDynamics {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.host.linearize_into(point, out);
        self.add_offset(out);
    }

    fn slope_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.host.slope_into(point, out);
        self.add_offset(out);
    }

    fn curve_into(
        &self,
        point: &[f64],
        out: &mut HostLinearization,
        curvature: &mut HostCurvature,
    ) -> bool {
        let is_exact = self.host.curve_into(point, out, curvature);
        self.add_offset(out);
        is_exact
    }

    fn price_into(
        &self,
        point: &[f64],
        prices: &[DMatrix<f64>; 2],
        work: &mut HostLinearization,
        total: &mut [f64],
    ) -> bool {
        self.host.price_into(point, prices, work, total)
    }
}

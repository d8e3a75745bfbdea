//! A built-in model as a plant for the filter, in the model's units.

use std::sync::Arc;

use burn::tensor::Tensor;
use gpssm_control::Filtered;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{
    Compute, Gaussian, HostLinearization, HostMap, Linearization, Series, Transition,
};
use gpssm_expr::NoisyFunction;

use crate::basis::{Basis, exponent};
use crate::fused::Factors;
use crate::gp::JITTER;
use crate::parameters::Parameters;
use crate::structure::Structure;
use crate::{Error, GpSsm, NoMean, Posterior, Stationary};

/// The transition on the host: mean m + S αᵀ k, and covariance (1 − kᵀ E k) S V Sᵀ + Σ_f.
#[derive(Clone, Debug)]
pub(crate) struct HostTransition {
    pub(crate) structure: Arc<Structure>,
    pub(crate) basis: Basis,
    /// α.
    pub(crate) weights: DMatrix<f64>,
    /// E.
    pub(crate) explained: DMatrix<f64>,
    /// L_V.
    pub(crate) output_factor: DMatrix<f64>,
    /// S V Sᵀ.
    signal: DMatrix<f64>,
    /// θ.
    pub(crate) constants: Vec<f64>,
    pub(crate) process_sd: Vec<f64>,
}

/// The parts of the working memory that [`HostTransition::moments`] leaves filled.
pub(crate) struct Workings<'a> {
    /// The registers of m.
    pub(crate) mean: &'a mut [f64],
    /// The registers of φ.
    features: &'a mut [f64],
    /// ξ.
    scaled: &'a mut [f64],
    /// k.
    pub(crate) kernel: &'a mut [f64],
    /// dk/ds.
    slopes: &'a mut [f64],
    /// The derivative of one of the GP's outputs by φ.
    gradient: &'a mut [f64],
}

#[inline(always)]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    // Four running sums, which a compiler may not make of one.
    let ((a4, a_rest), (b4, b_rest)) = (a.as_chunks::<4>(), b[..a.len()].as_chunks::<4>());
    let sums = a4
        .iter()
        .zip(b4)
        .fold([0.0; 4], |sums, (a, b)| std::array::from_fn(|i| sums[i] + a[i] * b[i]));
    sums.iter().sum::<f64>() + a_rest.iter().zip(b_rest).map(|(a, b)| a * b).sum::<f64>()
}

impl HostTransition {
    pub(crate) fn new(structure: &Arc<Structure>, parameters: &Parameters) -> Result<Self, Error> {
        let factors = Factors::new(structure, parameters)?;
        let driven = &structure.layout.driven;
        let placed =
            DMatrix::from_fn(structure.states(), driven.len(), |i, g| f64::from(driven[g] == i))
                * &factors.output_factor;
        Ok(Self {
            structure: structure.clone(),
            weights: factors.weights(),
            explained: factors.explained(),
            signal: &placed * placed.transpose(),
            constants: parameters.constants.as_slice().to_vec(),
            process_sd: parameters.log_process_sd.iter().map(|log| log.exp()).collect(),
            output_factor: factors.output_factor,
            basis: factors.basis,
        })
    }

    pub(crate) fn workings<'a>(&self, scratch: &'a mut Vec<f64>) -> Workings<'a> {
        let (features, points) = self.basis.points.shape();
        let sizes = [
            self.structure.mean.registers(),
            self.structure.features.registers(),
            features,
            points,
            points,
            features,
        ];
        scratch.resize(sizes.iter().sum(), 0.0);
        let mut rest = scratch.as_mut_slice();
        let [mean, features, scaled, kernel, slopes, gradient] = sizes.map(|size| {
            let (part, later) = std::mem::take(&mut rest).split_at_mut(size);
            rest = later;
            part
        });
        Workings { mean, features, scaled, kernel, slopes, gradient }
    }

    /// Writes the next state's mean, and returns the factor v in the GP's covariance v V.
    #[inline]
    pub(crate) fn moments(
        &self,
        point: &[f64],
        work: &mut Workings,
        next: &mut [f64],
        jacobian: bool,
    ) -> f64 {
        let (structure, basis) = (&*self.structure, &self.basis);
        work.mean[..point.len()].copy_from_slice(point);
        work.mean[point.len()..][..self.constants.len()].copy_from_slice(&self.constants);
        structure.mean.run(work.mean, jacobian);
        for (value, &register) in next.iter_mut().zip(structure.mean.outputs()) {
            *value = work.mean[register];
        }
        work.features[..point.len()].copy_from_slice(point);
        structure.features.run(work.features, jacobian);
        for ((scaled, scale), &register) in
            work.scaled.iter_mut().zip(&basis.scales).zip(structure.features.outputs())
        {
            *scaled = work.features[register] * scale;
        }
        let points = basis.points.as_slice().chunks_exact(work.scaled.len());
        for ((k, slope), inducing) in work.kernel.iter_mut().zip(&mut *work.slopes).zip(points) {
            (*k, *slope) = basis.kind.profile(exponent(inducing, work.scaled));
        }
        for (&state, weights) in
            structure.layout.driven.iter().zip(self.weights.as_slice().chunks_exact(basis.len()))
        {
            next[state] += dot(weights, work.kernel);
        }
        let columns = self.explained.as_slice().chunks_exact(basis.len());
        let explained: f64 =
            columns.zip(&*work.kernel).map(|(column, k)| k * dot(column, work.kernel)).sum();
        (1.0 + JITTER - explained).max(0.5 * JITTER)
    }
}

impl HostMap for HostTransition {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        let (structure, basis) = (&*self.structure, &self.basis);
        let mut work = self.workings(&mut out.scratch);
        let variance = self.moments(point, &mut work, out.mean.as_mut_slice(), true);
        for (noise, signal) in out.noise.as_mut_slice().iter_mut().zip(self.signal.as_slice()) {
            *noise = variance * signal;
        }
        for (i, sd) in self.process_sd.iter().enumerate() {
            out.noise[(i, i)] += sd * sd;
        }
        out.jacobian.as_mut_slice().fill(0.0);
        for partial in
            structure.mean.partials().iter().take_while(|partial| partial.input < point.len())
        {
            out.jacobian[(partial.output, partial.input)] = work.mean[partial.register];
        }
        for (&state, weights) in
            structure.layout.driven.iter().zip(self.weights.as_slice().chunks_exact(basis.len()))
        {
            work.gradient.fill(0.0);
            let points = basis.points.as_slice().chunks_exact(work.scaled.len());
            for ((weight, slope), inducing) in weights.iter().zip(&*work.slopes).zip(points) {
                for ((sum, there), here) in
                    work.gradient.iter_mut().zip(inducing).zip(&*work.scaled)
                {
                    *sum += weight * slope * (there - here);
                }
            }
            for partial in structure.features.partials() {
                let slope = work.gradient[partial.output] * basis.scales[partial.output];
                out.jacobian[(state, partial.input)] += slope * work.features[partial.register];
            }
        }
    }
}

/// g with its noise.
pub(crate) fn sensor(
    structure: &Structure,
    parameters: &Parameters,
) -> Result<NoisyFunction, Error> {
    let variances = DVector::from_iterator(
        structure.outputs(),
        parameters.log_measurement_sd.iter().map(|log| (2.0 * log).exp()),
    );
    let sensor =
        NoisyFunction::new(structure.measurement.clone(), DMatrix::from_diagonal(&variances))?;
    Ok(sensor
        .with_constants(parameters.constants.as_slice().to_vec())
        .with_periods(structure.periods.clone()))
}

/// The transition in both its forms, and the measurement.
#[derive(Clone, Debug)]
pub(crate) struct Dynamics {
    pub(crate) host: HostTransition,
    pub(crate) sensor: NoisyFunction,
    tensor: Posterior<Stationary, NoMean>,
    pub(crate) compute: Compute,
}

impl Dynamics {
    pub(crate) fn new(
        structure: &Arc<Structure>,
        parameters: &Parameters,
        compute: &Compute,
    ) -> Result<Self, Error> {
        let compute = compute.clone().with_autodiff(false);
        Ok(Self {
            host: HostTransition::new(structure, parameters)?,
            sensor: sensor(structure, parameters)?,
            tensor: GpSsm::new(structure, parameters, &compute).posterior()?,
            compute,
        })
    }

    pub(crate) fn filter(
        &self,
        prior: &Gaussian,
        series: &Series,
    ) -> Result<Filtered, gpssm_control::Error> {
        crate::locate::filter(self, &self.sensor, &self.compute, prior, series)
    }
}

impl Transition for Dynamics {
    fn states(&self) -> usize {
        self.host.structure.states()
    }

    fn inputs(&self) -> usize {
        self.host.structure.inputs()
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        self.tensor.linearize(points)
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(&self.host)
    }
}

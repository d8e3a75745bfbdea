//! A built-in model as a plant for the filter, in the model's units.

use std::sync::Arc;

use burn::tensor::Tensor;
use gpssm_control::Filtered;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{
    Compute, Gaussian, HostCurvature, HostLinearization, HostMap, Linearization, Series, Transition,
};
use gpssm_expr::{NoisyFunction, Order};

use crate::gp::JITTER;
use crate::gp::basis::{Basis, exponent};
use crate::gp::fused::Factors;
use crate::gp::parameters::ModuleParameters;
use crate::spec::compiled::CompiledSetup;
use crate::spec::equations::Link;
use crate::{Error, GpSsm, NoMean, Posterior, Stationary};

/// The transition on the host: mean m + S αᵀ k, and covariance (1 − kᵀ E k) S V Sᵀ + Σ_f.
#[derive(Clone, Debug)]
pub(crate) struct HostTransition {
    pub(crate) compiled: Arc<CompiledSetup>,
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
    /// Γ: the process noise is Γ Γᵀ beyond its diagonal part. It may have no columns.
    pub(crate) shared: DMatrix<f64>,
    /// Σ_f, with both its parts.
    process_noise: DMatrix<f64>,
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
    /// E k.
    explained: &'a mut [f64],
    /// The first and second derivatives by ξ of one of the GP's outputs, or of its variance.
    gradient: &'a mut [f64],
    hessian: &'a mut [f64],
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
    pub(crate) fn new(
        compiled: &Arc<CompiledSetup>,
        parameters: &ModuleParameters,
    ) -> Result<Self, Error> {
        let factors = Factors::new(compiled, parameters)?;
        let placed = compiled.placement() * &factors.output_factor;
        Ok(Self {
            compiled: compiled.clone(),
            weights: factors.weights(),
            explained: factors.explained(),
            signal: &placed * placed.transpose(),
            constants: parameters.constants.as_slice().to_vec(),
            process_sd: parameters.log_process_sd.iter().map(|log| log.exp()).collect(),
            shared: DMatrix::zeros(compiled.states(), 0),
            process_noise: DMatrix::from_diagonal(
                &parameters.log_process_sd.row(0).map(|log| log.exp().powi(2)).transpose(),
            ),
            output_factor: factors.output_factor,
            basis: factors.basis,
        })
    }

    /// With further process noise, whose covariance is `factor` times its transpose.
    pub(crate) fn with_shared(mut self, factor: Option<&DMatrix<f64>>) -> Self {
        if let Some(factor) = factor {
            self.process_noise += factor * factor.transpose();
            let entries = [self.shared.as_slice(), factor.as_slice()].concat();
            self.shared =
                DMatrix::from_vec(factor.nrows(), entries.len() / factor.nrows(), entries);
        }
        self
    }

    /// α of one of the GP's outputs.
    #[inline(always)]
    fn weights_of(&self, output: usize) -> &[f64] {
        &self.weights.as_slice()[output * self.basis.len()..][..self.basis.len()]
    }

    pub(crate) fn workings<'a>(&self, scratch: &'a mut Vec<f64>) -> Workings<'a> {
        let (features, points) = self.basis.points.shape();
        let sizes = [
            self.compiled.mean.registers(),
            self.compiled.features.registers(),
            features,
            points,
            points,
            points,
            features,
            features * features,
        ];
        scratch.resize(sizes.iter().sum(), 0.0);
        let mut rest = scratch.as_mut_slice();
        let [mean, features, scaled, kernel, slopes, explained, gradient, hessian] =
            sizes.map(|size| {
                let (part, later) = std::mem::take(&mut rest).split_at_mut(size);
                rest = later;
                part
            });
        Workings { mean, features, scaled, kernel, slopes, explained, gradient, hessian }
    }

    /// Writes the next state's mean, and returns the factor v in the GP's covariance v V.
    #[inline]
    pub(crate) fn moments(
        &self,
        point: &[f64],
        work: &mut Workings,
        next: &mut [f64],
        order: Order,
    ) -> f64 {
        let (compiled, basis) = (&*self.compiled, &self.basis);
        work.mean[..point.len()].copy_from_slice(point);
        work.mean[point.len()..][..self.constants.len()].copy_from_slice(&self.constants);
        compiled.mean.run(work.mean, order);
        for (value, &register) in next.iter_mut().zip(compiled.mean.outputs()) {
            *value = work.mean[register];
        }
        work.features[..point.len()].copy_from_slice(point);
        compiled.features.run(work.features, order);
        for ((scaled, scale), &register) in
            work.scaled.iter_mut().zip(&basis.scales).zip(compiled.features.outputs())
        {
            *scaled = work.features[register] * scale;
        }
        let points = basis.points.as_slice().chunks_exact(work.scaled.len());
        for ((k, slope), inducing) in work.kernel.iter_mut().zip(&mut *work.slopes).zip(points) {
            (*k, *slope) = basis.kind.profile(exponent(inducing, work.scaled));
        }
        for links in compiled.links.chunk_by(|a, b| a.output == b.output) {
            let value = dot(self.weights_of(links[0].output), work.kernel);
            links.iter().for_each(|link| next[link.state] += link.weight * value);
        }
        let columns = self.explained.as_slice().chunks_exact(basis.len());
        work.explained
            .iter_mut()
            .zip(columns)
            .for_each(|(entry, column)| *entry = dot(column, work.kernel));
        (1.0 + JITTER - dot(work.explained, work.kernel)).max(0.5 * JITTER)
    }

    /// Leaves in `gradient` the derivative by ξ of `weights`ᵀ k, which is Σ weight · k′ · (η − ξ).
    #[inline(always)]
    fn slope(
        &self,
        weights: impl Iterator<Item = f64>,
        scaled: &[f64],
        slopes: &[f64],
        gradient: &mut [f64],
    ) {
        gradient.fill(0.0);
        let points = self.basis.points.as_slice().chunks_exact(scaled.len());
        for ((weight, slope), inducing) in weights.zip(slopes).zip(points) {
            for ((sum, there), here) in gradient.iter_mut().zip(inducing).zip(scaled) {
                *sum += weight * slope * (there - here);
            }
        }
    }

    fn expand(
        &self,
        point: &[f64],
        out: &mut HostLinearization,
        mut curvature: Option<&mut HostCurvature>,
    ) {
        let (compiled, basis) = (&*self.compiled, &self.basis);
        let mut work = self.workings(&mut out.scratch);
        let variance = self.moments(
            point,
            &mut work,
            out.mean.as_mut_slice(),
            if curvature.is_some() { Order::Second } else { Order::First },
        );
        let parts = self.signal.as_slice().iter().zip(self.process_noise.as_slice());
        for (noise, (signal, process)) in out.noise.as_mut_slice().iter_mut().zip(parts) {
            *noise = variance * signal + process;
        }
        out.jacobian.as_mut_slice().fill(0.0);
        for partial in
            compiled.mean.partials().iter().take_while(|partial| partial.input < point.len())
        {
            out.jacobian[(partial.output, partial.input)] = work.mean[partial.register];
        }
        for link in &compiled.links {
            let weights = self.weights_of(link.output).iter().map(|weight| link.weight * weight);
            self.slope(weights, work.scaled, work.slopes, work.gradient);
            for partial in compiled.features.partials() {
                out.jacobian[(link.state, partial.input)] += work.gradient[partial.output]
                    * basis.scales[partial.output]
                    * work.features[partial.register];
            }
            curvature
                .iter_mut()
                .for_each(|curvature| self.add_output_curvature(link, &mut work, curvature));
        }
        let Some(curvature) = curvature else { return };
        compiled.mean.add_curvature(work.mean, curvature);
        self.slope(
            work.explained.iter().map(|entry| -2.0 * entry),
            work.scaled,
            work.slopes,
            work.gradient,
        );
        for partial in compiled.features.partials() {
            let slope = work.gradient[partial.output]
                * basis.scales[partial.output]
                * work.features[partial.register];
            let column = &mut curvature.noise.as_mut_slice()[partial.input * self.signal.len()..];
            column
                .iter_mut()
                .zip(self.signal.as_slice())
                .for_each(|(entry, signal)| *entry += slope * signal);
        }
    }

    /// The Hessian in ξ is Σ α (k″ d dᵀ − k′ I), with d = η − ξ. The chain rule takes it through φ.
    fn add_output_curvature(
        &self,
        link: &Link,
        work: &mut Workings,
        curvature: &mut HostCurvature,
    ) {
        let (state, weights) = (link.state, self.weights_of(link.output));
        let (features, basis, size) = (&self.compiled.features, &self.basis, work.scaled.len());
        work.hessian.fill(0.0);
        for ((weight, &slope), inducing) in
            weights.iter().zip(&*work.slopes).zip(basis.points.as_slice().chunks_exact(size))
        {
            let bend =
                link.weight * weight * basis.kind.bend(exponent(inducing, work.scaled), slope);
            for f in 0..size {
                let pull = bend * (inducing[f] - work.scaled[f]);
                (0..=f).for_each(|h| {
                    work.hessian[f * size + h] += pull * (inducing[h] - work.scaled[h])
                });
            }
        }
        let (flat, states) = (link.weight * dot(weights, work.slopes), self.compiled.states());
        let scaled =
            |output: usize, register: usize| basis.scales[output] * work.features[register];
        for (a, b) in
            features.partials().iter().flat_map(|a| features.partials().iter().map(move |b| (a, b)))
        {
            let entry = work.hessian[a.output.max(b.output) * size + a.output.min(b.output)]
                - if a.output == b.output { flat } else { 0.0 };
            curvature.jacobian[(state + a.input * states, b.input)] +=
                entry * scaled(a.output, a.register) * scaled(b.output, b.register);
        }
        for second in features.second_partials().unwrap_or_default() {
            curvature.jacobian[(state + second.inputs[0] * states, second.inputs[1])] +=
                work.gradient[second.output] * scaled(second.output, second.register);
        }
    }
}

impl HostMap for HostTransition {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.expand(point, out, None);
    }

    fn curve_into(
        &self,
        point: &[f64],
        out: &mut HostLinearization,
        curvature: &mut HostCurvature,
    ) -> bool {
        let exact = self
            .compiled
            .mean
            .second_partials()
            .and(self.compiled.features.second_partials())
            .is_some();
        self.expand(point, out, exact.then_some(curvature));
        exact
    }
}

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
    tensor: Posterior<Stationary, NoMean>,
    pub(crate) compute: Compute,
}

impl ScaledDynamics {
    pub(crate) fn new(
        compiled: &Arc<CompiledSetup>,
        parameters: &ModuleParameters,
        compute: &Compute,
    ) -> Result<Self, Error> {
        let compute = compute.clone().with_autodiff(false);
        Ok(Self {
            host: HostTransition::new(compiled, parameters)?,
            sensor: sensor(compiled, parameters)?,
            tensor: GpSsm::new(compiled, parameters, &compute).posterior()?,
            compute,
        })
    }

    /// See [`HostTransition::with_shared`].
    pub(crate) fn with_shared(self, factor: Option<&DMatrix<f64>>) -> Self {
        Self { host: self.host.with_shared(factor), ..self }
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
        let mut step = self.tensor.linearize(points);
        if !self.host.shared.is_empty() {
            let shared = &self.host.shared * self.host.shared.transpose();
            step.noise = step.noise + self.compute.matrix(&shared).unsqueeze();
        }
        step
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(&self.host)
    }
}

impl HostMap for ScaledDynamics {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.host.linearize_into(point, out);
    }

    fn curve_into(
        &self,
        point: &[f64],
        out: &mut HostLinearization,
        curvature: &mut HostCurvature,
    ) -> bool {
        self.host.curve_into(point, out, curvature)
    }
}

//! Adam on the host, in coordinates that suit each parameter.
//!
//! The parameters are a few hundred numbers, so burn's optimisers would spend longer on dispatch
//! than the bound takes. They also cannot step in a posterior's own scale, which is what lets an
//! update converge after a long stream has made that posterior narrow.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::Times;
use gpssm_core::vectorized;

use crate::fitted::context::Context;
use crate::fitted::modes::stabilize;
use crate::gp::Anchor;
use crate::gp::parameters::{BLOCKS, ModuleParameters, factor, stored};
use crate::spec::compiled::CompiledSetup;
use crate::{Error, GpSsm, Objective};

const MOMENTUM: f64 = 0.9;
const MEMORY: f64 = 0.99;
/// A gradient is cut to this many times its usual size: one wild rollout must not stall the rest.
const CLIP: f64 = 5.0;
/// The fit has diverged after this many steps in a row without a finite bound.
const PATIENCE: usize = 10;

/// Step sizes, as multiples of the learning rate. Zero holds a part fixed.
#[derive(Clone, Debug)]
pub(super) struct Steps {
    /// The lengthscales and the inducing points' places.
    pub(super) hyperparameters: f64,
    /// V.
    pub(super) output_covariance: f64,
    /// q(z)'s mean W, and its factor L_q.
    pub(super) q_mean: f64,
    pub(super) q_factor: f64,
    pub(super) process_noise: f64,
    /// q(x₀).
    pub(super) starts: f64,
    /// A unit step of W moves along these columns.
    pub(super) mean_axes: Option<DMatrix<f64>>,
    /// A unit step of θ moves along these columns, or else by these sizes, entry by entry.
    pub(super) constant_axes: Option<DMatrix<f64>>,
    pub(super) constants: Vec<f64>,
}

impl Steps {
    /// That of each of the parameters' blocks.
    fn sizes(&self) -> [f64; BLOCKS] {
        [
            self.hyperparameters,
            self.hyperparameters,
            self.q_mean,
            self.q_factor,
            self.output_covariance,
            1.0,
            self.process_noise,
            1.0,
            self.starts,
            self.starts,
            self.hyperparameters,
            self.starts,
        ]
    }
}

/// The multiplications that one row of one rollout takes, forward and back.
pub(super) fn work_per_row(
    compiled: &CompiledSetup,
    parameters: &ModuleParameters,
    is_sampled: bool,
) -> f64 {
    let (points, features) = parameters.inducing.shape();
    let variance = if is_sampled { 3 * points / 2 } else { 0 };
    let gp = points * (variance + 3 * (features + parameters.q_mean.ncols()) + 24);
    (gp + 3 * (compiled.states() + features) * compiled.width()) as f64
}

pub(super) struct Optimizer<'a> {
    context: &'a Context,
    steps: Steps,
    anchor: Option<Anchor>,
    first: ModuleParameters,
    second: ModuleParameters,
    taken: i32,
    failed: usize,
    last_loss: f64,
}

impl<'a> Optimizer<'a> {
    pub(super) fn new(context: &'a Context, parameters: &ModuleParameters, steps: Steps) -> Self {
        let zeros = parameters.zeros_like();
        Self {
            context,
            steps,
            anchor: None,
            first: zeros.clone(),
            second: zeros,
            taken: 0,
            failed: 0,
            last_loss: 0.0,
        }
    }

    pub(super) fn with_anchor(self, anchor: Anchor) -> Self {
        Self { anchor: Some(anchor), ..self }
    }

    /// Takes one step at this share of the learning rate, and returns the loss before it.
    pub(super) fn step(
        &mut self,
        parameters: &mut ModuleParameters,
        objective: &Objective,
        rate: f64,
    ) -> Result<f64, Error> {
        let Context { compiled, compute } = self.context;
        let work = work_per_row(compiled, parameters, objective.is_sampled);
        let compute = compute.for_batch(objective.rollouts() as f64 * work);
        let is_learned = self.steps.sizes().map(|size| size > 0.0);
        let evaluated = GpSsm::learning(compiled, parameters, &compute, is_learned)
            .backpropagate(objective, self.anchor.as_ref());
        let (loss, mut gradient) = match evaluated {
            Ok((loss, gradient)) if loss.is_finite() && gradient.is_finite() => (loss, gradient),
            Err(error @ (Error::Core(gpssm_core::Error::Device { .. }) | Error::Config(_))) => {
                return Err(error);
            }
            _ if self.failed + 1 < PATIENCE => {
                self.failed += 1;
                return Ok(self.last_loss);
            }
            _ => return Err(Error::Diverged { step: self.taken as usize + 1 }),
        };
        (self.failed, self.last_loss) = (0, loss);
        self.localize(parameters, &mut gradient);
        let change = self.adam(gradient, rate * self.context.compiled.setup.learn.learning_rate);
        self.apply(parameters, change);
        Ok(loss)
    }

    /// Fails unless the last step had a finite bound and left finite parameters.
    pub(super) fn finish(self, parameters: &ModuleParameters) -> Result<(), Error> {
        let stuck = self.failed > 0 && (self.taken == 0 || self.failed > 2);
        if stuck || !parameters.is_finite() {
            Err(Error::Diverged { step: self.taken as usize + 1 })
        } else {
            Ok(())
        }
    }

    /// A factor moves as L ← L T, so the gradient for T at the identity is tril(Lᵀ L̄).
    fn localize(&self, parameters: &ModuleParameters, gradient: &mut ModuleParameters) {
        let factors = [
            (&parameters.q_factor, &mut gradient.q_factor, self.steps.q_factor),
            (&parameters.output_factor, &mut gradient.output_factor, self.steps.output_covariance),
        ];
        for (values, block, _) in factors.into_iter().filter(|(.., size)| *size > 0.0) {
            let factor = factor(values);
            block.set_diagonal(&block.diagonal().component_div(&factor.diagonal()));
            *block = factor.flipped().times(&*block);
            block.fill_upper_triangle(0.0, 1);
        }
        if let Some(axes) = &self.steps.mean_axes {
            gradient.q_mean = axes.flipped().times(&gradient.q_mean);
        }
        if let Some(axes) = &self.steps.constant_axes {
            gradient.constants = gradient.constants.times(axes);
        }
        scale_each(&mut gradient.constants, &self.steps.constants);
    }

    fn adam(&mut self, mut gradient: ModuleParameters, rate: f64) -> ModuleParameters {
        let limit = if self.taken < 5 {
            f64::INFINITY
        } else {
            CLIP * CLIP / (1.0 - MEMORY.powi(self.taken))
        };
        self.taken += 1;
        let unbias = (1.0 - MEMORY.powi(self.taken)).sqrt() / (1.0 - MOMENTUM.powi(self.taken));
        let moments = self.first.blocks_mut().into_iter().zip(self.second.blocks_mut());
        for ((block, (first, second)), size) in
            gradient.blocks_mut().into_iter().zip(moments).zip(self.steps.sizes())
        {
            if size == 0.0 {
                block.fill(0.0);
                continue;
            }
            let entries = block
                .as_mut_slice()
                .iter_mut()
                .zip(first.as_mut_slice())
                .zip(second.as_mut_slice());
            vectorized!(_ => for ((entry, first), second) in entries {
                let most = limit * (*second + 1e-4);
                let clipped =
                    if *entry * *entry > most { most.sqrt().copysign(*entry) } else { *entry };
                *first = MOMENTUM * *first + (1.0 - MOMENTUM) * clipped;
                *second = MEMORY * *second + (1.0 - MEMORY) * clipped * clipped;
                *entry = -rate * size * unbias * *first / (second.sqrt() + 1e-6);
            });
        }
        gradient
    }

    fn apply(&self, parameters: &mut ModuleParameters, mut change: ModuleParameters) {
        for (mut column, log) in
            change.inducing.column_iter_mut().zip(parameters.log_lengthscale.iter())
        {
            column *= 0.5 * log.exp();
        }
        if let Some(axes) = &self.steps.mean_axes {
            change.q_mean = axes.times(&change.q_mean);
        }
        scale_each(&mut change.constants, &self.steps.constants);
        if let Some(axes) = &self.steps.constant_axes {
            change.constants = axes.times(change.constants.flipped()).transpose();
        }
        let factors = [
            (&parameters.q_factor, &mut change.q_factor, self.steps.q_factor),
            (&parameters.output_factor, &mut change.output_factor, self.steps.output_covariance),
        ];
        for (values, step, _) in factors.into_iter().filter(|(.., size)| *size > 0.0) {
            *step = stored(factor(values).times(&factor(step))) - values;
        }
        for (block, change) in parameters.blocks_mut().into_iter().zip(change.blocks()) {
            *block += change;
        }
        stabilize(&self.context.compiled, parameters.constants.as_mut_slice(), 1.0);
    }
}

fn scale_each(values: &mut DMatrix<f64>, sizes: &[f64]) {
    values.iter_mut().zip(sizes).for_each(|(value, size)| *value *= size);
}

//! The bound and its gradient in one pass on the CPU, with hand-written adjoints.
//!
//! The equations are those of [`gp`](crate::gp), and tests hold the two equal.

mod rollout;

use gpssm_core::dense;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::{Times, View, add_product};

use crate::gp::basis::{Basis, Gram, scaled};
use crate::gp::parameters::{ModuleParameters, factor};
use crate::spec::compiled::CompiledSetup;
use crate::{Error, Objective, OldPosterior};

/// q(z) in the forms that the terms use.
pub(crate) struct Factors {
    pub(crate) basis: Basis,
    /// L⁻ᵀ.
    whiten_transposed: DMatrix<f64>,
    q_factor: DMatrix<f64>,
    pub(crate) output_factor: DMatrix<f64>,
    /// Ŵ = W L_Vᵀ.
    signal: DMatrix<f64>,
    /// B = I − L_q L_qᵀ.
    variance_removed: DMatrix<f64>,
}

impl Factors {
    pub(crate) fn new(
        compiled: &CompiledSetup,
        parameters: &ModuleParameters,
    ) -> Result<Self, Error> {
        let q_factor = factor(&parameters.q_factor);
        let mut variance_removed = DMatrix::identity(q_factor.nrows(), q_factor.nrows());
        add(&mut variance_removed, -1.0, &q_factor, q_factor.flipped());
        Ok(Self { q_factor, variance_removed, ..Self::of_the_mean(compiled, parameters)? })
    }

    /// With L_q and B left empty.
    fn of_the_mean(compiled: &CompiledSetup, parameters: &ModuleParameters) -> Result<Self, Error> {
        let (basis, output_factor) =
            (Basis::new(compiled, parameters)?, factor(&parameters.output_factor));
        Ok(Self {
            whiten_transposed: basis.whiten.transpose(),
            signal: parameters.q_mean.times(output_factor.flipped()),
            variance_removed: DMatrix::default(),
            q_factor: DMatrix::default(),
            basis,
            output_factor,
        })
    }

    /// α = L⁻ᵀ Ŵ, so that the GP's mean is αᵀ k.
    pub(crate) fn weights(&self) -> DMatrix<f64> {
        self.whiten_transposed.times(&self.signal)
    }

    /// E = L⁻ᵀ B L⁻¹, so that the GP's variance is 1 − kᵀ E k.
    pub(crate) fn explained(&self) -> DMatrix<f64> {
        self.whiten_transposed.times(&self.variance_removed).times(&self.basis.whiten)
    }
}

/// `sum` += `scale` · A B.
fn add<'a>(sum: &mut DMatrix<f64>, scale: f64, a: impl Into<View<'a>>, b: impl Into<View<'a>>) {
    add_product(sum.as_mut_slice(), scale, a.into(), b.into());
}

/// A value, and its gradient on the way back to the parameters.
struct Adjoint {
    value: f64,
    /// What has arrived. The two factors' blocks hold gradients for L_q and L_V themselves.
    parameters: ModuleParameters,
    /// For Ŵ.
    signal: DMatrix<f64>,
    /// For B.
    variance_removed: DMatrix<f64>,
    /// For the scaled inducing points, one in each column.
    points: DMatrix<f64>,
}

pub(crate) fn negative_bound(
    compiled: &CompiledSetup,
    parameters: &ModuleParameters,
    objective: &Objective,
) -> Result<(f64, ModuleParameters), Error> {
    let factors = match objective.is_sampled {
        true => Factors::new(compiled, parameters)?,
        false => Factors::of_the_mean(compiled, parameters)?,
    };
    let mut adjoint = rollout::variational_expectations(compiled, parameters, &factors, objective);
    if let Some(old) = objective.old {
        adjoint.add_memory_kl(&factors, old);
    }
    adjoint.add_start_kl(parameters, objective);
    adjoint.add_prior_kl(parameters, &factors);
    Ok(adjoint.finish(parameters, &factors))
}

impl Adjoint {
    fn add_start_kl(&mut self, parameters: &ModuleParameters, objective: &Objective) {
        let (starts, states) = parameters.start_mean.shape();
        for (start, weight) in objective.start_weights(starts).into_iter().enumerate() {
            for at in (0..states).map(|state| (start, state)) {
                let (mean, log_sd) = (parameters.start_mean[at], parameters.start_log_sd[at]);
                let excess = (2.0 * log_sd).exp() - 1.0;
                self.value += weight * (0.5 * (mean * mean + excess) - log_sd);
                self.parameters.start_mean[at] += weight * mean;
                self.parameters.start_log_sd[at] += weight * excess;
            }
        }
    }

    fn add_prior_kl(&mut self, parameters: &ModuleParameters, factors: &Factors) {
        self.value += 0.5 * parameters.q_mean.norm_squared();
        self.parameters.q_mean += &parameters.q_mean;
        if factors.q_factor.is_empty() {
            return;
        }
        let (points, outputs) = (parameters.q_mean.nrows(), parameters.q_mean.ncols() as f64);
        self.value += outputs
            * (0.5 * (factors.q_factor.norm_squared() - points as f64)
                - parameters.q_factor.trace());
        self.parameters.q_factor += &factors.q_factor * outputs;
        for i in 0..points {
            self.parameters.q_factor[(i, i)] -= outputs / factors.q_factor[(i, i)];
        }
    }

    /// With Λ = Σ⁻¹ − I: tr(Λ S) = tr(L_old⁻ᵀ Λ L_old⁻¹ K(η, η)) − tr(Cᵀ Λ C B).
    fn add_memory_kl(&mut self, factors: &Factors, old: &OldPosterior) {
        let basis = &factors.basis;
        let old_points = scaled(&old.inducing, &basis.scales);
        let within = Gram::new(basis.kind, &old_points, &old_points);
        let between = Gram::new(basis.kind, &old_points, &basis.points);
        let cross = old.whiten.times(&between.values).times(&factors.whiten_transposed);
        let (cross_transposed, precision_cross) =
            (cross.transpose(), old.data_precision.times(&cross));
        let precision_here = cross_transposed.times(&precision_cross);
        let trace = old.data_precision_unwhitened.dot(&within.values)
            - precision_here.dot(&factors.variance_removed);
        let ratio = old.whiten_outputs.times(&factors.output_factor);
        let size = ratio.norm_squared();
        let mean = cross.times(&factors.signal).times(old.whiten_outputs.flipped());
        let shift = &mean - &old.mean;
        let pull = old.data_precision.times(&shift) + &shift;
        self.value +=
            0.5 * (size * trace + shift.dot(&pull) - mean.norm_squared()) + old.log_det_term;

        let for_product = (pull - mean).times(&old.whiten_outputs);
        add(&mut self.signal, 1.0, &cross_transposed, &for_product);
        self.variance_removed -= precision_here * (0.5 * size);
        self.parameters.output_factor += old.whiten_outputs.tr_mul(&ratio) * trace;
        let mut for_cross = for_product.times(factors.signal.flipped());
        add(&mut for_cross, -size, &precision_cross, &factors.variance_removed);
        let for_between = old.whiten.flipped().times(&for_cross).times(&basis.whiten);
        let for_scales = self.parameters.log_lengthscale.as_mut_slice();
        self.points += between.adjoint(&for_between, &old_points, &basis.points, for_scales);
        within.adjoint(
            &(&old.data_precision_unwhitened * (0.5 * size)),
            &old_points,
            &old_points,
            for_scales,
        );
    }

    /// Every term sees L only through L⁻ᵀ Ŵ and L⁻ᵀ B L⁻¹, so Lᵀ L̄ = −Ŵ Ŵ̄ᵀ − 2 B B̄.
    fn finish(self, parameters: &ModuleParameters, factors: &Factors) -> (f64, ModuleParameters) {
        let (basis, mut gradient) = (&factors.basis, self.parameters);
        let mut local = -factors.signal.times(self.signal.flipped());
        if !factors.q_factor.is_empty() {
            add(&mut local, -2.0, &factors.variance_removed, &self.variance_removed);
            add(&mut gradient.q_factor, -2.0, &self.variance_removed, &factors.q_factor);
            for_stored(&mut gradient.q_factor, &factors.q_factor);
        }
        let for_gram = dense::cholesky_adjoint(&basis.whiten, local);
        let for_scales = gradient.log_lengthscale.as_mut_slice();
        let points = self.points
            + basis.gram.adjoint(&for_gram, &basis.points, &basis.points, for_scales) * 2.0;
        gradient.inducing =
            DMatrix::from_fn(basis.len(), points.nrows(), |m, f| points[(f, m)] * basis.scales[f]);

        add(&mut gradient.q_mean, 1.0, &self.signal, &factors.output_factor);
        add(&mut gradient.output_factor, 1.0, self.signal.flipped(), &parameters.q_mean);
        for_stored(&mut gradient.output_factor, &factors.output_factor);
        (self.value, gradient)
    }
}

/// Turns the gradient for a factor into that for its stored form, whose diagonal is a logarithm.
fn for_stored(gradient: &mut DMatrix<f64>, factor: &DMatrix<f64>) {
    gradient.fill_upper_triangle(0.0, 1);
    gradient.set_diagonal(&gradient.diagonal().component_mul(&factor.diagonal()));
}

//! What `recursive` does now and then: adapt the kernel and the noise, and forget.
//!
//! It costs the cube of the joint's size, against the square for a row.

use gpssm_core::nalgebra::DMatrix;

use super::{Detail, Recursive};
use crate::Error;
use crate::fitted::context::Context;
use crate::gp::basis::Basis;
use crate::gp::parameters::ModuleParameters;
use crate::learn::calibrate::{follow_noise, learned};
use crate::learn::evidence_step;
use crate::spec::compiled::CompiledSetup;

/// The rows between two upkeeps: a tenth of those seen, within these limits.
const INTERVAL: (u64, u64) = (10, 250);
/// A stream that forgets has an upkeep at least as often as its old rows lose this much weight.
const LEAST_RETENTION: f64 = 0.9;

/// A lengthscale stays within this factor, as a logarithm, of its start.
const LARGEST_DRIFT: f64 = 3.0;

impl Recursive {
    pub(super) fn upkeep_is_due(&self, compiled: &CompiledSetup) -> bool {
        let rows = self.recent.len();
        rows as u64 >= (self.seen / 10).clamp(INTERVAL.0, INTERVAL.1)
            || compiled.retention(rows) < LEAST_RETENTION
    }

    pub(super) fn upkeep(&mut self, context: &Context, basis: &Basis) -> Result<(), Error> {
        let compiled = &*context.compiled;
        if learned(compiled).contains(&true) {
            let dynamics = context
                .dynamics(&self.estimate(compiled, Detail::Step)?)?
                .with_offset(self.offset(compiled));
            let filtered = dynamics.filter(&self.recent_prior, &self.recent)?;
            follow_noise(&dynamics, &filtered, &self.recent, &mut self.estimate.noise, self.seen)?;
        }
        // Each revision tunes a plain model's kernel, and at a far lower cost.
        let is_tuned = compiled.layout.lags.is_some() && !compiled.form.is_held;
        let (adapts, retention) = (
            compiled.setup.learn.hyperparameters && !is_tuned,
            compiled.retention(self.recent.len()),
        );
        if adapts || retention < 1.0 {
            let mut parameters = self.estimate.parameters.clone();
            let growth = if adapts {
                self.adapt(basis, &mut parameters)
            } else {
                vec![1.0; self.joint.driven]
            };
            let rewhiten = Basis::new(compiled, &parameters)?.whiten * &basis.factor;
            self.joint.replace_prior(
                &rewhiten,
                &growth.iter().map(|g| 1.0 / g).collect::<Vec<_>>(),
                retention,
            )?;
            self.estimate.parameters = parameters;
        }
        (self.recent, self.recent_prior) =
            (self.recent.slice(0..0), self.joint.state(compiled.states())?);
        Ok(())
    }

    /// One step up the marginal likelihood that the posterior implies. Returns the factor by which
    /// each column of L_V grew.
    ///
    /// Its gradient for K is ½ L⁻ᵀ (E\[W Wᵀ\] − G I) L⁻¹, and for a column's log-size it is the sum
    /// over that column of E\[w²\] − 1.
    fn adapt(&self, basis: &Basis, parameters: &mut ModuleParameters) -> Vec<f64> {
        let (joint, mean) = (&self.joint, self.joint.q_mean());
        let (points, outputs) = mean.shape();
        let determined: Vec<f64> = (0..outputs)
            .map(|g| {
                (0..points)
                    .map(|m| 1.0 - joint.belief.covariance[(joint.at(m, g), joint.at(m, g))])
                    .sum::<f64>()
                    .max(0.0)
            })
            .collect();
        // A full step is for a tenth of the rows seen. Thousands of full steps would add their small bias
        // up to drift, and under forgetting a change of plant would pass for roughness.
        let pace = (self.recent.len() as f64 / (self.seen / 10).max(INTERVAL.0) as f64).min(1.0);
        let step = |gradient: f64, determined: f64| pace * evidence_step(gradient, determined);

        let excess = &mean * mean.transpose()
            + (joint.row_covariance() - DMatrix::identity(points, points)) * outputs as f64;
        let for_gram = basis.whiten.transpose() * excess * &basis.whiten * 0.5;
        let mut gradient = vec![0.0; self.home.len()];
        basis.gram.adjoint(&for_gram, &basis.points, &basis.points, &mut gradient);
        for ((log, gradient), home) in
            parameters.log_lengthscale.iter_mut().zip(gradient).zip(&self.home)
        {
            let moved = *log + step(gradient + home - *log, determined.iter().sum::<f64>());
            *log = moved.clamp(home - LARGEST_DRIFT, home + LARGEST_DRIFT);
        }
        let grow = |g: usize| {
            let change = step(mean.column(g).norm_squared() - determined[g], determined[g]);
            parameters.output_factor[(g, g)] += change;
            (g + 1..outputs).for_each(|below| parameters.output_factor[(below, g)] *= change.exp());
            change.exp()
        };
        (0..outputs).map(grow).collect()
    }
}

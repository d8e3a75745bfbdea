//! Exact changes to q(z) between two updates: forgetting, rescaling its prior, and adding and dropping points.

use gpssm_core::dense;
use gpssm_core::nalgebra::{DMatrix, DVector};

use crate::Error;
use crate::gp::basis::{Basis, Placement, appended};
use crate::gp::parameters::{ModuleParameters, factor, stored};
use crate::spec::compiled::CompiledSetup;

/// The factor on V's square root that takes one step up the marginal likelihood which q(z) implies.
pub(crate) fn signal_growth(parameters: &ModuleParameters) -> f64 {
    let (points, outputs) = parameters.q_mean.shape();
    let determined =
        outputs as f64 * (points as f64 - factor(&parameters.q_factor).norm_squared()).max(0.0);
    crate::learn::evidence_step(parameters.q_mean.norm_squared() - determined, determined).exp()
}

/// Raises the likelihood that q(z) implies to the power `retention`, and multiplies the prior's
/// standard deviations by `growth`. It first drops any negative precision that the optimiser's noise
/// left in that likelihood, which keeps the online bound bounded below.
pub(crate) fn temper(
    parameters: &mut ModuleParameters,
    retention: f64,
    growth: f64,
) -> Result<(), Error> {
    let q_factor = factor(&parameters.q_factor);
    let eigen = (&q_factor * q_factor.transpose()).symmetric_eigen();
    let precision = eigen.eigenvalues.map(|variance| 1.0 / variance.clamp(1e-14, 1.0));
    let variance =
        precision.map(|precision| 1.0 / (1.0 + retention * growth * growth * (precision - 1.0)));
    let along = |values: DVector<f64>| {
        &eigen.eigenvectors * DMatrix::from_diagonal(&values) * eigen.eigenvectors.transpose()
    };
    parameters.q_mean =
        along(variance.component_mul(&precision) * retention * growth) * &parameters.q_mean;
    parameters.q_factor = stored(dense::cholesky(&along(variance))?);
    parameters.output_factor = stored(factor(&parameters.output_factor) * growth);
    Ok(())
}

/// Adds inducing points at the most novel of the `visited` inputs, within the budget. A new point
/// joins at its prior and a dropped one is marginalised, so q(z) stays consistent.
pub(crate) fn place_points(
    compiled: &CompiledSetup,
    parameters: &mut ModuleParameters,
    visited: &[Vec<f64>],
) -> Result<(), Error> {
    let budget = compiled.point_budget();
    let mut basis = Basis::new(compiled, parameters)?;
    while basis.len() > budget {
        basis = drop_point(compiled, parameters, &basis, basis.cheapest(&parameters.q_mean).0)?;
    }
    for _ in 0..budget {
        let novelties = visited.iter().map(|features| (basis.novelty(features), features));
        let Some((novelty, features)) = novelties.max_by(|a, b| a.0.total_cmp(&b.0)) else { break };
        match basis.placement(novelty, &parameters.q_mean, budget) {
            Placement::Keep => break,
            Placement::Add => {}
            Placement::Replace(point) => drop(drop_point(compiled, parameters, &basis, point)?),
        }
        let count = parameters.inducing.nrows() + 1;
        parameters.inducing = appended(&parameters.inducing, features);
        parameters.q_mean.resize_vertically_mut(count, 0.0);
        parameters.q_factor.resize_mut(count, count, 0.0);
        basis = Basis::new(compiled, parameters)?;
    }
    Ok(())
}

fn drop_point(
    compiled: &CompiledSetup,
    parameters: &mut ModuleParameters,
    basis: &Basis,
    point: usize,
) -> Result<Basis, Error> {
    parameters.inducing = parameters.inducing.clone().remove_row(point);
    let rest = Basis::new(compiled, parameters)?;
    let carry = basis.carry_over(&rest, point);
    let spread = &carry * factor(&parameters.q_factor);
    parameters.q_mean = carry * &parameters.q_mean;
    parameters.q_factor = stored(dense::cholesky(&(&spread * spread.transpose()))?);
    Ok(rest)
}

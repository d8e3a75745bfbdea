//! The GP's inducing points, size and lengthscales, set by the marginal likelihood.

use gpssm_core::dense;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::Times;

use super::descent::Fit;
use super::gp::{Gp, Span};
use super::likelihood::advantage;
use crate::gp::basis::exponent;

/// The rows that the inducing points are chosen among.
const SAMPLES: usize = 1500;
/// The steps of a round. Between two rounds the inducing points and the GP's size are set afresh.
pub(crate) const ROUND: usize = 8;

impl Fit {
    /// φ at up to [`SAMPLES`] of its rows, one in each column.
    pub(crate) fn features(&self) -> Option<DMatrix<f64>> {
        let (mut values, mut count, mut point) = (Vec::new(), 0_usize, Vec::new());
        let (every, states) = (self.record.len().div_ceil(SAMPLES), self.states()?);
        for (row, state) in self.record.each().zip(states.as_slice().chunks_exact(states.nrows())) {
            if row % every == 0 {
                point.clear();
                point.extend(state.iter().chain(self.record.rows.input(row)));
                match self.predictor.features() {
                    Some(function) => values.extend(function.call(&point)),
                    None => values.extend(&point),
                }
                count += 1;
            }
        }
        let finite = count > 0 && values.iter().all(|value| value.is_finite());
        finite.then(|| DMatrix::from_vec(values.len() / count, count, values))
    }

    /// With `count` inducing points spread over where its run goes, under the map P that `change`
    /// makes of the present one. The function stays as nearly the same as they allow.
    pub(crate) fn regridded(
        &self,
        count: usize,
        change: impl FnOnce(&mut DMatrix<f64>),
    ) -> Option<Self> {
        let (old, features) = (self.predictor.gp.as_ref()?, self.features()?);
        let targets = old.weights.flipped().times(&old.project(&old.map.times(&features)));
        let mut new = old.clone();
        change(&mut new.map);
        let scaled = new.map.times(&features);
        let mut new = new.with_points(spread_out(&scaled, count), DMatrix::zeros(0, 0))?;
        let design = new.project(&scaled);
        let ridge = DMatrix::identity(count, count) * (1e-9 * scaled.ncols() as f64);
        new.weights = dense::invert(&(design.squared() + ridge))
            .ok()?
            .times(&design.times(targets.flipped()));
        let mut fit = self.clone();
        fit.predictor.gp = Some(new);
        Some(fit)
    }

    /// Moves the size of each of the GP's outputs to where the evidence is highest, by MacKay's rule:
    /// its square is multiplied by |w|² over the number of weights that data determines.
    pub(crate) fn resized(mut self) -> Option<Self> {
        let (first, count) =
            (self.predictor.constants.len(), self.predictor.gp.as_ref()?.weights.len());
        let covariance = self.posterior(first + count)?.0;
        let gp = self.predictor.gp.as_mut()?;
        let points = gp.weights.nrows();
        for (g, mut weights) in gp.weights.column_iter_mut().enumerate() {
            let left =
                covariance.view((first + g * points, first + g * points), (points, points)).trace();
            let determined = (points as f64 - left).max(1e-3);
            let growth = (weights.norm_squared() / determined).sqrt().clamp(0.2, 5.0);
            weights /= growth;
            gp.mix.column_mut(g).scale_mut(growth);
        }
        Some(self)
    }

    /// The GP's Occam factor, as twice a negative logarithm: |w|² − log det Σ.
    pub(crate) fn occam(&mut self) -> Option<f64> {
        let Some(gp) = &self.predictor.gp else { return Some(0.0) };
        let (first, count, size) =
            (self.predictor.constants.len(), gp.weights.len(), gp.weights.norm_squared());
        let covariance =
            self.posterior(first + count)?.0.view((first, first), (count, count)).into_owned();
        Some(size - 2.0 * dense::cholesky(&covariance).ok()?.diagonal().map(f64::ln).sum())
    }
}

/// `count` points, as rows, that leave no column of `samples` far from one: each is the sample
/// furthest from those before it. Along a single direction they are evenly spaced.
fn spread_out(samples: &DMatrix<f64>, count: usize) -> DMatrix<f64> {
    if samples.nrows() == 1 && count > 1 {
        let (least, range) = (samples.min(), (samples.max() - samples.min()).max(1e-3));
        return DMatrix::from_fn(count, 1, |m, _| least + range * m as f64 / (count - 1) as f64);
    }
    let centre = samples.column_mean();
    let mut nearest: Vec<f64> =
        samples.column_iter().map(|at| exponent(at.as_slice(), centre.as_slice())).collect();
    let mut points = DMatrix::from_fn(count, samples.nrows(), |_, f| centre[f]);
    for mut point in points.row_iter_mut().skip(1) {
        let furthest = (0..nearest.len()).min_by(|&a, &b| nearest[a].total_cmp(&nearest[b]));
        let chosen = samples.column(furthest.unwrap_or(0));
        point.tr_copy_from(&chosen);
        for (s, at) in nearest.iter_mut().zip(samples.as_slice().chunks_exact(samples.nrows())) {
            *s = s.max(exponent(at, chosen.as_slice()));
        }
    }
    points
}

/// Twice the negative log-evidence of `new` over that of `old`, negated: positive if `new` is better.
pub(crate) fn evidence(new: &Fit, old: &Fit) -> Option<f64> {
    let rows = new.record.len() as f64 / new.memory[0].min(old.memory[0]);
    let price = |fit: &Fit| {
        let turning = fit.predictor.gp.as_ref().map_or(0, Gp::turning) as f64;
        Some(fit.clone().occam()? + turning * 0.5 * rows.ln())
    };
    Some(advantage(new, old) - price(new)? + price(old)?)
}

/// Rounds of steps, each under the size that the evidence gives the GP.
pub(crate) fn rounds(mut fit: Fit, points: usize, count: usize) -> Option<Fit> {
    for round in 0..count {
        let before = fit.log_error();
        let next = fit.clone().resized().and_then(|fit| {
            let narrow = fit.predictor.gp.as_ref()?.span == Span::Directions;
            let fit = if narrow { fit.balanced()? } else { fit };
            fit.regridded(points, |_| ())?.descend(ROUND)
        });
        match next.filter(|next| next.log_error() < before + 0.2) {
            Some(next) => fit = next,
            None => return fit.descend(ROUND),
        }
        if round > 0 && (before - fit.log_error()).abs() < 0.005 {
            break;
        }
    }
    Some(fit)
}

/// With its lengthscales stretched or shrunk together, for as long as the evidence rises.
pub(crate) fn focused(mut fit: Fit, points: usize) -> Fit {
    for factor in [1.5, 1.0 / 1.5] {
        let mut moved = false;
        for _ in 0..3 {
            let tried = (|| {
                fit.regridded(points, |map| *map *= factor)?
                    .descend(ROUND / 2)?
                    .resized()?
                    .descend(ROUND)
            })();
            match tried.filter(|tried| evidence(tried, &fit).is_some_and(|gain| gain > 0.0)) {
                Some(better) => (fit, moved) = (better, true),
                None => break,
            }
        }
        if moved {
            break;
        }
    }
    fit
}

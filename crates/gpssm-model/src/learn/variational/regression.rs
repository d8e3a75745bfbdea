//! Sparse GP regression beside a linear mean, under Titsias's collapsed bound.
//!
//! The targets share their lengthscales and inducing points, as a model's states do. Each has its own noise
//! and its own size of GP. With A = L⁻¹ K and the linear part projected out, one eigendecomposition of A Aᵀ
//! gives the bound for every ratio of the two.

use gpssm_core::dense;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::Times;

use crate::gp::JITTER;
use crate::gp::basis::{Gram, between};
use crate::learn::data::regression::regress;
use crate::{Error, KernelKind};

/// The prior precision of a linear weight, over that of the noise.
const RIDGE: f64 = 1e-4;
/// The least noise of a target, as a standard deviation.
const LEAST_NOISE: f64 = 2e-4;
/// No point is added once the others leave this share of the prior variance, everywhere.
const COVERED: f64 = 5e-5;
/// The steps between two placings of the points, and the first step of a log-lengthscale.
const ROUND: usize = 5;
const FIRST_STEP: f64 = 0.3;
/// The shortest and the longest lengthscale, in a feature's standard deviations.
const LENGTHSCALES: (f64, f64) = (0.3, 100.0);

/// One case in each column. The features have unit spread.
#[derive(Clone)]
pub(crate) struct Cases {
    pub(crate) features: DMatrix<f64>,
    pub(crate) regressors: DMatrix<f64>,
    pub(crate) targets: DMatrix<f64>,
    /// The regressors and targets whose weight is zero.
    pub(crate) absent: Vec<(usize, usize)>,
}

impl Cases {
    pub(crate) fn len(&self) -> usize {
        self.targets.ncols()
    }

    pub(crate) fn select(&self, columns: &[usize]) -> Self {
        let [features, regressors, targets] = [&self.features, &self.regressors, &self.targets]
            .map(|all| all.select_columns(columns));
        Self { features, regressors, targets, absent: self.absent.clone() }
    }

    /// The prior precision of a `target`'s weight on a `regressor`, over that of the noise.
    fn ridge(&self, regressor: usize, target: usize) -> f64 {
        if self.absent.contains(&(regressor, target)) { 1.0 / (RIDGE * RIDGE) } else { RIDGE }
    }

    /// With no GP: each target's posterior, and the variance of its noise.
    pub(crate) fn linear(&self) -> Result<(Vec<Weights>, Vec<f64>), Error> {
        let (gram, pulls) =
            (self.regressors.squared(), self.regressors.times(self.targets.flipped()));
        let one = |o: usize| {
            let ridges = DVector::from_fn(gram.nrows(), |k, _| self.ridge(k, o));
            let inverse = dense::invert(&(&gram + DMatrix::from_diagonal(&ridges)))?;
            let (mean, size) = (&inverse * pulls.column(o), ridges.iter().filter(|&&it| it < 1.0));
            let errors = self.targets.row(o) - mean.tr_mul(&self.regressors);
            let count = self.len().saturating_sub(size.count()).max(1) as f64;
            let variance = errors.norm_squared() / count + LEAST_NOISE.powi(2);
            Ok((Weights { mean, covariance: inverse * variance }, variance))
        };
        (0..self.targets.nrows()).map(one).collect()
    }
}

#[derive(Clone)]
pub(crate) struct SparseGp {
    kind: KernelKind,
    pub(crate) lengthscales: DVector<f64>,
    /// One in each column.
    pub(crate) points: DMatrix<f64>,
    /// Each target's noise variance, and that over the GP's.
    pub(crate) variances: Vec<f64>,
    pub(crate) ratios: Vec<f64>,
}

/// The bound at some lengthscales, under the best noise and sizes.
struct Evaluation {
    /// Twice the bound's gain over the linear part alone, and its slope by each log-lengthscale.
    gain: f64,
    slopes: Vec<f64>,
}

/// One target's linear weights and then its whitened GP weights.
pub(crate) struct Weights {
    pub(crate) mean: DVector<f64>,
    pub(crate) covariance: DMatrix<f64>,
}

impl SparseGp {
    /// One of at most so many `points`. Its lengthscales start from those that are `known`, and else span the cases.
    pub(crate) fn new(
        kind: KernelKind,
        cases: &Cases,
        known: Option<DVector<f64>>,
        points: usize,
    ) -> Self {
        let size = cases.features.nrows();
        let wide = 1.5 * (size as f64).sqrt();
        // One that has grown very long could not come back, since its slope has faded.
        let lengthscales = known.map_or(DVector::from_element(size, wide), |known| {
            known.map(|length| length.clamp(LENGTHSCALES.0, 4.0 * wide))
        });
        let mut gp = Self {
            kind,
            lengthscales,
            points: DMatrix::zeros(size, 0),
            variances: Vec::new(),
            ratios: Vec::new(),
        };
        gp.place(cases, points);
        gp
    }

    fn scaled(&self, columns: &DMatrix<f64>) -> DMatrix<f64> {
        columns.map_with_location(|f, _, value| value / self.lengthscales[f])
    }

    /// Puts each point at the case that those before it explain least, by a pivoted Cholesky factorisation.
    fn place(&mut self, cases: &Cases, most: usize) {
        let all = self.scaled(&cases.features);
        let (mut left, mut chosen) = (DVector::from_element(cases.len(), 1.0), Vec::new());
        let mut factor = DMatrix::<f64>::zeros(cases.len(), most);
        for m in 0..most {
            let (pivot, variance) = left.argmax();
            if variance < COVERED {
                break;
            }
            let [kernel, _] = between(self.kind, &all, &all.columns(pivot, 1).into_owned());
            let known = factor.columns(0, m) * factor.view((pivot, 0), (1, m)).transpose();
            let column: DVector<f64> = (DVector::from_vec(kernel) - known) / f64::sqrt(variance);
            left -= column.component_mul(&column);
            factor.set_column(m, &column);
            chosen.push(pivot);
        }
        self.points = cases.features.select_columns(&chosen);
    }

    /// The kernel among the points and from them to the cases, L⁻¹, and A.
    fn project(&self, [points, all]: &[DMatrix<f64>; 2]) -> Result<Projected, Error> {
        let (among, mut across) =
            (Gram::new(self.kind, points, points), Gram::new(self.kind, points, all));
        (0..points.ncols().min(all.ncols())).for_each(|m| across.values[(m, m)] -= JITTER);
        let whiten = dense::invert_lower(&dense::cholesky(&among.values)?)?;
        Ok(Projected { design: whiten.times(&across.values), among, across, whiten })
    }

    /// Sets the noises and the sizes to the best for its lengthscales.
    fn evaluate(&mut self, cases: &Cases) -> Result<Evaluation, Error> {
        let scaled = [self.scaled(&self.points), self.scaled(&cases.features)];
        let Projected { among, across, whiten, design } = self.project(&scaled)?;
        let curved = |rows: &DMatrix<f64>| -> Result<DMatrix<f64>, Error> {
            Ok(rows - regress(rows, &cases.regressors, RIDGE)?.times(&cases.regressors))
        };
        let (own, targets) = (curved(&design)?, curved(&cases.targets)?);
        let gram = own.squared();
        gpssm_core::Error::check_finite("a regression's kernel", gram.as_slice())?;
        let eigen = gram.symmetric_eigen();
        let (axes, spreads) = (&eigen.eigenvectors, eigen.eigenvalues.map(|value| value.max(0.0)));
        let mut weights = axes.flipped().times(&own.times(targets.flipped()));
        let count = cases.len().saturating_sub(cases.regressors.nrows()).max(1) as f64;
        let missed = (cases.len() as f64 - design.norm_squared()).max(0.0);

        let (mut gain, mut shrinks) = (0.0, DVector::zeros(spreads.len()));
        (self.variances, self.ratios) = (Vec::new(), Vec::new());
        for (target, mut weights) in targets.row_iter().zip(weights.column_iter_mut()) {
            let whole = target.norm_squared() + count * LEAST_NOISE.powi(2);
            let at = |ratio: f64| {
                let explained =
                    weights.zip_fold(&spreads, 0.0, |sum, b, d| sum + b * b / (d + ratio));
                let left = (whole - explained).max(1e-9 * whole);
                let occam: f64 = spreads.iter().map(|spread| (spread / ratio).ln_1p()).sum();
                (count * (whole / left).ln() - occam - missed / ratio, ratio, left / count)
            };
            let tried = (-24..=16).map(|k| at(10_f64.powf(f64::from(k) / 4.0)));
            let (own, ratio, variance) = tried.fold(at(1e4), |a, b| if b.0 > a.0 { b } else { a });
            let shrink = spreads.map(|spread| 1.0 / (spread + ratio));
            weights.component_mul_assign(&shrink);
            (gain, shrinks) = (gain + own, shrinks + shrink);
            self.variances.push(variance);
            self.ratios.push(ratio);
        }

        // The gain's gradient for A, and through it those for the two kernel matrices.
        let weights = axes.times(&weights);
        let errors = (&targets - weights.flipped().times(&own))
            .map_with_location(|o, _, error| error / self.variances[o]);
        let shrunk = axes.times(&DMatrix::from_diagonal(&shrinks)).times(axes.flipped());
        let precision: f64 = self.ratios.iter().map(|ratio| 1.0 / ratio).sum();
        let for_own = weights.times(&errors) - shrunk.times(&own);
        let for_design = (curved(&for_own)? + &design * precision) * 2.0;
        let for_across = whiten.flipped().times(&for_design);
        let for_among = for_across.times(design.flipped()).times(&whiten) * -0.5;
        let ([points, all], mut slopes) = (&scaled, vec![0.0; self.lengthscales.len()]);
        across.adjoint(&for_across, points, all, &mut slopes);
        among.adjoint(&for_among, points, points, &mut slopes);
        Ok(Evaluation { gain, slopes })
    }

    /// Climbs the bound for so many `rounds` by Rprop, which takes only the slopes' signs. It stops if the
    /// GP does not earn Schwarz's price for its lengthscales.
    pub(crate) fn tune(
        &mut self,
        cases: &Cases,
        points: usize,
        rounds: usize,
    ) -> Result<(), Error> {
        let price = self.lengthscales.len() as f64 * (cases.len() as f64).ln();
        let mut steps = vec![0.0_f64; self.lengthscales.len()];
        for taken in 1..=rounds * ROUND {
            let Evaluation { gain, slopes } = self.evaluate(cases)?;
            if taken > ROUND && gain < price {
                return Ok(());
            }
            for ((length, step), slope) in self.lengthscales.iter_mut().zip(&mut steps).zip(slopes)
            {
                let size = match *step * slope {
                    0.0 => FIRST_STEP,
                    turn => step.abs() * if turn > 0.0 { 1.2 } else { 0.5 },
                };
                *step = size.copysign(slope);
                *length = (*length * step.exp()).clamp(LENGTHSCALES.0, LENGTHSCALES.1);
            }
            if taken % ROUND == 0 {
                self.place(cases, points);
            }
        }
        self.evaluate(cases).map(drop)
    }

    /// A tuned GP's standard deviation for each target.
    pub(crate) fn signal_sds(&self) -> Vec<f64> {
        self.variances
            .iter()
            .zip(&self.ratios)
            .map(|(noise, ratio)| (noise / ratio).sqrt())
            .collect()
    }

    /// A tuned GP's posterior for each target.
    pub(crate) fn posterior(&self, cases: &Cases) -> Result<Vec<Weights>, Error> {
        let scaled = [self.scaled(&self.points), self.scaled(&cases.features)];
        let (linear, curved) = (cases.regressors.nrows(), self.project(&scaled)?.design);
        let mut design = curved.insert_rows(0, linear, 0.0);
        design.rows_mut(0, linear).copy_from(&cases.regressors);
        let (gram, pulls) = (design.squared(), design.times(cases.targets.flipped()));
        let weights = |(o, signal): (usize, f64)| {
            let each = |first: &dyn Fn(usize) -> f64, rest: f64| {
                DVector::from_fn(gram.nrows(), |k, _| if k < linear { first(k) } else { rest })
            };
            let ridges = each(&|k| cases.ridge(k, o), self.ratios[o]);
            let inverse = dense::invert(&(&gram + DMatrix::from_diagonal(&ridges)))?;
            let units = each(&|_| 1.0, 1.0 / signal);
            Ok(Weights {
                mean: (&inverse * pulls.column(o)).component_mul(&units),
                covariance: inverse.component_mul(&(&units * units.transpose()))
                    * self.variances[o],
            })
        };
        self.signal_sds().into_iter().enumerate().map(weights).collect()
    }
}

struct Projected {
    among: Gram,
    across: Gram,
    whiten: DMatrix<f64>,
    design: DMatrix<f64>,
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Two noisy targets, which bend with the first of two features alone.
    fn cases() -> Cases {
        let wave = |k: usize, pace: f64| 1.4 * (k as f64 * pace).sin();
        let features = DMatrix::from_fn(2, 150, |f, k| wave(k, [0.71, 1.93][f]));
        let targets = DMatrix::from_fn(2, 150, |o, k| {
            let (first, second) = (features[(0, k)], features[(1, k)]);
            [(2.0 * first).sin(), first * first][o] + second + 0.03 * wave(k * k + o, 0.37)
        });
        Cases {
            regressors: features.clone().insert_row(2, 1.0),
            features,
            targets,
            absent: Vec::new(),
        }
    }

    #[test]
    fn the_bounds_slopes_equal_finite_differences() {
        let (cases, step) = (cases(), 1e-3_f64);
        let mut gp = SparseGp::new(KernelKind::default(), &cases, None, 12);
        for (f, slope) in gp.evaluate(&cases).unwrap().slopes.into_iter().enumerate() {
            let [above, below] = [step, -step].map(|step| {
                let mut moved = gp.clone();
                moved.lengthscales[f] *= step.exp();
                moved.evaluate(&cases).unwrap().gain
            });
            let expected = (above - below) / (2.0 * step);
            assert!((slope - expected).abs() < 1e-3 * expected.abs(), "{slope} {expected}");
        }
    }

    #[test]
    fn tuning_finds_the_noise_and_the_feature_that_does_not_bend() {
        let cases = cases();
        let mut gp = SparseGp::new(KernelKind::default(), &cases, None, 30);
        gp.tune(&cases, 30, 4).unwrap();
        assert!(gp.lengthscales[1] > 10.0 * gp.lengthscales[0], "{}", gp.lengthscales);
        assert!(gp.variances.iter().all(|noise| (noise.sqrt() / 0.03 - 1.0).abs() < 0.15));
        let slope = gp.posterior(&cases).unwrap()[0].mean[1];
        assert!((slope - 1.0).abs() < 0.05, "{slope}");
    }
}

//! Streaming sparse GP regression (Bui, Nguyen and Turner, 2017), as the paper's first baseline.
//!
//! It regresses each measurement on the one before and the input, as if they had no noise. The
//! hyperparameters climb the collapsed streaming bound, and the inducing points are chosen afresh at
//! each batch from the old ones and the new inputs.

use gpssm_core::dense;
use gpssm_core::nalgebra::{DMatrix, DVector};

use crate::Result;

const POINTS: usize = 20;
type Point = [f64; 2];
/// The logarithms of the two lengthscales, the signal's size and the noise's.
type Hyperparameters = [f64; 4];

/// Old data as a likelihood on the inducing outputs: exp(hᵀ z − ½ zᵀ Λ z).
pub(crate) struct Regression {
    hyperparameters: Hyperparameters,
    points: Vec<Point>,
    precision: DMatrix<f64>,
    shift: DVector<f64>,
    /// The posterior mean is kᵀ times this.
    weights: DVector<f64>,
}

fn kernel(logs: &Hyperparameters, a: &[Point], b: &[Point]) -> DMatrix<f64> {
    DMatrix::from_fn(a.len(), b.len(), |i, j| {
        let square: f64 = (0..2).map(|d| ((a[i][d] - b[j][d]) / logs[d].exp()).powi(2)).sum();
        (2.0 * logs[2]).exp() * ((-0.5 * square).exp() + if a[i] == b[j] { 1e-6 } else { 0.0 })
    })
}

impl Regression {
    pub(crate) fn new() -> Self {
        Self {
            hyperparameters: [1.5, 1.0, 1.5, 0.0],
            points: Vec::new(),
            precision: DMatrix::zeros(0, 0),
            shift: DVector::zeros(0),
            weights: DVector::zeros(0),
        }
    }

    pub(crate) fn predict(&self, at: Point) -> f64 {
        (kernel(&self.hyperparameters, &[at], &self.points) * &self.weights)[0]
    }

    pub(crate) fn update(&mut self, inputs: &[Point], targets: &[f64]) -> Result<()> {
        let points = self.spread([&self.points[..], inputs].concat());
        let mut best = self.fit(self.hyperparameters, &points, inputs, targets)?;
        // A compass search, within sizes that this study's data could have.
        for step in [0.4, 0.2, 0.1, 0.05] {
            for (entry, side) in
                (0..4).flat_map(|entry| [(entry, step), (entry, -step)]).cycle().take(32)
            {
                let mut moved = best.1.hyperparameters;
                moved[entry] = (moved[entry] + side).clamp(-2.0, 4.0);
                best = self
                    .fit(moved, &points, inputs, targets)
                    .ok()
                    .filter(|trial| trial.0 > best.0)
                    .unwrap_or(best);
            }
        }
        *self = best.1;
        Ok(())
    }

    /// The candidates, less those that crowd another most, down to the budget.
    fn spread(&self, mut points: Vec<Point>) -> Vec<Point> {
        while points.len() > POINTS {
            let mut nearness = kernel(&self.hyperparameters, &points, &points);
            nearness.fill_diagonal(0.0);
            let (a, b) = nearness.iamax_full();
            points.remove(a.max(b));
        }
        points
    }

    /// The streaming bound, up to a constant, and the posterior that attains it.
    fn fit(
        &self,
        logs: Hyperparameters,
        points: &[Point],
        inputs: &[Point],
        targets: &[f64],
    ) -> Result<(f64, Self)> {
        let whiten = dense::invert_lower(&dense::cholesky(&kernel(&logs, points, points))?)?;
        let (new, old) = (
            &whiten * kernel(&logs, points, inputs),
            &whiten * kernel(&logs, points, &self.points),
        );
        let (targets, noise) = (DVector::from_column_slice(targets), (2.0 * logs[3]).exp());
        let gained = &new * new.transpose() / noise + &old * &self.precision * old.transpose();
        let pull = &new * &targets / noise + &old * &self.shift;
        let factor = dense::cholesky(&(&gained + DMatrix::identity(points.len(), points.len())))?;
        let inverse = dense::invert_lower(&factor)?;
        let white = &inverse * &pull;

        let misfit = (targets.norm_squared() + kernel(&logs, inputs, inputs).trace()
            - new.norm_squared())
            / noise;
        let lost =
            self.precision.dot(&(kernel(&logs, &self.points, &self.points) - old.tr_mul(&old)));
        let bound = 0.5 * (white.norm_squared() - misfit - lost)
            - factor.diagonal().map(f64::ln).sum()
            - targets.len() as f64 * logs[3];
        let (precision, shift) = (whiten.tr_mul(&gained) * &whiten, whiten.tr_mul(&pull));
        Ok((
            bound,
            Self {
                hyperparameters: logs,
                points: points.to_vec(),
                precision,
                shift,
                weights: whiten.tr_mul(&inverse.tr_mul(&white)),
            },
        ))
    }
}

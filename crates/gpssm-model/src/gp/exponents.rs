//! The kernel's exponents for a group of particles.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::fearless_simd::Simd;

use super::lanes::Lanes;
use super::packed::Packed;

/// From features to s = −½ |ξ − η|² at every inducing point, as one product.
pub(crate) struct Exponents {
    pub(crate) scales: Vec<f64>,
    /// The mean of the scaled inducing points, taken off both sides of the expanded square.
    pub(crate) centre: Vec<f64>,
    /// Rows (η, −½ |η|², 1).
    packed: Packed,
}

impl Exponents {
    /// `points` are already scaled, with one in each column.
    pub(crate) fn new(scales: &[f64], points: &DMatrix<f64>) -> Self {
        let ((features, count), centre) = (points.shape(), points.column_mean());
        let point = |f: usize, m: usize| points[(f, m)] - centre[f];
        let packed = Packed::new(count, features + 2, |m, f| match f.checked_sub(features) {
            None => point(f, m),
            Some(0) => -0.5 * (0..features).map(|f| point(f, m).powi(2)).sum::<f64>(),
            Some(_) => 1.0,
        });
        Self { scales: scales.to_vec(), centre: centre.data.into(), packed }
    }

    /// Leaves (ξ, 1, −½ |ξ|²) in `scaled`, and s in `out`.
    #[inline(always)]
    pub(crate) fn apply<S: Simd>(
        &self,
        simd: S,
        features: &[Lanes<S>],
        scaled: &mut [Lanes<S>],
        out: &mut [Lanes<S>],
    ) {
        let (count, mut square) = (self.scales.len(), Lanes::splat(simd, 0.0));
        let terms = scaled.iter_mut().zip(features).zip(self.scales.iter().zip(&self.centre));
        for ((scaled, feature), (&scale, centre)) in terms {
            *scaled = feature.mul_add(scale, -centre);
            square = scaled.mul_add(*scaled, square);
        }
        (scaled[count], scaled[count + 1]) = (Lanes::splat(simd, 1.0), square * -0.5);
        self.packed.apply(simd, scaled, out);
    }
}

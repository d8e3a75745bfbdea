//! The kernels' profiles on whole vectors.
//!
//! Everything is `inline(always)`: a function gets the instruction set that was chosen at run time
//! only by being inlined into the dispatch.

use gpssm_core::simd::fearless_simd::prelude::*;
use gpssm_core::simd::fearless_simd::{Simd, f64x8};

use super::kernel::LEAST_SQUARE;
use crate::KernelKind;

/// The numbers in the widest vector.
pub(crate) const CHUNK: usize = 8;

/// eˣ for x ≤ 0, as 2ⁿ 2ʳ with |r| ≤ ½.
#[inline(always)]
pub(super) fn exp<S: Simd>(x: f64x8<S>) -> f64x8<S> {
    // Adding this leaves the nearest integer in a double's low bits.
    const ROUND: f64 = 6_755_399_441_055_744.0;
    // The polynomial that meets 2ʳ at eleven Chebyshev nodes.
    #[allow(clippy::approx_constant)]
    const TERMS: [f64; 11] = [
        1.0,
        0.69314718055995,
        0.24022650695910097,
        0.05550410866444772,
        0.009618129107606888,
        0.0013333558230164974,
        0.0001540353044173605,
        1.5252657260200837e-05,
        1.321544258792169e-06,
        1.0208690299958306e-07,
        7.072585949269224e-09,
    ];
    // The floor keeps products of two results clear of slow subnormal numbers.
    let x = x.max(-300.0);
    let shifted = x.mul_add(std::f64::consts::LOG2_E, ROUND);
    let r = x.mul_sub(std::f64::consts::LOG2_E, shifted - ROUND);
    // The even and the odd terms apart halve the chain of dependent steps.
    let square = r * r;
    let (mut even, mut odd) =
        (square.mul_add(TERMS[10], TERMS[8]), square.mul_add(TERMS[9], TERMS[7]));
    for k in [6, 4, 2] {
        (even, odd) = (even.mul_add(square, TERMS[k]), odd.mul_add(square, TERMS[k - 1]));
    }
    let power = odd.mul_add(r, even.mul_add(square, TERMS[0]));
    f64x8::from_bits(power.to_bits() + (shifted.to_bits() << 52))
}

/// [`KernelKind::profile`]: k and dk/ds at s.
#[inline(always)]
pub(crate) fn kernel_at<S: Simd>(kind: KernelKind, s: f64x8<S>) -> (f64x8<S>, f64x8<S>) {
    if kind == KernelKind::SquaredExponential {
        let k = exp(s);
        return (k, k);
    }
    let is_rough = kind == KernelKind::Matern32;
    let d = (s * if is_rough { -6.0 } else { -10.0 }).max(LEAST_SQUARE).sqrt();
    let decay = exp(-d);
    match is_rough {
        true => ((d + 1.0) * decay, decay * 3.0),
        false => ((d * d).mul_add(1.0 / 3.0, d + 1.0) * decay, (d + 1.0) * decay * (5.0 / 3.0)),
    }
}

/// d²k/ds², given s and dk/ds.
#[inline(always)]
pub(crate) fn bend_at<S: Simd>(kind: KernelKind, s: f64x8<S>, slope: f64x8<S>) -> f64x8<S> {
    match kind {
        KernelKind::SquaredExponential => slope,
        KernelKind::Matern32 => slope * 3.0 / (s * -6.0).max(LEAST_SQUARE).sqrt(),
        KernelKind::Matern52 => slope * 5.0 / ((s * -10.0).max(LEAST_SQUARE).sqrt() + 1.0),
    }
}

#[cfg(test)]
mod tests {
    use gpssm_core::simd::Set;

    use super::*;

    #[test]
    fn under_every_instruction_set_the_profiles_equal_the_plain_ones() {
        let exponents: Vec<f64> = (0..4000).map(|k| -(f64::from(k) / 600.0).powi(3)).collect();
        let kinds = [KernelKind::SquaredExponential, KernelKind::Matern32, KernelKind::Matern52];
        for (set, kind) in Set::all().into_iter().flat_map(|set| kinds.map(|kind| (set, kind))) {
            for s in &exponents {
                let (value, slope) = gpssm_core::vectorized!(under set, simd => {
                    let (value, slope) = kernel_at(kind, f64x8::splat(simd, *s));
                    (value[5], slope[2])
                });
                let (wanted, tolerance) = (kind.profile(*s), 1e-15 * (4.0 - s));
                assert!((value / wanted.0 - 1.0).abs() < tolerance, "{set:?} {kind:?} {s}");
                assert!((slope / wanted.1 - 1.0).abs() < tolerance, "{set:?} {kind:?} {s}");
            }
        }
    }
}

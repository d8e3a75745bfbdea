//! The modes of a linear mean, and keeping them from growing.
//!
//! Away from the data only the mean is left, so a growing mode ruins every long forecast. Only such
//! a mode is pulled back, and only to the limit: a margin would turn an integrator into a lag.

use gpssm_core::nalgebra::{DMatrix, Schur};
use gpssm_core::simd::{View, product};

use crate::spec::compiled::CompiledSetup;

/// Whether every eigenvalue is surely below one in size: the norm of some power of the matrix is.
fn contracts(mut matrix: DMatrix<f64>) -> bool {
    let mut square = matrix.clone();
    (0..14).any(|_| {
        let small = matrix.as_slice().iter().map(|entry| entry * entry).sum::<f64>() < 1.0;
        product(square.as_mut_slice(), View::from(&matrix), View::from(&matrix));
        std::mem::swap(&mut matrix, &mut square);
        small
    })
}

/// Q and T of A = Q T Qᵀ, with the first row and the size of each block on T's diagonal.
type Blocks = (DMatrix<f64>, DMatrix<f64>, Vec<(usize, usize)>);

fn schur(a: &DMatrix<f64>) -> Option<Blocks> {
    if a.is_empty() || !a.iter().all(|entry| entry.is_finite()) {
        return None;
    }
    let (q, t) = Schur::try_new(a.clone(), 1e-14, 200 * a.nrows())?.unpack();
    let (mut blocks, mut first) = (Vec::new(), 0);
    while first < t.nrows() {
        let size = 1 + usize::from(first + 1 < t.nrows() && t[(first + 1, first)] != 0.0);
        blocks.push((first, size));
        first += size;
    }
    Some((q, t, blocks))
}

/// The eigenvalues of a block, as (real, imaginary).
fn block_poles(t: &DMatrix<f64>, (k, size): (usize, usize)) -> Vec<(f64, f64)> {
    if size == 1 {
        return vec![(t[(k, k)], 0.0)];
    }
    let middle = 0.5 * (t[(k, k)] + t[(k + 1, k + 1)]);
    let square = (t[(k, k)] - middle).powi(2) + t[(k, k + 1)] * t[(k + 1, k)];
    let (real, imaginary) = (square.max(0.0).sqrt(), (-square).max(0.0).sqrt());
    vec![(middle + real, imaginary), (middle - real, -imaginary)]
}

/// The eigenvalues, as (real, imaginary). There are none if they cannot be found.
pub(crate) fn poles(a: &DMatrix<f64>) -> Vec<(f64, f64)> {
    let Some((_, t, blocks)) = schur(a) else { return Vec::new() };
    blocks.into_iter().flat_map(|block| block_poles(&t, block)).collect()
}

/// The largest size of an eigenvalue.
pub(crate) fn radius(a: &DMatrix<f64>) -> f64 {
    poles(a).iter().map(|pole| pole.0.hypot(pole.1)).fold(0.0, f64::max)
}

/// `a` with each eigenvalue that is beyond `limit` scaled to it, or `None` if there is none.
pub(crate) fn pull_back(a: &DMatrix<f64>, limit: f64) -> Option<DMatrix<f64>> {
    if contracts(a / limit) {
        return None;
    }
    let (q, mut t, blocks) = schur(a)?;
    let mut changed = false;
    for (k, size) in blocks {
        let radius = block_poles(&t, (k, size)).iter().map(|p| p.0.hypot(p.1)).fold(0.0, f64::max);
        if radius > limit {
            t.view_mut((k, k), (size, size)).scale_mut(limit / radius);
            changed = true;
        }
    }
    changed.then(|| &q * t * q.transpose())
}

/// Pulls back the modes of the A that has an entry at `place`(i, j) for each pair of `states`.
pub(crate) fn pull_back_within(
    constants: &mut [f64],
    states: &[usize],
    place: impl Fn(usize, usize) -> usize,
    limit: f64,
) {
    let at = |i: usize, j: usize| place(states[i], states[j]);
    let a = DMatrix::from_fn(states.len(), states.len(), |i, j| constants[at(i, j)]);
    for (k, value) in pull_back(&a, limit).iter().flatten().enumerate() {
        constants[at(k % states.len(), k / states.len())] = *value;
    }
}

/// Keeps the config's `constants` within their limits, and the linear mean's modes within `limit` if none
/// may grow.
///
/// The bound's own starts have no modes worth sparing. All of their A is scaled, which leaves less
/// for the GP to cancel and forecasts better.
pub(crate) fn stabilize(compiled: &CompiledSetup, constants: &mut [f64], limit: f64) {
    for (value, unknown) in constants.iter_mut().zip(&compiled.layout.unknowns) {
        *value = value.clamp(unknown.limits.0, unknown.limits.1);
    }
    if !compiled.layout.is_linear() || compiled.may_grow() {
        return;
    }
    let (first, stride, states) =
        (compiled.layout.unknowns.len(), compiled.width() + 1, compiled.moving_states());
    if compiled.form.is_searched {
        return pull_back_within(constants, &states, |i, j| first + i * stride + j, limit);
    }
    let places = || states.iter().flat_map(|i| states.iter().map(move |j| first + i * stride + j));
    let a = DMatrix::from_iterator(
        states.len(),
        states.len(),
        places().map(|at| constants[at] / limit),
    );
    let excess = if contracts(a.clone()) { 1.0 } else { radius(&a).max(1.0) };
    places().for_each(|at| constants[at] /= excess);
}

#[cfg(test)]
mod tests {
    use gpssm_core::nalgebra::dmatrix;

    use super::*;

    #[test]
    fn only_the_growing_modes_are_pulled_back() {
        // A rotation with a gain of 1.2, beside a slow lag, in a skewed basis.
        let modes = dmatrix![0.0, -4.0, 1.0; 0.36, 0.0, 2.0; 0.0, 0.0, 0.999];
        let basis = dmatrix![1.0, 2.0, 0.0; 0.5, -1.0, 1.0; 0.0, 0.3, 1.0];
        let a = &basis * modes * basis.try_inverse().unwrap();
        assert!((radius(&a) - 1.2).abs() < 1e-9);
        let mut found = poles(&pull_back(&a, 1.0).unwrap());
        found.sort_by(|a, b| a.1.total_cmp(&b.1));
        for (found, wanted) in found.iter().zip([(0.0, -1.0), (0.999, 0.0), (0.0, 1.0)]) {
            assert!((found.0 - wanted.0).hypot(found.1 - wanted.1) < 1e-9, "{found:?}");
        }
        assert!(pull_back(&dmatrix![1.0, 0.1; 0.0, 1.0], 1.0).is_none());
    }
}

//! Keeps a learned linear mean from having growing modes.
//!
//! Away from the data only the mean is left, so a growing mode ruins every long forecast.

use gpssm_core::nalgebra::DMatrix;

use crate::spec::compiled::CompiledSetup;

/// The largest modulus of an eigenvalue, by Gelfand's formula: |Aⁿ|^(1/n) for n = 2²⁰.
fn spectral_radius(mut matrix: DMatrix<f64>) -> f64 {
    let mut log_radius = 0.0;
    for doubling in 0..=20 {
        let norm = matrix.norm();
        if norm == 0.0 {
            return 0.0;
        }
        log_radius += norm.ln() / f64::from(1 << doubling);
        if log_radius < 0.0 {
            // Each partial sum is an upper bound, and no caller needs more than "below one".
            break;
        }
        matrix /= norm;
        matrix = &matrix * &matrix;
    }
    log_radius.exp()
}

/// Scales the A in `constants` down until its spectral radius is at most `limit`.
pub(super) fn stabilize(compiled: &CompiledSetup, constants: &mut [f64], limit: f64) {
    if !(compiled.layout.is_linear() && compiled.setup.model.stable) {
        return;
    }
    let free: Vec<usize> =
        (0..compiled.states()).filter(|&i| compiled.layout.state_periods[i].is_none()).collect();
    let at = |i: usize, j: usize| {
        compiled.layout.unknowns.len() + free[i] * (compiled.width() + 1) + free[j]
    };
    let radius = spectral_radius(DMatrix::from_fn(free.len(), free.len(), |i, j| {
        constants[at(i, j)] / limit
    }));
    if radius > 1.0 {
        (0..free.len().pow(2))
            .for_each(|k| constants[at(k / free.len(), k % free.len())] /= radius);
    }
}

#[cfg(test)]
mod tests {
    use gpssm_core::nalgebra::dmatrix;

    #[test]
    fn the_radius_of_a_growing_rotation_is_its_gain() {
        let radius = super::spectral_radius(dmatrix![0.0, -4.0; 0.36, 0.0]);
        assert!((radius - 1.2).abs() < 1e-5, "{radius}");
    }
}

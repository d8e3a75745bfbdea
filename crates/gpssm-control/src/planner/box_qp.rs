//! Minimises ½ xᵀ H x + gᵀ x within bounds, by a primal active-set method.

use crate::small::whiten;

/// A solver for problems of one size, with its memory.
pub(super) struct BoxQp {
    /// The minimiser.
    pub(super) solution: Vec<f64>,
    /// The inverse of H among the entries that are off their bounds, and zero elsewhere.
    pub(super) free_inverse: Vec<f64>,
    /// The entries that are on a bound.
    pub(super) held: Vec<bool>,
    slope: Vec<f64>,
    step: Vec<f64>,
    factor: Vec<f64>,
    whitener: Vec<f64>,
}

impl BoxQp {
    pub(super) fn new(size: usize) -> Self {
        let (vector, matrix) = (vec![0.0; size], vec![0.0; size * size]);
        Self {
            solution: vector.clone(),
            slope: vector.clone(),
            step: vector,
            held: vec![false; size],
            free_inverse: matrix.clone(),
            factor: matrix.clone(),
            whitener: matrix,
        }
    }

    /// Zero must be within the `bounds`. Returns `false` if H is not positive definite.
    #[inline(always)]
    pub(super) fn solve(
        &mut self,
        hessian: &[f64],
        gradient: &[f64],
        bounds: &[(f64, f64)],
    ) -> bool {
        let size = gradient.len();
        let (hessian, bounds) = (&hessian[..size * size], &bounds[..size]);
        self.solution[..size].fill(0.0);
        self.held.iter_mut().zip(bounds).for_each(|(held, (least, most))| *held = least == most);
        self.slope[..size].copy_from_slice(gradient);
        // Each round holds or frees one entry. The limit only guards against cycling by rounding.
        for _ in 0..10 * size {
            if !self.invert_free(hessian, size) {
                return false;
            }
            let (mut length, mut blocked) = (1.0, None);
            for (i, &(least, most)) in bounds.iter().enumerate() {
                self.step[i] = -(0..size)
                    .map(|j| self.free_inverse[i + j * size] * self.slope[j])
                    .sum::<f64>();
                let bound = if self.step[i] > 0.0 { most } else { least };
                let room = bound - self.solution[i];
                if room.abs() < length * self.step[i].abs() {
                    (length, blocked) = (room / self.step[i], Some((i, bound)));
                }
            }
            for (j, column) in hessian.chunks_exact(size).enumerate() {
                self.solution[j] += length * self.step[j];
                crate::small::add_scaled(&mut self.slope, length * self.step[j], column);
            }
            if let Some((i, bound)) = blocked {
                (self.solution[i], self.held[i]) = (bound, true);
                continue;
            }
            let pulls_inward = |i: usize| {
                self.solution[i] != if self.slope[i] < 0.0 { bounds[i].1 } else { bounds[i].0 }
            };
            let loose =
                (0..size).filter(|&i| self.held[i] && self.slope[i] != 0.0 && pulls_inward(i));
            match loose.max_by(|&a, &b| self.slope[a].abs().total_cmp(&self.slope[b].abs())) {
                Some(i) => self.held[i] = false,
                None => break,
            }
        }
        true
    }

    #[inline(always)]
    fn invert_free(&mut self, hessian: &[f64], size: usize) -> bool {
        for j in 0..size {
            for i in 0..size {
                self.factor[i + j * size] = if self.held[i] || self.held[j] {
                    f64::from(i == j)
                } else {
                    hessian[i + j * size]
                };
            }
        }
        whiten(&mut self.factor, &mut self.whitener, size);
        let whitener = &self.whitener[..size * size];
        for (j, right) in whitener.chunks_exact(size).enumerate() {
            for (i, left) in whitener.chunks_exact(size).enumerate() {
                let entry: f64 = left.iter().zip(right).map(|(a, b)| a * b).sum();
                self.free_inverse[i + j * size] = if self.held[i] { 0.0 } else { entry };
            }
        }
        whitener.iter().all(|value| value.is_finite())
    }
}

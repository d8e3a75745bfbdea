//! The Riccati recursion, which minimises a quadratic cost along the linearised steps.

use gpssm_core::dense::symmetrize;
use gpssm_core::simd::{View, copy};

use super::problem::{Problem, part, part_mut};
use crate::small::{Sizes, add_scaled, dot, whiten};

/// The value is sᵀ δμ + ½ δμᵀ S δμ, and the best control is δu = k + K δμ.
pub(super) struct Riccati {
    /// \[S s\].
    pub(super) value: Vec<f64>,
    /// \[Q″ Q′\], in (μ, u).
    pub(super) q: Vec<f64>,
    /// Step by step: k; K, row by row; and L⁻¹, where L Lᵀ = Q_uu.
    pub(super) changes: Vec<f64>,
    pub(super) gains: Vec<f64>,
    whiteners: Vec<f64>,
    /// Jᵀ = \[A B\]ᵀ, and \[S J  s\].
    transposed: Vec<f64>,
    weighted: Vec<f64>,
    /// L, and Y = L⁻¹ Q_uμ.
    factor: Vec<f64>,
    pub(super) whitened: Vec<f64>,
}

impl Riccati {
    pub(super) fn new(problem: &Problem) -> Self {
        let (states, inputs, width) = (problem.states, problem.inputs, problem.width());
        Self {
            value: vec![0.0; states * (states + 1)],
            q: vec![0.0; width * (width + 1)],
            changes: vec![0.0; problem.horizon * inputs],
            gains: vec![0.0; problem.horizon * inputs * states],
            whiteners: vec![0.0; problem.horizon * inputs * inputs],
            transposed: vec![0.0; width * states],
            weighted: vec![0.0; states * (width + 1)],
            factor: vec![0.0; inputs * inputs],
            whitened: vec![0.0; inputs * (states + 1)],
        }
    }

    /// Adds Jᵀ S J and Jᵀ s to `q`, which holds a step's own cost. `slopes` is J = \[A B\].
    #[inline(always)]
    pub(super) fn pull_back(&mut self, sizes: Sizes, slopes: &[f64]) {
        let (states, width) = (sizes.states, sizes.states + sizes.others);
        let (curvature, slope) = self.value.split_at(states * states);
        let jacobian = View::new(slopes, states, width);
        jacobian.t().copy_to(&mut self.transposed);
        sizes.product(&mut self.weighted, View::new(curvature, states, states), jacobian);
        self.weighted[states * width..][..states].copy_from_slice(&slope[..states]);
        let weighted = View::new(&self.weighted, states, width + 1);
        sizes.add_product(&mut self.q, 1.0, View::new(&self.transposed, width, states), weighted);
    }

    /// Factors Q_uu among the inputs that are free, and finds Y and the unconstrained k. Returns `false` if that is not
    /// positive definite.
    #[inline(always)]
    pub(super) fn factor(&mut self, sizes: Sizes, step: usize, is_free: &[bool]) -> bool {
        let (states, inputs, width) = (sizes.states, sizes.others, sizes.states + sizes.others);
        let (of_inputs, is_free) = (&self.q[states * width..width * width], &is_free[..inputs]);
        for j in 0..inputs {
            for i in j..inputs {
                let entry = of_inputs[j * width + states + i];
                // A control that costs nothing and does nothing, as the last may, needs some curvature too.
                let is_plain = is_free[i] && is_free[j] && entry != 0.0;
                self.factor[i + j * inputs] = if is_plain { entry } else { f64::from(i == j) };
            }
        }
        let whitener = part_mut(&mut self.whiteners, step, inputs * inputs);
        whiten(&mut self.factor, whitener, inputs);
        (0..inputs).filter(|&i| !is_free[i]).for_each(|i| whitener[i * (inputs + 1)] = 0.0);
        for (state, column) in self.whitened.chunks_exact_mut(inputs).take(states).enumerate() {
            column.fill(0.0);
            for j in 0..inputs {
                add_scaled(column, of_inputs[j * width + state], part(whitener, j, inputs));
            }
        }
        let is_definite = whitener.iter().fold(true, |all, entry| all & entry.is_finite());
        self.descend(sizes, step);
        is_definite
    }

    /// k = −Q_uu⁻¹ Q_u.
    #[inline(always)]
    fn descend(&mut self, sizes: Sizes, step: usize) {
        let (states, inputs, width) = (sizes.states, sizes.others, sizes.states + sizes.others);
        let columns = part(&self.whiteners, step, inputs * inputs).chunks_exact(inputs);
        let half = part_mut(&mut self.whitened, states, inputs);
        half.fill(0.0);
        for (column, &slope) in columns.clone().zip(&self.q[width * width + states..][..inputs]) {
            add_scaled(half, slope, column);
        }
        for (change, column) in part_mut(&mut self.changes, step, inputs).iter_mut().zip(columns) {
            *change = -dot(column, half);
        }
    }

    /// A step's L⁻¹ and its k.
    #[inline(always)]
    pub(super) fn choice(&mut self, step: usize, inputs: usize) -> (&[f64], &mut [f64]) {
        (part(&self.whiteners, step, inputs * inputs), part_mut(&mut self.changes, step, inputs))
    }

    /// K = −L⁻ᵀ Y, s = Q_μ + Q_uμᵀ k, and S = Q_μμ − Yᵀ Y.
    #[inline(always)]
    pub(super) fn close(&mut self, sizes: Sizes, step: usize) {
        let (states, inputs, width) = (sizes.states, sizes.others, sizes.states + sizes.others);
        let (curvature, slope) = self.value[..states * (states + 1)].split_at_mut(states * states);
        (0..states).for_each(|j| copy(part_mut(curvature, j, states), &self.q[j * width..]));
        copy(slope, &self.q[width * width..]);
        let whitener = part(&self.whiteners, step, inputs * inputs);
        let gains = part_mut(&mut self.gains, step, inputs * states);
        for (i, &change) in part(&self.changes, step, inputs).iter().enumerate() {
            add_scaled(slope, change, &self.q[(states + i) * width..][..states]);
            for state in 0..states {
                let (own, column) =
                    (part(&self.whitened, state, inputs), part(whitener, i, inputs));
                gains[i * states + state] = -dot(column, own);
                self.transposed[i * states + state] = own[i];
            }
        }
        let turned = View::new(&self.transposed, states, inputs);
        sizes.add_product(curvature, -1.0, turned, View::new(&self.whitened, inputs, states));
        symmetrize(curvature, states);
    }

    /// Each k again, for a cost of the same curvature with these `gradients`. They have a step's width at the end too.
    #[inline(always)]
    pub(super) fn resolve(&mut self, sizes: Sizes, slopes: &[f64], gradients: &[f64]) {
        let (states, inputs, width) = (sizes.states, sizes.others, sizes.states + sizes.others);
        let horizon = gradients.len() / width - 1;
        copy(&mut self.value[..states], part(gradients, horizon, width));
        for step in (0..horizon).rev() {
            let columns = part(slopes, step, states * width).chunks_exact(states);
            let q = &mut self.q[width * width..][..width];
            for ((sum, own), column) in q.iter_mut().zip(part(gradients, step, width)).zip(columns)
            {
                *sum = own + dot(column, &self.value[..states]);
            }
            let (slope, gains) =
                (&mut self.value[..states], part(&self.gains, step, inputs * states));
            slope.copy_from_slice(&q[..states]);
            (0..inputs).for_each(|i| add_scaled(slope, q[states + i], part(gains, i, states)));
            self.descend(sizes, step);
        }
    }

    /// The (δμ, δu) of each step under its k and K. The end has a step's width too.
    #[inline(always)]
    pub(super) fn roll(&self, sizes: Sizes, slopes: &[f64], path: &mut [f64]) {
        let (states, inputs, width) = (sizes.states, sizes.others, sizes.states + sizes.others);
        path[..states].fill(0.0);
        for step in 0..path.len() / width - 1 {
            let (point, next) = path[step * width..][..2 * width].split_at_mut(width);
            let (deviation, control) = point.split_at_mut(states);
            let gains = part(&self.gains, step, inputs * states);
            for (i, &change) in part(&self.changes, step, inputs).iter().enumerate() {
                control[i] = change + dot(part(gains, i, states), deviation);
            }
            let jacobian = View::new(part(slopes, step, states * width), states, width);
            sizes.product(&mut next[..states], jacobian, View::new(point, width, 1));
        }
    }
}

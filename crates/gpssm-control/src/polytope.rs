//! Hard limits on the controls, and the nearest control that keeps them.

use crate::small::{add_scaled, dot};

/// A limit counts as kept within this share of the sizes of its terms.
const ROUNDING: f64 = 1e-14;
/// A limit depends on the active ones if no more than this share of its normal's square lies outside their span.
const DEPENDENT: f64 = 1e-20;

/// `weights` · u ≤ `most`.
#[derive(Clone, Debug, PartialEq)]
pub struct HalfSpace {
    /// One for each control. Those that are left out are zero.
    pub weights: Vec<f64>,
    /// The greatest weighted sum.
    pub most: f64,
}

impl HalfSpace {
    /// How far `control` is outside it. Within it that is negative.
    #[inline(always)]
    pub fn excess(&self, control: &[f64]) -> f64 {
        dot(&self.weights, control) - self.most
    }
}

/// The controls that one step may have.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Polytope {
    /// The least and the greatest value of each.
    pub bounds: Vec<(f64, f64)>,
    /// Limits that couple them.
    pub sums: Vec<HalfSpace>,
}

impl Polytope {
    /// With no limit that couples them.
    pub fn boxed(bounds: Vec<(f64, f64)>) -> Self {
        Self { bounds, sums: Vec::new() }
    }

    /// Moves `control` to the nearest one within it, where each entry is measured in its `sizes`. If there is none it
    /// returns `false`, and leaves one that keeps the bounds.
    pub fn project(&self, control: &mut [f64], sizes: &[f64]) -> bool {
        let is_inside = self.sums.is_empty() || {
            Projector::new(control.len()).project(control, &self.bounds, &self.sums, sizes)
        };
        clamp(control, &self.bounds);
        is_inside
    }
}

#[inline(always)]
pub(crate) fn clamp(control: &mut [f64], bounds: &[(f64, f64)]) {
    for (value, &(least, most)) in control.iter_mut().zip(bounds) {
        *value = value.clamp(least, most);
    }
}

/// Minimises ½ (u − u₀)ᵀ H (u − u₀) within a polytope, by Goldfarb and Idnani's dual active-set method (1983). With
/// H = L Lᵀ it works in v = Lᵀ u, where that is a plain distance.
pub(crate) struct Projector {
    /// The active limits, each with its multiplier. The bounds come first, two for each control.
    active: Vec<(usize, f64)>,
    /// Their normals in v are Q R.
    basis: Vec<f64>,
    triangle: Vec<f64>,
    weights: Vec<f64>,
    diagonal: Vec<f64>,
}

impl Projector {
    pub(crate) fn new(size: usize) -> Self {
        let [basis, triangle] = [(); 2].map(|()| vec![0.0; (size + 1) * (size + 1)]);
        let (weights, diagonal) = (vec![0.0; size], vec![0.0; size * size]);
        Self { active: Vec::with_capacity(size + 1), basis, triangle, weights, diagonal }
    }

    /// As [`Polytope::project`], but rounding may leave it a hair outside a bound.
    pub(crate) fn project(
        &mut self,
        control: &mut [f64],
        bounds: &[(f64, f64)],
        sums: &[HalfSpace],
        sizes: &[f64],
    ) -> bool {
        let mut whitener = std::mem::take(&mut self.diagonal);
        whitener.iter_mut().step_by(control.len() + 1).zip(sizes).for_each(|(to, it)| *to = *it);
        let is_inside = self.solve(&whitener, control, bounds, sums);
        self.diagonal = whitener;
        is_inside
    }

    /// Takes `control` from u₀ to the minimiser. `whitener` is L⁻¹. Returns `false` if the polytope is empty.
    #[inline(always)]
    pub(crate) fn solve(
        &mut self,
        whitener: &[f64],
        control: &mut [f64],
        bounds: &[(f64, f64)],
        sums: &[HalfSpace],
    ) -> bool {
        let size = control.len();
        self.active.clear();
        // Each round adds one limit. The count only guards against cycling by rounding.
        for _ in 0..10 * (size + sums.len()) {
            let Some((limit, mut excess)) = self.most_broken(control, &bounds[..size], sums) else {
                return true;
            };
            let mut multiplier = 0.0;
            loop {
                let count = self.active.len();
                let outside = self.append(count, limit, (whitener, size), sums);
                // The active multipliers fall at the rates R⁻¹ Qᵀ n as the new one rises.
                let rates = &mut self.weights[..count];
                for k in (0..count).rev() {
                    let later = (k + 1..count).map(|j| self.triangle[k + j * size] * rates[j]);
                    let rest = self.triangle[k + count * size] - later.sum::<f64>();
                    rates[k] = rest / self.triangle[k + k * size];
                }
                let (mut length, mut leaving) = (excess / (outside * outside), None);
                for (k, (&(_, own), &rate)) in self.active.iter().zip(&*rates).enumerate() {
                    if rate > 0.0 && own < length * rate {
                        (length, leaving) = (own / rate, Some(k));
                    }
                }
                if !length.is_finite() {
                    return false;
                }
                let direction = &self.basis[count * size..][..size];
                for (value, column) in control.iter_mut().zip(whitener.chunks_exact(size)) {
                    *value -= length * outside * dot(column, direction);
                }
                self.active.iter_mut().zip(rates).for_each(|(it, rate)| it.1 -= length * *rate);
                (multiplier, excess) = (multiplier + length, excess - length * outside * outside);
                let Some(leaving) = leaving else { break };
                self.active.remove(leaving);
                for k in leaving..count - 1 {
                    self.append(k, self.active[k].0, (whitener, size), sums);
                }
            }
            self.active.push((limit, multiplier));
        }
        false
    }

    /// The inactive limit that `control` is furthest outside, and how far.
    #[inline(always)]
    fn most_broken(
        &self,
        control: &[f64],
        bounds: &[(f64, f64)],
        sums: &[HalfSpace],
    ) -> Option<(usize, f64)> {
        let mut worst = (0, 0.0);
        let is_free = |limit: usize| self.active.iter().all(|it| it.0 != limit);
        for (i, (value, (least, most))) in control.iter().zip(bounds).enumerate() {
            let (limit, excess) =
                if value < least { (2 * i, least - value) } else { (2 * i + 1, value - most) };
            if excess > worst.1 && excess > ROUNDING * value.abs() && is_free(limit & !1) {
                worst = if is_free(limit | 1) { (limit, excess) } else { worst };
            }
        }
        for (limit, sum) in (2 * control.len()..).zip(sums) {
            let (excess, terms) = (sum.excess(control), sum.weights.iter().zip(control));
            if excess > worst.1
                && excess > ROUNDING * terms.map(|(a, b)| (a * b).abs()).sum::<f64>()
                && is_free(limit)
            {
                worst = (limit, excess);
            }
        }
        (worst.1 > 0.0).then_some(worst)
    }

    /// Makes a `limit`'s normal the column at this `place` of Q R. Returns the length of its part that is outside the
    /// span of the earlier ones.
    #[inline(always)]
    fn append(
        &mut self,
        place: usize,
        limit: usize,
        (whitener, size): (&[f64], usize),
        sums: &[HalfSpace],
    ) -> f64 {
        let (earlier, normal) = self.basis.split_at_mut(place * size);
        let (normal, mut columns) =
            (&mut normal[..size], whitener[..size * size].chunks_exact(size));
        normal.fill(0.0);
        match limit.checked_sub(2 * size) {
            Some(sum) => columns.zip(&sums[sum].weights).for_each(|(column, &weight)| {
                add_scaled(normal, weight, column);
            }),
            None => {
                let sign = if limit.is_multiple_of(2) { -1.0 } else { 1.0 };
                add_scaled(normal, sign, columns.nth(limit / 2).unwrap_or_default());
            }
        }
        let whole = dot(normal, normal);
        for (k, other) in earlier.chunks_exact(size).enumerate() {
            self.triangle[k + place * size] = dot(other, normal);
            add_scaled(normal, -self.triangle[k + place * size], other);
        }
        let rest = dot(normal, normal);
        if place == size || rest <= DEPENDENT * whole {
            return 0.0;
        }
        let length = rest.sqrt();
        normal.iter_mut().for_each(|entry| *entry /= length);
        self.triangle[place + place * size] = length;
        length
    }

    /// Whether the last minimiser was on a limit.
    pub(crate) fn is_active(&self) -> bool {
        !self.active.is_empty()
    }

    /// Takes from a `direction` in v whatever would leave the active limits.
    #[inline(always)]
    pub(crate) fn keep_active(&self, direction: &mut [f64]) {
        for normal in self.basis.chunks_exact(direction.len()).take(self.active.len()) {
            add_scaled(direction, -dot(normal, direction), normal);
        }
    }
}

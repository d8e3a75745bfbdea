//! What the model does not know, as the noise of the step that a plan in belief space takes.
//!
//! It has two parts, and neither has a slope at a steady state. So they leave no offset.
//!
//! - The GP's variance. The loads take up the model's error where the plant is, so a plan is charged only for
//!   how far the standard deviation is above the one there.
//! - Curves that have not been seen. A GP that was fitted to small probes finds the plant linear, and is sure of it.
//!   But the rows only show that no curve exceeds the noise within their extent. Beyond it, one may grow as a parabola.

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{
    Compute, HostLinearization, HostMap, HostQuadratic, Linearization, Transition, to_values,
};

use crate::controller::estimator::extent::Extent;
use crate::controller::estimator::maps::Extended;
use crate::controller::estimator::observer::Observer;

/// `sum` ← `kept` · `sum` + `weight` · `matrix`, as far as that goes.
fn blend(sum: &mut [f64], kept: f64, weight: f64, matrix: &DMatrix<f64>) {
    gpssm_core::vectorized!(_ => {
        for (sum, entry) in sum.iter_mut().zip(matrix.as_slice()) {
            *sum = kept * *sum + weight * entry;
        }
    });
}

/// Unseen curves. At r times the extent's radius their variance is `noise` times (r² − 1)², up to `most` times.
struct Unseen<'a> {
    extent: &'a Extent,
    noise: DMatrix<f64>,
    most: f64,
    /// Where each of the extent's entries is in the step's point.
    entries: Vec<usize>,
}

impl Unseen<'_> {
    /// The factor on the noise at `point`. With a `price` of that noise, its derivatives are added to a total.
    fn factor(&self, point: &[f64], priced: Option<(f64, &mut HostQuadratic)>) -> f64 {
        let own: Vec<f64> = self.entries.iter().map(|&entry| point[entry]).collect();
        let (at, metric) = (self.extent.lifted(&own), &self.extent.metric);
        let outward = metric * &at;
        let beyond = (outward.dot(&at) - 1.0).max(0.0);
        if let Some((price, total)) = priced.filter(|_| beyond > 0.0 && beyond * beyond < self.most)
        {
            for (j, &column) in (1..).zip(&self.entries) {
                total.gradient[column] += 4.0 * price * beyond * outward[j];
                for (i, &row) in (1..).zip(&self.entries) {
                    let bend = beyond * metric[(i, j)] + 2.0 * outward[i] * outward[j];
                    total.hessian[(row, column)] += 4.0 * price.max(0.0) * bend;
                }
            }
        }
        (beyond * beyond).min(self.most)
    }
}

/// A step with that noise.
pub(super) struct Doubted<'a> {
    step: &'a Extended<'a>,
    host: HostDoubted<'a>,
}

struct HostDoubted<'a> {
    step: &'a dyn HostMap,
    /// The step's noise where the plant is, if loads take up its error there.
    here: Option<DMatrix<f64>>,
    unseen: Option<Unseen<'a>>,
}

impl<'a> Doubted<'a> {
    /// The plant is at `point`. The variance of curves beyond the `extent` counts `weight` times, and grows by `most` at most.
    pub(super) fn new(
        step: &'a Extended<'a>,
        (observer, point): (&Observer, &[f64]),
        extent: Option<&'a Extent>,
        (weight, most): (f64, f64),
    ) -> Self {
        let (augmented, size) = (&observer.augmented, step.states());
        let mut here = HostLinearization::new(point.len(), size);
        step.whole().linearize_into(point, &mut here);
        let unseen = |extent: &'a Extent| {
            let shown = DMatrix::from_diagonal(&extent.noticeable());
            let loads = &augmented.loads * shown * augmented.loads.transpose();
            Unseen {
                noise: if augmented.loads.is_empty() {
                    here.noise.clone()
                } else {
                    loads.resize(size, size, 0.0)
                } * weight,
                entries: (0..augmented.states()).chain(size..size + augmented.controls).collect(),
                extent,
                most,
            }
        };
        let unseen = extent.filter(|extent| !extent.origin.is_empty()).map(unseen);
        let here = (!augmented.loads.is_empty()).then_some(here.noise);
        Self { step, host: HostDoubted { step: step.whole(), here, unseen } }
    }

    pub(super) fn whole(&self) -> &dyn HostMap {
        if self.host.is_plain() { self.host.step } else { &self.host }
    }
}

impl HostDoubted<'_> {
    /// Whether the model's own noise stands.
    fn is_plain(&self) -> bool {
        self.here.is_none() && self.unseen.is_none()
    }

    /// Turns the model's own noise Q into the plan's. With Q₀ here, that is Q₀ + s² Q, where s is the [`novelty`].
    fn amend(&self, point: &[f64], noise: &mut DMatrix<f64>) {
        if let Some(here) = &self.here {
            let share = novelty(noise, here).0;
            blend(noise.as_mut_slice(), share * share, 1.0, here);
        }
        if let Some(unseen) = &self.unseen {
            blend(noise.as_mut_slice(), 1.0, unseen.factor(point, None), &unseen.noise);
        }
    }
}

/// The greatest share of a standard deviation in `noise` that is beyond the one `here`, and whose that is.
fn novelty(noise: &DMatrix<f64>, here: &DMatrix<f64>) -> (f64, usize) {
    let known = (0..here.nrows())
        .filter(|&i| here[(i, i)] > 0.0)
        .map(|i| (here[(i, i)] / noise[(i, i)], i));
    let (least, state) = known.fold((1.0, 0), |a, b| if b.0 < a.0 { b } else { a });
    (1.0 - least.sqrt(), state)
}

impl HostMap for HostDoubted<'_> {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.step.linearize_into(point, out);
        self.amend(point, &mut out.noise);
    }

    fn slope_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.step.slope_into(point, out);
    }

    fn price_into(
        &self,
        point: &[f64],
        prices: &[DMatrix<f64>; 2],
        work: &mut HostLinearization,
        total: &mut HostQuadratic,
    ) -> bool {
        let mut own = prices.clone();
        if let Some(here) = &self.here {
            self.step.linearize_into(point, work);
            let (share, state) = novelty(&work.noise, here);
            own[1] *= share * share;
            if share > 0.0 {
                own[1][(state, state)] +=
                    prices[1].dot(&work.noise) * share * (1.0 - share) / work.noise[(state, state)];
            }
        }
        let is_exact = self.step.price_into(point, &own, work, total);
        if let Some(unseen) = self.unseen.as_ref().filter(|_| is_exact) {
            unseen.factor(point, Some((prices[1].dot(&unseen.noise), total)));
        }
        is_exact
    }
}

impl Transition for Doubted<'_> {
    fn states(&self) -> usize {
        self.step.states()
    }

    fn inputs(&self) -> usize {
        self.step.inputs()
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        let (compute, [batch, width], size) = (Compute::of(&points), points.dims(), self.states());
        let step = self.step.linearize(points.clone());
        if self.host.is_plain() {
            return step;
        }
        let amended = to_values(points).and_then(|points| {
            let mut noises = to_values(step.noise)?;
            for (point, own) in points.chunks_exact(width).zip(noises.chunks_exact_mut(size * size))
            {
                let mut noise = DMatrix::from_column_slice(size, size, own);
                self.host.amend(point, &mut noise);
                own.copy_from_slice(noise.as_slice());
            }
            Ok(noises)
        });
        // The planner reports a step that is not finite.
        let noises = amended.unwrap_or_else(|_| vec![f64::NAN; batch * size * size]);
        Linearization::new(step.mean, step.jacobian, compute.tensor(noises, [batch, size, size]))
    }

    fn period(&self, state: usize) -> Option<f64> {
        self.step.period(state)
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(self.whole())
    }
}

#[cfg(test)]
mod tests {
    use gpssm_core::nalgebra::dmatrix;

    use super::*;

    /// A step of one state and one control, whose variance is least at the origin.
    struct Bowl;

    impl HostMap for Bowl {
        fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
            out.noise[0] = 0.1 + point[0].powi(2) + 3.0 * point[1].powi(2);
        }

        fn price_into(
            &self,
            point: &[f64],
            prices: &[DMatrix<f64>; 2],
            _: &mut HostLinearization,
            total: &mut HostQuadratic,
        ) -> bool {
            total.gradient[0] += prices[1][0] * 2.0 * point[0];
            total.gradient[1] += prices[1][0] * 6.0 * point[1];
            true
        }
    }

    #[test]
    fn the_noise_has_no_slope_where_the_plant_is_and_its_slope_elsewhere_equals_differences() {
        let mut extent = Extent::default();
        (extent.origin, extent.metric) =
            (vec![0.1, 0.0], dmatrix![0.2, 0.0, 0.1; 0.0, 1.0, 0.3; 0.1, 0.3, 2.0]);
        let unseen = Unseen {
            extent: &extent,
            noise: dmatrix![0.02],
            most: f64::INFINITY,
            entries: vec![0, 1],
        };
        // The plant is at (0.3, 0.2), on the side of the bowl.
        let doubted = HostDoubted { step: &Bowl, here: Some(dmatrix![0.31]), unseen: Some(unseen) };
        let slope = |point: [f64; 2]| {
            let (mut work, mut total) = (HostLinearization::new(2, 1), HostQuadratic::new(2));
            assert!(doubted.price_into(
                &point,
                &[DMatrix::zeros(1, 2), dmatrix![1.0]],
                &mut work,
                &mut total
            ));
            total.gradient
        };
        assert!(slope([0.3, 0.2]).amax() < 1e-12);
        for (point, k) in
            [[0.5, 0.3], [1.5, -1.0]].into_iter().flat_map(|point| [(point, 0), (point, 1)])
        {
            let [up, down] = [1e-6, -1e-6].map(|step| {
                let (mut moved, mut out) = (point, HostLinearization::new(2, 1));
                moved[k] += step;
                doubted.linearize_into(&moved, &mut out);
                out.noise[0]
            });
            let expected = (up - down) / 2e-6;
            assert!(
                expected.abs() > 0.01 && (slope(point)[k] / expected - 1.0).abs() < 1e-6,
                "{point:?}"
            );
        }
    }
}

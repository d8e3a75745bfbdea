//! What the model does not know, as the noise of the step that a plan in belief space takes.
//!
//! The loads take up the model's error where the plant is. So a plan is charged only for how far the GP's standard
//! deviation rises above the one there. That has no slope at a steady state, and leaves no offset.

use std::sync::{Mutex, PoisonError};

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Compute, HostLinearization, HostMap, Linearization, Transition, to_values};

/// A step with that noise.
pub(super) struct Doubted<'a, S> {
    step: &'a S,
    /// The step's noise where the plant is.
    here: DMatrix<f64>,
    /// Room for the prices of the step's own Jacobian and noise.
    prices: Mutex<[DMatrix<f64>; 2]>,
}

impl<'a, S: HostMap> Doubted<'a, S> {
    /// For a step of so many `states`, where the plant is at `point`.
    pub(super) fn new(step: &'a S, states: usize, point: &[f64]) -> Self {
        let mut here = HostLinearization::new(point.len(), states);
        step.linearize_into(point, &mut here);
        Self { step, prices: Mutex::new([here.jacobian, here.noise.clone()]), here: here.noise }
    }

    /// Turns the model's own noise Q into the plan's. With Q₀ here, that is Q₀ + s² Q, where s is the [`novelty`].
    fn amend(&self, noise: &mut DMatrix<f64>) {
        let share = novelty(noise, &self.here).0;
        for (own, here) in noise.as_mut_slice().iter_mut().zip(self.here.as_slice()) {
            *own = here + share * share * *own;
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

impl<S: HostMap> HostMap for Doubted<'_, S> {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.step.linearize_into(point, out);
        self.amend(&mut out.noise);
    }

    fn slope_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.step.slope_into(point, out);
    }

    fn price_into(
        &self,
        point: &[f64],
        prices: &[DMatrix<f64>; 2],
        work: &mut HostLinearization,
        total: &mut [f64],
    ) -> bool {
        self.step.linearize_into(point, work);
        let (share, state) = novelty(&work.noise, &self.here);
        let own = &mut *self.prices.lock().unwrap_or_else(PoisonError::into_inner);
        own.iter_mut()
            .zip(prices)
            .for_each(|(own, given)| own.as_mut_slice().copy_from_slice(given.as_slice()));
        own[1] *= share * share;
        if share > 0.0 {
            own[1][(state, state)] +=
                prices[1].dot(&work.noise) * share * (1.0 - share) / work.noise[(state, state)];
        }
        self.step.price_into(point, own, work, total)
    }
}

impl<S: Transition + HostMap> Transition for Doubted<'_, S> {
    fn states(&self) -> usize {
        self.step.states()
    }

    fn inputs(&self) -> usize {
        self.step.inputs()
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        let (compute, batch, size) = (Compute::of(&points), points.dims()[0], self.states());
        let step = self.step.linearize(points);
        let amended = to_values(step.noise).map(|noises| {
            let amended = |own: &[f64]| -> Vec<f64> {
                let mut noise = DMatrix::from_column_slice(size, size, own);
                self.amend(&mut noise);
                noise.data.into()
            };
            noises.chunks_exact(size * size).flat_map(amended).collect()
        });
        // The planner reports a step that is not finite.
        let noises = amended.unwrap_or_else(|_| vec![f64::NAN; batch * size * size]);
        Linearization::new(step.mean, step.jacobian, compute.tensor(noises, [batch, size, size]))
    }

    fn period(&self, state: usize) -> Option<f64> {
        self.step.period(state)
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(self)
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
            total: &mut [f64],
        ) -> bool {
            total[0] += prices[1][0] * 2.0 * point[0];
            total[1] += prices[1][0] * 6.0 * point[1];
            true
        }
    }

    #[test]
    fn the_noise_has_no_slope_where_the_plant_is_and_its_slope_elsewhere_equals_differences() {
        // The plant is at (0.3, 0.2), on the side of the bowl.
        let doubted = Doubted::new(&Bowl, 1, &[0.3, 0.2]);
        let slope = |point: [f64; 2]| {
            let (mut work, mut total) = (HostLinearization::new(2, 1), [0.0; 2]);
            let prices = [DMatrix::zeros(1, 2), dmatrix![1.0]];
            assert!(doubted.price_into(&point, &prices, &mut work, &mut total));
            total
        };
        assert!(slope([0.3, 0.2]).iter().all(|slope| slope.abs() < 1e-12));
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

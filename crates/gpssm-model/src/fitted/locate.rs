//! Finding the state when a belief is too wide for a nonlinear sensor's linearisation.
//!
//! A pendulum seen through cos θ and sin θ, and believed to be anywhere, has no slope towards the
//! truth if the belief's mean is opposite to it. So a belief whose update would not explain the
//! measurement is first moved to the best of several iterated updates.

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::{Gaussian, HostLinearization, HostMap, Measurement, dense, wrap};

/// An update explains a measurement if it leaves less misfit than this per output, and the mean is
/// moved only for a gain of as much.
pub(crate) const TOLERATED: f64 = 9.0;
pub(crate) const ITERATIONS: usize = 12;
/// The starts, in standard deviations along each axis of the belief.
pub(crate) const OFFSETS: [f64; 4] = [-1.6, -0.7, 0.7, 1.6];

struct Search<'a> {
    sensor: &'a dyn Measurement,
    host: &'a dyn HostMap,
    belief: &'a Gaussian,
    output: &'a [Option<f64>],
    /// C, with C Cᵀ the covariance. A state is μ + C ε.
    factor: DMatrix<f64>,
}

impl Search<'_> {
    /// Twice the negative log-posterior at ε, and the Gauss–Newton step from there.
    fn examine(&self, white: &DVector<f64>) -> Option<(f64, DVector<f64>)> {
        let mut map = HostLinearization::new(white.len(), self.output.len());
        self.host.linearize_into((&self.belief.mean + &self.factor * white).as_slice(), &mut map);
        let weight = |i: usize| self.output[i].map_or(0.0, |_| map.noise[(i, i)].sqrt().recip());
        let error = |i: usize, _| {
            weight(i) * wrap(self.output[i].unwrap_or(0.0) - map.mean[i], self.sensor.period(i))
        };
        let errors = DVector::from_fn(self.output.len(), error);
        let slope =
            DMatrix::from_fn(errors.len(), white.len(), |i, j| weight(i) * map.jacobian[(i, j)])
                * &self.factor;
        let curvature = slope.tr_mul(&slope) + DMatrix::identity(white.len(), white.len());
        let step = dense::invert(&curvature).ok()? * (slope.tr_mul(&errors) - white);
        Some((errors.norm_squared() + white.norm_squared(), step))
            .filter(|(misfit, _)| misfit.is_finite())
    }

    fn descend(&self, mut white: DVector<f64>, iterations: usize) -> Option<(f64, DVector<f64>)> {
        for _ in 0..iterations {
            white += self.examine(&white)?.1;
        }
        Some((self.examine(&white)?.0, white))
    }
}

/// A better mean for `belief` to be updated from, if its own would not explain `output`.
pub(crate) fn locate(
    sensor: &dyn Measurement,
    belief: &Gaussian,
    output: &[Option<f64>],
) -> Option<DVector<f64>> {
    let states = belief.mean.len();
    let search = Search {
        sensor,
        host: sensor.host()?,
        belief,
        output,
        factor: dense::cholesky(&belief.covariance).ok()?,
    };
    let plain =
        search.descend(DVector::zeros(states), 1).map_or(f64::INFINITY, |(misfit, _)| misfit);
    let tolerated = TOLERATED * output.len() as f64;
    if plain < tolerated {
        return None;
    }
    let starts = (0..states).flat_map(|axis| {
        OFFSETS.map(|offset| DVector::from_fn(states, |i, _| if i == axis { offset } else { 0.0 }))
    });
    let (misfit, white) = starts
        .filter_map(|start| search.descend(start, ITERATIONS))
        .min_by(|a, b| a.0.total_cmp(&b.0))?;
    (misfit < 0.5 * plain && misfit < plain - tolerated)
        .then(|| &belief.mean + &search.factor * white)
}

/// The extended Kalman filter, after [`locate`] at the first row.
pub(crate) fn filter(
    transition: &dyn gpssm_core::Transition,
    sensor: &dyn Measurement,
    compute: &gpssm_core::Compute,
    prior: &Gaussian,
    series: &gpssm_core::Series,
) -> Result<gpssm_control::Filtered, gpssm_control::Error> {
    crate::fitted::estimate::check_belief(prior, transition.states())?;
    series.check(transition.inputs(), sensor.outputs())?;
    let ekf = gpssm_control::Ekf::new(transition, sensor, compute);
    let Some(mean) = series.iter().next().and_then(|(_, output)| locate(sensor, prior, output))
    else {
        return ekf.filter(prior, series);
    };
    let mut filtered = ekf.filter(&Gaussian::new(mean, prior.covariance.clone())?, series)?;
    // The first row's prediction must not have seen its own measurement.
    filtered.outputs[0] =
        ekf.filter(prior, &series.slice(0..1).hide_outputs_from(0))?.outputs.remove(0);
    Ok(filtered)
}

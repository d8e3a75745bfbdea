//! Where the model has been tried: an ellipsoid that covers the states and the controls of its rows.
//!
//! A GP that was fitted to small probes finds the plant linear, and is sure of it. But the rows only show that no
//! curve exceeds the noise within their extent. Beyond it one may grow as a parabola, and a limit's margin allows for
//! that. The cost does not: it would draw a plan on along the ellipsoid's long axis, past its set-point.

use std::collections::VecDeque;

use gpssm_core::nalgebra::{DMatrix, DVector};

use super::augmented::AugmentedModel;
use super::observer::Observer;
use crate::controller::settings::Settings;

/// The rows in which a new filter has yet to find the state.
const SETTLING: usize = 8;

/// The most that the variance of an unseen curve grows by. A margin without end would leave no way to explore.
const MOST: f64 = 25.0;

/// With z a 1 and then a point's offset from the origin, the ellipsoid is zᵀ M z ≤ 1.
#[derive(Clone, Debug, Default)]
pub(crate) struct Extent {
    origin: Vec<f64>,
    metric: DMatrix<f64>,
    /// The points whose effect has yet to be seen.
    waiting: VecDeque<Vec<f64>>,
    rows: usize,
    /// The rows that it has taken, and their sum of the logarithm of each load's variance that would have shown.
    shown: (usize, DVector<f64>),
}

impl Extent {
    /// The next point is the first of an episode.
    pub(crate) fn restart(&mut self) {
        (self.waiting, self.rows) = Default::default();
    }

    /// Takes note of the row that `observer` has just taken. A control has shown its effect a quarter of a horizon later.
    pub(crate) fn follow(&mut self, settings: &Settings, observer: &Observer) {
        let (augmented, belief) = (&observer.augmented, &observer.belief);
        self.rows += 1;
        let Some(input) = observer.input().filter(|_| self.rows > SETTLING) else { return };
        let (states, controls) = (augmented.states(), augmented.controls);
        let point = [&belief.mean.as_slice()[..states], &input[..controls]].concat();
        if self.origin.is_empty() {
            // It starts as wide as the filter's doubt and the probes. An angle comes round again, and does not count.
            let state = |i: usize| match augmented.model.transition().period(i) {
                Some(_) => 0.0,
                None => {
                    1.0 / (9.0 * belief.covariance[(i, i)])
                        .max(1e-12 * point[i].powi(2))
                        .max(1e-100)
                }
            };
            let controls = settings.probes().map(|probe| probe.powi(-2));
            let diagonal = [1.0].into_iter().chain((0..states).map(state)).chain(controls);
            self.metric = DMatrix::from_diagonal(&DVector::from_vec(diagonal.collect()));
            self.origin = point.clone();
        }
        let logs = observer.loads.noticeable().map(|variance| variance.max(1e-200).ln());
        let sum = if self.shown.0 > 0 { &self.shown.1 + logs } else { logs };
        self.shown = (self.shown.0 + 1, sum);
        self.waiting.push_back(point);
        let is_seen = self.waiting.len() > settings.control.horizon / 4;
        if let Some(point) = is_seen.then(|| self.waiting.pop_front()).flatten() {
            self.admit(&point);
        }
    }

    /// The noise that unseen curves add to a step from this `state` and `input`. At r times the radius it is (r² − 1)²
    /// times that of loads which would just have shown, or with no loads the model's `own`.
    pub(crate) fn unseen(
        &self,
        augmented: &AugmentedModel,
        state: &[f64],
        input: &[f64],
        own: &DMatrix<f64>,
    ) -> DMatrix<f64> {
        if self.origin.is_empty() {
            return own * 0.0;
        }
        let at =
            self.lifted(&[&state[..augmented.states()], &input[..augmented.controls]].concat());
        let factor = ((&self.metric * &at).dot(&at) - 1.0).max(0.0).powi(2).min(MOST);
        let shown = self.shown.1.map(|sum| factor * (sum / self.shown.0 as f64).exp());
        match &augmented.loads {
            loads if loads.is_empty() => own * factor,
            loads => (loads * DMatrix::from_diagonal(&shown) * loads.transpose()).resize(
                own.nrows(),
                own.nrows(),
                0.0,
            ),
        }
    }

    fn lifted(&self, point: &[f64]) -> DVector<f64> {
        let offsets = point.iter().zip(&self.origin).map(|(value, origin)| value - origin);
        DVector::from_iterator(point.len() + 1, [1.0].into_iter().chain(offsets))
    }

    /// Grows just enough to have `point` on its surface.
    fn admit(&mut self, point: &[f64]) {
        let lifted = self.lifted(point);
        let normal = &self.metric * &lifted;
        let square = normal.dot(&lifted);
        if (1.0..1e12).contains(&square) {
            self.metric.ger((1.0 - square) / (square * square), &normal, &normal, 1.0);
        }
    }
}

#[cfg(test)]
#[test]
fn it_covers_its_points_and_stays_thin_across_them() {
    let metric = DMatrix::from_diagonal(&DVector::from_vec(vec![1.0, 1e4, 1e4]));
    let mut extent = Extent { origin: vec![5.0, 0.0], metric, ..Extent::default() };
    let points: Vec<[f64; 2]> = (0..99).map(|k| f64::from(k).sin()).map(|s| [5.0 + s, s]).collect();
    points.iter().for_each(|point| extent.admit(point));
    let square =
        |point: &[f64; 2]| (&extent.metric * extent.lifted(point)).dot(&extent.lifted(point));
    assert!(points.iter().all(|point| square(point) < 1.0 + 1e-9));
    assert!(square(&[8.0, 3.0]) > 2.0 && square(&[5.1, -0.1]) > 100.0);
}

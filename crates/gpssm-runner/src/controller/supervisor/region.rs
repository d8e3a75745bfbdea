//! The outputs at which forecasts have held: the convex hull of those rows.
//!
//! Distances from it are measured by an ellipsoid that grows just enough to cover it. So they are in the region's
//! own half-widths, however thin or slanted it is.

use gpssm_core::dense;
use gpssm_core::nalgebra::{DMatrix, DVector};

use crate::Error;

/// The most corners. Beyond that, the one nearest to the centre goes.
const CORNERS: usize = 200;
/// Distances are found to this accuracy, in at most so many steps.
const ACCURACY: f64 = 0.02;
const STEPS: usize = 40;

#[derive(Clone, Debug, Default)]
pub(crate) struct Region {
    /// The first point. Each other is taken as z: a 1, and then its offset from that one.
    origin: Vec<f64>,
    /// One z in each column, and a weighted sum of z zᵀ.
    corners: DMatrix<f64>,
    gram: DMatrix<f64>,
    /// The ellipsoid's least half-width along each axis.
    floors: Vec<f64>,
    /// The lower-triangular map that makes the ellipsoid a unit ball, and the corners under it, one in each row.
    whiten: DMatrix<f64>,
    whitened: DMatrix<f64>,
}

impl Region {
    pub(crate) fn set_floors(&mut self, floors: Vec<f64>) -> Result<(), Error> {
        self.floors = floors;
        self.factorize()
    }

    fn factorize(&mut self) -> Result<(), Error> {
        let mut whole = self.gram.clone();
        for (axis, floor) in (1..whole.nrows()).zip(&self.floors) {
            whole[(axis, axis)] += floor * floor + 1e-9 * whole[(axis, axis)];
        }
        if !whole.is_empty() {
            self.whiten = dense::invert_lower(&dense::cholesky(&whole)?)?;
            self.whitened = (&self.whiten * &self.corners).transpose();
        }
        Ok(())
    }

    fn lifted(&self, point: &[f64]) -> DVector<f64> {
        let offsets = point.iter().zip(&self.origin).map(|(value, origin)| value - origin);
        DVector::from_iterator(point.len() + 1, [1.0].into_iter().chain(offsets))
    }

    /// How far outside a `point` is, by Gilbert's algorithm. It may lack its last entries, and is then judged
    /// against the region's shadow on the others.
    pub(crate) fn distance(&self, point: &[f64]) -> f64 {
        if self.origin.is_empty() || !point.iter().all(|value| value.abs() < 1e100) {
            return f64::INFINITY;
        }
        let size = point.len() + 1;
        let target = self.whiten.view((0, 0), (size, size)) * self.lifted(point);
        let corners = self.whitened.columns(0, size);
        let mut gap = &target - corners.row_mean_tr();
        for _ in 0..STEPS {
            let furthest = (corners * &gap).argmax().0;
            let way = corners.row(furthest).transpose() - &target + &gap;
            let (gain, length) = (way.dot(&gap), gap.norm());
            if length < ACCURACY || gain < ACCURACY * length {
                break;
            }
            gap.axpy(-(gain / way.norm_squared()).min(1.0), &way, 1.0);
        }
        gap.norm()
    }

    pub(crate) fn admit(&mut self, point: &[f64]) -> Result<(), Error> {
        let (size, mut weight) = (point.len() + 1, 1.0);
        if self.origin.is_empty() {
            self.origin = point.to_vec();
            (self.corners, self.gram) = (DMatrix::zeros(size, 0), DMatrix::zeros(size, size));
        } else if self.distance(point) < 2.0 * ACCURACY {
            return Ok(());
        } else {
            // This puts a point that is outside the ellipsoid on its surface.
            weight = (1.0 - 1.0 / (&self.whiten * self.lifted(point)).norm_squared()).max(0.0);
        }
        let (lifted, count) = (self.lifted(point), self.corners.ncols());
        self.gram.ger(weight, &lifted, &lifted, 1.0);
        let place = if count < CORNERS {
            self.corners.resize_horizontally_mut(count + 1, 0.0);
            count
        } else {
            self.whitened.map(|value| value * value).column_sum().argmin().0
        };
        self.corners.set_column(place, &lifted);
        self.factorize()
    }
}

#[cfg(test)]
#[test]
fn a_slanted_triangle_holds_its_own_points_and_not_their_mirror_images() {
    let mut region = Region::default();
    region.set_floors(vec![1e-3; 2]).unwrap();
    let slanted = |[a, b]: [f64; 2]| [300.0 + a, 20.0 * a + b];
    let grid = (0..400).map(|k| [k * 7 % 20, k / 20].map(|step| f64::from(step) / 19.0));
    let points: Vec<[f64; 2]> = grid.filter(|[a, b]| a + b <= 1.0).map(slanted).collect();
    points.iter().for_each(|point| region.admit(point).unwrap());
    assert!(points.iter().all(|point| region.distance(point) < 0.1));
    // The two are one and two steps beyond the long side, and their shadows are on it.
    let [near, far] = [0.75, 1.0].map(|both| region.distance(&slanted([both; 2])));
    assert!(near > 0.2 && (far / near - 2.0).abs() < 0.2, "{near} {far}");
    assert!(region.distance(&[300.9]) < 0.05 && region.distance(&[302.0]) > 0.5);
}

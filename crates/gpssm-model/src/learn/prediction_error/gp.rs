//! The GP as second-order steps see it: f = M Wᵀ L⁻¹ k(η, P φ), where W, M and P may all move.

use gpssm_core::dense;
use gpssm_core::nalgebra::{DMatrix, DVector, RowDVector};
use gpssm_core::simd::Times;

use crate::KernelKind;
use crate::gp::basis::{Gram, between};

/// In one descent, a direction or a lengthscale is expected to change by about this share.
const TURN: f64 = 0.3;

/// A value's prior mean and standard deviation. With a deviation of zero it is held.
pub(super) type Prior = (f64, f64);

/// What of P and M is learned.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Span {
    /// Neither.
    Held,
    /// P's diagonal: a lengthscale for each state and input.
    Axes,
    /// All of both: a few directions that the GP looks along, and a few that it pushes along.
    Directions,
}

#[derive(Clone, Debug)]
pub(crate) struct Gp {
    pub(crate) kind: KernelKind,
    pub(crate) span: Span,
    /// P, which takes φ to units of lengthscales.
    pub(crate) map: DMatrix<f64>,
    /// M: how each of the GP's outputs, of unit prior size, moves the states.
    pub(crate) mix: DMatrix<f64>,
    /// W.
    pub(crate) weights: DMatrix<f64>,
    /// η in units of lengthscales, one in each row.
    pub(crate) points: DMatrix<f64>,
    /// L⁻¹.
    pub(super) whiten: DMatrix<f64>,
    /// The states that it may move.
    pub(crate) reach: usize,
}

impl Gp {
    /// A GP of zero, whose one inducing point `Fit::regridded` is to replace.
    pub(crate) fn new(kind: KernelKind, span: Span, map: DMatrix<f64>, mix: DMatrix<f64>) -> Self {
        let (points, weights) = (DMatrix::zeros(1, map.nrows()), DMatrix::zeros(1, mix.ncols()));
        Self {
            kind,
            span,
            reach: mix.nrows(),
            map,
            mix,
            weights,
            points,
            whiten: DMatrix::identity(1, 1),
        }
    }

    /// With these inducing points, in units of lengthscales, and whitened weights.
    pub(crate) fn with_points(self, points: DMatrix<f64>, weights: DMatrix<f64>) -> Option<Self> {
        let columns = points.transpose();
        let factor = dense::cholesky(&Gram::new(self.kind, &columns, &columns).values).ok()?;
        Some(Self { whiten: dense::invert_lower(&factor).ok()?, points, weights, ..self })
    }

    /// W, M and P, each column by column.
    pub(super) fn values_mut(&mut self) -> impl Iterator<Item = &mut f64> {
        self.weights.iter_mut().chain(self.mix.iter_mut()).chain(self.map.iter_mut())
    }

    pub(super) fn len(&self) -> usize {
        self.weights.len() + self.mix.len() + self.map.len()
    }

    /// The number of values in P and M that are learned.
    pub(crate) fn turning(&self) -> usize {
        self.priors()[self.weights.len()..].iter().filter(|prior| prior.1 > 0.0).count()
    }

    pub(super) fn priors(&self) -> Vec<Prior> {
        let turns = f64::from(self.span == Span::Directions) * TURN;
        let mix = self.mix.column_iter().flat_map(|column| {
            let sd = turns * column.norm();
            (0..column.len()).map(move |i| (column[i], sd * f64::from(i < self.reach)))
        });
        let map = self.map.iter().enumerate().map(|(k, &value)| match self.span {
            Span::Axes => (value, TURN * value.abs()),
            _ => (value, turns * self.map.row(k % self.map.nrows()).norm()),
        });
        self.weights.iter().map(|_| (0.0, 1.0)).chain(mix).chain(map).collect()
    }

    /// L⁻¹ k at each column of `scaled`.
    pub(super) fn project(&self, scaled: &DMatrix<f64>) -> DMatrix<f64> {
        let [kernel, _] = between(self.kind, &self.points.transpose(), scaled);
        self.whiten.times(&DMatrix::from_vec(self.points.nrows(), scaled.ncols(), kernel))
    }

    /// For the states z = `map` · x + `shift`.
    pub(super) fn rebase(
        &mut self,
        map: &DMatrix<f64>,
        inverse: &DMatrix<f64>,
        shift: &DVector<f64>,
    ) {
        let of_states = self.map.columns(0, map.nrows()) * inverse;
        let moved = (&of_states * shift).transpose();
        self.points.row_iter_mut().for_each(|mut point| point += &moved);
        self.map.columns_mut(0, map.nrows()).copy_from(&of_states);
        self.mix = map * &self.mix;
    }

    /// Adds an input and an output, with no effect as yet.
    pub(crate) fn add_direction(&mut self, look: &RowDVector<f64>, push: &DVector<f64>) {
        let (inputs, outputs) = (self.map.nrows(), self.mix.ncols());
        self.map.resize_vertically_mut(inputs + 1, 0.0);
        self.map.set_row(inputs, look);
        self.points.resize_horizontally_mut(inputs + 1, 0.0);
        self.mix.resize_horizontally_mut(outputs + 1, 0.0);
        self.mix.set_column(outputs, push);
        self.weights.resize_horizontally_mut(outputs + 1, 0.0);
    }

    pub(super) fn insert_states(&mut self, at: usize, added: usize) {
        self.map = self.map.clone().insert_columns(at, added, 0.0);
        self.mix = self.mix.clone().insert_rows(at, added, 0.0);
        self.reach += added;
    }
}

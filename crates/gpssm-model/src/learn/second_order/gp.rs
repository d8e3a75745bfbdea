//! The GP as second-order steps see it: f = M Wᵀ L⁻¹ k(η, P φ), where W, M and P may all move.

use gpssm_core::dense;
use gpssm_core::nalgebra::{DMatrix, DVector, RowDVector};
use gpssm_core::simd::Times;

use super::descent::Fit;
use super::predictor::Prior;
use crate::KernelKind;
use crate::gp::basis::{Gram, between, exponent};

/// The rows that the inducing points are chosen among.
const SAMPLES: usize = 1500;
/// In one descent, a direction or a lengthscale is expected to change by about this share.
const TURN: f64 = 0.3;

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
    /// A GP of zero, whose one inducing point [`Fit::regridded`] is to replace.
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
    fn project(&self, scaled: &DMatrix<f64>) -> DMatrix<f64> {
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

impl Fit {
    /// φ at up to [`SAMPLES`] of its rows, one in each column.
    pub(crate) fn features(&self) -> Option<DMatrix<f64>> {
        let (mut values, mut count, mut point) = (Vec::new(), 0_usize, Vec::new());
        let (every, states) = (self.record.len().div_ceil(SAMPLES), self.states()?);
        for (row, state) in self.record.each().zip(states.as_slice().chunks_exact(states.nrows())) {
            if row % every == 0 {
                point.clear();
                point.extend(state.iter().chain(self.record.rows.input(row)));
                match self.predictor.features() {
                    Some(function) => values.extend(function.call(&point)),
                    None => values.extend(&point),
                }
                count += 1;
            }
        }
        let finite = count > 0 && values.iter().all(|value| value.is_finite());
        finite.then(|| DMatrix::from_vec(values.len() / count, count, values))
    }

    /// With `count` inducing points spread over where its run goes, under the map P that `change`
    /// makes of the present one. The function stays as nearly the same as they allow.
    pub(crate) fn regridded(
        &self,
        count: usize,
        change: impl FnOnce(&mut DMatrix<f64>),
    ) -> Option<Self> {
        let (old, features) = (self.predictor.gp.as_ref()?, self.features()?);
        let targets = old.weights.flipped().times(&old.project(&old.map.times(&features)));
        let mut new = old.clone();
        change(&mut new.map);
        let scaled = new.map.times(&features);
        let mut new = new.with_points(spread_out(&scaled, count), DMatrix::zeros(0, 0))?;
        let design = new.project(&scaled);
        let ridge = DMatrix::identity(count, count) * (1e-9 * scaled.ncols() as f64);
        new.weights = dense::invert(&(design.squared() + ridge))
            .ok()?
            .times(&design.times(targets.flipped()));
        let mut fit = self.clone();
        fit.predictor.gp = Some(new);
        Some(fit)
    }

    /// Moves the size of each of the GP's outputs to where the evidence is highest, by MacKay's rule:
    /// its square is multiplied by |w|² over the number of weights that data determines.
    pub(crate) fn resized(mut self) -> Option<Self> {
        let (first, count) =
            (self.predictor.constants.len(), self.predictor.gp.as_ref()?.weights.len());
        let covariance = self.posterior(first + count)?.0;
        let gp = self.predictor.gp.as_mut()?;
        let points = gp.weights.nrows();
        for (g, mut weights) in gp.weights.column_iter_mut().enumerate() {
            let left =
                covariance.view((first + g * points, first + g * points), (points, points)).trace();
            let determined = (points as f64 - left).max(1e-3);
            let growth = (weights.norm_squared() / determined).sqrt().clamp(0.2, 5.0);
            weights /= growth;
            gp.mix.column_mut(g).scale_mut(growth);
        }
        Some(self)
    }

    /// The GP's Occam factor, as twice a negative logarithm: |w|² − log det Σ.
    pub(crate) fn occam(&mut self) -> Option<f64> {
        let Some(gp) = &self.predictor.gp else { return Some(0.0) };
        let (first, count, size) =
            (self.predictor.constants.len(), gp.weights.len(), gp.weights.norm_squared());
        let covariance =
            self.posterior(first + count)?.0.view((first, first), (count, count)).into_owned();
        Some(size - 2.0 * dense::cholesky(&covariance).ok()?.diagonal().map(f64::ln).sum())
    }
}

/// `count` points, as rows, that leave no column of `samples` far from one: each is the sample
/// furthest from those before it. Along a single direction they are evenly spaced.
fn spread_out(samples: &DMatrix<f64>, count: usize) -> DMatrix<f64> {
    if samples.nrows() == 1 && count > 1 {
        let (least, range) = (samples.min(), (samples.max() - samples.min()).max(1e-3));
        return DMatrix::from_fn(count, 1, |m, _| least + range * m as f64 / (count - 1) as f64);
    }
    let centre = samples.column_mean();
    let mut nearest: Vec<f64> =
        samples.column_iter().map(|at| exponent(at.as_slice(), centre.as_slice())).collect();
    let mut points = DMatrix::from_fn(count, samples.nrows(), |_, f| centre[f]);
    for mut point in points.row_iter_mut().skip(1) {
        let furthest = (0..nearest.len()).min_by(|&a, &b| nearest[a].total_cmp(&nearest[b]));
        let chosen = samples.column(furthest.unwrap_or(0));
        point.tr_copy_from(&chosen);
        for (s, at) in nearest.iter_mut().zip(samples.as_slice().chunks_exact(samples.nrows())) {
            *s = s.max(exponent(at, chosen.as_slice()));
        }
    }
    points
}

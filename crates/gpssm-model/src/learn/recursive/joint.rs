//! One Gaussian over θ, the whitened inducing outputs and the state.

use std::ops::Range;

use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::{Times, View};
use gpssm_core::{Error, Gaussian, dense, vectorized};
use serde::{Deserialize, Serialize};

/// One entry of a sparse row: a position in the joint, and its coefficient.
pub(super) type Term = (usize, f64);

/// The order is t, w, x. θ is its prior mean plus t of its prior standard deviations, and w holds W
/// row by row, so that the prior of (t, w) is N(0, I).
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Joint {
    pub(super) belief: Gaussian,
    pub(super) constants: usize,
    /// The GP's outputs.
    pub(super) driven: usize,
    /// Those of x, which end with any loads.
    pub(super) states: usize,
}

impl Joint {
    pub(super) fn len(&self) -> usize {
        self.belief.mean.len()
    }

    /// Where x starts.
    pub(super) fn first_state(&self) -> usize {
        self.len() - self.states
    }

    pub(super) fn points(&self) -> usize {
        (self.first_state() - self.constants) / self.driven
    }

    /// The position of W\[point, output\].
    pub(super) fn at(&self, point: usize, output: usize) -> usize {
        self.constants + point * self.driven + output
    }

    /// The mean of W.
    pub(super) fn q_mean(&self) -> DMatrix<f64> {
        let values = &self.belief.mean.as_slice()[self.constants..self.first_state()];
        DMatrix::from_row_slice(self.points(), self.driven, values)
    }

    pub(super) fn q_mean_transposed(&self) -> View<'_> {
        View::new(&self.belief.mean.as_slice()[self.constants..], self.driven, self.points())
    }

    /// The covariance between the rows of W, averaged over its columns.
    pub(super) fn row_covariance(&self) -> DMatrix<f64> {
        let entry = |i, j| {
            (0..self.driven)
                .map(|g| self.belief.covariance[(self.at(i, g), self.at(j, g))])
                .sum::<f64>()
        };
        DMatrix::from_fn(self.points(), self.points(), entry) / self.driven as f64
    }

    /// The same, given the entries of θ that are `known` for each column.
    pub(super) fn row_covariance_given(
        &self,
        known: impl Fn(usize) -> Range<usize>,
    ) -> Result<DMatrix<f64>, Error> {
        let (all, mut covariance) = (&self.belief.covariance, self.row_covariance());
        for (g, own) in (0..self.driven).map(|g| (g, known(g))) {
            let whiten = dense::invert_lower(&dense::cholesky(
                &all.view_range(own.clone(), own.clone()).into(),
            )?)?;
            let cross = DMatrix::from_fn(own.len(), self.points(), |k, m| {
                all[(own.start + k, self.at(m, g))]
            });
            covariance -= whiten.times(&cross).flipped().squared() / self.driven as f64;
        }
        Ok(covariance)
    }

    /// The mean of the first `size` states.
    pub(super) fn mean(&self, size: usize) -> &[f64] {
        &self.belief.mean.as_slice()[self.first_state()..][..size]
    }

    /// The belief about the first `size` states.
    pub(super) fn state(&self, size: usize) -> Result<Gaussian, Error> {
        let first = self.first_state();
        Gaussian::new(
            self.belief.mean.rows(first, size).into(),
            self.belief.covariance.view((first, first), (size, size)).into(),
        )
    }

    /// Replaces the belief about x by one of any size that is independent of the rest.
    pub(super) fn set_state(&mut self, state: &Gaussian) {
        let (first, size) = (self.first_state(), state.mean.len());
        if std::mem::replace(&mut self.states, size) != size {
            self.belief.mean.resize_vertically_mut(first + size, 0.0);
            self.belief.covariance.resize_mut(first + size, first + size, 0.0);
        }
        self.belief.mean.rows_mut(first, size).copy_from(&state.mean);
        self.belief.covariance.rows_mut(first, size).fill(0.0);
        self.belief.covariance.columns_mut(first, size).fill(0.0);
        self.belief.covariance.view_mut((first, first), (size, size)).copy_from(&state.covariance);
    }

    /// `out` = P h, for a sparse h.
    pub(super) fn times(&self, terms: &[Term], out: &mut [f64]) {
        let covariance = self.belief.covariance.as_slice();
        let size = out.len();
        vectorized!(_ => {
            out.fill(0.0);
            let column = |&(at, _): &Term| &covariance[at * size..][..size];
            let (fours, rest) = terms.as_chunks::<4>();
            for four in fours {
                let [a, b, c, d] = [column(&four[0]), column(&four[1]), column(&four[2]), column(&four[3])];
                for i in 0..size {
                    out[i] += (four[0].1 * a[i] + four[1].1 * b[i]) + (four[2].1 * c[i] + four[3].1 * d[i]);
                }
            }
            for term in rest {
                for (sum, value) in out.iter_mut().zip(column(term)) {
                    *sum += term.1 * value;
                }
            }
        });
    }

    /// μ += `white` · d and P −= d dᵀ, where d = P h / √s is a scalar measurement's `spread`.
    pub(super) fn condition(&mut self, spread: &[f64], white: f64) {
        let Gaussian { mean, covariance, .. } = &mut self.belief;
        vectorized!(_ => {
            for ((column, mean), weight) in covariance.as_mut_slice().chunks_exact_mut(spread.len()).zip(mean.as_mut_slice()).zip(spread) {
                *mean += white * weight;
                for (entry, value) in column.iter_mut().zip(spread) {
                    *entry -= weight * value;
                }
            }
        });
    }

    /// Replaces x by x′ = `next` + F (s − μ) + noise, given F's `rows` and `cross` = P Fᵀ.
    pub(super) fn advance(
        &mut self,
        next: &DVector<f64>,
        rows: &[Vec<Term>],
        cross: &[f64],
        noise: &DMatrix<f64>,
    ) {
        let (size, first) = (self.len(), self.first_state());
        let covariance = self.belief.covariance.as_mut_slice();
        for (j, column) in cross.chunks_exact(size).enumerate() {
            self.belief.mean[first + j] = next[j];
            covariance[(first + j) * size..][..first].copy_from_slice(&column[..first]);
            for (i, &value) in column[..first].iter().enumerate() {
                covariance[i * size + first + j] = value;
            }
            for (i, row) in rows.iter().enumerate().skip(j) {
                let value = noise[(i, j)]
                    + row.iter().map(|&(at, weight)| weight * column[at]).sum::<f64>();
                covariance[(first + j) * size + first + i] = value;
                covariance[(first + i) * size + first + j] = value;
            }
        }
    }

    /// Adds a row to W. Whitened against the points before it, it is independent of everything.
    pub(super) fn add_point(&mut self) {
        let (first, added) = (self.first_state(), self.driven);
        let Gaussian { mean, covariance, .. } = &mut self.belief;
        *mean = std::mem::take(mean).insert_rows(first, added, 0.0);
        *covariance = std::mem::take(covariance)
            .insert_rows(first, added, 0.0)
            .insert_columns(first, added, 0.0);
        (first..first + added).for_each(|i| covariance[(i, i)] = 1.0);
    }

    /// Applies W ← `rows` · W · diag(`columns`) to each column of `matrix`, which is laid out as the joint.
    fn map_outputs(
        &self,
        matrix: &DMatrix<f64>,
        rows: &DMatrix<f64>,
        columns: &[f64],
    ) -> DMatrix<f64> {
        let mut mapped = DMatrix::zeros(
            self.constants + rows.nrows() * self.driven + self.states,
            matrix.ncols(),
        );
        mapped.rows_mut(0, self.constants).copy_from(&matrix.rows(0, self.constants));
        mapped
            .rows_mut(mapped.nrows() - self.states, self.states)
            .copy_from(&matrix.rows(self.first_state(), self.states));
        for (output, &scale) in columns.iter().enumerate() {
            let (first, step) = (self.at(0, output), self.driven - 1);
            let source = matrix.rows_with_step(first, rows.ncols(), step);
            mapped.rows_with_step_mut(first, rows.nrows(), step).gemm(scale, rows, &source, 0.0);
        }
        mapped
    }

    fn mean_matrix(&self) -> DMatrix<f64> {
        DMatrix::from_column_slice(self.len(), 1, self.belief.mean.as_slice())
    }

    /// W ← `carry` · W, which marginalises out what `carry` drops.
    pub(super) fn carry_over(&mut self, carry: &DMatrix<f64>) {
        let ones = vec![1.0; self.driven];
        let half = self.map_outputs(&self.belief.covariance, carry, &ones);
        let mut covariance = self.map_outputs(&half.transpose(), carry, &ones);
        let order = covariance.nrows();
        dense::symmetrize(covariance.as_mut_slice(), order);
        self.belief.mean = self.map_outputs(&self.mean_matrix(), carry, &ones).column(0).into();
        self.belief.covariance = covariance;
    }

    /// The posterior under a new prior, with the likelihood raised to the power ρ = `retention`.
    /// The new prior whitens W as `rows` · W · diag(`columns`).
    ///
    /// Write v = (t, w) = μ + C ε with C from P's Cholesky factor, and T for the change of
    /// whitening. The new posterior of ε has precision N = ρ I + (T C)ᵀ T C − ρ Cᵀ C and mean
    /// N⁻¹ (ρ Cᵀ μ − (T C)ᵀ T μ). P is never inverted, and x follows through its regression on ε.
    pub(super) fn replace_prior(
        &mut self,
        rows: &DMatrix<f64>,
        columns: &[f64],
        retention: f64,
    ) -> Result<(), Error> {
        let size = self.first_state();
        let old = dense::cholesky(&self.belief.covariance)?;
        let new = self.map_outputs(&old, rows, columns);
        let new_mean = self.map_outputs(&self.mean_matrix(), rows, columns);
        let [old_t, new_t] =
            [&old, &new].map(|factor| factor.view((0, 0), (size, size)).transpose());
        let precision =
            new_t.squared() + (DMatrix::identity(size, size) - old_t.squared()) * retention;
        let pull =
            old_t * self.belief.mean.rows(0, size) * retention - new_t * new_mean.rows(0, size);
        let whiten = dense::invert_lower(&dense::cholesky(&precision)?)?;
        let spread = View::from(&new).first(self.len(), size).times(whiten.flipped());
        let covariance = spread.squared() + View::from(&new).skip(0, size).squared();
        self.belief =
            Gaussian::new((new_mean + spread * (whiten * pull)).column(0).into(), covariance)?;
        Ok(())
    }
}

//! States and a linear model from a log alone, by a subspace fit in the manner of N4SID.
//!
//! The outputs' future is regressed on the past and on the future inputs. The part that the past
//! explains spans the state. Its first coordinates are the predicted outputs, and the others are the
//! principal components of what is left.

use gpssm_core::Series;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::Times;

use crate::Error;
use crate::learn::data::regression::regress;
use crate::spec::compiled::CompiledSetup;
use crate::spec::scaling::bridged;

/// Rows beyond this many add little, and are thinned out.
const MOST_ROWS: usize = 8000;
const MOST_REGRESSORS: usize = 400;

/// Steps of a trajectory, one in each column.
pub(crate) struct Transitions {
    /// (x, u).
    pub(crate) points: DMatrix<f64>,
    pub(crate) next: DMatrix<f64>,
}

struct Recording<'a> {
    series: &'a Series,
    outputs: Vec<Vec<f64>>,
    /// Whether each row is in an outage, where a bridge would pass for dynamics.
    unseen: Vec<bool>,
}

/// Marks the rows of each stretch without measurements that is far longer than the usual one.
fn outages(series: &Series) -> Vec<bool> {
    let gaps = crate::fitted::forecast::gaps(series);
    let mut lengths: Vec<usize> = gaps.iter().map(|gap| gap.len()).collect();
    lengths.sort_unstable();
    let (longest, mut unseen) = (3 * lengths[lengths.len() / 2] + 5, vec![false; series.len()]);
    gaps.into_iter().filter(|gap| gap.len() > longest).for_each(|gap| unseen[gap].fill(true));
    unseen
}

/// Each row that has `horizon` rows before and after it, none of them in an outage.
fn usable<'a>(
    recordings: &'a [Recording],
    horizon: usize,
) -> impl Iterator<Item = (&'a Recording<'a>, usize)> {
    recordings.iter().flat_map(move |recording| {
        let spans = recording.unseen.windows(2 * horizon + 1).enumerate();
        spans
            .filter(|(_, span)| !span.contains(&true))
            .map(move |(first, _)| (recording, first + horizon))
    })
}

/// Estimates the states from `horizon` rows of past and of future, or fewer if the data is short.
pub(crate) fn transitions(
    compiled: &CompiledSetup,
    data: &[Series],
    horizon: usize,
) -> Result<Transitions, Error> {
    let (inputs, outputs) = (compiled.inputs(), compiled.outputs());
    let bridge = |series| Recording {
        series,
        outputs: (0..outputs).map(|o| bridged(series, o, compiled.periods[o])).collect(),
        unseen: outages(series),
    };
    let recordings: Vec<Recording> = data.iter().map(bridge).collect();
    let count = |horizon: usize| usable(&recordings, horizon).count();
    let fits = |&h: &usize| h * (2 * inputs + outputs) <= MOST_REGRESSORS.min(count(h) / 3);
    let horizon =
        (1..=horizon.max(compiled.states().div_ceil(outputs))).rev().find(fits).unwrap_or(1);
    let rows: Vec<_> =
        usable(&recordings, horizon).step_by(count(horizon).div_ceil(MOST_ROWS).max(1)).collect();
    if rows.is_empty() {
        let found = data.iter().map(Series::len).max().unwrap_or(0);
        return Err(Error::TooFewRows {
            column: compiled.setup.outputs[0].clone(),
            found,
            needed: 3,
        });
    }

    // An angle is taken relative to its last value, since only its changes carry dynamics.
    let origin = |r: &Recording, row: usize, o: usize| {
        compiled.periods[o].map_or(0.0, |_| r.outputs[o][row - 1])
    };
    let table = |size: usize, cell: &dyn Fn(&Recording, usize, usize) -> f64| {
        DMatrix::from_fn(size, rows.len(), |i, column| cell(rows[column].0, rows[column].1, i))
    };
    let past_size = 1 + horizon * (outputs + inputs);
    let past = |r: &Recording, row: usize, i: usize| {
        let Some(i) = i.checked_sub(1) else { return 1.0 };
        let (then, column) = (row - 1 - i % horizon, i / horizon);
        if column < outputs {
            r.outputs[column][then] - origin(r, row, column)
        } else {
            r.series.input(then)[column - outputs]
        }
    };
    let coming =
        table(horizon * inputs, &|r, row, i| r.series.input(row + i % horizon)[i / horizon]);
    let future = table(horizon * outputs, &|r, row, i| {
        r.outputs[i % outputs][row + i / outputs] - origin(r, row, i % outputs)
    });
    let ranked = state_map(&table(past_size, &past), &coming, &future, outputs, 1e-5)?;
    let observed = &compiled.layout.observed;
    let hidden = (0..compiled.states()).filter(|state| !observed.contains(state));
    let mut to_states = DMatrix::zeros(compiled.states(), past_size);
    for (state, row) in observed.iter().copied().chain(hidden).zip(ranked.row_iter()) {
        to_states.set_row(state, &row);
    }
    let states = |shift: usize| {
        let mut states = &to_states * table(past_size, &|r, row, i| past(r, row + shift, i));
        for (o, &state) in compiled.layout.observed.iter().enumerate() {
            rows.iter().enumerate().for_each(|(column, &(r, row))| {
                states[(state, column)] += origin(r, row + shift, o)
            });
        }
        states
    };
    let mut points = states(0).resize_vertically(compiled.width(), 0.0);
    points
        .rows_mut(compiled.states(), inputs)
        .copy_from(&table(inputs, &|r, row, i| r.series.input(row)[i]));
    Ok(Transitions { points, next: states(1) })
}

/// The matrix from the `past`, whose first row is ones, to states of falling importance. `coming` has
/// the future inputs, and `future` the future outputs, of which the first rows are the present ones.
pub(crate) fn state_map(
    past: &DMatrix<f64>,
    coming: &DMatrix<f64>,
    future: &DMatrix<f64>,
    outputs: usize,
    ridge: f64,
) -> Result<DMatrix<f64>, Error> {
    let count = past.ncols() as f64;
    let mut regressors = past.clone().resize_vertically(past.nrows() + coming.nrows(), 0.0);
    regressors.rows_mut(past.nrows(), coming.nrows()).copy_from(coming);
    let mut explained =
        regress(future, &regressors, ridge * count)?.columns(0, past.nrows()).into_owned();
    // No future input can reach the present output, whatever feedback makes it seem.
    let present = regress(&future.rows(0, outputs).into_owned(), past, ridge * count)?;
    explained.rows_mut(0, outputs).copy_from(&present);

    let mut known = explained.rows(0, outputs).into_owned().insert_row(outputs, 0.0);
    known[(outputs, 0)] = 1.0;
    let rest =
        &explained - regress(&explained.times(past), &known.times(past), 1e-9 * count)? * &known;
    let eigen = (rest.times(past).squared() / count).symmetric_eigen();
    let mut order: Vec<usize> =
        (0..eigen.eigenvalues.len()).filter(|&i| eigen.eigenvalues[i] > 1e-10).collect();
    order.sort_by(|&a, &b| eigen.eigenvalues[b].total_cmp(&eigen.eigenvalues[a]));

    let mut map = present.resize_vertically(outputs + order.len(), 0.0);
    for (state, component) in order.into_iter().enumerate() {
        let direction: DVector<f64> =
            eigen.eigenvectors.column(component) / eigen.eigenvalues[component].sqrt();
        map.set_row(outputs + state, &direction.tr_mul(&rest));
    }
    Ok(map)
}

/// \[A B c\] by least squares. An angle integrates, and is no regressor.
pub(crate) fn linear_weights(
    compiled: &CompiledSetup,
    transitions: &Transitions,
) -> Result<DMatrix<f64>, Error> {
    let mut regressors = transitions.points.clone().insert_row(compiled.width(), 1.0);
    let mut targets = transitions.next.clone();
    for state in
        (0..compiled.states()).filter(|&state| compiled.layout.state_periods[state].is_some())
    {
        targets.set_row(state, &(targets.row(state) - regressors.row(state)));
        regressors.fill_row(state, 0.0);
    }
    regress(&targets, &regressors, 1e-6 * targets.ncols() as f64)
}

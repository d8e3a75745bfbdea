//! Linear models to start descents from.

use super::descent::Fit;
use super::predictor::Gain;
use super::shape::Shape;
use crate::learn::data::record::Record;
use crate::learn::data::regression::regress;
use crate::learn::data::survey::Survey;
use crate::learn::init::subspace::state_map;
use gpssm_core::nalgebra::{DMatrix, DVector};

/// The most rows and regressors of a subspace fit.
const MOST_ROWS: usize = 2500;
const MOST_REGRESSORS: usize = 200;

/// States of falling importance, from a subspace fit whose lags are averages over blocks of rows.
pub(crate) struct Subspace {
    record: Record,
    /// The states at some rows and at the rows after them, one row in each column.
    now: DMatrix<f64>,
    next: DMatrix<f64>,
    /// (u, 1, y) at those rows.
    known: DMatrix<f64>,
}

/// The edges of `count` blocks that reach `reach` rows. They grow geometrically, from one row.
fn edges(count: usize, reach: usize) -> Vec<usize> {
    let edge = |k: usize| ((reach as f64).powf(k as f64 / count as f64).round() as usize).max(k);
    (0..=count).map(|k| if k <= 1 { k } else { edge(k) }).collect()
}

impl Subspace {
    /// With `count` blocks of past and of future that reach `reach` rows, or fewer if the log is short.
    pub(crate) fn new(
        survey: &Survey,
        record: &Record,
        count: usize,
        reach: usize,
    ) -> Option<Self> {
        let (inputs, outputs) = (survey.inputs(), survey.outputs.len());
        let count =
            count.min(MOST_REGRESSORS.min(record.len() / 4) / (2 * inputs + outputs)).max(1);
        let edges = edges(count, reach.min(record.longest() / 6).max(1));
        let reach = edges[count];
        let usable =
            |piece: &std::ops::Range<usize>| piece.start + reach..piece.end.saturating_sub(reach);
        let rows = record.pieces.iter().flat_map(usable).step_by(record.len().div_ceil(MOST_ROWS));
        let rows: Vec<usize> = rows.collect();
        let running = |values: &mut dyn Iterator<Item = f64>| -> Vec<f64> {
            let sums = values.scan(0.0, |sum, value| Some(*sum + value).inspect(|new| *sum = *new));
            std::iter::once(0.0).chain(sums).collect()
        };
        let of_outputs = survey.outputs.iter().map(|output| running(&mut output.iter().copied()));
        let of_inputs =
            (0..inputs).map(|i| running(&mut record.rows.iter().map(|(input, _)| input[i])));
        let sums: Vec<Vec<f64>> = of_outputs.chain(of_inputs).collect();
        let mean = |column: usize, from: usize, to: usize| {
            (sums[column][to] - sums[column][from]) / (to - from) as f64
        };
        let past = |shift: usize| {
            DMatrix::from_fn(1 + count * sums.len(), rows.len(), |i, k| {
                let Some(i) = i.checked_sub(1) else { return 1.0 };
                let (row, block) = (rows[k] + shift, i % count);
                mean(i / count, row - edges[block + 1], row - edges[block])
            })
        };
        let future = |first: usize, columns: usize| {
            DMatrix::from_fn(count * columns, rows.len(), |i, k| {
                mean(
                    first + i % columns,
                    rows[k] + edges[i / columns],
                    rows[k] + edges[i / columns + 1],
                )
            })
        };
        if rows.len() < 2 {
            return None;
        }
        let (before, coming) = (past(0), future(outputs, inputs));
        let map = state_map(&before, &coming, &future(0, outputs), outputs, 1e-7).ok()?;
        let known = DMatrix::from_fn(inputs + 1 + outputs, rows.len(), |i, k| {
            match i.checked_sub(inputs) {
                None => record.rows.input(rows[k])[i],
                Some(0) => 1.0,
                Some(o) => survey.outputs[o - 1][rows[k]],
            }
        });
        Some(Self { record: record.clone(), now: &map * before, next: map * past(1), known })
    }

    /// The model of this shape, with a noise model: least squares on the first states.
    pub(crate) fn start(&self, shape: &Shape) -> Option<Fit> {
        let (n, p, stride) = (shape.states, shape.outputs, shape.stride());
        if n > self.now.nrows() {
            return None;
        }
        let mut regressors = self.now.rows(0, n).into_owned().resize_vertically(stride + p, 0.0);
        regressors.rows_mut(n, self.known.nrows()).copy_from(&self.known);
        let mut errors = regressors.rows_mut(stride, p);
        errors -= self.now.rows(0, p);
        let ridge = 1e-9 * regressors.ncols() as f64;
        let all = regress(&self.next.rows(0, n).into_owned(), &regressors, ridge).ok()?;
        let fit =
            Fit::linear(shape.clone(), &all.columns(0, stride).into_owned(), self.record.clone())?;
        let mut gain = all.columns(stride, p).into_owned();
        shape.stabilize_predictor(&fit.predictor.constants, &mut gain, self.record.longest())?;
        Some(fit.with_gain(Gain::Learned(gain)))
    }
}

/// The gain of a filter that takes each state's noise to be `share` of the sensor's, in variance.
pub(crate) fn observer(fit: &Fit, share: f64) -> Option<DMatrix<f64>> {
    fit.predictor.shape()?.observer(&fit.predictor.constants, share)
}

/// `fit` with a noise model that starts from such a filter.
pub(crate) fn observed(fit: Fit, share: f64) -> Option<Fit> {
    let gain = observer(&fit, share)?;
    Some(fit.with_gain(Gain::Learned(gain)))
}

/// `fit` with one more state: a lag of the inputs and the outputs, with this pole.
pub(crate) fn with_lag(fit: &Fit, pole: f64) -> Option<Fit> {
    let shape = fit.predictor.shape()?;
    let (at, reach) = (shape.order(), 1.0 - pole);
    let driven = |j: usize| j > shape.states && j < shape.stride() || shape.inputs == 0 && j == 0;
    let weight = |_, j: usize| if j == at { pole } else { reach * f64::from(driven(j)) };
    fit.with_states(at, &DMatrix::from_fn(1, shape.stride() + 1, weight))
}

/// `fit` with a load that drifts under each output, and a noise model.
pub(crate) fn with_loads(fit: &Fit, pole: f64, share: f64) -> Option<Fit> {
    with_own_loads(fit, &vec![(pole, share); fit.sizes.len()])
}

/// The same, with a pole and a gain for each.
pub(crate) fn with_own_loads(fit: &Fit, loads: &[(f64, f64)]) -> Option<Fit> {
    let shape = fit.predictor.shape()?;
    let (n, p, stride) = (shape.states, shape.outputs, shape.stride());
    let rows = DMatrix::from_fn(p, stride + p, |i, j| loads[i].0 * f64::from(j == n + i));
    let mut gain = match &fit.predictor.gain {
        Gain::Learned(gain) => gain.clone().insert_rows(n, p, 0.0),
        _ => DMatrix::zeros(n + p, p),
    };
    (0..p).for_each(|i| gain[(n + i, i)] = loads[i].1);
    let fit = fit
        .with_states(n, &rows)?
        .reshaped(|shape| shape.loads += p)
        .with_gain(Gain::Learned(gain));
    // Each output becomes what it was plus its load.
    let map = DMatrix::from_fn(n + p, n + p, |i, j| f64::from(i == j || i < p && j == n + i));
    fit.rebased(&map, &DVector::zeros(n + p))
}

/// `fit` with its mode nearest to 1 made an exact integrator, of this output or else of the one
/// that shows it most.
pub(crate) fn with_integrator(fit: &Fit, output: Option<usize>) -> Option<Fit> {
    let shape = fit.predictor.shape()?;
    let (a, states) = shape.moving(&fit.predictor.constants);
    let shifted =
        (a - DMatrix::identity(states.len(), states.len()) * (1.0 + 1e-7)).try_inverse()?;
    let mode =
        (0..8).fold(DVector::repeat(states.len(), 1.0), |mode, _| (&shifted * mode).normalize());
    let outputs =
        (0..states.len()).filter(|&k| output.map_or(states[k] < shape.outputs, |o| o == states[k]));
    let lead = outputs.max_by(|&a, &b| mode[a].abs().total_cmp(&mode[b].abs()))?;
    let mut map = DMatrix::identity(shape.states, shape.states);
    for k in (0..states.len()).filter(|&k| states[k] >= shape.outputs) {
        map[(states[k], states[lead])] = -mode[k] / mode[lead];
    }
    let fit = fit.clone().reshaped(|shape| shape.integrators.push(states[lead]));
    fit.rebased(&map, &DVector::zeros(shape.states))
}

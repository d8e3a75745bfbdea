//! What least squares alone can tell of a log: likely dead times, and whether it was under feedback.
//!
//! A signal's past is summed up by a few lags and a few exponential averages, which reach as far
//! back in an oversampled log as in any other.

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::Times;
use gpssm_core::{Series, dense};
use rayon::prelude::*;

use super::regression::regress;
use super::survey::Survey;
use crate::spec::delays::Delays;
use crate::spec::scaling::{Affine, Scaling, applied, measured};

/// The time constants of the averages, in rows.
const AVERAGES: [f64; 4] = [3.0, 10.0, 40.0, 200.0];
/// The longest dead time that is looked for, which is also at most a quarter of a recording. It falls
/// with the square of the inputs from eight on, as the work grows.
const LONGEST: usize = 1000;
/// The most rows in a regression.
const MOST_ROWS: usize = 4000;
/// The rounds of a regression that leaves out the rows which it fits worst.
const TRIMMINGS: usize = 6;

pub(crate) struct Scan {
    /// The rows that are explained, each with the first row of its piece.
    rows: Vec<(usize, usize)>,
    /// Each column, then its averages.
    inputs: Vec<Vec<Vec<f64>>>,
    outputs: Vec<Vec<Vec<f64>>>,
    lags: usize,
    pub(crate) longest: isize,
}

/// How an input is tied to the outputs of its own row and of earlier ones.
#[derive(Clone, Debug)]
pub(crate) struct Tie {
    /// Whether earlier outputs foretell it, as they do under feedback.
    pub(crate) follows: bool,
    /// Whether it tells of the outputs of its own row, beyond what the past does.
    pub(crate) is_instant: bool,
    /// Whether that tie is too strong, beside the first, to be a controller's.
    pub(crate) is_direct: bool,
    /// How it moves, on average, when each output is a surprise.
    pub(crate) reactions: Vec<f64>,
}

/// Regressors made orthonormal, so that further ones can be tried against them cheaply.
struct Span(DMatrix<f64>);

impl Span {
    fn of(regressors: DMatrix<f64>) -> Option<Self> {
        let mut gram = regressors.flipped().squared();
        gram.set_diagonal(&gram.diagonal().add_scalar(1e-10 * regressors.nrows() as f64));
        Some(Self(
            regressors.times(dense::invert_lower(&dense::cholesky(&gram).ok()?).ok()?.flipped()),
        ))
    }

    /// What they leave of each column.
    fn rest(&self, columns: DMatrix<f64>) -> DMatrix<f64> {
        let explained = self.0.times(columns.flipped().times(&self.0).flipped());
        columns - explained
    }

    /// The sum, over the columns of `left`, of the logarithm of the factor by which `more` regressors
    /// shrink their squares.
    fn gain(&self, left: &DMatrix<f64>, more: DMatrix<f64>) -> f64 {
        let Some(more) = Self::of(self.rest(more)) else { return 0.0 };
        let (after, floor) = (more.rest(left.clone()), 1e-10 * left.nrows() as f64);
        let ratio = |o: usize| {
            (left.column(o).norm_squared() + floor) / (after.column(o).norm_squared() + floor)
        };
        (0..left.ncols()).map(|o| ratio(o).ln()).sum()
    }
}

/// Least squares on the rows that it fits best, so that rare large moves do not bend it. Returns the
/// weights, and the median and the RMS of the errors on all the rows.
fn trimmed(target: &[f64], regressors: &DMatrix<f64>) -> Option<(DMatrix<f64>, f64, f64)> {
    let (target, columns) =
        (DMatrix::from_row_slice(1, target.len(), target), regressors.transpose());
    let (mut rows, mut result): (Vec<usize>, _) = ((0..target.len()).collect(), None);
    for round in 0..TRIMMINGS {
        let kept = &rows[..if round == 0 { rows.len() } else { rows.len() * 3 / 4 }];
        let ridge = 1e-10 * kept.len() as f64;
        let weights =
            regress(&target.select_columns(kept), &columns.select_columns(kept), ridge).ok()?;
        let errors = (&target - &weights * &columns).abs();
        rows.sort_by(|&a, &b| errors[a].total_cmp(&errors[b]));
        let size = errors.norm() / (rows.len() as f64).sqrt();
        result = Some((weights, errors[*rows.get(rows.len() / 2)?], size));
    }
    result
}

impl Scan {
    pub(crate) fn new(survey: &Survey) -> Self {
        let (record, sample) = (&survey.plain, survey.sampled());
        let averaged = |column: Vec<f64>| {
            let average = |time: &f64| {
                let mut values = column.clone();
                for row in record.pieces.iter().flat_map(|piece| piece.start + 1..piece.end) {
                    values[row] = values[row - 1] + (values[row] - values[row - 1]) / time;
                }
                values
            };
            let times = AVERAGES.iter().filter(|&&time| 8.0 * time < sample.longest() as f64);
            let averages: Vec<Vec<f64>> = times.map(average).collect();
            [vec![column], averages].concat()
        };
        let input = |i: usize| averaged(record.rows.iter().map(|(input, _)| input[i]).collect());
        let measured =
            |&(row, _): &(usize, usize)| record.rows.output(row).iter().any(Option::is_some);
        let rows = sample.pieces.iter().flat_map(|piece| {
            piece.clone().skip(8.min(piece.len() / 4)).map(|row| (row, piece.start))
        });
        let columns = survey.inputs() + survey.outputs.len();
        Self {
            rows: rows.filter(measured).step_by(sample.len().div_ceil(MOST_ROWS)).collect(),
            inputs: (0..survey.inputs()).map(input).collect(),
            outputs: survey.outputs.iter().cloned().map(averaged).collect(),
            lags: (sample.len() / (15 * columns)).clamp(1, if columns > 6 { 2 } else { 4 }),
            longest: (sample.longest() / 4).min(LONGEST / (survey.inputs() / 4).max(1).pow(2))
                as isize,
        }
    }

    /// A signal's value `back` rows ago, and nothing else.
    fn at(&self, signal: &[f64], back: isize) -> Vec<f64> {
        let value = |&(row, first): &(usize, usize)| {
            signal[row.saturating_add_signed(-back).clamp(first, signal.len() - 1)]
        };
        self.rows.iter().map(value).collect()
    }

    /// The past of a signal that is `delay` rows late.
    fn past(&self, signal: &[Vec<f64>], delay: isize, lags: usize) -> Vec<f64> {
        let lags = (1..=lags as isize).map(|lag| self.at(&signal[0], delay + lag));
        lags.chain(signal[1..].iter().map(|average| self.at(average, delay + 1)))
            .collect::<Vec<_>>()
            .concat()
    }

    fn matrix(&self, columns: impl IntoIterator<Item = Vec<f64>>) -> DMatrix<f64> {
        let values: Vec<f64> = columns.into_iter().collect::<Vec<_>>().concat();
        DMatrix::from_vec(self.rows.len(), values.len() / self.rows.len().max(1), values)
    }

    fn span(&self, columns: impl IntoIterator<Item = Vec<f64>>) -> Option<Span> {
        Span::of(self.matrix(columns.into_iter().chain([vec![1.0; self.rows.len()]])))
    }

    fn outputs_past(&self) -> impl Iterator<Item = Vec<f64>> {
        self.outputs.iter().map(|output| self.past(output, 0, self.lags))
    }

    fn outputs_now(&self) -> DMatrix<f64> {
        self.matrix(self.outputs.iter().map(|output| self.at(&output[0], 0)))
    }

    /// How an input answers each output of its own row, if the outputs explain its small moves and not
    /// its large ones. Feedthrough would pass on both alike. A controller makes the small ones from
    /// the outputs, and the large ones from steps of its set-point.
    fn control_law(&self, input: &[Vec<f64>]) -> Option<Vec<f64>> {
        let (now, lags) = (self.at(&input[0], 0), self.lags.min(2));
        let own = [self.past(&input[..1], 0, lags), vec![1.0; self.rows.len()]];
        let (_, usual, size) = trimmed(&now, &self.matrix(own.clone()))?;
        let present = self.outputs.iter().map(|output| self.at(&output[0], 0));
        let past = self.outputs.iter().map(|output| self.past(&output[..1], 0, lags));
        let (weights, left, large) = trimmed(&now, &self.matrix(present.chain(past).chain(own)))?;
        let is_law =
            self.rows.len() > 100 && usual > 1e-5 && left < 0.3 * usual && large > 0.7 * size;
        is_law.then(|| weights.as_slice()[..self.outputs.len()].to_vec())
    }

    pub(crate) fn ties(&self) -> Option<Vec<Tie>> {
        let inputs_past =
            |lags: usize| self.inputs.iter().map(move |input| self.past(input, 0, lags));
        let own = self.span(inputs_past(2 * self.lags))?;
        let both = self.span(inputs_past(self.lags).chain(self.outputs_past()))?;
        let (surprise, rows) = (both.rest(self.outputs_now()), self.rows.len() as f64);
        let tie = |input: &Vec<Vec<f64>>| {
            let (now, past) =
                (self.matrix([self.at(&input[0], 0)]), self.matrix(self.outputs_past()));
            let chance = past.ncols() as f64;
            let (feedback, direct) =
                (own.gain(&own.rest(now.clone()), past), both.gain(&surprise, now));
            // An input that its own past foretells, as a few sines are, leaves only rounding to explain.
            let is_free =
                own.rest(self.matrix([self.at(&input[0], 0)])).norm_squared() > 1e-3 * rows;
            let follows =
                is_free && feedback * (rows - own.0.ncols() as f64 - chance) > 2.0 * chance + 15.0;
            let law = self.control_law(input).filter(|_| is_free);
            let is_stepped = law.is_some();
            let (follows, is_direct) =
                (follows || is_stepped, direct > 5.0 * feedback && !is_stepped);
            let soon =
                self.matrix((isize::from(is_direct)..3).map(|ahead| self.at(&input[0], -ahead)));
            let reactions = law.unwrap_or_else(|| surprise.tr_mul(&soon).column_sum().data.into());
            Tie {
                follows,
                is_instant: direct * (rows - both.0.ncols() as f64)
                    > 3.0 * surprise.ncols() as f64 + 8.0,
                is_direct,
                reactions,
            }
        };
        Some(self.inputs.iter().map(tie).collect())
    }

    /// The delays under which the inputs explain the outputs best, each within its `limits`. The
    /// outputs' own past helps if it is `one_step`, which suits resonances and feedback; without it,
    /// noise does not hide a slow response.
    pub(crate) fn delays(&self, limits: &[(isize, isize)], one_step: bool) -> Option<Delays> {
        let mut delays = crate::spec::delays::least(limits);
        let lags = self.lags.min(3);
        for input in (0..delays.len()).cycle().take((2 * delays.len()).saturating_sub(1)) {
            let others = (0..delays.len()).filter(|&other| other != input);
            let others = others.map(|other| self.past(&self.inputs[other], delays[other], lags));
            let span = self.span(others.chain(self.outputs_past().filter(|_| one_step)))?;
            let (left, (least, most)) = (span.rest(self.outputs_now()), limits[input]);
            let next = |delay: &isize| Some(delay + 1 + delay / 50).filter(|&next| next <= most);
            let tried: Vec<isize> = std::iter::successors(Some(least), next).collect();
            let gain = |&delay: &isize| {
                span.gain(&left, self.matrix([self.past(&self.inputs[input], delay, lags)]))
            };
            let gains: Vec<f64> = tried.par_iter().map(gain).collect();
            // The best of many wins something by luck, and a periodic input fits as well a period later.
            let worth = |k: usize| {
                let price =
                    (10.0 / self.rows.len() as f64).max(0.01) * (1.0 + tried[k].abs() as f64).ln();
                gains[k] - price
            };
            delays[input] =
                tried[(0..tried.len()).max_by(|&a, &b| worth(a).total_cmp(&worth(b)))?];
        }
        Some(delays)
    }
}

/// That of one recording in any units, and the dead times that it suggests.
fn scanned(series: &Series) -> Option<(Scan, Delays)> {
    let data = std::slice::from_ref(series);
    let inputs = (0..series.input_count()).map(|i| Affine::of(applied(data, i))).collect();
    let outputs = (0..series.output_count()).map(|o| Affine::of(measured(data, o))).collect();
    let scaled =
        Scaling { inputs, outputs, ..Scaling::default() }.series(&series.slice(0..20_000)).ok()?;
    let scan = Scan::new(&Survey::new(&[scaled], 0.0)?);
    let delays = scan.delays(&vec![(0, scan.longest); series.input_count()], true)?;
    Some((scan, delays))
}

/// The dead times that least squares suggests for one recording.
pub(crate) fn likely_delays(series: &Series) -> Option<Delays> {
    Some(scanned(series)?.1)
}

/// Twice the negative log-likelihood of a recording's outputs, regressed on their past and on the inputs.
pub(crate) fn misfit(series: &Series) -> Option<f64> {
    let (scan, delays) = scanned(series)?;
    let inputs = scan
        .inputs
        .iter()
        .zip(delays)
        .map(|(input, delay)| scan.past(input, delay - 1, scan.lags + 1));
    let left = scan.span(inputs.chain(scan.outputs_past()))?.rest(scan.outputs_now());
    Some(left.column_iter().map(|errors| errors.len() as f64 * errors.norm_squared().ln()).sum())
}

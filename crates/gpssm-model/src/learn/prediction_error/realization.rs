//! The state-space form of a model of [`Pairs`], in as few states as keep its responses.

use gpssm_core::nalgebra::{DMatrix, DVector};

use super::descent::Fit;
use super::pairs::Pairs;
use super::shape::Shape;
use super::starts::with_own_loads;
use crate::learn::data::record::Record;

/// A state is dropped if its Hankel singular value is below this share of the greatest.
const DROPPED: f64 = 0.003;
/// The most states before that, and after.
const MOST_STATES: (usize, usize) = (120, 20);
const GAIN_STEPS: usize = 4;

/// A, B and C.
type System = [DMatrix<f64>; 3];

/// A state for each path, and one for each row that an input's paths are later than its shared `delays`.
fn whole(pairs: &Pairs, delays: &[isize]) -> Option<System> {
    let (mut a, mut b, mut c, mut states) = (Vec::new(), Vec::new(), Vec::new(), 0);
    for (input, &shared) in delays.iter().enumerate() {
        let paths =
            || pairs.outputs.iter().enumerate().filter_map(|(o, own)| Some((o, own.paths[input]?)));
        let rows = paths()
            .map(|(_, path)| (path.delay - shared as f64).ceil() as usize)
            .max()
            .unwrap_or(0);
        let first = states;
        let mut feed = |state: usize, back: usize, weight: f64| match back.checked_sub(1) {
            None => b.push((state, input, weight)),
            Some(age) => a.push((state, first + age, weight)),
        };
        (0..rows).for_each(|age| feed(first + age, age, 1.0));
        states += rows;
        for (state, (_, path)) in (states..).zip(paths()) {
            let (late, weight) = (path.delay - shared as f64, path.gain * (1.0 - path.pole()));
            feed(state, late as usize, weight * (1.0 - late.fract()));
            feed(state, late.ceil() as usize, weight * late.fract());
        }
        for (output, path) in paths() {
            a.push((states, states, path.pole()));
            c.push((output, states, 1.0));
            states += 1;
        }
    }
    let matrix = |(rows, columns), entries: Vec<(usize, usize, f64)>| {
        let mut matrix = DMatrix::zeros(rows, columns);
        entries.into_iter().for_each(|(i, j, weight)| matrix[(i, j)] += weight);
        matrix
    };
    (1..=MOST_STATES.0).contains(&states).then(|| {
        [
            matrix((states, states), a),
            matrix((states, delays.len()), b),
            matrix((pairs.outputs.len(), states), c),
        ]
    })
}

/// A square root of Σ Aᵏ B Bᵀ Aᵏᵀ, by doubling.
fn gramian_root(mut a: DMatrix<f64>, b: &DMatrix<f64>) -> DMatrix<f64> {
    let mut sum = b * b.transpose();
    for _ in 0..16 {
        sum += &a * &sum * a.transpose();
        a = &a * &a;
    }
    let eigen = sum.symmetric_eigen();
    eigen.eigenvectors
        * DMatrix::from_diagonal(&eigen.eigenvalues.map(|value| value.max(0.0).sqrt()))
}

/// Moore's balanced truncation, with the outputs as the first states and with the same steady gains.
fn reduced([a, b, c]: System) -> Option<System> {
    let (reached, seen) =
        (gramian_root(a.clone(), &b), gramian_root(a.transpose(), &c.transpose()));
    let hankel = seen.tr_mul(&reached).try_svd(true, true, f64::EPSILON, 1000)?;
    let (values, outputs) = (&hankel.singular_values, c.nrows());
    let needed = values.iter().filter(|&&value| value > DROPPED * values[0]).count();
    let order =
        Some(needed.min(MOST_STATES.1).max(outputs)).filter(|&order| order <= values.len())?;
    let scales = DMatrix::from_diagonal(&values.rows(0, order).map(|value| value.sqrt().recip()));
    let into = &scales * (seen * hankel.u?.columns(0, order)).transpose();
    let back = reached * hankel.v_t?.rows(0, order).transpose() * scales;

    // The other states span what the outputs do not show.
    let shown = &c * &back;
    let basis = shown.transpose().resize_horizontally(order, 0.0).qr().q();
    let mut map = basis.transpose();
    map.rows_mut(0, outputs).copy_from(&shown);
    let (into, back) = (&map * into, back * map.clone().try_inverse()?);
    let settled = |a: &DMatrix<f64>| DMatrix::identity(a.nrows(), a.nrows()) - a;
    let (gains, a, b) = (&c * settled(&a).lu().solve(&b)?, &into * &a * &back, into * b);
    // The steady gains are put back as they were.
    let missed = gains - settled(&a).lu().solve(&b)?.rows(0, outputs);
    Some([a.clone(), b + settled(&a).columns(0, outputs) * missed, c * back])
}

/// `pairs` on `record`, whose inputs are late by these `delays`.
pub(crate) fn realized(pairs: &Pairs, delays: &[isize], record: Record) -> Option<Fit> {
    let [a, b, c] = reduced(whole(pairs, delays)?)?;
    let (shape, (states, inputs)) = (Shape::new(a.nrows(), b.ncols(), c.nrows()), b.shape());
    let offsets =
        DVector::from_fn(states, |i, _| pairs.outputs.get(i).map_or(0.0, |own| own.offset));
    let mut weights = a.clone().resize_horizontally(shape.stride(), 0.0);
    weights.columns_mut(states, inputs).copy_from(&b);
    weights.set_column(states + inputs, &(&offsets - a * &offsets));
    let loads: Vec<(f64, f64)> = pairs.outputs.iter().map(|output| output.load).collect();
    let fit = with_own_loads(&Fit::linear(shape, &weights, record)?, &loads)?.settled()?;
    let fit = fit.balanced().unwrap_or(fit);
    if !pairs.under_feedback() {
        return Some(fit);
    }
    // K alone takes over what the paths between the loads explained.
    let mut priors = fit.predictor.priors();
    priors[..fit.predictor.first_gain()].iter_mut().for_each(|prior| prior.1 = 0.0);
    fit.descend_under(priors, GAIN_STEPS)
}

//! The rollout as one operation of autograd on a CPU: from tensors to the sampled paths, with particles in SIMD lanes.
//!
//! The equations are those of [`paths`](super::paths), and tests hold the two equal.

mod backward;
mod forward;
mod plan;
mod record;

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{fused, to_matrix};
use plan::Plan;
use rayon::prelude::*;
use record::Tape;

use super::factors::Factors;
use super::{GpSsm, Kernel, LANES, MeanFunction, Objective};
use crate::{Error, KernelKind};

/// Groups × rows × inducing points in a share of the work that is worth waking a thread for.
const WORTH_A_THREAD: usize = 6000;
/// The shares are set by the work alone, so the sum is the same on any number of cores.
const MOST_SHARES: usize = 8;
/// The bytes of tape that wait for the backward pass. It runs the groups beyond them forward again.
const MOST_TAPE: usize = if cfg!(test) { 1 << 20 } else { 64 << 20 };

/// Something for each input of the operation: its tensor, its value or its gradient.
#[derive(Default)]
struct Inputs<T> {
    /// The reciprocals of the lengthscales.
    scales: T,
    /// η.
    inducing: T,
    /// α.
    weights: T,
    /// E.
    explained: T,
    /// L_V.
    mixing: T,
    /// θ.
    constants: T,
    /// σ_f.
    process_sd: T,
    /// δ and s of each learned start.
    start_mean: T,
    start_sd: T,
    /// P and R, where they are learned.
    projection: T,
    recognition: T,
}

macro_rules! listed {
    ($($field:ident),*) => {
        impl<T> Inputs<T> {
            fn into_array(self) -> [T; 11] {
                [$(self.$field),*]
            }

            fn each_ref(&self) -> Inputs<&T> {
                Inputs { $($field: &self.$field),* }
            }

            fn try_map<U>(self, each: impl Fn(T) -> Result<U, Error>) -> Result<Inputs<U>, Error> {
                Ok(Inputs { $($field: each(self.$field)?),* })
            }
        }
    };
}
listed!(
    scales,
    inducing,
    weights,
    explained,
    mixing,
    constants,
    process_sd,
    start_mean,
    start_sd,
    projection,
    recognition
);

/// The objective's paths of the first so many `states`, `[states, rows × rollouts]`.
pub(super) fn paths<K: Kernel, M: MeanFunction>(
    model: &GpSsm<K, M>,
    (kind, scales): (KernelKind, Tensor<2>),
    factors: &Factors,
    objective: &Objective,
    states: usize,
) -> Result<Tensor<2>, Error> {
    let is_sampled = objective.is_sampled;
    let has_start = objective.windows.iter().any(|window| window.start.is_some());
    let tensors = Inputs {
        scales: Some(scales),
        inducing: Some(model.inducing.val()),
        weights: Some(factors.weights.clone()),
        explained: factors
            .removed
            .as_ref()
            .map(|removed| factors.explained(removed))
            .transpose()?,
        mixing: is_sampled.then(|| factors.outputs.clone()),
        constants: Some(factors.constants.clone()),
        process_sd: is_sampled.then(|| model.log_process_sd.val().exp()),
        start_mean: has_start.then(|| model.start_mean.val()),
        start_sd: has_start.then(|| model.start_log_sd.val().exp()),
        projection: model.projection.as_ref().map(|own| own.val()),
        recognition: model.recognition.as_ref().map(|own| own.val()),
    };
    let read = |tensor: &Option<Tensor<2>>| {
        Ok(tensor.clone().map(to_matrix).transpose()?.unwrap_or_default())
    };
    let plan = Plan::new(&model.compiled, kind, tensors.each_ref().try_map(read)?, objective);

    let (values, tapes) = sample(&plan, states);
    let paths = model.compute().tensor(values, [states, plan.rows * plan.rollouts]);
    let adjoint =
        move |gradient: Tensor<2>| gradients(&plan, tapes, &fused::read(gradient.transpose()));
    Ok(fused::attach(tensors.each_ref().into_array().map(Option::as_ref), paths, adjoint)?)
}

/// Runs `work` on each share of the groups, which it is given as the first one's number and their tapes.
fn in_shares<T: Send>(
    plan: &Plan,
    mut tapes: &mut [Option<Tape>],
    work: impl Fn(usize, &mut [Option<Tape>]) -> T + Sync,
) -> Vec<T> {
    let groups = tapes.len();
    let count =
        (groups * plan.rows * plan.points() / WORTH_A_THREAD).min(groups).min(MOST_SHARES) & !1;
    if count == 0 {
        return vec![work(0, tapes)];
    }
    let edge = |share: usize| share * groups / count;
    let split =
        |i: usize| (edge(i), tapes.split_off_mut(..edge(i + 1) - edge(i)).unwrap_or_default());
    let shares: Vec<_> = (0..count).map(split).collect();
    shares.into_par_iter().map(|(first, tapes)| work(first, tapes)).collect()
}

/// The paths, and the tapes that there is room for.
fn sample(plan: &Plan, states: usize) -> (Vec<f64>, Vec<Option<Tape>>) {
    let kept = MOST_TAPE / (plan.rows * plan.sizes.places().1 * size_of::<[f64; LANES]>());
    let groups = 0..plan.rollouts.div_ceil(LANES);
    let mut tapes: Vec<_> = groups.map(|group| (group < kept).then(Tape::spare)).collect();
    let shares = in_shares(plan, &mut tapes, |first, tapes| {
        let run = |(group, tape): (usize, &mut Option<Tape>)| match tape {
            Some(tape) => forward::run(plan, group, tape, states),
            None => forward::run(plan, group, &mut Tape::spare(), states),
        };
        (first..).zip(tapes).map(run).collect::<Vec<_>>()
    });
    let groups: Vec<_> = shares.into_iter().flatten().collect();
    let mut paths = Vec::with_capacity(groups[0].len() * groups.len() * LANES);
    for line in 0..groups[0].len() {
        groups.iter().for_each(|group| paths.extend_from_slice(&group[line]));
        paths.truncate((line + 1) * plan.rollouts);
    }
    (paths, tapes)
}

/// Those of the inputs, from that of the paths, which has a column for each state in them.
fn gradients(
    plan: &Plan,
    mut tapes: Vec<Option<Tape>>,
    for_paths: &DMatrix<f64>,
) -> [DMatrix<f64>; 11] {
    let share = |first, tapes: &mut [_]| backward::run(plan, first, tapes, for_paths).into_array();
    let add = |mut sums: [DMatrix<f64>; 11], parts: [DMatrix<f64>; 11]| {
        sums.iter_mut().zip(parts).for_each(|(sum, part)| *sum += part);
        sums
    };
    in_shares(plan, &mut tapes, share).into_iter().reduce(add).unwrap_or_default()
}

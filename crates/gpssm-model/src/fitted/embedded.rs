//! A model's maps on a longer state, which also holds inputs that are on their way, loads, or the last controls.

use std::sync::{Arc, Mutex};

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{
    Compute, HostCurvature, HostLinearization, HostMap, Linearization, Measurement, Transition,
};

/// A map of some entries of a point, whose results are the first of a longer list, plus a linear map.
#[derive(Debug)]
pub(crate) struct Embedded<M> {
    pub(super) inner: Arc<M>,
    /// The entries of the point that the inner map takes.
    picks: Vec<usize>,
    /// The entries of the linear map, by result and by the point's entry.
    added: Vec<(usize, usize, f64)>,
    /// The number of the inner map's results, and of all.
    results: (usize, usize),
    work: Mutex<Option<Work>>,
}

/// The inner map's point, and room for what it is asked there.
#[derive(Debug)]
struct Work {
    picked: Vec<f64>,
    inner: HostLinearization,
    bends: Option<HostCurvature>,
    priced: Option<([DMatrix<f64>; 2], Vec<f64>)>,
}

impl<M> Embedded<M> {
    /// A transition of so many `states`. After them come each input's values of 1, 2 and more rows ago.
    pub(crate) fn delayed(inner: Arc<M>, states: usize, delays: &[usize]) -> Self {
        let all = states + delays.iter().sum::<usize>();
        let (mut picks, mut added) = (Vec::from_iter(0..states), Vec::new());
        for (input, &delay) in delays.iter().enumerate() {
            let mut source = all + input;
            for _ in 0..delay {
                let slot = states + added.len();
                added.push((slot, std::mem::replace(&mut source, slot), 1.0));
            }
            picks.push(source);
        }
        Self { inner, picks, added, results: (states, all), work: Mutex::default() }
    }

    pub(super) fn size(&self) -> usize {
        self.results.1
    }

    pub(super) fn on_tensors(
        &self,
        points: Tensor<2>,
        map: impl FnOnce(Tensor<2>) -> Linearization,
    ) -> Linearization {
        let (compute, [batch, width]) = (Compute::of(&points), points.dims());
        let is_picked = |entry: usize, at| f64::from(self.picks[entry] == at);
        let mut added = DMatrix::zeros(self.size(), width);
        self.added.iter().for_each(|&(result, entry, weight)| added[(result, entry)] = weight);
        let pick = DMatrix::from_fn(self.picks.len(), width, is_picked);
        let [pick, place, added] = [pick, DMatrix::identity(self.size(), self.results.0), added]
            .map(|matrix| compute.matrix(&matrix));
        let each = |matrix: &Tensor<2>| matrix.clone().unsqueeze::<3>().repeat_dim(0, batch);
        let inner = map(points.clone().matmul(pick.clone().transpose()));
        Linearization::new(
            inner.mean.matmul(place.clone().transpose()) + points.matmul(added.clone().transpose()),
            each(&place).matmul(inner.jacobian).matmul(each(&pick)) + each(&added),
            each(&place).matmul(inner.noise).matmul(each(&place).transpose()),
        )
    }
}

impl<M: Transition> Embedded<M> {
    /// x′ = f(x, u) + E d and d′ = d, where E is `loads`. After them come the first `remembered` of u.
    pub(crate) fn loaded(inner: Arc<M>, loads: &DMatrix<f64>, remembered: usize) -> Self {
        let (own, count) = loads.shape();
        let (all, mut added) = (own + count + remembered, Vec::new());
        for load in 0..count {
            added.extend((0..own).map(|i| (i, own + load, loads[(i, load)])));
            added.push((own + load, own + load, 1.0));
        }
        added.extend((0..remembered).map(|i| (own + count + i, all + i, 1.0)));
        let picks = (0..own).chain(all..all + inner.inputs()).collect();
        Self { inner, picks, added, results: (own, all), work: Mutex::default() }
    }
}

impl<M: Measurement> Embedded<M> {
    /// A measurement of the first `states`, whatever follows them.
    pub(crate) fn sensor(inner: Arc<M>, states: usize) -> Self {
        let (picks, results) = ((0..states).collect(), (inner.outputs(), inner.outputs()));
        Self { inner, picks, added: Vec::new(), results, work: Mutex::default() }
    }
}

impl<M: HostMap> Embedded<M> {
    /// A second thread does not wait for the room, and makes its own.
    fn at<R>(&self, point: &[f64], task: impl FnOnce(&mut Work) -> R) -> R {
        let (mut shared, mut own) = (self.work.try_lock().ok(), None);
        let work = shared.as_deref_mut().unwrap_or(&mut own).get_or_insert_with(|| {
            let inner = HostLinearization::new(self.picks.len(), self.results.0);
            Work { picked: Vec::new(), inner, bends: None, priced: None }
        });
        work.picked.clear();
        work.picked.extend(self.picks.iter().map(|&entry| point[entry]));
        task(work)
    }

    /// Puts each column of an inner matrix at the top of its place in an outer one.
    fn spread(&self, inner: &[f64], outer: &mut [f64], place: impl Fn(usize) -> usize) {
        let (own, all) = self.results;
        for (j, column) in inner.chunks_exact(own).enumerate() {
            outer[place(j) * all..][..own].copy_from_slice(column);
        }
    }

    /// The whole map at `point`, from the `inner` one's value there.
    fn complete(
        &self,
        point: &[f64],
        inner: &HostLinearization,
        out: &mut HostLinearization,
        is_noisy: bool,
    ) {
        [out.mean.as_mut_slice(), out.jacobian.as_mut_slice(), out.noise.as_mut_slice()]
            .into_iter()
            .for_each(|values| values.fill(0.0));
        self.spread(inner.mean.as_slice(), out.mean.as_mut_slice(), |j| j);
        self.spread(inner.jacobian.as_slice(), out.jacobian.as_mut_slice(), |j| self.picks[j]);
        if is_noisy {
            self.spread(inner.noise.as_slice(), out.noise.as_mut_slice(), |j| j);
        }
        for &(result, entry, weight) in &self.added {
            out.mean[result] += weight * point[entry];
            out.jacobian[(result, entry)] += weight;
        }
    }
}

impl<M: HostMap + Send> HostMap for Embedded<M> {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.at(point, |work| {
            self.inner.linearize_into(&work.picked, &mut work.inner);
            self.complete(point, &work.inner, out, true);
        });
    }

    fn slope_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.at(point, |work| {
            self.inner.slope_into(&work.picked, &mut work.inner);
            self.complete(point, &work.inner, out, false);
        });
    }

    fn curve_into(
        &self,
        point: &[f64],
        out: &mut HostLinearization,
        curvature: &mut HostCurvature,
    ) -> bool {
        let (width, (own, all)) = (self.picks.len(), self.results);
        self.at(point, |Work { picked, inner, bends, .. }| {
            let bends = bends.get_or_insert_with(|| HostCurvature::new(width, own));
            bends.jacobian.as_mut_slice().fill(0.0);
            bends.noise.as_mut_slice().fill(0.0);
            if !self.inner.curve_into(picked, inner, bends) {
                return false;
            }
            let jacobians = bends.jacobian.as_slice().chunks_exact(own * width);
            let noises = bends.noise.as_slice().chunks_exact(own * own);
            for ((jacobian, noise), entry) in jacobians.zip(noises).zip(&self.picks) {
                let by_entry = &mut curvature.jacobian.as_mut_slice()[entry * all * point.len()..];
                self.spread(jacobian, by_entry, |j| self.picks[j]);
                self.spread(noise, &mut curvature.noise.as_mut_slice()[entry * all * all..], |j| j);
            }
            self.complete(point, inner, out, true);
            true
        })
    }

    fn price_into(
        &self,
        point: &[f64],
        prices: &[DMatrix<f64>; 2],
        _: &mut HostLinearization,
        total: &mut [f64],
    ) -> bool {
        let (width, (own, all)) = (self.picks.len(), self.results);
        self.at(point, |Work { picked, inner, priced, .. }| {
            let (kept, sum) = priced.get_or_insert_with(|| {
                ([width, own].map(|size| DMatrix::zeros(own, size)), vec![0.0; width])
            });
            for (k, (kept, whole)) in kept.iter_mut().zip(prices).enumerate() {
                for (j, column) in kept.as_mut_slice().chunks_exact_mut(own).enumerate() {
                    let place = if k == 0 { self.picks[j] } else { j };
                    column.copy_from_slice(&whole.as_slice()[place * all..][..own]);
                }
            }
            sum.fill(0.0);
            let is_exact = self.inner.price_into(picked, kept, inner, sum);
            self.picks.iter().zip(sum).for_each(|(&entry, slope)| total[entry] += *slope);
            is_exact
        })
    }
}

impl<M: Transition + HostMap + Send> Transition for Embedded<M> {
    fn states(&self) -> usize {
        self.size()
    }

    fn inputs(&self) -> usize {
        self.inner.inputs()
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        self.on_tensors(points, |points| self.inner.linearize(points))
    }

    fn period(&self, state: usize) -> Option<f64> {
        self.inner.period(state)
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(if self.added.is_empty() { &*self.inner } else { self })
    }
}

impl<M: Measurement + HostMap + Send> Measurement for Embedded<M> {
    fn outputs(&self) -> usize {
        self.size()
    }

    fn linearize(&self, states: Tensor<2>) -> Linearization {
        self.on_tensors(states, |states| self.inner.linearize(states))
    }

    fn period(&self, output: usize) -> Option<f64> {
        self.inner.period(output)
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(self)
    }
}

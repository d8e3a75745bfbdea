//! A model's maps on a longer state: its own, then loads, then the last controls.

use std::sync::{Mutex, MutexGuard, PoisonError};

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{
    Compute, HostCurvature, HostLinearization, HostMap, Linearization, Measurement, Transition,
};
use gpssm_expr::ConfigError;

/// A map of some entries of a point, whose results are the first of a longer list.
struct Embedded<'a> {
    inner: &'a dyn HostMap,
    /// The inner map's states and further inputs. Those are the point's first and last entries.
    sizes: (usize, usize),
    /// The entries of a linear map that is added, by result and by the point's entry.
    added: Vec<(usize, usize, f64)>,
    work: Mutex<Work>,
}

/// The inner map's point, and room for what it is asked there.
struct Work {
    picked: Vec<f64>,
    inner: HostLinearization,
    bends: Option<HostCurvature>,
    priced: Option<([DMatrix<f64>; 2], Vec<f64>)>,
}

impl<'a> Embedded<'a> {
    fn new(
        inner: Option<&'a dyn HostMap>,
        sizes: (usize, usize),
        results: usize,
    ) -> Result<Self, ConfigError> {
        let inner = inner.ok_or_else(|| ConfigError::new("model", "it has no form on the host"))?;
        let room = HostLinearization::new(sizes.0 + sizes.1, results);
        let work = Mutex::new(Work { picked: Vec::new(), inner: room, bends: None, priced: None });
        Ok(Self { inner, sizes, added: Vec::new(), work })
    }

    /// Where an entry of the inner point is in a point of this `size`.
    fn place(&self, entry: usize, size: usize) -> usize {
        if entry < self.sizes.0 { entry } else { entry + size - self.sizes.0 - self.sizes.1 }
    }

    fn pick(&self, point: &[f64]) -> MutexGuard<'_, Work> {
        let mut work = self.work.lock().unwrap_or_else(PoisonError::into_inner);
        work.picked.clear();
        work.picked
            .extend(point[..self.sizes.0].iter().chain(&point[point.len() - self.sizes.1..]));
        work
    }

    /// With a `curvature`, returns whether the inner map knows its own.
    fn evaluate(
        &self,
        point: &[f64],
        out: &mut HostLinearization,
        curvature: Option<&mut HostCurvature>,
        is_noisy: bool,
    ) -> bool {
        let Work { picked, inner, bends, .. } = &mut *self.pick(point);
        let (width, results, all) = (inner.jacobian.ncols(), inner.mean.len(), out.mean.len());
        let place = |entry: usize| self.place(entry, point.len());
        // Puts each column of an inner matrix at the top of its place in an outer one.
        let spread = |inner: &[f64], outer: &mut [f64], place: &dyn Fn(usize) -> usize| {
            for (j, column) in inner.chunks_exact(results).enumerate() {
                outer[place(j) * all..][..results].copy_from_slice(column);
            }
        };
        if let Some(curvature) = curvature {
            let bends = bends.get_or_insert_with(|| HostCurvature::new(width, results));
            bends.jacobian.as_mut_slice().fill(0.0);
            bends.noise.as_mut_slice().fill(0.0);
            if !self.inner.curve_into(picked, inner, bends) {
                return false;
            }
            let jacobians = bends.jacobian.as_slice().chunks_exact(results * width);
            let noises = bends.noise.as_slice().chunks_exact(results * results);
            for (k, (jacobian, noise)) in jacobians.zip(noises).enumerate() {
                let first = place(k) * all;
                spread(
                    jacobian,
                    &mut curvature.jacobian.as_mut_slice()[first * point.len()..],
                    &place,
                );
                spread(noise, &mut curvature.noise.as_mut_slice()[first * all..], &|j| j);
            }
        } else if is_noisy {
            self.inner.linearize_into(picked, inner);
        } else {
            self.inner.slope_into(picked, inner);
        }
        [out.mean.as_mut_slice(), out.jacobian.as_mut_slice(), out.noise.as_mut_slice()]
            .into_iter()
            .for_each(|values| values.fill(0.0));
        out.mean.as_mut_slice()[..results].copy_from_slice(inner.mean.as_slice());
        spread(inner.jacobian.as_slice(), out.jacobian.as_mut_slice(), &place);
        if is_noisy {
            spread(inner.noise.as_slice(), out.noise.as_mut_slice(), &|j| j);
        }
        for &(result, entry, weight) in &self.added {
            out.mean[result] += weight * point[entry];
            out.jacobian[(result, entry)] += weight;
        }
        true
    }

    fn on_tensors(
        &self,
        points: Tensor<2>,
        results: usize,
        map: impl FnOnce(Tensor<2>) -> Linearization,
    ) -> Linearization {
        let (compute, [batch, size]) = (Compute::of(&points), points.dims());
        let is_picked = |entry, at| f64::from(self.place(entry, size) == at);
        let pick = compute.matrix(&DMatrix::from_fn(self.sizes.0 + self.sizes.1, size, is_picked));
        let inner = map(points.clone().matmul(pick.clone().transpose()));
        let mut added = DMatrix::zeros(results, size);
        self.added.iter().for_each(|&(result, entry, weight)| added[(result, entry)] = weight);
        let [added, place] = [added, DMatrix::identity(results, inner.mean.dims()[1])]
            .map(|matrix| compute.matrix(&matrix));
        let each = |matrix: &Tensor<2>| matrix.clone().unsqueeze::<3>().repeat_dim(0, batch);
        Linearization::new(
            inner.mean.matmul(place.clone().transpose()) + points.matmul(added.clone().transpose()),
            each(&place).matmul(inner.jacobian).matmul(each(&pick)) + each(&added),
            each(&place).matmul(inner.noise).matmul(each(&place).transpose()),
        )
    }

    /// The inner map itself, where that is the same.
    fn host(&self, is_plain: bool) -> &dyn HostMap {
        if is_plain { self.inner } else { self }
    }
}

impl HostMap for Embedded<'_> {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.evaluate(point, out, None, true);
    }

    fn slope_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.evaluate(point, out, None, false);
    }

    fn curve_into(
        &self,
        point: &[f64],
        out: &mut HostLinearization,
        curvature: &mut HostCurvature,
    ) -> bool {
        self.evaluate(point, out, Some(curvature), true)
    }

    fn price_into(
        &self,
        point: &[f64],
        prices: &[DMatrix<f64>; 2],
        _: &mut HostLinearization,
        total: &mut [f64],
    ) -> bool {
        let Work { picked, inner, priced, .. } = &mut *self.pick(point);
        let (width, results, all) = (picked.len(), inner.mean.len(), prices[0].nrows());
        let (own, sum) = priced.get_or_insert_with(|| {
            ([width, results].map(|size| DMatrix::zeros(results, size)), vec![0.0; width])
        });
        for (own, whole) in own.iter_mut().zip(prices) {
            for (j, column) in own.as_mut_slice().chunks_exact_mut(results).enumerate() {
                column.copy_from_slice(
                    &whole.as_slice()[self.place(j, point.len()) * all..][..results],
                );
            }
        }
        sum.fill(0.0);
        let is_exact = self.inner.price_into(picked, own, inner, sum);
        (0..width).for_each(|j| total[self.place(j, point.len())] += sum[j]);
        is_exact
    }
}

/// x′ = f(x, u) + E d and d′ = d, followed by the first few of u.
pub(crate) struct Extended<'a> {
    inner: &'a dyn Transition,
    embedded: Embedded<'a>,
    states: usize,
}

impl<'a> Extended<'a> {
    pub(crate) fn new(
        inner: &'a dyn Transition,
        loads: &DMatrix<f64>,
        remembered: usize,
    ) -> Result<Self, ConfigError> {
        let (own, count) = loads.shape();
        let states = own + count + remembered;
        let mut embedded = Embedded::new(inner.host(), (own, inner.inputs()), own)?;
        for load in 0..count {
            embedded.added.extend((0..own).map(|i| (i, own + load, loads[(i, load)])));
            embedded.added.push((own + load, own + load, 1.0));
        }
        embedded.added.extend((0..remembered).map(|i| (own + count + i, states + i, 1.0)));
        Ok(Self { inner, embedded, states })
    }

    /// The model's own step.
    pub(crate) fn own(&self) -> &dyn HostMap {
        self.embedded.inner
    }

    pub(crate) fn whole(&self) -> &dyn HostMap {
        self.embedded.host(self.embedded.added.is_empty())
    }
}

impl Transition for Extended<'_> {
    fn states(&self) -> usize {
        self.states
    }

    fn inputs(&self) -> usize {
        self.inner.inputs()
    }

    fn linearize(&self, points: Tensor<2>) -> Linearization {
        self.embedded.on_tensors(points, self.states, |points| self.inner.linearize(points))
    }

    fn period(&self, state: usize) -> Option<f64> {
        self.inner.period(state)
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(self.whole())
    }
}

/// y = g(x), whatever follows x.
pub(crate) struct Sensor<'a> {
    inner: &'a dyn Measurement,
    embedded: Embedded<'a>,
}

impl<'a> Sensor<'a> {
    pub(crate) fn new(inner: &'a dyn Measurement, states: usize) -> Result<Self, ConfigError> {
        Ok(Self { inner, embedded: Embedded::new(inner.host(), (states, 0), inner.outputs())? })
    }

    /// The model's own sensor.
    pub(crate) fn own(&self) -> &'a dyn HostMap {
        self.embedded.inner
    }

    pub(crate) fn whole(&self) -> &dyn HostMap {
        &self.embedded
    }
}

impl Measurement for Sensor<'_> {
    fn outputs(&self) -> usize {
        self.inner.outputs()
    }

    fn linearize(&self, states: Tensor<2>) -> Linearization {
        self.embedded.on_tensors(states, self.outputs(), |states| self.inner.linearize(states))
    }

    fn period(&self, output: usize) -> Option<f64> {
        self.inner.period(output)
    }

    fn host(&self) -> Option<&dyn HostMap> {
        Some(self.whole())
    }
}

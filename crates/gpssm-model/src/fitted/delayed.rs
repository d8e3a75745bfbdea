//! A plant with dead time, as one whose state also holds the inputs that are on their way.

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{Compute, HostLinearization, HostMap, Linearization, Measurement, Transition};

/// `inner`, between linear maps that only pick and shift entries. With z the point, its value is
/// `place` · inner(`pick` · z) + `shift` · z.
#[derive(Clone, Debug)]
pub(crate) struct Delayed<T> {
    pub(super) inner: T,
    pick: DMatrix<f64>,
    place: DMatrix<f64>,
    shift: DMatrix<f64>,
}

impl<T> Delayed<T> {
    /// After the states come each input's values of 1, 2 and more rows ago.
    pub(crate) fn transition(inner: T, states: usize, delays: &[usize]) -> Self {
        let (inputs, all) = (delays.len(), states + delays.iter().sum::<usize>());
        let (mut pick, mut shift) =
            (DMatrix::zeros(states + inputs, all + inputs), DMatrix::zeros(all, all + inputs));
        (0..states).for_each(|state| pick[(state, state)] = 1.0);
        let mut slot = states;
        for (input, &delay) in delays.iter().enumerate() {
            let mut source = all + input;
            for _ in 0..delay {
                shift[(slot, source)] = 1.0;
                (source, slot) = (slot, slot + 1);
            }
            pick[(states + input, source)] = 1.0;
        }
        Self { inner, pick, shift, place: DMatrix::identity(all, states) }
    }
}

impl<T: Measurement> Delayed<T> {
    /// Of the first `states` of `all`.
    pub(crate) fn measurement(inner: T, states: usize, all: usize) -> Self {
        let outputs = inner.outputs();
        let (pick, place) = (DMatrix::identity(states, all), DMatrix::identity(outputs, outputs));
        Self { inner, pick, place, shift: DMatrix::zeros(outputs, all) }
    }
}

impl<T> Delayed<T> {
    pub(super) fn size(&self) -> usize {
        self.place.nrows()
    }

    pub(super) fn on_tensors(
        &self,
        points: Tensor<2>,
        map: impl FnOnce(Tensor<2>) -> Linearization,
    ) -> Linearization {
        let (compute, batch) = (Compute::of(&points), points.dims()[0]);
        let [pick, place, shift] =
            [&self.pick, &self.place, &self.shift].map(|matrix| compute.matrix(matrix));
        let each = |matrix: &Tensor<2>| matrix.clone().unsqueeze::<3>().repeat_dim(0, batch);
        let inner = map(points.clone().matmul(pick.clone().transpose()));
        Linearization::new(
            inner.mean.matmul(place.clone().transpose()) + points.matmul(shift.clone().transpose()),
            each(&place).matmul(inner.jacobian).matmul(each(&pick)) + each(&shift),
            each(&place).matmul(inner.noise).matmul(each(&place).transpose()),
        )
    }
}

impl<T: HostMap> HostMap for Delayed<T> {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        let point = DMatrix::from_column_slice(point.len(), 1, point);
        let mut inner = HostLinearization::new(self.pick.nrows(), self.place.ncols());
        self.inner.linearize_into((&self.pick * &point).as_slice(), &mut inner);
        out.mean.copy_from(&(&self.place * inner.mean + &self.shift * point));
        out.jacobian = &self.place * (inner.jacobian * &self.pick) + &self.shift;
        out.noise = &self.place * inner.noise * self.place.transpose();
    }
}

impl<T: Transition + HostMap> Transition for Delayed<T> {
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
        Some(self)
    }
}

impl<T: Measurement + HostMap> Measurement for Delayed<T> {
    fn outputs(&self) -> usize {
        self.inner.outputs()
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

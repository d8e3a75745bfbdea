//! Where the inputs of a planner's equations are in its points.

use burn::tensor::Tensor;
use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::copy;
use gpssm_core::{Compute, Stage};

/// The graph's inputs are the states, the controls, and then the row. A point may have another number of states: those
/// that it lacks count as zero, and further ones are not read.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub(crate) states: usize,
    pub(crate) inputs: usize,
}

impl Layout {
    /// The row's place among the inputs.
    pub(crate) fn clock(self) -> usize {
        self.states + self.inputs
    }

    /// The inputs that a plan can change at a stage.
    pub(crate) fn free(self, stage: Stage) -> usize {
        if stage == Stage::Running { self.clock() } else { self.states }
    }

    /// Where the input with this number is in a point of this `size`, if it is there at all.
    #[inline(always)]
    pub(crate) fn place(self, stage: Stage, size: usize, input: usize) -> Option<usize> {
        let states = size.saturating_sub(if stage == Stage::Running { self.inputs } else { 0 });
        match input.checked_sub(self.states) {
            None => (input < states).then_some(input),
            Some(control) => Some(states + control).filter(|&place| place < size),
        }
    }

    /// Sets the inputs' `registers`.
    #[inline(always)]
    pub(crate) fn load(self, (stage, row): (Stage, usize), point: &[f64], registers: &mut [f64]) {
        if stage == Stage::Running && point.len() == self.clock() {
            copy(registers, point);
        } else {
            for (input, register) in registers[..self.clock()].iter_mut().enumerate() {
                *register = self.place(stage, point.len(), input).map_or(0.0, |place| point[place]);
            }
        }
        registers[self.clock()] = row as f64;
    }

    /// The inputs at each row of `points`, and the way to take derivatives by them back to the points.
    pub(crate) fn load_all(
        self,
        stage: Stage,
        rows: &[usize],
        mut points: Tensor<2>,
    ) -> (Tensor<2>, Pick) {
        let (compute, [batch, size], free) =
            (Compute::of(&points), points.dims(), self.free(stage));
        let is_there = |input, at| f64::from(self.place(stage, size, input) == Some(at));
        let pick = (size != free).then(|| compute.matrix(&DMatrix::from_fn(free, size, is_there)));
        if let Some(pick) = &pick {
            points = points.matmul(pick.clone().transpose());
        }
        let absent = self.clock() - free;
        let padding =
            rows.iter().flat_map(|&row| std::iter::repeat_n(0.0, absent).chain([row as f64]));
        let padding = compute.tensor(padding.collect(), [batch, absent + 1]);
        (Tensor::cat(vec![points, padding], 1), Pick(pick))
    }
}

/// The matrix that takes a point to the free inputs, unless that is the identity.
pub(crate) struct Pick(Option<Tensor<2>>);

impl Pick {
    pub(crate) fn slopes(&self, slopes: Tensor<3>) -> Tensor<3> {
        let Some(pick) = &self.0 else { return slopes };
        let each = pick.clone().unsqueeze::<3>().repeat_dim(0, slopes.dims()[0]);
        slopes.matmul(each)
    }

    pub(crate) fn hessian(&self, hessian: Tensor<3>) -> Tensor<3> {
        self.slopes(self.slopes(hessian).transpose())
    }
}

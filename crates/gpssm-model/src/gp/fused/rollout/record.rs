//! The tape of a group's rollout.

use std::any::Any;
use std::cell::Cell;

use gpssm_core::simd::fearless_simd::Simd;

use crate::gp::lanes::Lanes;

/// A tape of up to this many bytes is kept for the next step of the optimiser.
const KEPT: usize = 4 << 20;

/// Something for each quantity of one step: its size, which is whole blocks, its place or its values.
#[derive(Clone, Copy)]
pub(super) struct Record<T> {
    /// (x, u, 1).
    pub(super) point: T,
    /// The gradient for x: first of this row's misfit alone, then of all the later ones too.
    pub(super) for_state: T,
    /// The gradient for the next state.
    pub(super) for_next: T,
    /// The scaled features ξ, then 1, then −½ |ξ|².
    pub(super) features: T,
    /// The gradient for P (x, u), if P is learned.
    pub(super) for_features: T,
    /// k.
    pub(super) kernel: T,
    /// dk/ds; the backward pass turns it into the gradient for s.
    pub(super) slope: T,
    /// E k; the backward pass turns it into −k times the gradient for the variance.
    pub(super) explained: T,
    /// The GP's draw; the backward pass turns it into its gradient.
    pub(super) signal: T,
    /// √v ε₁.
    pub(super) signal_noise: T,
    /// σ_f ε₂.
    pub(super) process_noise: T,
    /// ½ L_V ε₁ / √v: the GP's draw's derivative by v.
    pub(super) variance_slope: T,
    /// The Jacobian entries of φ, then those of m.
    pub(super) partials: T,
}

impl Record<usize> {
    #[inline(always)]
    fn map<T>(&self, mut each: impl FnMut(usize) -> T) -> Record<T> {
        Record {
            point: each(self.point),
            for_state: each(self.for_state),
            for_next: each(self.for_next),
            features: each(self.features),
            for_features: each(self.for_features),
            kernel: each(self.kernel),
            slope: each(self.slope),
            explained: each(self.explained),
            signal: each(self.signal),
            signal_noise: each(self.signal_noise),
            process_noise: each(self.process_noise),
            variance_slope: each(self.variance_slope),
            partials: each(self.partials),
        }
    }

    /// Where each of these sizes starts, and their sum.
    pub(super) fn places(&self) -> (Self, usize) {
        let mut end = 0;
        let places = self.map(|size| {
            end += size;
            end - size
        });
        (places, end)
    }

    /// `values` in parts of these sizes.
    #[inline(always)]
    pub(super) fn split<'a, T>(&self, mut values: &'a mut [T]) -> Record<&'a mut [T]> {
        self.map(
            #[inline(always)]
            |size| {
                let (part, rest) = std::mem::take(&mut values).split_at_mut(size);
                values = rest;
                part
            },
        )
    }
}

thread_local!(static SPARE: Cell<Option<Box<dyn Any>>> = const { Cell::new(None) });

/// Records, which hold anything at first. Clearing them would take a twentieth of the rollouts' time.
pub(super) struct Tape<S: Simd>(pub(super) Vec<Lanes<S>>);

impl<S: Simd> Tape<S> {
    pub(super) fn new(size: usize, filler: Lanes<S>) -> Self {
        let spare = SPARE.take().and_then(|spare| spare.downcast().ok());
        let mut values: Vec<Lanes<S>> = spare.map_or(Vec::new(), |spare| *spare);
        values.resize(size.max(values.len()), filler);
        Self(values)
    }
}

impl<S: Simd> Drop for Tape<S> {
    fn drop(&mut self) {
        if size_of_val(self.0.as_slice()) <= KEPT {
            SPARE.set(Some(Box::new(std::mem::take(&mut self.0))));
        }
    }
}

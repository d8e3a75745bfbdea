//! Arithmetic on a group of particles at once.
//!
//! Everything is `inline(always)`: a function gets the instruction set that was chosen at run time
//! only by being inlined into the dispatch.

use gpssm_core::simd::fearless_simd::prelude::*;
use gpssm_core::simd::fearless_simd::{Simd, f64x8};
use gpssm_core::simd::{Buffer, width};
use gpssm_expr::{Function, Order};

use super::profile::{exp, kernel_at};
use super::{JITTER, LANES};
use crate::KernelKind;

/// A number for each particle of a group. Two vectors share the cost of each loop and of each weight's
/// load, and one's work fills the other's waits.
#[derive(Clone, Copy)]
pub(crate) struct Lanes<S: Simd>(pub(crate) [f64x8<S>; 2]);

/// [`Lanes`], or one number for all of them.
pub(crate) trait Operand<S: Simd>: Copy {
    fn halves(self, simd: S) -> [f64x8<S>; 2];
}

impl<S: Simd> Operand<S> for f64 {
    #[inline(always)]
    fn halves(self, simd: S) -> [f64x8<S>; 2] {
        [f64x8::splat(simd, self); 2]
    }
}

impl<S: Simd> Operand<S> for Lanes<S> {
    #[inline(always)]
    fn halves(self, _: S) -> [f64x8<S>; 2] {
        self.0
    }
}

macro_rules! operators {
    ($($name:ident $method:ident),*) => {$(
        impl<S: Simd, T: Operand<S>> std::ops::$name<T> for Lanes<S> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: T) -> Self {
                let ([a, b], [c, d]) = (self.0, other.halves(self.0[0].simd));
                Self([std::ops::$name::$method(a, c), std::ops::$name::$method(b, d)])
            }
        }
    )*};
}
operators!(Add add, Sub sub, Mul mul, Div div);

impl<S: Simd> std::ops::AddAssign for Lanes<S> {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl<S: Simd> std::ops::SubAssign for Lanes<S> {
    #[inline(always)]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl<S: Simd> Lanes<S> {
    #[inline(always)]
    pub(crate) fn splat(simd: S, value: f64) -> Self {
        Self(value.halves(simd))
    }

    #[inline(always)]
    pub(crate) fn load(simd: S, values: &[f64; LANES]) -> Self {
        Self([f64x8::from_slice(simd, &values[..8]), f64x8::from_slice(simd, &values[8..])])
    }

    #[inline(always)]
    pub(crate) fn to_array(self) -> [f64; LANES] {
        let mut values = [0.0; LANES];
        self.0[0].store_slice(&mut values[..8]);
        self.0[1].store_slice(&mut values[8..]);
        values
    }

    /// `self` · a + b.
    #[inline(always)]
    pub(crate) fn mul_add(self, a: impl Operand<S>, b: impl Operand<S>) -> Self {
        let (a, b) = (a.halves(self.0[0].simd), b.halves(self.0[0].simd));
        Self([self.0[0].mul_add(a[0], b[0]), self.0[1].mul_add(a[1], b[1])])
    }

    #[inline(always)]
    pub(crate) fn sum(self) -> f64 {
        (self.0[0] + self.0[1]).reduce_sum()
    }

    /// The register's worth of lanes with this number.
    #[inline(always)]
    pub(super) fn part(&self, index: usize) -> S::f64s {
        let first = index * width::<S>();
        S::f64s::from_slice(
            self.0[0].simd,
            &self.0[first / 8].as_slice()[first % 8..][..width::<S>()],
        )
    }

    #[inline(always)]
    pub(super) fn set_part(&mut self, index: usize, value: S::f64s) {
        let first = index * width::<S>();
        value.store_slice(&mut self.0[first / 8].as_mut_slice()[first % 8..][..width::<S>()]);
    }
}

/// Replaces each s in `values` by k, and writes dk/ds to `slopes`. The squared exponential is its own
/// slope, and leaves them as they are.
#[inline(always)]
pub(crate) fn profile<S: Simd>(kind: KernelKind, values: &mut [Lanes<S>], slopes: &mut [Lanes<S>]) {
    if kind == KernelKind::SquaredExponential {
        for value in values {
            value.0 = [exp(value.0[0]), exp(value.0[1])];
        }
    } else {
        for (value, slope) in values.iter_mut().zip(slopes) {
            for (value, slope) in value.0.iter_mut().zip(&mut slope.0) {
                (*value, *slope) = kernel_at(kind, *value);
            }
        }
    }
}

/// √v, where v = 1 − kᵀ E k, from k and E k.
#[inline(always)]
pub(crate) fn deviation<S: Simd>(simd: S, kernel: &[Lanes<S>], explained: &[Lanes<S>]) -> Lanes<S> {
    let mut sums = [Lanes::splat(simd, 0.0); 2];
    for (k, e) in kernel.as_chunks::<2>().0.iter().zip(explained.as_chunks::<2>().0) {
        sums = [k[0].mul_add(e[0], sums[0]), k[1].mul_add(e[1], sums[1])];
    }
    let [low, high] = (sums[0] + sums[1]).mul_add(-1.0, 1.0 + JITTER).0;
    Lanes([low.max(0.5 * JITTER).sqrt(), high.max(0.5 * JITTER).sqrt()])
}

/// A [`Function`] with its registers.
pub(crate) struct Evaluator<'a> {
    function: &'a Function,
    order: Order,
    registers: Buffer,
}

impl<'a> Evaluator<'a> {
    /// `constants` are the function's last inputs.
    pub(crate) fn new(function: &'a Function, constants: &[f64], order: Order) -> Self {
        let mut registers = Buffer::new(function.registers() * LANES);
        let first = function.inputs() - constants.len();
        for (register, &value) in registers.as_chunks_mut().0[first..].iter_mut().zip(constants) {
            *register = [value; LANES];
        }
        Self { function, order, registers }
    }

    #[inline(always)]
    pub(crate) fn run<S: Simd>(&mut self, point: &[Lanes<S>]) {
        let registers = self.registers.as_chunks_mut::<LANES>().0;
        for (register, value) in registers.iter_mut().zip(point) {
            *register = value.to_array();
        }
        self.function.run(registers, self.order);
    }

    #[inline(always)]
    pub(crate) fn read<S: Simd>(&self, simd: S, register: usize) -> Lanes<S> {
        Lanes::load(simd, &self.registers.as_chunks().0[register])
    }

    #[inline(always)]
    pub(crate) fn output<S: Simd>(&self, simd: S, output: usize) -> Lanes<S> {
        self.read(simd, self.function.outputs()[output])
    }

    #[inline(always)]
    pub(crate) fn store_outputs<S: Simd>(&self, simd: S, out: &mut [Lanes<S>]) {
        for (slot, &register) in out.iter_mut().zip(self.function.outputs()) {
            *slot = self.read(simd, register);
        }
    }

    #[inline(always)]
    pub(crate) fn store_partials<S: Simd>(&self, simd: S, out: &mut [Lanes<S>]) {
        for (slot, partial) in out.iter_mut().zip(self.function.partials()) {
            *slot = self.read(simd, partial.register);
        }
    }
}

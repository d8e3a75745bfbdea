//! The kinds of value that an equation can be evaluated on.

use burn::tensor::Tensor;
use gpssm_core::Compute;

use crate::{Binary, Unary};

mod sealed {
    pub trait Sealed {}
    impl Sealed for f64 {}
    impl<const N: usize> Sealed for [f64; N] {}
    impl Sealed for burn::tensor::Tensor<2> {}
}

/// A number, an array of numbers in SIMD lanes, or a column of a tensor.
pub trait Value: Clone + sealed::Sealed {
    /// `value` in the shape of `self`.
    fn constant(&self, value: f64) -> Self;
    /// `operation(self)`.
    fn unary(&self, operation: Unary) -> Self;
    /// `operation(self, other)`.
    fn binary(&self, operation: Binary, other: &Self) -> Self;
}

impl Value for f64 {
    #[inline(always)]
    fn constant(&self, value: f64) -> Self {
        value
    }

    #[inline(always)]
    fn unary(&self, operation: Unary) -> Self {
        operation.apply(*self)
    }

    #[inline(always)]
    fn binary(&self, operation: Binary, other: &Self) -> Self {
        operation.apply(*self, *other)
    }
}

impl<const N: usize> Value for [f64; N] {
    #[inline(always)]
    fn constant(&self, value: f64) -> Self {
        [value; N]
    }

    #[inline(always)]
    fn unary(&self, operation: Unary) -> Self {
        match operation {
            Unary::Neg => self.map(|a| -a),
            _ => self.map(|a| operation.apply(a)),
        }
    }

    /// The common operations are matched outside the loop, so that each is one vector instruction.
    #[inline(always)]
    fn binary(&self, operation: Binary, other: &Self) -> Self {
        let mut out = *self;
        let pairs = out.iter_mut().zip(other);
        match operation {
            Binary::Add => pairs.for_each(|(a, b)| *a += b),
            Binary::Sub => pairs.for_each(|(a, b)| *a -= b),
            Binary::Mul => pairs.for_each(|(a, b)| *a *= b),
            Binary::Div => pairs.for_each(|(a, b)| *a /= b),
            _ => pairs.for_each(|(a, b)| *a = operation.apply(*a, *b)),
        }
        out
    }
}

impl Value for Tensor<2> {
    fn constant(&self, value: f64) -> Self {
        Compute::of(self).full(value, self.dims())
    }

    fn unary(&self, operation: Unary) -> Self {
        let a = self.clone();
        match operation {
            Unary::Neg => -a,
            Unary::Abs => a.abs(),
            Unary::Sqrt => a.sqrt(),
            Unary::Exp => a.exp(),
            Unary::Log => a.log(),
            Unary::Sin => a.sin(),
            Unary::Cos => a.cos(),
            Unary::Tan => a.tan(),
            Unary::Asin => a.asin(),
            Unary::Acos => a.acos(),
            Unary::Atan => a.atan(),
            Unary::Sinh => a.sinh(),
            Unary::Cosh => a.cosh(),
            Unary::Tanh => a.tanh(),
            Unary::Floor => a.floor(),
            Unary::Sign => a.sign(),
            Unary::Step => self.constant(0.0).mask_fill(a.greater_equal_scalar(0.0), 1.0),
        }
    }

    fn binary(&self, operation: Binary, other: &Self) -> Self {
        let (a, b) = (self.clone(), other.clone());
        match operation {
            Binary::Add => a + b,
            Binary::Sub => a - b,
            Binary::Mul => a * b,
            Binary::Div => a / b,
            Binary::Pow => a.powf(b),
            Binary::Atan2 => a.atan2(b),
            Binary::Min => a.min_pair(b),
            Binary::Max => a.max_pair(b),
        }
    }
}

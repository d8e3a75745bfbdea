//! The derivatives of a long function, eight inputs at a time in SIMD lanes.
//!
//! A [`Function`] has instructions for each entry of its Jacobian, which suits short equations. An integrator's step has
//! thousands, and is quicker if each value carries its slopes along. A pass back over those then gives the slope of any weighted
//! sum of the Jacobian's entries.

use gpssm_core::simd::fearless_simd::prelude::*;
use gpssm_core::simd::fearless_simd::{Simd, f64x8};
use gpssm_core::vectorized;

use crate::function::Instruction;
use crate::{Binary, Function, Order, Unary};

const LANES: usize = 8;
/// An instruction with its lanes takes about as long as this many without.
const PRICE: usize = 3;

type Lanes = [f64; LANES];

/// A [`Function`]'s values, with their derivatives by its first inputs.
#[derive(Clone, Debug)]
pub struct Tape {
    inputs: usize,
    by: usize,
    /// The instructions that depend on none of those inputs, and then the others. Each has its register.
    fixed: Vec<(usize, Instruction)>,
    moving: Vec<(usize, Instruction)>,
    is_moving: Vec<bool>,
    outputs: Vec<usize>,
}

/// By register: the value, its slopes, and what the weighted sum gains by each of those.
struct Registers<'a> {
    values: &'a mut [f64],
    slopes: &'a mut [Lanes],
    value_prices: &'a mut [f64],
    slope_prices: &'a mut [Lanes],
}

/// An instruction near its operands: their registers, and its first and its second derivatives by them.
type Expansion = ([usize; 2], [f64; 2], Option<[f64; 3]>);

impl Tape {
    /// For derivatives by the first `by` inputs.
    pub fn new(function: &Function, by: usize) -> Self {
        let mut is_moving: Vec<bool> = (0..function.inputs()).map(|input| input < by).collect();
        let (mut fixed, mut moving) = (Vec::new(), Vec::new());
        for &instruction in function.instructions(Order::Values) {
            let moves = instruction.operands().is_some_and(|[a, b]| is_moving[a] || is_moving[b]);
            if moves { &mut moving } else { &mut fixed }.push((is_moving.len(), instruction));
            is_moving.push(moves);
        }
        Self {
            inputs: function.inputs(),
            by,
            fixed,
            moving,
            is_moving,
            outputs: function.outputs().to_vec(),
        }
    }

    /// Whether it is quicker than the `function`'s own Jacobian.
    pub fn pays(&self, function: &Function) -> bool {
        let work = self.by.div_ceil(LANES) * (self.moving.len() + 4 * LANES);
        PRICE * work < function.instructions(Order::First).len()
    }

    /// The numbers of working memory that it needs.
    pub fn room(&self) -> usize {
        2 * (LANES + 1) * self.is_moving.len() + LANES
    }

    /// The outputs and their `jacobian`, column by column, where the inputs are these `parts`. Given a price for each entry of the
    /// Jacobian, it adds the slope of their total to a list.
    pub fn run(
        &self,
        parts: [&[f64]; 2],
        room: &mut [f64],
        (outputs, jacobian): (&mut [f64], &mut [f64]),
        mut priced: Option<(&[f64], &mut [f64])>,
    ) {
        let (count, size) = (self.is_moving.len(), self.outputs.len());
        let aligned = room.as_ptr().align_offset(size_of::<Lanes>()).min(LANES);
        let (lanes, rest) = room[aligned..].split_at_mut(2 * LANES * count);
        let ((slopes, slope_prices), (values, value_prices)) =
            (lanes.as_chunks_mut().0.split_at_mut(count), rest.split_at_mut(count));
        let mut own = Registers { values, slopes, value_prices, slope_prices };
        own.values[..self.inputs]
            .iter_mut()
            .zip(parts.into_iter().flatten())
            .for_each(|(to, it)| *to = *it);
        own.slopes[..self.inputs].fill([0.0; LANES]);
        for &(register, instruction) in &self.fixed {
            (own.values[register], own.slopes[register]) =
                (instruction.apply(own.values), [0.0; LANES]);
        }
        for first in (0..self.by).step_by(LANES) {
            let columns = first..self.by.min(first + LANES);
            (0..self.by).for_each(|input| {
                own.slopes[input] = std::array::from_fn(|lane| f64::from(first + lane == input))
            });
            vectorized!(simd => self.forward(simd, &mut own));
            for (i, &register) in self.outputs.iter().enumerate() {
                outputs[i] = own.values[register];
                columns
                    .clone()
                    .for_each(|j| jacobian[i + j * size] = own.slopes[register][j - first]);
            }
            let Some((prices, total)) = &mut priced else { continue };
            own.value_prices[..count].fill(0.0);
            own.slope_prices.fill([0.0; LANES]);
            for (i, &register) in self.outputs.iter().enumerate() {
                columns
                    .clone()
                    .for_each(|j| own.slope_prices[register][j - first] += prices[i + j * size]);
            }
            vectorized!(simd => self.backward(simd, &mut own));
            total
                .iter_mut()
                .zip(&own.value_prices[..self.by])
                .for_each(|(sum, slope)| *sum += slope);
        }
    }

    #[inline(always)]
    fn forward<S: Simd>(&self, simd: S, Registers { values, slopes, .. }: &mut Registers) {
        for &(register, instruction) in &self.moving {
            let (value, ([a, b], [by_a, by_b], _)) = self.expand(instruction, values);
            let (of_a, of_b) =
                (f64x8::load_array_ref(simd, &slopes[a]), f64x8::load_array_ref(simd, &slopes[b]));
            (values[register], slopes[register]) = (value, (of_a * by_a + of_b * by_b).to_array());
        }
    }

    #[inline(always)]
    fn backward<S: Simd>(&self, simd: S, own: &mut Registers) {
        for &(register, instruction) in self.moving.iter().rev() {
            let (operands, first, second) = self.expand(instruction, own.values).1;
            let (price, prices) = (
                own.value_prices[register],
                f64x8::load_array_ref(simd, &own.slope_prices[register]),
            );
            for (at, by) in operands.into_iter().zip(first) {
                own.value_prices[at] += by * price;
                own.slope_prices[at] =
                    (f64x8::load_array_ref(simd, &own.slope_prices[at]) + prices * by).to_array();
            }
            if let Some([aa, ab, bb]) = second {
                let a =
                    (prices * f64x8::load_array_ref(simd, &own.slopes[operands[0]])).reduce_sum();
                let b =
                    (prices * f64x8::load_array_ref(simd, &own.slopes[operands[1]])).reduce_sum();
                own.value_prices[operands[0]] += aa * a + ab * b;
                own.value_prices[operands[1]] += ab * a + bb * b;
            }
        }
    }

    #[inline(always)]
    fn expand(&self, instruction: Instruction, values: &[f64]) -> (f64, Expansion) {
        match instruction {
            Instruction::Constant(value) => (value, ([0, 0], [0.0; 2], None)),
            Instruction::Add(a, b) => (values[a] + values[b], ([a, b], [1.0, 1.0], None)),
            Instruction::Sub(a, b) => (values[a] - values[b], ([a, b], [1.0, -1.0], None)),
            Instruction::Mul(a, b) => {
                (values[a] * values[b], ([a, b], [values[b], values[a]], Some([0.0, 1.0, 0.0])))
            }
            Instruction::Scale(by, a) => (by * values[a], ([a, a], [by, 0.0], None)),
            Instruction::Shift(by, a) => (by + values[a], ([a, a], [1.0, 0.0], None)),
            Instruction::Unary(operation, a) => {
                let [value, slope, bend] = unary(operation, values[a]);
                (value, ([a, a], [slope, 0.0], Some([bend, 0.0, 0.0])))
            }
            Instruction::Binary(operation, a, b) => {
                let (value, [by_a, by_b], [aa, ab, bb]) = binary(operation, values[a], values[b]);
                // A derivative by a constant may have no value, as a power's of a negative base.
                let kept = |moves: bool, slope: f64| if moves { slope } else { 0.0 };
                let (first, second) = (self.is_moving[a], self.is_moving[b]);
                let bends = [kept(first, aa), kept(first && second, ab), kept(second, bb)];
                (value, ([a, b], [kept(first, by_a), kept(second, by_b)], Some(bends)))
            }
        }
    }
}

/// The value, and its first and second derivatives.
fn unary(operation: Unary, a: f64) -> [f64; 3] {
    let value = operation.apply(a);
    let (slope, bend) = match operation {
        Unary::Neg => (-1.0, 0.0),
        Unary::Abs => (Unary::Sign.apply(a), 0.0),
        Unary::Sqrt => (0.5 / value, -0.25 / (a * value)),
        Unary::Exp => (value, value),
        Unary::Log => (1.0 / a, -1.0 / (a * a)),
        Unary::Sin => (a.cos(), -value),
        Unary::Cos => (-a.sin(), -value),
        Unary::Tan => (1.0 + value * value, 2.0 * value * (1.0 + value * value)),
        Unary::Asin | Unary::Acos => {
            let slope = if operation == Unary::Asin { 1.0 } else { -1.0 } / (1.0 - a * a).sqrt();
            (slope, a * slope.powi(3))
        }
        Unary::Atan => (1.0 / (1.0 + a * a), -2.0 * a / (1.0 + a * a).powi(2)),
        Unary::Sinh => (a.cosh(), value),
        Unary::Cosh => (a.sinh(), value),
        Unary::Tanh => (1.0 - value * value, -2.0 * value * (1.0 - value * value)),
        Unary::Floor | Unary::Sign | Unary::Step => (0.0, 0.0),
    };
    [value, slope, bend]
}

/// The value, its derivatives by a and by b, and those by a twice, by both, and by b twice.
#[inline(always)]
fn binary(operation: Binary, a: f64, b: f64) -> (f64, [f64; 2], [f64; 3]) {
    let value = operation.apply(a, b);
    let (first, second) = match operation {
        Binary::Add => ([1.0, 1.0], [0.0; 3]),
        Binary::Sub => ([1.0, -1.0], [0.0; 3]),
        Binary::Mul => ([b, a], [0.0, 1.0, 0.0]),
        Binary::Div => {
            let over = 1.0 / b;
            ([over, -value * over], [0.0, -over * over, 2.0 * value * over * over])
        }
        Binary::Pow => {
            let (lower, log) = (a.powf(b - 1.0), a.ln());
            (
                [b * lower, value * log],
                [b * (b - 1.0) * a.powf(b - 2.0), lower * (1.0 + b * log), value * log * log],
            )
        }
        Binary::Atan2 => {
            let [x, y] = [a, b].map(|side| side / (a * a + b * b));
            ([y, -x], [-2.0 * x * y, x * x - y * y, 2.0 * x * y])
        }
        Binary::Min | Binary::Max => {
            let first_wins = f64::from(if operation == Binary::Max { a >= b } else { b >= a });
            ([first_wins, 1.0 - first_wins], [0.0; 3])
        }
    };
    (value, first, second)
}

#[cfg(test)]
#[test]
fn its_derivatives_equal_the_symbolic_ones_for_every_operation() {
    use gpssm_core::HostCurvature;
    // Eleven inputs take two passes, and the twelfth is a constant.
    let mut graph = crate::Graph::new();
    (0..12).for_each(|i| _ = graph.define(&format!("x{i}"), graph.input(i)));
    let unary =
        Unary::NAMED.iter().zip(0..).map(|(it, k)| format!("{}(x{}*x10 - x11/9)*x1", it.0, k % 11));
    let binary = Binary::NAMED.iter().map(|it| format!("{}(x2 + 2*x9, x3/x8)^2", it.0));
    let texts = unary.chain(binary).chain([
        "-pow(-x4, x11*0 + 2*step(x11))".into(),
        "x11".into(),
        "x5".into(),
    ]);
    let outputs: Vec<_> = texts.map(|text| graph.parse(&text).unwrap()).collect();
    let (function, size) =
        (Function::with_second_partials(&mut graph, 12, &outputs, 11), outputs.len());
    let point: Vec<f64> = (0..12).map(|k| 0.6 + 0.03 * f64::from(k)).collect();
    let prices: Vec<f64> = (0..11 * size).map(|k| (k as f64).sin()).collect();
    let (tape, mut registers, mut curvature) =
        (Tape::new(&function, 11), Vec::new(), HostCurvature::new(11, size));
    let (mut values, mut jacobian, mut total) = (vec![0.0; size], vec![0.0; 11 * size], [0.0; 11]);
    let room = &mut vec![f64::NAN; tape.room()];
    tape.run(
        [&point[..11], &point[11..]],
        room,
        (&mut values, &mut jacobian),
        Some((&prices, &mut total)),
    );
    function.run_on(&[&point], &mut registers, Order::Second);
    assert!(function.add_curvature(&registers, &mut curvature));
    assert_eq!(values, function.call(&point));
    for partial in function.partials().iter().filter(|partial| partial.input < 11) {
        jacobian[partial.output + partial.input * size] -= registers[partial.register];
    }
    let expected = curvature.jacobian.tr_mul(&gpssm_core::nalgebra::DVector::from_vec(prices));
    assert!(jacobian.iter().all(|error| error.abs() < 1e-12));
    assert!(
        total.iter().zip(&expected).all(|(found, own)| (found - own).abs() < 1e-10),
        "{total:?} {expected}"
    );
}

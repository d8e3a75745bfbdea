//! Expressions compiled, with their Jacobian, to a list of instructions.

use std::collections::HashMap;

use burn::tensor::Tensor;
use gpssm_core::HostCurvature;
use gpssm_core::simd::copy;

use crate::calculus::Uses;
use crate::graph::{Node, Term};
use crate::{Binary, Expr, Graph, Unary, Value};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Instruction {
    Constant(f64),
    // The commonest operations stand apart, which saves each of them a second branch.
    Add(usize, usize),
    Sub(usize, usize),
    Mul(usize, usize),
    Scale(f64, usize),
    Shift(f64, usize),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
}

impl Instruction {
    #[inline(always)]
    pub(crate) fn apply<V: Value>(self, registers: &[V]) -> V {
        match self {
            Instruction::Constant(value) => registers[0].constant(value),
            Instruction::Add(a, b) => registers[a].binary(Binary::Add, &registers[b]),
            Instruction::Sub(a, b) => registers[a].binary(Binary::Sub, &registers[b]),
            Instruction::Mul(a, b) => registers[a].binary(Binary::Mul, &registers[b]),
            Instruction::Scale(by, a) => {
                registers[a].constant(by).binary(Binary::Mul, &registers[a])
            }
            Instruction::Shift(by, a) => {
                registers[a].constant(by).binary(Binary::Add, &registers[a])
            }
            Instruction::Unary(operation, a) => registers[a].unary(operation),
            Instruction::Binary(operation, a, b) => registers[a].binary(operation, &registers[b]),
        }
    }

    /// The registers that it reads, which may be the same.
    pub(crate) fn operands(self) -> Option<[usize; 2]> {
        match self {
            Self::Constant(_) => None,
            Self::Add(a, b) | Self::Sub(a, b) | Self::Mul(a, b) | Self::Binary(_, a, b) => {
                Some([a, b])
            }
            Self::Scale(_, a) | Self::Shift(_, a) | Self::Unary(_, a) => Some([a, a]),
        }
    }
}

/// An entry of a [`Function`]'s Jacobian that is not always zero.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Partial {
    /// The output that is differentiated.
    pub output: usize,
    /// The input that it is differentiated by.
    pub input: usize,
    /// The register that holds the derivative.
    pub register: usize,
}

/// A second derivative of a [`Function`] that is not always zero.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct SecondPartial {
    /// The output that is differentiated.
    pub output: usize,
    /// The inputs that it is differentiated by. Each order of a mixed pair has its own entry.
    pub inputs: [usize; 2],
    /// The register that holds the derivative.
    pub register: usize,
}

/// How many derivatives [`Function::run`] computes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// The outputs.
    Values,
    /// Those and the Jacobian.
    First,
    /// Those and the second derivatives, if the function has them.
    Second,
}

/// Second derivatives are compiled only if there would be about this many instructions at most.
const MOST_SECOND_INSTRUCTIONS: usize = 1_000_000;

/// A vector function and its sparse derivatives.
///
/// It works on a list of registers that the caller owns: the inputs come first, and each
/// instruction appends one.
#[derive(Clone, Debug)]
pub struct Function {
    inputs: usize,
    /// Whether each input is read, as far as the last that is.
    read: Vec<bool>,
    instructions: Vec<Instruction>,
    /// How many of the instructions each [`Order`] needs.
    needed: [usize; 3],
    outputs: Vec<usize>,
    partials: Vec<Partial>,
    second_partials: Option<Vec<SecondPartial>>,
}

impl Function {
    /// Compiles `outputs` as functions of the graph's first `inputs` inputs.
    ///
    /// # Panics
    ///
    /// If `inputs` is zero, or an output depends on a later input.
    pub fn new(graph: &mut Graph, inputs: usize, outputs: &[Expr]) -> Self {
        Self::with_second_partials(graph, inputs, outputs, 0)
    }

    /// [`new`](Self::new), with the second derivatives by the first `curved` inputs too, unless they
    /// would be very long.
    pub fn with_second_partials(
        graph: &mut Graph,
        inputs: usize,
        outputs: &[Expr],
        curved: usize,
    ) -> Self {
        assert!(inputs > 0, "a function needs an input");
        let mut compiler = Compiler {
            inputs,
            read: Vec::new(),
            instructions: Vec::new(),
            registers: HashMap::new(),
        };
        let values = compiler.emit(graph, outputs);
        let mut needed = [compiler.instructions.len(); 3];
        let (mut partials, mut slopes) = (Vec::new(), Vec::new());
        let uses = Uses::new(graph, outputs);
        for input in 0..inputs {
            for (output, slope, register) in compiler.emit_derivatives(graph, &uses, input) {
                partials.push(Partial { output, input, register });
                slopes.extend((input < curved).then_some(slope));
            }
        }
        needed[1] = compiler.instructions.len();
        let uses = Uses::new(graph, &slopes);
        let affordable = curved > 0 && uses.node_count() * curved <= MOST_SECOND_INSTRUCTIONS;
        let by = |input: usize| {
            let entries = compiler.emit_derivatives(graph, &uses, input).into_iter();
            entries
                .map(|(k, _, register)| SecondPartial {
                    output: partials[k].output,
                    inputs: [partials[k].input, input],
                    register,
                })
                .collect::<Vec<_>>()
        };
        let second_partials = affordable.then(|| (0..curved).flat_map(by).collect());
        needed[2] = compiler.instructions.len();
        Self {
            inputs,
            read: compiler.read,
            instructions: compiler.instructions,
            needed,
            outputs: values,
            partials,
            second_partials,
        }
    }

    /// The second derivatives, if they were compiled.
    #[inline]
    pub fn second_partials(&self) -> Option<&[SecondPartial]> {
        self.second_partials.as_deref()
    }

    pub(crate) fn instructions(&self, order: Order) -> &[Instruction] {
        &self.instructions[..self.needed[order as usize]]
    }

    /// The number of inputs.
    #[inline]
    pub fn inputs(&self) -> usize {
        self.inputs
    }

    /// Whether any output depends on this input.
    #[doc(hidden)]
    pub fn reads(&self, input: usize) -> bool {
        self.read.get(input) == Some(&true)
    }

    /// The register of each output.
    #[inline]
    pub fn outputs(&self) -> &[usize] {
        &self.outputs
    }

    /// The Jacobian's entries, ordered by input.
    #[inline]
    pub fn partials(&self) -> &[Partial] {
        &self.partials
    }

    /// The number of registers that [`run`](Self::run) needs.
    #[inline]
    pub fn registers(&self) -> usize {
        self.inputs + self.instructions.len()
    }

    /// Fills the registers of the outputs, and of their derivatives up to `order`, from the inputs'.
    ///
    /// # Panics
    ///
    /// If there are fewer than [`registers`](Self::registers) of them.
    #[inline(always)]
    pub fn run<V: Value>(&self, registers: &mut [V], order: Order) {
        let count = self.needed[order as usize];
        for (offset, instruction) in self.instructions[..count].iter().enumerate() {
            registers[self.inputs + offset] = instruction.apply(registers);
        }
    }

    /// [`run`](Self::run) on numbers, after sizing `registers` and copying `parts` into the inputs'.
    #[inline]
    pub fn run_on(&self, parts: &[&[f64]], registers: &mut Vec<f64>, order: Order) {
        if registers.len() < self.registers() {
            registers.resize(self.registers(), 0.0);
        }
        self.run_within(parts, registers, order);
    }

    /// [`run_on`](Self::run_on), in registers that are enough already.
    #[doc(hidden)]
    pub fn run_within(&self, parts: &[&[f64]], registers: &mut [f64], order: Order) {
        let mut slots = &mut registers[..self.read.len()];
        for part in parts {
            let (own, later) = slots.split_at_mut(part.len().min(slots.len()));
            copy(own, part);
            slots = later;
        }
        self.run(registers, order);
    }

    /// Adds the second derivatives in `registers` to `curvature`; `false` if they were not compiled.
    #[inline]
    pub fn add_curvature(&self, registers: &[f64], curvature: &mut HostCurvature) -> bool {
        let (Some(entries), size) = (self.second_partials(), curvature.jacobian.ncols()) else {
            return false;
        };
        for SecondPartial { output, inputs: [j, k], register } in
            entries.iter().filter(|entry| entry.inputs[0].max(entry.inputs[1]) < size)
        {
            curvature.jacobian[(output + j * self.outputs.len(), *k)] += registers[*register];
        }
        true
    }

    /// What [`run`](Self::run) would leave in each register, as an expression of these `inputs`.
    #[doc(hidden)]
    pub fn compose(&self, graph: &mut Graph, inputs: &[Expr], order: Order) -> Vec<Expr> {
        let mut registers = inputs[..self.inputs].to_vec();
        for instruction in &self.instructions[..self.needed[order as usize]] {
            let at = |register: usize| registers[register];
            registers.push(match *instruction {
                Instruction::Constant(value) => value.into(),
                Instruction::Add(a, b) => graph.binary(Binary::Add, at(a), at(b)),
                Instruction::Sub(a, b) => graph.binary(Binary::Sub, at(a), at(b)),
                Instruction::Mul(a, b) => graph.binary(Binary::Mul, at(a), at(b)),
                Instruction::Scale(by, a) => graph.binary(Binary::Mul, by, at(a)),
                Instruction::Shift(by, a) => graph.binary(Binary::Add, by, at(a)),
                Instruction::Unary(operation, a) => graph.unary(operation, at(a)),
                Instruction::Binary(operation, a, b) => graph.binary(operation, at(a), at(b)),
            });
        }
        registers
    }

    /// The outputs at one point.
    pub fn call(&self, point: &[f64]) -> Vec<f64> {
        let mut registers = Vec::new();
        self.run_on(&[point], &mut registers, Order::Values);
        self.outputs.iter().map(|&register| registers[register]).collect()
    }

    /// The outputs at each row of `points`, through operations that burn's autograd follows.
    ///
    /// # Shapes
    ///
    /// `[batch, inputs]` → `[batch, outputs]`
    pub fn forward(&self, points: Tensor<2>) -> Tensor<2> {
        if self.outputs.iter().copied().eq(0..self.outputs.len())
            && self.outputs.len() <= self.inputs
        {
            return points.narrow(1, 0, self.outputs.len());
        }
        let registers = self.run_on_columns(points, Order::Values);
        Tensor::cat(self.outputs.iter().map(|&r| registers[r].clone()).collect(), 1)
    }

    /// The outputs at each column of `points`. `shared` are the last inputs, which all the columns have in common.
    ///
    /// # Shapes
    ///
    /// `[n, batch]`, `[1, at least inputs − n]` → `[outputs, batch]`
    pub fn forward_columns(&self, points: Tensor<2>, shared: Tensor<2>) -> Tensor<2> {
        let [own, batch] = points.dims();
        let input = |i: usize| match i.checked_sub(own) {
            None => points.clone().narrow(0, i, 1),
            Some(_) if !self.reads(i) => points.clone(),
            Some(k) => shared.clone().narrow(1, k, 1).expand([1, batch]),
        };
        let mut registers: Vec<_> = (0..self.inputs).map(input).collect();
        registers.resize(self.inputs + self.needed[Order::Values as usize], points);
        self.run(&mut registers, Order::Values);
        Tensor::cat(self.outputs.iter().map(|&r| registers[r].clone()).collect(), 0)
    }

    /// The outputs and their Jacobian by the first `by` inputs, at each row of `points`.
    ///
    /// # Shapes
    ///
    /// `[batch, inputs]` → `[batch, outputs]`, `[batch, outputs, by]`
    pub fn forward_with_jacobian(&self, points: Tensor<2>, by: usize) -> (Tensor<2>, Tensor<3>) {
        let shape = [points.dims()[0], self.outputs.len(), by];
        let registers = self.run_on_columns(points, Order::First);
        let mut entries = vec![registers[0].constant(0.0); self.outputs.len() * by];
        for partial in self.partials.iter().filter(|partial| partial.input < by) {
            entries[partial.output * by + partial.input] = registers[partial.register].clone();
        }
        let values = self.outputs.iter().map(|&r| registers[r].clone()).collect();
        (Tensor::cat(values, 1), Tensor::cat(entries, 1).reshape(shape))
    }

    fn run_on_columns(&self, points: Tensor<2>, order: Order) -> Vec<Tensor<2>> {
        let mut registers: Vec<_> =
            (0..self.inputs).map(|i| points.clone().narrow(1, i, 1)).collect();
        registers.resize(self.inputs + self.needed[order as usize], points);
        self.run(&mut registers, order);
        registers
    }
}

struct Compiler {
    inputs: usize,
    read: Vec<bool>,
    instructions: Vec<Instruction>,
    registers: HashMap<Expr, usize>,
}

impl Compiler {
    /// Appends what `roots` need and is not there yet, and returns their registers.
    fn emit(&mut self, graph: &Graph, roots: &[Expr]) -> Vec<usize> {
        for (expr, node) in graph.reachable(roots) {
            if !self.registers.contains_key(&expr) {
                let instruction = match node {
                    Node::Unary(operation, a) => Instruction::Unary(operation, self.register(a)),
                    Node::Binary(operation, a, b) => self.binary(operation, a, b),
                };
                self.push(expr, instruction);
            }
        }
        roots.iter().map(|&root| self.register(root)).collect()
    }

    fn binary(&mut self, operation: Binary, a: Expr, b: Expr) -> Instruction {
        match (operation, a.as_number(), b.as_number()) {
            (Binary::Mul, Some(by), _) => Instruction::Scale(by, self.register(b)),
            (Binary::Mul, _, Some(by)) => Instruction::Scale(by, self.register(a)),
            (Binary::Add, Some(by), _) => Instruction::Shift(by, self.register(b)),
            (Binary::Add, _, Some(by)) => Instruction::Shift(by, self.register(a)),
            (Binary::Sub, _, Some(by)) => Instruction::Shift(-by, self.register(a)),
            (Binary::Add, ..) => Instruction::Add(self.register(a), self.register(b)),
            (Binary::Sub, ..) => Instruction::Sub(self.register(a), self.register(b)),
            (Binary::Mul, ..) => Instruction::Mul(self.register(a), self.register(b)),
            _ => Instruction::Binary(operation, self.register(a), self.register(b)),
        }
    }

    /// Appends the roots' derivatives by `input`. Returns, for each that is not always zero, its
    /// root's number, itself and its register.
    fn emit_derivatives(
        &mut self,
        graph: &mut Graph,
        uses: &Uses,
        input: usize,
    ) -> Vec<(usize, Expr, usize)> {
        let slopes = graph.derivatives_along(uses, input).into_iter().enumerate();
        let (rows, slopes): (Vec<_>, Vec<_>) =
            slopes.filter(|(_, slope)| slope.as_number() != Some(0.0)).unzip();
        let registers = self.emit(graph, &slopes);
        rows.into_iter()
            .zip(slopes)
            .zip(registers)
            .map(|((row, slope), register)| (row, slope, register))
            .collect()
    }

    fn register(&mut self, expr: Expr) -> usize {
        match expr.0 {
            Term::Input(index) => {
                assert!(index < self.inputs, "an expression uses input {index} of {}", self.inputs);
                self.read.resize(self.read.len().max(index + 1), false);
                self.read[index] = true;
                index
            }
            Term::Number(bits) if !self.registers.contains_key(&expr) => {
                self.push(expr, Instruction::Constant(f64::from_bits(bits)))
            }
            _ => self.registers[&expr],
        }
    }

    fn push(&mut self, expr: Expr, instruction: Instruction) -> usize {
        let register = self.inputs + self.instructions.len();
        self.instructions.push(instruction);
        self.registers.insert(expr, register);
        register
    }
}

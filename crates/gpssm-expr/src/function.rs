//! Expressions compiled, with their Jacobian, to a list of instructions.

use std::collections::HashMap;

use burn::tensor::Tensor;

use crate::graph::{Node, Term};
use crate::{Binary, Expr, Graph, Unary, Value};

#[derive(Clone, Copy, Debug)]
enum Instruction {
    Constant(f64),
    Unary(Unary, usize),
    Binary(Binary, usize, usize),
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

/// A vector function and its sparse Jacobian.
///
/// It works on a list of registers that the caller owns: the inputs come first, and each
/// instruction appends one.
#[derive(Clone, Debug)]
pub struct Function {
    inputs: usize,
    instructions: Vec<Instruction>,
    /// How many of the instructions the values need; the rest serve the Jacobian.
    value_instructions: usize,
    outputs: Vec<usize>,
    partials: Vec<Partial>,
}

impl Function {
    /// Compiles `outputs` as functions of the graph's first `inputs` inputs.
    ///
    /// # Panics
    ///
    /// If `inputs` is zero, or an output depends on a later input.
    pub fn new(graph: &mut Graph, inputs: usize, outputs: &[Expr]) -> Self {
        assert!(inputs > 0, "a function needs an input");
        let mut compiler = Compiler { inputs, instructions: Vec::new(), registers: HashMap::new() };
        let values = compiler.emit(graph, outputs);
        let value_instructions = compiler.instructions.len();
        let mut partials = Vec::new();
        for input in 0..inputs {
            let slopes = graph.derivatives(outputs, input).into_iter().enumerate();
            let (rows, slopes): (Vec<_>, Vec<_>) =
                slopes.filter(|(_, s)| s.as_number() != Some(0.0)).unzip();
            let entries = rows.into_iter().zip(compiler.emit(graph, &slopes));
            partials.extend(entries.map(|(output, register)| Partial { output, input, register }));
        }
        Self {
            inputs,
            instructions: compiler.instructions,
            value_instructions,
            outputs: values,
            partials,
        }
    }

    /// The number of inputs.
    pub fn inputs(&self) -> usize {
        self.inputs
    }

    /// The register of each output.
    pub fn outputs(&self) -> &[usize] {
        &self.outputs
    }

    /// The Jacobian's entries, ordered by input.
    pub fn partials(&self) -> &[Partial] {
        &self.partials
    }

    /// The number of registers that [`run`](Self::run) needs.
    pub fn registers(&self) -> usize {
        self.inputs + self.instructions.len()
    }

    /// Fills the outputs' registers, and with `jacobian` the partials' too, from the inputs'.
    ///
    /// # Panics
    ///
    /// If there are fewer than [`registers`](Self::registers) of them.
    #[inline(always)]
    pub fn run<V: Value>(&self, registers: &mut [V], jacobian: bool) {
        let count = if jacobian { self.instructions.len() } else { self.value_instructions };
        for (offset, instruction) in self.instructions[..count].iter().enumerate() {
            registers[self.inputs + offset] = match *instruction {
                Instruction::Constant(value) => registers[0].constant(value),
                Instruction::Unary(operation, a) => registers[a].unary(operation),
                Instruction::Binary(operation, a, b) => {
                    registers[a].binary(operation, &registers[b])
                }
            };
        }
    }

    /// [`run`](Self::run) on numbers, after sizing `registers` and copying `parts` into the inputs'.
    #[inline]
    pub fn run_on(&self, parts: &[&[f64]], registers: &mut Vec<f64>, jacobian: bool) {
        if registers.len() < self.registers() {
            registers.resize(self.registers(), 0.0);
        }
        let values = parts.iter().copied().flatten();
        registers[..self.inputs].iter_mut().zip(values).for_each(|(slot, value)| *slot = *value);
        self.run(registers, jacobian);
    }

    /// The outputs at one point.
    pub fn call(&self, point: &[f64]) -> Vec<f64> {
        let mut registers = Vec::new();
        self.run_on(&[point], &mut registers, false);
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
        let registers = self.run_on_columns(points, false);
        Tensor::cat(self.outputs.iter().map(|&r| registers[r].clone()).collect(), 1)
    }

    /// The outputs and their Jacobian by the first `by` inputs, at each row of `points`.
    ///
    /// # Shapes
    ///
    /// `[batch, inputs]` → `[batch, outputs]`, `[batch, outputs, by]`
    pub fn forward_with_jacobian(&self, points: Tensor<2>, by: usize) -> (Tensor<2>, Tensor<3>) {
        let shape = [points.dims()[0], self.outputs.len(), by];
        let registers = self.run_on_columns(points, true);
        let mut entries = vec![registers[0].constant(0.0); self.outputs.len() * by];
        for partial in self.partials.iter().filter(|partial| partial.input < by) {
            entries[partial.output * by + partial.input] = registers[partial.register].clone();
        }
        let values = self.outputs.iter().map(|&r| registers[r].clone()).collect();
        (Tensor::cat(values, 1), Tensor::cat(entries, 1).reshape(shape))
    }

    fn run_on_columns(&self, points: Tensor<2>, jacobian: bool) -> Vec<Tensor<2>> {
        let mut registers: Vec<_> =
            (0..self.inputs).map(|i| points.clone().narrow(1, i, 1)).collect();
        registers.resize(self.registers(), points);
        self.run(&mut registers, jacobian);
        registers
    }
}

struct Compiler {
    inputs: usize,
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
                    Node::Binary(operation, a, b) => {
                        Instruction::Binary(operation, self.register(a), self.register(b))
                    }
                };
                self.push(expr, instruction);
            }
        }
        roots.iter().map(|&root| self.register(root)).collect()
    }

    fn register(&mut self, expr: Expr) -> usize {
        match expr.0 {
            Term::Input(index) => {
                assert!(index < self.inputs, "an expression uses input {index} of {}", self.inputs);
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

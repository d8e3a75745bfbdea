//! Exact derivatives, and steps of differential equations.

use std::collections::{BTreeSet, HashMap};

use crate::Binary::{self, Add, Div, Mul, Pow, Sub};
use crate::graph::Node;
use crate::{Expr, Graph, Unary};

/// The nodes under some roots, and where each value is used. One weight among thousands reaches few of
/// them, and its derivative visits only those.
pub(crate) struct Uses<'a> {
    roots: &'a [Expr],
    nodes: Vec<(Expr, Node)>,
    places: HashMap<Expr, Vec<usize>>,
}

impl<'a> Uses<'a> {
    pub(crate) fn new(graph: &Graph, roots: &'a [Expr]) -> Self {
        let (nodes, mut places) = (graph.reachable(roots), HashMap::<_, Vec<_>>::new());
        for (place, &(_, node)) in nodes.iter().enumerate() {
            for operand in node.operands().into_iter().flatten() {
                places.entry(operand).or_default().push(place);
            }
        }
        Self { roots, nodes, places }
    }

    pub(crate) fn node_count(&self) -> usize {
        self.nodes.len()
    }

    fn of(&self, expr: Expr) -> impl Iterator<Item = usize> {
        self.places.get(&expr).into_iter().flatten().copied()
    }
}

impl Graph {
    /// The derivative of each of `roots` by the input with this number.
    pub fn derivatives(&mut self, roots: &[Expr], input: usize) -> Vec<Expr> {
        self.derivatives_along(&Uses::new(self, roots), input)
    }

    /// The derivatives of `root` by each of the first `count` inputs.
    pub fn gradient(&mut self, root: Expr, count: usize) -> Vec<Expr> {
        let uses = Uses::new(self, std::slice::from_ref(&root));
        (0..count).flat_map(|input| self.derivatives_along(&uses, input)).collect()
    }

    pub(crate) fn derivatives_along(&mut self, uses: &Uses, input: usize) -> Vec<Expr> {
        let mut slopes = HashMap::from([(self.input(input), Expr::from(1.0))]);
        let mut pending: BTreeSet<usize> = uses.of(self.input(input)).collect();
        while let Some(place) = pending.pop_first() {
            let ((expr, node), mut slope) = (uses.nodes[place], None);
            pending.extend(uses.of(expr));
            for (side, operand) in node.operands().into_iter().enumerate() {
                let Some(&inner) = operand.and_then(|operand| slopes.get(&operand)) else {
                    continue;
                };
                let outer = match node {
                    Node::Unary(operation, a) => self.unary_slope(operation, a, expr),
                    Node::Binary(operation, a, b) => {
                        self.binary_slope(operation, [a, b], expr, side == 0)
                    }
                };
                slope = Some(self.mul_add(outer, inner, slope.unwrap_or(0.0.into())));
            }
            slopes.extend(slope.map(|slope| (expr, slope)));
        }
        uses.roots.iter().map(|root| slopes.get(root).copied().unwrap_or(0.0.into())).collect()
    }

    /// d `result` / d `a`, where `result` = `operation(a)`.
    fn unary_slope(&mut self, operation: Unary, a: Expr, result: Expr) -> Expr {
        match operation {
            Unary::Neg => (-1.0).into(),
            Unary::Abs => self.unary(Unary::Sign, a),
            Unary::Sqrt => self.binary(Div, 0.5, result),
            Unary::Exp => result,
            Unary::Log => self.binary(Div, 1.0, a),
            Unary::Sin => self.unary(Unary::Cos, a),
            Unary::Cos => {
                let sine = self.unary(Unary::Sin, a);
                self.unary(Unary::Neg, sine)
            }
            Unary::Tan => self.mul_add(result, result, 1.0),
            Unary::Asin | Unary::Acos => {
                let rest = self.one_minus_square(a);
                let root = self.unary(Unary::Sqrt, rest);
                self.binary(Div, if operation == Unary::Asin { 1.0 } else { -1.0 }, root)
            }
            Unary::Atan => {
                let sum = self.mul_add(a, a, 1.0);
                self.binary(Div, 1.0, sum)
            }
            Unary::Sinh => self.unary(Unary::Cosh, a),
            Unary::Cosh => self.unary(Unary::Sinh, a),
            Unary::Tanh => self.one_minus_square(result),
            Unary::Floor | Unary::Sign | Unary::Step => 0.0.into(),
        }
    }

    /// The derivative of `result` = `operation(a, b)` by `a` if `first`, and by `b` otherwise.
    fn binary_slope(
        &mut self,
        operation: Binary,
        [a, b]: [Expr; 2],
        result: Expr,
        first: bool,
    ) -> Expr {
        match (operation, first) {
            (Add, _) | (Sub, true) => 1.0.into(),
            (Sub, false) => (-1.0).into(),
            (Mul, true) => b,
            (Mul, false) => a,
            (Div, true) => self.binary(Div, 1.0, b),
            (Div, false) => {
                let ratio = self.binary(Div, result, b);
                self.unary(Unary::Neg, ratio)
            }
            (Pow, true) => {
                let lower = self.binary(Sub, b, 1.0);
                let power = self.binary(Pow, a, lower);
                self.binary(Mul, b, power)
            }
            (Pow, false) => {
                let log = self.unary(Unary::Log, a);
                self.binary(Mul, result, log)
            }
            (Binary::Atan2, _) => {
                let square = self.binary(Mul, a, a);
                let radius = self.mul_add(b, b, square);
                let top = if first { b } else { self.unary(Unary::Neg, a) };
                self.binary(Div, top, radius)
            }
            (Binary::Min | Binary::Max, _) => {
                let (high, low) = if operation == Binary::Max { (a, b) } else { (b, a) };
                let lead = self.binary(Sub, high, low);
                let first_wins = self.unary(Unary::Step, lead);
                if first { first_wins } else { self.binary(Sub, 1.0, first_wins) }
            }
        }
    }

    fn one_minus_square(&mut self, a: Expr) -> Expr {
        let square = self.binary(Mul, a, a);
        self.binary(Sub, 1.0, square)
    }

    /// One classical Runge–Kutta step of length `dt`, where input i changes at `rates[i]` and the
    /// later inputs are held.
    pub fn runge_kutta(&mut self, rates: &[Expr], dt: f64) -> Vec<Expr> {
        let start: Vec<Expr> = (0..rates.len()).map(|i| self.input(i)).collect();
        let (mut slope, mut end) = (rates.to_vec(), start.clone());
        for (weight, reach) in [(1.0, Some(0.5)), (2.0, Some(0.5)), (2.0, Some(1.0)), (1.0, None)] {
            end = self.advance(&end, &slope, weight * dt / 6.0);
            if let Some(reach) = reach {
                let trial = self.advance(&start, &slope, reach * dt);
                slope = self.substitute(rates, &trial);
            }
        }
        end
    }

    /// As [`runge_kutta`](Self::runge_kutta), for rates with modes that may be far faster than `dt`.
    ///
    /// It takes 1, 2, 3 and 4 linearly implicit Euler steps, (I − h J) Δx = h f(x), and extrapolates them
    /// to h = 0. That is of fourth order too, and a mode that dies away does so at any speed.
    pub fn stiff_step(&mut self, rates: &[Expr], dt: f64) -> Vec<Expr> {
        const WEIGHTS: [f64; 4] = [-1.0 / 6.0, 4.0, -13.5, 32.0 / 3.0];
        let start: Vec<Expr> = (0..rates.len()).map(|i| self.input(i)).collect();
        let slopes: Vec<Vec<Expr>> = (0..rates.len()).map(|j| self.derivatives(rates, j)).collect();
        let mut end = start.clone();
        for (count, weight) in (1..).zip(WEIGHTS) {
            let step = dt / f64::from(count);
            let mut row = |i: usize| -> Vec<Expr> {
                (0..rates.len())
                    .map(|j| self.mul_add(-step, slopes[j][i], f64::from(i == j)))
                    .collect()
            };
            let matrix: Vec<Vec<Expr>> = (0..rates.len()).map(&mut row).collect();
            let mut state = start.clone();
            for _ in 0..count {
                let now = self.substitute(rates, &state);
                let change = self.solve(matrix.clone(), now);
                state = self.advance(&state, &change, step);
                end = self.advance(&end, &change, weight * step);
            }
        }
        end
    }

    /// Gaussian elimination with no pivoting. The graph holds the same matrix's factors only once.
    fn solve(&mut self, mut matrix: Vec<Vec<Expr>>, mut right: Vec<Expr>) -> Vec<Expr> {
        for k in 0..right.len() {
            for i in k + 1..right.len() {
                let ratio = self.binary(Div, matrix[i][k], matrix[k][k]);
                let factor = self.unary(Unary::Neg, ratio);
                matrix[i] = matrix[k]
                    .iter()
                    .zip(&matrix[i])
                    .map(|(&a, &b)| self.mul_add(factor, a, b))
                    .collect();
                right[i] = self.mul_add(factor, right[k], right[i]);
            }
        }
        for k in (0..right.len()).rev() {
            let known = (k + 1..right.len())
                .fold(0.0.into(), |sum, j| self.mul_add(matrix[k][j], right[j], sum));
            let rest = self.binary(Sub, right[k], known);
            right[k] = self.binary(Div, rest, matrix[k][k]);
        }
        right
    }

    fn advance(&mut self, from: &[Expr], rates: &[Expr], time: f64) -> Vec<Expr> {
        from.iter().zip(rates).map(|(&x, &rate)| self.mul_add(rate, time, x)).collect()
    }
}

//! The corners that `max`, `min` and `abs` give a cost.

use crate::Binary::{Max, Min, Mul, Sub};
use crate::graph::Node;
use crate::{Expr, Graph, Unary};

/// Finding each takes a pass over the whole cost, and each is an inequality at every step of a plan.
const MOST_CORNERS: usize = 64;

impl Graph {
    /// The same `cost`, and what [`Cost::corners`](gpssm_core::Cost::corners) asks for. The graph has `size` inputs, of
    /// which a plan can change the first `free`.
    ///
    /// Where h changes its sign, the cost's slope in h rises by some w, and the corner is −w |h|. One that does not raise the
    /// slope, as in max(0, h)², needs none.
    pub(crate) fn corners(
        &mut self,
        mut cost: Expr,
        size: usize,
        free: usize,
    ) -> (Expr, Vec<Expr>) {
        // At zero, `abs` has the slope of neither side.
        while let Some((expr, a)) =
            self.reachable(&[cost]).into_iter().find_map(|(expr, node)| match node {
                Node::Unary(Unary::Abs, a) => Some((expr, a)),
                _ => None,
            })
        {
            let negative = self.unary(Unary::Neg, a);
            let larger = self.binary(Max, a, negative);
            cost = self.replace(&[cost], [(expr, larger)].into())[0];
        }
        let (mut corners, rise) = (Vec::new(), self.input(size));
        let choices = self.reachable(&[cost]).into_iter().filter_map(|(expr, node)| match node {
            Node::Binary(Max, a, b) => Some((expr, 1.0, a, b)),
            Node::Binary(Min, a, b) => Some((expr, -1.0, a, b)),
            _ => None,
        });
        for (expr, sign, a, b) in choices.take(MOST_CORNERS) {
            let lead = if sign > 0.0 { self.binary(Sub, a, b) } else { self.binary(Sub, b, a) };
            let is_abs = self.unary(Unary::Neg, a) == b;
            let tie = if is_abs {
                0.0.into()
            } else if a.as_number().is_some() {
                a
            } else {
                b
            };
            let opened = self.mul_add(sign, rise, tie);
            let opened = self.replace(&[cost], [(expr, opened)].into());
            let slope = self.derivatives(&opened, size);
            let slope = self.replace(&slope, [(rise, 0.0.into())].into())[0];
            let price = self.binary(Max, slope, 0.0);
            if price.as_number() != Some(0.0) && self.reads(lead, 0..free) {
                let first_wins = self.unary(Unary::Step, lead);
                let side = self.mul_add(-2.0, first_wins, 1.0);
                let distance = self.binary(Mul, side, lead);
                corners.push(self.binary(Mul, price, distance));
            }
        }
        (cost, corners)
    }
}

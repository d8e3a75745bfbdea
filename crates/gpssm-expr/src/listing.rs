//! Expressions as a flat list of operations, for programs in other languages.

use std::collections::HashMap;

use serde::Serialize;

use crate::graph::{Node, Term};
use crate::{Expr, Graph};

/// What an operation works on.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Operand {
    /// A constant.
    Number(f64),
    /// The input with this number.
    Input(usize),
    /// The result of the step with this number.
    Step(usize),
}

/// Each step comes after those that it uses.
#[derive(Clone, Debug, Serialize)]
pub struct Listing {
    /// The name of a [`Unary`](crate::Unary) or a [`Binary`](crate::Binary) in lower case, and its operands.
    pub steps: Vec<(String, Vec<Operand>)>,
    /// Where each of the expressions is.
    pub results: Vec<Operand>,
}

impl Graph {
    /// The operations that `roots` need.
    #[doc(hidden)]
    pub fn listing(&self, roots: &[Expr]) -> Listing {
        let nodes = self.reachable(roots);
        let places: HashMap<Expr, usize> = nodes.iter().map(|(expr, _)| *expr).zip(0..).collect();
        let operand = |expr: Expr| match expr.0 {
            Term::Number(bits) => Operand::Number(f64::from_bits(bits)),
            Term::Input(index) => Operand::Input(index),
            Term::Node(_) => Operand::Step(places[&expr]),
        };
        let step = |&(_, node): &(Expr, Node)| {
            let name = match node {
                Node::Unary(operation, _) => format!("{operation:?}"),
                Node::Binary(operation, ..) => format!("{operation:?}"),
            };
            (name.to_lowercase(), node.operands().into_iter().flatten().map(operand).collect())
        };
        Listing {
            steps: nodes.iter().map(step).collect(),
            results: roots.iter().copied().map(operand).collect(),
        }
    }
}

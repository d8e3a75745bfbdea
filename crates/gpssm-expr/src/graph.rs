//! Expressions as a graph in which each distinct subexpression stands once.

use std::collections::{HashMap, HashSet};

use indexmap::{IndexMap, IndexSet};

use crate::{Binary, Equations, Unary};

/// An expression in a [`Graph`]. It means nothing to any other graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Expr(pub(crate) Term);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Term {
    /// The bits of an `f64`.
    Number(u64),
    Input(usize),
    Node(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Node {
    Unary(Unary, Expr),
    Binary(Binary, Expr, Expr),
}

impl Node {
    pub(crate) fn operands(self) -> [Option<Expr>; 2] {
        match self {
            Self::Unary(_, a) => [Some(a), None],
            Self::Binary(_, a, b) => [Some(a), Some(b)],
        }
    }
}

impl From<f64> for Expr {
    fn from(value: f64) -> Self {
        Self(Term::Number(value.to_bits()))
    }
}

impl Expr {
    /// Its value, if it depends on no input.
    pub fn as_number(self) -> Option<f64> {
        match self.0 {
            Term::Number(bits) => Some(f64::from_bits(bits)),
            _ => None,
        }
    }
}

/// Builds expressions of numbered inputs, and knows the names that equations may use.
///
/// A node comes after its operands, so every pass over the graph is a loop and none recurses.
#[derive(Clone, Debug)]
pub struct Graph {
    pub(crate) nodes: IndexSet<Node>,
    pub(crate) names: IndexMap<String, Expr>,
    /// The names that no user chose, and those of them that a user's own has taken since.
    pub(crate) built_in: HashSet<String>,
    pub(crate) contested: HashSet<String>,
    /// Named equations, each of which is read where it is used.
    pub(crate) definitions: Equations,
}

impl Default for Graph {
    fn default() -> Self {
        Self::new()
    }
}

impl Graph {
    /// A graph that knows only the name `pi`.
    pub fn new() -> Self {
        let names = IndexMap::from([("pi".to_owned(), std::f64::consts::PI.into())]);
        Self {
            nodes: IndexSet::new(),
            names,
            built_in: ["pi".into()].into(),
            contested: HashSet::new(),
            definitions: Equations::new(),
        }
    }

    /// One whose equations may also use these by name. Each means what it would in the place where it is used.
    pub fn with_definitions(definitions: &Equations) -> Self {
        Self { definitions: definitions.clone(), ..Self::new() }
    }

    /// Runs `work`, and then takes back every name that it has given.
    pub fn within_scope<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        let before = (self.names.clone(), self.built_in.clone(), self.contested.clone());
        let result = work(self);
        (self.names, self.built_in, self.contested) = before;
        result
    }

    /// The input with this number, from 0.
    pub fn input(&self, index: usize) -> Expr {
        Expr(Term::Input(index))
    }

    /// Lets equations call `value` by `name`, and returns what the name meant before.
    pub fn define(&mut self, name: &str, value: impl Into<Expr>) -> Option<Expr> {
        self.names.insert(name.to_owned(), value.into())
    }

    /// Defines a name that no user chose, such as the time `t`. A column may be called so too. It then stands
    /// between backticks, and the bare name is refused.
    pub fn provide(&mut self, name: &str, value: impl Into<Expr>) {
        if self.names.contains_key(name) {
            self.contested.insert(name.to_owned());
        } else {
            self.built_in.insert(name.to_owned());
            self.define(name, value);
        }
    }

    /// Takes a name away from later equations.
    pub fn forget(&mut self, name: &str) {
        self.names.shift_remove(name);
    }

    /// `operation(a)`, folded if `a` is a number.
    pub fn unary(&mut self, operation: Unary, a: Expr) -> Expr {
        match a.as_number() {
            Some(a) => operation.apply(a).into(),
            None => self.node(Node::Unary(operation, a)),
        }
    }

    /// `operation(a, b)`, simplified where an operand is a number.
    pub fn binary(&mut self, operation: Binary, a: impl Into<Expr>, b: impl Into<Expr>) -> Expr {
        use Binary::{Add, Div, Mul, Pow, Sub};
        let (a, b) = (a.into(), b.into());
        match (operation, a.as_number(), b.as_number()) {
            (_, Some(a), Some(b)) => operation.apply(a, b).into(),
            (Add, Some(0.0), _) | (Mul, Some(1.0), _) => b,
            (Add | Sub, _, Some(0.0)) | (Mul | Div, _, Some(1.0)) => a,
            (Mul | Div, Some(0.0), _) | (Mul, _, Some(0.0)) => 0.0.into(),
            (Sub, Some(0.0), _) => self.unary(Unary::Neg, b),
            (Pow, _, Some(n)) if n.fract() == 0.0 && n.abs() <= 64.0 => self.power(a, n as i32),
            _ => self.node(Node::Binary(operation, a, b)),
        }
    }

    /// `a * b + c`.
    pub fn mul_add(&mut self, a: impl Into<Expr>, b: impl Into<Expr>, c: impl Into<Expr>) -> Expr {
        let product = self.binary(Binary::Mul, a, b);
        self.binary(Binary::Add, product, c)
    }

    /// A whole power as products, which every backend takes for a negative base too.
    fn power(&mut self, base: Expr, exponent: i32) -> Expr {
        if exponent < 0 {
            let positive = self.power(base, -exponent);
            return self.binary(Binary::Div, 1.0, positive);
        }
        if exponent == 0 {
            return 1.0.into();
        }
        let half = self.power(base, exponent / 2);
        let square = self.binary(Binary::Mul, half, half);
        if exponent % 2 == 0 { square } else { self.binary(Binary::Mul, square, base) }
    }

    fn node(&mut self, node: Node) -> Expr {
        Expr(Term::Node(self.nodes.insert_full(node).0))
    }

    /// The nodes that `roots` depend on, operands first.
    pub(crate) fn reachable(&self, roots: &[Expr]) -> Vec<(Expr, Node)> {
        let mut found = HashMap::new();
        let mut pending = roots.to_vec();
        while let Some(expr) = pending.pop() {
            let Term::Node(index) = expr.0 else { continue };
            let node = self.nodes[index];
            if found.insert(index, node).is_none() {
                pending.extend(node.operands().into_iter().flatten());
            }
        }
        let mut found: Vec<_> = found.into_iter().collect();
        found.sort_unstable_by_key(|&(index, _)| index);
        found.into_iter().map(|(index, node)| (Expr(Term::Node(index)), node)).collect()
    }

    /// Whether `root` depends on any of these `inputs`.
    pub fn reads(&self, root: Expr, inputs: std::ops::Range<usize>) -> bool {
        let operands = self.reachable(&[root]).into_iter().flat_map(|(_, node)| node.operands());
        let mut all = operands.flatten().chain([root]);
        all.any(|expr| matches!(expr.0, Term::Input(index) if inputs.contains(&index)))
    }

    /// `roots` with `values[i]` in place of input i. Later inputs stay as they are.
    pub fn substitute(&mut self, roots: &[Expr], values: &[Expr]) -> Vec<Expr> {
        let image = values.iter().enumerate().map(|(i, &value)| (self.input(i), value)).collect();
        self.replace(roots, image)
    }

    /// `roots` with the `image` of each expression that has one in its place.
    pub(crate) fn replace(&mut self, roots: &[Expr], mut image: HashMap<Expr, Expr>) -> Vec<Expr> {
        let look = |image: &HashMap<Expr, Expr>, expr| image.get(&expr).copied().unwrap_or(expr);
        for (expr, node) in self.reachable(roots) {
            let replaced = match node {
                Node::Unary(operation, a) => self.unary(operation, look(&image, a)),
                Node::Binary(operation, a, b) => {
                    self.binary(operation, look(&image, a), look(&image, b))
                }
            };
            image.entry(expr).or_insert(replaced);
        }
        roots.iter().map(|&root| look(&image, root)).collect()
    }
}

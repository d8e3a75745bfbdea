//! Equations written as text: parsed, differentiated exactly, and evaluated on numbers, on SIMD
//! lanes or on burn tensors.
//!
//! ```
//! use gpssm_expr::{Function, Graph};
//!
//! let mut graph = Graph::new();
//! graph.define("x", graph.input(0));
//! let equation = graph.parse("-x^2 + 1e-3")?;
//! let function = Function::new(&mut graph, 1, &[equation]);
//! assert_eq!(function.call(&[3.0]), [-8.999]);
//! # Ok::<(), gpssm_expr::ParseError>(())
//! ```

mod calculus;
mod constraint;
mod corners;
mod cost;
mod function;
mod graph;
mod layout;
mod listing;
mod noisy;
mod operation;
mod parse;
mod system;
mod tape;
mod value;

pub use constraint::EquationConstraints;
pub use cost::EquationCost;
pub use function::{Function, Order, Partial, SecondPartial};
pub use graph::{Expr, Graph};
#[doc(hidden)]
pub use listing::{Listing, Operand};
pub use noisy::NoisyFunction;
pub use operation::{Binary, Unary};
pub use parse::ParseError;
pub use system::{ConfigError, Equations, Numbers};
#[doc(hidden)]
pub use tape::Tape;
pub use value::Value;

/// The candidate that `word` is most likely a slip for, if any is close.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    let scored = candidates.into_iter().map(|candidate| {
        let lower = candidate.to_lowercase();
        let typo = strsim::damerau_levenshtein(&word, &lower) <= 1 && word.len() > 1;
        (strsim::jaro_winkler(&word, &lower).max(if typo { 0.85 } else { 0.0 }), candidate)
    });
    scored.filter(|(score, _)| *score > 0.8).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}

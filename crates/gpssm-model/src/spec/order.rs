//! A model's inputs in another order than it was fitted with.
//!
//! The parameters never move. The compiled functions read each input from its new place, whatever form they have.

use gpssm_core::Series;
use gpssm_expr::{Expr, Graph, Numbers};

use super::scaling::Scaling;
use crate::{Delay, Error, Setup};

/// Whether `order` has each place below `count` once.
pub(crate) fn is_permutation(order: &[usize], count: usize) -> bool {
    order.len() == count && (0..count).all(|place| order.contains(&place))
}

/// Gives each place i the item from `order[i]`. A list of another length, such as an empty one, stays.
pub(crate) fn permute<T: Clone>(items: &mut [T], order: &[usize]) {
    if items.len() == order.len() {
        let before = items.to_vec();
        items.iter_mut().zip(order).for_each(|(item, &from)| *item = before[from].clone());
    }
}

/// `series` with its inputs [permuted](permute).
pub(crate) fn permuted(series: &Series, order: &[usize]) -> Result<Series, Error> {
    let mut result = series.slice(0..0);
    for (input, output) in series.iter() {
        result.push(&order.iter().map(|&from| input[from]).collect::<Vec<_>>(), output)?;
    }
    Ok(result)
}

impl Setup {
    /// With the inputs [permuted](permute), and every list that follows them.
    pub(crate) fn permuted(&self, order: &[usize]) -> Self {
        let mut setup = self.clone();
        permute(&mut setup.inputs, order);
        if let Some(Delay::Each(rows)) = &mut setup.model.delay {
            permute(rows, order);
        }
        // By default the GP's inputs end with the plant's.
        if let (Some(Numbers::Each(lengths)), None) =
            (&mut setup.model.lengthscale, &setup.model.gp_inputs)
        {
            let first = lengths.len().saturating_sub(order.len());
            permute(&mut lengths[first..], order);
        }
        setup
    }
}

impl Scaling {
    /// For a setup that is [permuted](Setup::permuted) in the same way.
    pub(crate) fn permuted(&self, order: &[usize]) -> Self {
        let mut scaling = self.clone();
        permute(&mut scaling.inputs, order);
        let place = |fitted: usize| {
            let before = self.places.get(fitted).copied().unwrap_or(fitted);
            order.iter().position(|&from| from == before)
        };
        scaling.places = (0..order.len()).filter_map(place).collect();
        if scaling.places.is_sorted() {
            scaling.places.clear();
        }
        scaling
    }

    /// Expressions in (x, u) with u as it was fitted, rewritten for u as it is given.
    pub(super) fn rewired(&self, graph: &mut Graph, expressions: &[Expr]) -> Vec<Expr> {
        if self.places.is_empty() {
            return expressions.to_vec();
        }
        let states = self.states.len();
        let entries = (0..states).chain(self.places.iter().map(|place| states + place));
        let values: Vec<Expr> = entries.map(|entry| graph.input(entry)).collect();
        graph.substitute(expressions, &values)
    }
}

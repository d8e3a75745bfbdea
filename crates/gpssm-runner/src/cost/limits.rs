//! From `cost.limits` to expressions.

use gpssm_expr::{Binary, ConfigError, Expr, Graph};
use indexmap::IndexMap;

use super::compile::plus_square;
use super::goal::Side;
use super::{SoftLimit, formula};

/// One side of a limit, as expressions.
pub(super) struct Bound<'a> {
    name: &'a String,
    limit: &'a SoftLimit,
    sign: f64,
    pub(super) bound: Expr,
    weight: Expr,
    /// What it limits, once that is [read](Self::read).
    pub(super) value: Expr,
}

/// Every side, and those that have a risk first. The `graph` has only the names that a bound may use.
pub(super) fn bounds<'a>(
    graph: &mut Graph,
    limits: &'a IndexMap<String, SoftLimit>,
) -> Result<Vec<Bound<'a>>, ConfigError> {
    let mut all = Vec::new();
    for (name, limit) in limits {
        let key = format!("cost.limits.{name}");
        limit.check(&key)?;
        let weight = limit
            .weight
            .as_ref()
            .map_or(Ok(0.0.into()), |given| formula(graph, &format!("{key}.weight"), given))?;
        let weight = graph.binary(Binary::Max, weight, 0.0);
        for (side, given, sign) in [("min", &limit.min, -1.0), ("max", &limit.max, 1.0)] {
            let Some(given) = given else { continue };
            let bound = formula(graph, &format!("{key}.{side}"), given)?;
            all.push(Bound { name, limit, sign, bound, weight, value: bound });
        }
    }
    all.sort_by_key(|side| side.limit.risk.is_none());
    Ok(all)
}

impl Bound<'_> {
    /// Finds what it limits. `places` has the variable of each of the `names` of states and outputs, and `outputs` the output
    /// that each variable is.
    pub(super) fn read(
        &mut self,
        graph: &mut Graph,
        (names, places): (&[String], &[usize]),
        outputs: &[Option<usize>],
    ) -> Result<Side, ConfigError> {
        let (key, SoftLimit { of, risk, priority, .. }) =
            (format!("cost.limits.{}", self.name), self.limit);
        self.value = match of {
            Some(text) => graph.equation(&format!("{key}.of"), text)?,
            None => graph
                .input(places[ConfigError::position(&key, self.name, "state or output", names)?]),
        };
        let all = outputs.iter().enumerate().filter_map(|(at, output)| Some((at, (*output)?)));
        Ok(Side {
            name: self.name.clone(),
            output: all.clone().find(|it| graph.input(it.0) == self.value).map(|it| it.1),
            reads: all
                .filter(|it| graph.reads(self.value, it.0..it.0 + 1))
                .map(|it| it.1)
                .collect(),
            sign: self.sign,
            risk: *risk,
            priority: *priority,
        })
    }

    /// How far it is passed.
    pub(super) fn excess(&self, graph: &mut Graph) -> Expr {
        let (high, low) =
            if self.sign > 0.0 { (self.value, self.bound) } else { (self.bound, self.value) };
        graph.binary(Binary::Sub, high, low)
    }

    /// `sum`, plus what its weight charges.
    pub(super) fn penalised(&self, graph: &mut Graph, sum: Expr) -> Expr {
        let excess = self.excess(graph);
        let excess = graph.binary(Binary::Max, excess, 0.0);
        plus_square(graph, sum, self.weight, excess)
    }
}

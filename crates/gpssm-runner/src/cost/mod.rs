//! The `[cost]` table of a config.

mod compile;
mod goal;
mod limits;

use compile::Scope;
pub(crate) use goal::{Gauge, Goal, Variables};
use gpssm_expr::{ConfigError, EquationCost, Expr, Graph, Numbers};
use gpssm_model::Learner;
use indexmap::IndexMap;
use serde::Deserialize;

use crate::Signals;

/// A number, or an equation in the time `t` and the constants.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(untagged, expecting = "expected a number or an equation")]
#[non_exhaustive]
pub enum Formula {
    /// The same at all times.
    Number(f64),
    /// An equation.
    Text(String),
}

/// One [`Formula`] for every item of a list, or one for each.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(untagged, expecting = "expected a number, an equation, or a list of them")]
#[non_exhaustive]
pub enum Formulas {
    /// The same for all.
    All(Formula),
    /// In the list's order.
    Each(Vec<Formula>),
}

/// Limits on a state, an output or an equation, with either a `weight` or a `risk`.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SoftLimit {
    /// An equation like the cost's, which is limited in place of the signal that the limit is named for.
    pub of: Option<String>,
    /// The lower limit.
    pub min: Option<Formula>,
    /// The upper limit.
    pub max: Option<Formula>,
    /// The cost gains this times the square of the distance outside the limits.
    pub weight: Option<Formula>,
    /// Plans keep the chance of being past each limit below this, at every step.
    pub risk: Option<f64>,
    /// Where limits that have a risk cannot all hold, those of lower priority give way first.
    #[serde(default)]
    pub priority: i32,
}

impl SoftLimit {
    /// From its three parts.
    pub fn new(min: Option<Formula>, max: Option<Formula>, weight: f64) -> Self {
        Self { of: None, min, max, weight: Some(Formula::Number(weight)), risk: None, priority: 0 }
    }

    /// Limits that are passed with no more than this chance.
    pub fn with_risk(min: Option<Formula>, max: Option<Formula>, risk: f64) -> Self {
        Self { of: None, min, max, weight: None, risk: Some(risk), priority: 0 }
    }

    fn check(&self, key: &str) -> Result<(), ConfigError> {
        if let (Some(Formula::Number(least)), Some(Formula::Number(most))) = (&self.min, &self.max)
            && least > most
            && self.risk.is_some()
        {
            return Err(ConfigError::new(
                key,
                format!("its min, {least}, is above its max, {most}"),
            ));
        }
        match (self.risk, self.weight.as_ref().filter(|&weight| *weight != Formula::Number(0.0))) {
            _ if self.of.is_some() && self.min.is_none() && self.max.is_none() => {
                Err(ConfigError::new(key, "needs a `min`, a `max`, or both"))
            }
            (Some(risk), None) => {
                ConfigError::check_range(&format!("{key}.risk"), risk, 1e-12..=0.5)
            }
            (None, Some(_)) if self.priority != 0 => Err(ConfigError::new(
                format!("{key}.priority"),
                "needs a `risk`; a `weight` only trades the limit against the cost",
            )),
            (None, Some(&Formula::Number(weight))) => {
                ConfigError::check_positive(&format!("{key}.weight"), weight)
            }
            (None, Some(_)) => Ok(()),
            _ => Err(ConfigError::new(key, "needs either a `risk` or a `weight` above zero")),
        }
    }
}

/// The paper's cost. At each step it is α(μ) + uᵀ R u + tr(Q P), and at the end
/// (μ − goal)ᵀ Q̃ (μ − goal) + tr(Q_T P). The weights are diagonal. What is left out is zero.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CostConfig {
    /// Named expressions for the equations. In a config they are the table `define`.
    #[serde(skip)]
    pub define: gpssm_expr::Equations,
    /// Named numbers for the equations.
    pub constants: IndexMap<String, f64>,
    /// α: an equation in the states, outputs, controls, disturbances, references and the time `t`.
    pub state: Option<String>,
    /// R.
    pub control_weight: Option<Formulas>,
    /// The weight on the square of each control's change from one row to the next. It may be an equation in the
    /// disturbances, the references and `t`.
    pub move_weight: Option<Numbers>,
    /// Q.
    pub uncertainty_weight: Option<Formulas>,
    /// Limits, by name. They hold at every step and at the end.
    pub limits: IndexMap<String, SoftLimit>,
    /// The state to end a plan in.
    pub goal: Option<Formulas>,
    /// Q̃.
    pub goal_weight: Option<Formulas>,
    /// An equation in the states and the time, paid at the end.
    pub terminal: Option<String>,
    /// Q_T. By default it is Q.
    pub terminal_uncertainty_weight: Option<Formulas>,
}

impl CostConfig {
    /// The cost for `learner`'s states and inputs. An output that is a state may go by its own name.
    ///
    /// A move weight or a risk is no function of those, and needs a [`Controller`](crate::Controller).
    pub fn compile(&self, learner: &Learner) -> Result<EquationCost, ConfigError> {
        self.check()?;
        let signals = Signals::default();
        let goal = Scope::new(self, learner, &signals, (true, false))?.compile(&signals)?;
        let is_plain =
            self.move_weight.is_none() && goal.sides.iter().all(|side| side.risk.is_none());
        match goal.price {
            goal::Price::Written(cost) if is_plain => Ok(*cost),
            _ => Err(ConfigError::new("cost", "a move weight or a risk needs Controller::new")),
        }
    }

    /// The goal, which sees the states only if it must. Otherwise they are free to change.
    pub(crate) fn goal(
        &self,
        learner: &Learner,
        signals: &Signals,
    ) -> Result<Goal<'static>, ConfigError> {
        self.check()?;
        let compile =
            |sees_states| Scope::new(self, learner, signals, (sees_states, true))?.compile(signals);
        let by_state =
            [&self.uncertainty_weight, &self.terminal_uncertainty_weight, &self.goal_weight];
        let is_free = learner.chooses_structure() && by_state.iter().all(|key| key.is_none());
        is_free.then(|| compile(false).ok()).flatten().map_or_else(|| compile(true), Ok)
    }

    fn check(&self) -> Result<(), ConfigError> {
        if self.state.is_none()
            && self.terminal.is_none()
            && self.goal_weight.is_none()
            && self.limits.is_empty()
            && self.uncertainty_weight.is_none()
        {
            return Err(ConfigError::new(
                "cost",
                "nothing says what the plant should do; give cost.state, or cost.goal and cost.goal_weight",
            ));
        }
        if self.goal.is_some() && self.goal_weight.is_none() {
            return Err(ConfigError::new("cost.goal", "needs cost.goal_weight"));
        }
        Ok(())
    }
}

pub(crate) fn formula(
    graph: &mut Graph,
    key: &str,
    formula: &Formula,
) -> Result<Expr, ConfigError> {
    match formula {
        Formula::Number(value) if value.is_finite() => Ok((*value).into()),
        Formula::Number(value) => {
            Err(ConfigError::new(key, format!("must be finite, not {value}")))
        }
        Formula::Text(text) => graph.equation(key, text),
    }
}

/// A formula for each of `names`, or zeros.
fn formulas(
    graph: &mut Graph,
    key: &str,
    given: Option<&Formulas>,
    names: &[String],
    is_weight: bool,
) -> Result<Vec<Expr>, ConfigError> {
    let values = match given {
        None => vec![0.0.into(); names.len()],
        Some(Formulas::All(one)) => vec![formula(graph, key, one)?; names.len()],
        Some(Formulas::Each(each)) => {
            each.iter().map(|one| formula(graph, key, one)).collect::<Result<_, _>>()?
        }
    };
    if values.len() != names.len() {
        return Err(ConfigError::new(
            key,
            format!(
                "needs one value, or one for each of [{}], but has {}",
                names.join(", "),
                values.len()
            ),
        ));
    }
    if is_weight && values.iter().any(|value| value.as_number().is_some_and(|number| number < 0.0))
    {
        return Err(ConfigError::new(key, "a weight must not be negative"));
    }
    Ok(values)
}

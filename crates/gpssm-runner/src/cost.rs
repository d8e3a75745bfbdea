//! The `[cost]` table of a config.

use gpssm_core::Stage;
use gpssm_expr::{Binary, ConfigError, EquationCost, Expr, Graph};
use gpssm_model::Learner;
use indexmap::IndexMap;
use serde::Deserialize;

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

/// Adds `weight` times the square of the distance by which a state is outside its limits.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SoftLimit {
    /// The lower limit.
    pub min: Option<Formula>,
    /// The upper limit.
    pub max: Option<Formula>,
    /// The weight.
    pub weight: f64,
}

impl SoftLimit {
    /// From its three parts.
    pub fn new(min: Option<Formula>, max: Option<Formula>, weight: f64) -> Self {
        Self { min, max, weight }
    }
}

/// The paper's cost. At each step it is α(μ) + uᵀ R u + tr(Q P), and at the end
/// (μ − goal)ᵀ Q̃ (μ − goal) + tr(Q_T P). The weights are diagonal. What is left out is zero.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CostConfig {
    /// Named numbers for the equations.
    pub constants: IndexMap<String, f64>,
    /// α: an equation in the states, the controls and the time `t`.
    pub state: Option<String>,
    /// R.
    pub control_weight: Option<Formulas>,
    /// Q.
    pub uncertainty_weight: Option<Formulas>,
    /// Soft limits, by state. They are paid at every step and at the end.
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
    pub fn compile(&self, learner: &Learner) -> Result<EquationCost, ConfigError> {
        let (setup, own) = (learner.setup(), &learner.states()[..learner.own_states()]);
        // A cost may lean on the states of a model whose order is not yet chosen. Those that the
        // model turns out not to have are zero.
        let unchosen = Learner::new(setup.clone(), learner.compute())
            .map(|fresh| fresh.states()[..fresh.own_states()].to_vec());
        let unchosen = unchosen.unwrap_or_default();
        let states = if unchosen.len() > own.len() { &unchosen[..] } else { own };
        let lists = [own.len(), unchosen.len()];
        let per_state =
            |graph: &mut Graph, key: &str, given: Option<&Formulas>, is_weight: bool| {
                let count = match given {
                    Some(Formulas::Each(each)) if lists.contains(&each.len()) => each.len(),
                    _ => own.len(),
                };
                let mut values = formulas(graph, key, given, &states[..count], is_weight)?;
                values.resize(states.len(), 0.0.into());
                Ok::<_, ConfigError>(values)
            };
        let (inputs, dt) = (&setup.inputs, setup.model.dt.unwrap_or(1.0));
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
        let mut graph = Graph::new();
        let time = graph.binary(Binary::Mul, graph.input(states.len() + inputs.len()), dt);
        graph.declare("cost", "t", time)?;
        graph.declare("cost", "dt", dt)?;
        for (name, &value) in &self.constants {
            graph.declare(&format!("cost.constants.{name}"), name, value)?;
        }
        // These are read before the states have names, so that only time can change them.
        let control_weight = formulas(
            &mut graph,
            "cost.control_weight",
            self.control_weight.as_ref(),
            inputs,
            true,
        )?;
        let uncertainty = per_state(
            &mut graph,
            "cost.uncertainty_weight",
            self.uncertainty_weight.as_ref(),
            true,
        )?;
        let at_end = self.terminal_uncertainty_weight.as_ref().or(self.uncertainty_weight.as_ref());
        let terminal_uncertainty =
            per_state(&mut graph, "cost.terminal_uncertainty_weight", at_end, true)?;
        let goal = per_state(&mut graph, "cost.goal", self.goal.as_ref(), false)?;
        let goal_weight =
            per_state(&mut graph, "cost.goal_weight", self.goal_weight.as_ref(), true)?;

        let aliases = setup.outputs.iter().enumerate().filter(|(_, name)| !states.contains(name));
        let aliases = aliases
            .filter_map(|(output, name)| Some((name.clone(), learner.state_of_output(output)?)));
        let (names, places): (Vec<String>, Vec<usize>) =
            states.iter().cloned().zip(0..).chain(aliases).unzip();
        let limits = self.soft_limits(&mut graph, &names, &places)?;
        for (name, &place) in names.iter().zip(&places) {
            graph.declare(
                "cost",
                name,
                if place < own.len() { graph.input(place) } else { 0.0.into() },
            )?;
        }
        let mut terminal = plus_equation(&mut graph, limits, "cost.terminal", &self.terminal)?;
        for (state, (goal, weight)) in goal.into_iter().zip(goal_weight).enumerate() {
            let miss = graph.binary(Binary::Sub, graph.input(state), goal);
            terminal = plus_square(&mut graph, terminal, weight, miss);
        }
        let mut running = limits;
        for (input, (name, weight)) in inputs.iter().zip(control_weight).enumerate() {
            let control = graph.input(states.len() + input);
            graph.declare("cost", name, control)?;
            running = plus_square(&mut graph, running, weight, control);
        }
        let running = plus_equation(&mut graph, running, "cost.state", &self.state)?;
        let cost = EquationCost::new(states.len(), inputs.len()).with(
            Stage::Running,
            &mut graph,
            running,
            &uncertainty,
        );
        Ok(cost.with(Stage::Terminal, &mut graph, terminal, &terminal_uncertainty))
    }

    fn soft_limits(
        &self,
        graph: &mut Graph,
        names: &[String],
        places: &[usize],
    ) -> Result<Expr, ConfigError> {
        let mut sum = Expr::from(0.0);
        for (name, limit) in &self.limits {
            let key = format!("cost.limits.{name}");
            let state = graph.input(places[ConfigError::position(&key, name, "state", names)?]);
            ConfigError::check_positive(&format!("{key}.weight"), limit.weight)?;
            for (side, bound, beyond) in
                [("min", &limit.min, Binary::Min), ("max", &limit.max, Binary::Max)]
            {
                let Some(bound) = bound else { continue };
                let bound = formula(graph, &format!("{key}.{side}"), bound)?;
                let offset = graph.binary(Binary::Sub, state, bound);
                let excess = graph.binary(beyond, offset, 0.0);
                sum = plus_square(graph, sum, limit.weight.into(), excess);
            }
        }
        Ok(sum)
    }
}

fn plus_square(graph: &mut Graph, sum: Expr, weight: Expr, value: Expr) -> Expr {
    let square = graph.binary(Binary::Mul, value, value);
    graph.mul_add(weight, square, sum)
}

fn plus_equation(
    graph: &mut Graph,
    sum: Expr,
    key: &str,
    text: &Option<String>,
) -> Result<Expr, ConfigError> {
    let term = graph.equation(key, text.as_deref().unwrap_or("0"))?;
    Ok(graph.binary(Binary::Add, sum, term))
}

fn formula(graph: &mut Graph, key: &str, formula: &Formula) -> Result<Expr, ConfigError> {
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

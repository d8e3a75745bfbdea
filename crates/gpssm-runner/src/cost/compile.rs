//! From a `[cost]` table to a [`Goal`].

use gpssm_core::Stage;
use gpssm_expr::{Binary, ConfigError, EquationConstraints, EquationCost, Expr, Function, Graph};
use gpssm_model::Learner;

use super::goal::{Goal, Marks, Price, Variables};
use super::{CostConfig, Formulas, formulas, limits};
use crate::Signals;
use crate::schedule::{Schedule, given_graph};

/// The names that a cost may use, and the graph that they are declared in.
pub(super) struct Scope<'a> {
    config: &'a CostConfig,
    learner: &'a Learner,
    graph: Graph,
    variables: Variables,
    states: Vec<String>,
    /// The lengths that a list by state may have. The first is the number that the model has.
    lists: [usize; 2],
    controls: &'a [String],
    /// The states and outputs, each with its variable.
    names: Vec<String>,
    places: Vec<usize>,
}

impl<'a> Scope<'a> {
    /// With `sees_outputs`, every output is a variable. Otherwise only one that is a state has a name.
    pub(super) fn new(
        config: &'a CostConfig,
        learner: &'a Learner,
        signals: &Signals,
        (sees_states, sees_outputs): (bool, bool),
    ) -> Result<Self, ConfigError> {
        let (setup, own) = (learner.setup(), &learner.states()[..learner.own_states()]);
        // A cost may lean on the states of a model whose order is not yet chosen. Those that the
        // model turns out not to have are zero.
        let unchosen = Learner::new(setup.clone(), learner.compute())
            .map_or(Vec::new(), |fresh| fresh.states()[..fresh.own_states()].to_vec());
        let (lists, states) = match sees_states {
            true if unchosen.len() > own.len() => ([own.len(), unchosen.len()], unchosen),
            true => ([own.len(), unchosen.len()], own.to_vec()),
            false => ([0, 0], Vec::new()),
        };
        let controls = signals.controls(&setup.inputs)?;
        let variables = Variables {
            states: states.len(),
            outputs: if sees_outputs { setup.outputs.len() } else { 0 },
            references: signals.references.len(),
            disturbances: signals.disturbances.len(),
            controls: controls.len(),
        };
        let place = |output: usize| match learner.state_of_output(output).filter(|_| sees_states) {
            None => sees_outputs.then_some(states.len() + output),
            state => state,
        };
        let outputs = setup.outputs.iter().enumerate().filter(|(_, name)| !states.contains(name));
        let outputs = outputs.filter_map(|(output, name)| Some((name.clone(), place(output)?)));
        let (names, places) = states.iter().cloned().zip(0..).chain(outputs).unzip();

        let (mut graph, dt) =
            (Graph::with_definitions(&config.define), setup.model.dt.unwrap_or(1.0));
        let time = graph.binary(Binary::Mul, graph.input(variables.len()), dt);
        graph.provide("t", time);
        graph.provide("dt", dt);
        for (name, &value) in &config.constants {
            graph.declare(&format!("cost.constants.{name}"), name, value)?;
        }
        Ok(Self { config, learner, graph, variables, states, lists, controls, names, places })
    }

    fn per_state(
        &mut self,
        key: &str,
        given: Option<&Formulas>,
        is_weight: bool,
    ) -> Result<Vec<Expr>, ConfigError> {
        let count = match given {
            Some(Formulas::Each(each)) if self.lists.contains(&each.len()) => each.len(),
            _ => self.lists[0],
        };
        let mut values = formulas(&mut self.graph, key, given, &self.states[..count], is_weight)?;
        values.resize(self.states.len(), 0.0.into());
        Ok(values)
    }

    /// Names are declared as late as possible, so that only time can change a weight on uncertainty,
    /// and no state can change another weight or a limit.
    pub(super) fn compile(mut self, signals: &Signals) -> Result<Goal<'static>, ConfigError> {
        let (config, variables) = (self.config, self.variables);
        let at_end =
            config.terminal_uncertainty_weight.as_ref().or(config.uncertainty_weight.as_ref());
        let uncertainty = [
            self.per_state("cost.uncertainty_weight", config.uncertainty_weight.as_ref(), true)?,
            self.per_state("cost.terminal_uncertainty_weight", at_end, true)?,
        ];
        let kinds = [
            ("data.references", &signals.references),
            ("data.disturbances", &signals.disturbances),
        ];
        for (key, names) in kinds {
            if let Some(name) = names.iter().find(|name| self.names.contains(name)) {
                return Err(ConfigError::new(
                    key,
                    format!("`{name}` is already a state or an output"),
                ));
            }
        }
        signals.declare(&mut self.graph, variables.states + variables.outputs)?;
        let given = config.control_weight.as_ref();
        let control_weight =
            formulas(&mut self.graph, "cost.control_weight", given, self.controls, true)?;
        let goal = self.per_state("cost.goal", config.goal.as_ref(), false)?;
        let goal_weight = self.per_state("cost.goal_weight", config.goal_weight.as_ref(), true)?;
        let mut bounds = limits::bounds(&mut self.graph, &config.limits)?;
        let mut outputs = vec![None; variables.states + variables.outputs];
        (0..variables.outputs)
            .for_each(|o| self.variable_of(o).into_iter().for_each(|at| outputs[at] = Some(o)));

        let graph = &mut self.graph;
        for (name, &place) in self.names.iter().zip(&self.places) {
            let is_absent = (self.lists[0]..variables.states).contains(&place);
            graph.declare("cost", name, if is_absent { 0.0.into() } else { graph.input(place) })?;
        }
        let mut terminal =
            graph.equation("cost.terminal", config.terminal.as_deref().unwrap_or("0"))?;
        for (state, (goal, weight)) in goal.into_iter().zip(goal_weight).enumerate() {
            let miss = graph.binary(Binary::Sub, graph.input(state), goal);
            terminal = plus_square(graph, terminal, weight, miss);
        }
        let mut running = 0.0.into();
        for (input, (name, weight)) in self.controls.iter().zip(control_weight).enumerate() {
            let control = graph.input(variables.first_control() + input);
            graph.declare("cost", name, control)?;
            running = plus_square(graph, running, weight, control);
        }
        let (mut sides, mut chances) = (Vec::new(), Vec::new());
        for bound in &mut bounds {
            let side = bound.read(graph, (&self.names, &self.places), &outputs)?;
            chances.extend(side.risk.map(|_| (bound.excess(graph), side.priority.into())));
            running = bound.penalised(graph, running);
            if !graph.reads(bound.value, variables.first_control()..variables.len()) {
                terminal = bound.penalised(graph, terminal);
            }
            sides.push(side);
        }
        let risky = chances.len();
        let chances = EquationConstraints::new(
            graph,
            variables.first_control(),
            variables.controls,
            &chances,
        );
        let wish = graph.equation("cost.state", config.state.as_deref().unwrap_or("0"))?;
        let running = graph.binary(Binary::Add, running, wish);
        let cost = EquationCost::new(variables.first_control(), variables.controls)
            .with(Stage::Running, graph, running, &uncertainty[0])
            .with(Stage::Terminal, graph, terminal, &uncertainty[1]);

        let (tracked, set_points): (Vec<usize>, Vec<Expr>) =
            (0..variables.outputs).filter_map(|o| Some((o, self.set_point(wish, o)?))).unzip();
        let limits =
            bounds.iter().map(|it| it.value).chain(bounds.iter().map(|it| it.bound)).collect();
        let [limits, set_points] = [limits, set_points]
            .map(|outputs| Function::new(&mut self.graph, variables.len() + 1, &outputs));
        let is_needed = |output| cost.reads(output) || limits.reads(output);
        let needs_outputs = (variables.states..variables.states + variables.outputs).any(is_needed);
        let (price, marks) =
            (Price::Written(Box::new(cost)), Some(Marks { limits, outputs, set_points }));
        let move_weights = self.move_weights(signals)?;
        Ok(Goal {
            price,
            variables,
            needs_outputs,
            move_weights,
            sides,
            risky,
            chances,
            tracked,
            marks,
        })
    }

    fn move_weights(&self, signals: &Signals) -> Result<Option<Schedule>, ConfigError> {
        let (key, Some(given)) = ("cost.move_weight", &self.config.move_weight) else {
            return Ok(None);
        };
        let mut graph = given_graph(self.learner.setup(), signals, &self.config.define)?;
        for (name, &value) in &self.config.constants {
            graph.declare(&format!("cost.constants.{name}"), name, value)?;
        }
        let weights = graph.numbers(key, given, self.controls)?;
        if let Some(value) =
            weights.iter().filter_map(|weight| weight.as_number()).find(|&value| value < 0.0)
        {
            return Err(ConfigError::new(key, format!("must not be negative, but is {value}")));
        }
        let has_price = weights.iter().any(|weight| weight.as_number() != Some(0.0));
        Ok(has_price.then(|| Schedule::new(&mut graph, signals, &weights)))
    }

    /// The variable that equations mean by an output's name.
    fn variable_of(&self, output: usize) -> Option<usize> {
        let name = &self.learner.setup().outputs[output];
        Some(self.places[self.names.iter().position(|known| known == name)?])
    }

    /// Where `cost` is least in an output, if it is a parabola in it: y − ℓ′/ℓ″. For a parabola that repeats with each
    /// turn of an angle, that is the least which is nearest.
    fn set_point(&mut self, cost: Expr, output: usize) -> Option<Expr> {
        let (variable, count) = (self.variable_of(output)?, self.variables.len() + 1);
        let slope = self.graph.derivatives(&[cost], variable);
        let bend = self.graph.derivatives(&slope, variable);
        // The curvature of a wrapped angle's square is constant, though not as an expression.
        let function = Function::new(&mut self.graph, count, &bend);
        let at = |size: f64| {
            let point: Vec<f64> = (0..count).map(|k| size * (k as f64 + 1.0).sqrt()).collect();
            function.call(&point)[0]
        };
        let bends = [0.3, -0.7, 2.9, -11.0, 170.0, -2300.0, 4.1e4].map(at);
        let is_constant = bends.iter().all(|bend| (bend / bends[0] - 1.0).abs() < 1e-9);
        (is_constant && bends[0] > 0.0).then_some(())?;
        Some(self.graph.mul_add(-1.0 / bends[0], slope[0], self.graph.input(variable)))
    }
}

pub(super) fn plus_square(graph: &mut Graph, sum: Expr, weight: Expr, value: Expr) -> Expr {
    let square = graph.binary(Binary::Mul, value, value);
    graph.mul_add(weight, square, sum)
}

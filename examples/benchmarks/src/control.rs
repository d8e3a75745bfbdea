//! The planner's and the controller's work, as the shipped configs set it.

use std::hint::black_box;
use std::time::{Duration, Instant};

use gpssm_control::{Plan, Planner, Start};
use gpssm_core::{Compute, Cost};
use gpssm_model::{Learner, Model, Setup};
use gpssm_runner::{
    ControlConfig, Controller, CostConfig, Plant, RunConfig, Runner, Signals, SimulatedPlant,
};

use crate::Result;
use crate::workloads::{repeats, time};

/// The rows of the heater's run, and the pause after each.
const HEATER: (usize, Duration) = (10_000, Duration::from_millis(1));
/// The rows of it that Python repeats.
const REPEATED_ROWS: usize = 900;
/// About as long to add up as a step takes.
const FIXED_TERMS: usize = 8000;

fn config(name: &str) -> Result<toml::Table> {
    let path = format!("{}/../../configs/{name}.toml", env!("CARGO_MANIFEST_DIR"));
    Ok(std::fs::read_to_string(path)?.parse()?)
}

/// The UAV, once it has learned the wind for a minute.
pub(crate) struct Flight {
    pub(crate) learner: Learner,
    cost: Box<dyn Cost>,
}

impl Flight {
    pub(crate) const ITERATIONS: usize = 5;

    /// More than four states add decaying ones that the aircraft ignores.
    pub(crate) fn new(compute: &Compute, states: usize) -> Result<Self> {
        Self::of(config("uav")?, compute, states, 10.0)
    }

    /// With 100 inducing points, under a kernel that is held.
    pub(crate) fn large(compute: &Compute) -> Result<Self> {
        let mut config = config("uav")?;
        config["model"]["inducing_points"] = 100.into();
        config["learn"]
            .as_table_mut()
            .ok_or("no table")?
            .insert("hyperparameters".into(), false.into());
        Self::of(config, compute, 4, 3.0)
    }

    /// The `lengthscale` must be short enough for a minute's flight to use every inducing point.
    fn of(
        mut config: toml::Table,
        compute: &Compute,
        states: usize,
        lengthscale: f64,
    ) -> Result<Self> {
        for extra in 4..states {
            let model = &mut config["model"];
            model["next"]
                .as_table_mut()
                .ok_or("no table")?
                .insert(format!("s{extra}"), format!("0.9*s{extra} + 0.01*bank").into());
            for (table, key) in
                [("process_noise", "variance"), ("initial", "mean"), ("initial", "variance")]
            {
                model[table][key].as_array_mut().ok_or("no list")?.push(0.01.into());
            }
        }
        let (mut control, mut run) =
            (config["control"].clone().try_into::<ControlConfig>()?, RunConfig::default());
        (run.rows, control.starts, control.horizon, control.iterations) =
            (repeats(compute, 600), 1, 60, 3);
        let mut setup = Setup::new(&["bank_rate"], &["gps_east", "gps_north"]);
        (setup.model, setup.learn) =
            (config["model"].clone().try_into()?, config["learn"].clone().try_into()?);
        setup.model.lengthscale = Some(gpssm_model::Numbers::All(lengthscale));
        let mut plant = SimulatedPlant::new(
            &config["plant"].clone().try_into()?,
            &setup.inputs,
            &setup.outputs,
        )?;
        let learner = Learner::new(setup, compute)?;
        let cost = config["cost"].clone().try_into::<CostConfig>()?.compile(&learner)?;
        let mut runner = Runner::new(learner, &cost, control, run)?;
        runner.run(&mut plant, &mut |_| true)?;

        let learner = runner.learner().clone();
        drop(runner);
        Ok(Self { learner, cost: Box::new(cost) })
    }

    /// From the flight's first belief, and no control.
    pub(crate) fn plan(&self, model: &Model, horizon: usize, iterations: usize) -> Result<Plan> {
        let compute = self.learner.compute();
        let planner =
            Planner::new(model.transition(), model.measurement(), &*self.cost, horizon, compute);
        let planner =
            planner.with_limits(vec![(-1.0, 1.0)]).with_tolerance(0.0).with_iterations(iterations);
        Ok(planner.plan(&model.initial_belief()?, 0, Start::Zero)?)
    }

    /// Ten plans of 100 steps, each from where the last leads in 30 rows and a gust. Beside each is its time in
    /// milliseconds.
    pub(crate) fn replans(&self, mean_only: bool) -> Result<Vec<(Plan, f64)>> {
        let (model, compute) = (self.learner.model()?, self.learner.compute());
        let planner =
            Planner::new(model.transition(), model.measurement(), &*self.cost, 100, compute)
                .with_limits(vec![(-1.0, 1.0)])
                .with_tolerance(1e-5)
                .with_certain_states(if mean_only { 4 } else { 0 });
        let (mut belief, mut plans) = (model.initial_belief()?, Vec::<(Plan, f64)>::new());
        for row in (0..300).step_by(30) {
            let start = plans.last().map_or(Start::Zero, |(last, _)| Start::Warm(last));
            let plan = planner.plan(&belief, row, start)?;
            let milliseconds = time(|| Ok(planner.plan(&belief, row, start).map(|_| 1)?))?;
            belief.mean.copy_from_slice(plan.mean(30));
            belief.mean[0] += 0.5;
            plans.push((plan, milliseconds));
        }
        Ok(plans)
    }

    /// The milliseconds of one iteration, with every trial of its line search.
    pub(crate) fn iteration(&self, horizon: usize) -> Result<f64> {
        let (model, count) =
            (self.learner.model()?, repeats(self.learner.compute(), 3000 / horizon));
        let plans = |most: usize| {
            time(|| {
                (0..count)
                    .try_for_each(|_| self.plan(&model, horizon, most).map(drop))
                    .map(|()| count)
            })
        };
        // The difference leaves out the first rollout and sweep.
        let iterations = self.plan(&model, horizon, Self::ITERATIONS)?.iterations();
        Ok((plans(Self::ITERATIONS)? - plans(0)?) / iterations as f64)
    }
}

/// The microseconds of each step of the heater's controller, from its first row on, while it learns and
/// plans in the background. Then those of a fixed sum after each, which shows how uneven the machine
/// itself is, and the cycles of the background's work.
pub(crate) fn controller_steps(compute: &Compute) -> Result<([Vec<f64>; 2], usize)> {
    let (mut plant, controller) = heater(compute, None)?;
    let mut controller = controller.in_background();
    let (mut seen, mut steps) = (plant.reset(0).map_err(|error| error.to_string())?, Vec::new());
    let mut sums = Vec::new();
    for _ in 0..HEATER.0 {
        let began = Instant::now();
        let action = controller.step(&seen)?;
        steps.push(1e6 * began.elapsed().as_secs_f64());
        let began = Instant::now();
        black_box((0..FIXED_TERMS).fold(0.0, |sum: f64, _| black_box(sum * 0.5 + 1.0)));
        sums.push(1e6 * began.elapsed().as_secs_f64());
        seen = plant.step(&action.control).map_err(|error| error.to_string())?;
        std::thread::sleep(HEATER.1);
    }
    Ok(([steps, sums], controller.record().cycle_count))
}

/// `execute` replaces the rows between its plans.
fn heater(
    compute: &Compute,
    execute: Option<usize>,
) -> Result<(SimulatedPlant, Controller<'static>)> {
    let (config, setup) = (config("heater")?, Setup::new(&["power", "room"], &["temperature"]));
    let plant =
        SimulatedPlant::new(&config["plant"].clone().try_into()?, &setup.inputs, &setup.outputs)?;
    let (cost, mut control): (_, gpssm_runner::ControlConfig) =
        (config["cost"].clone().try_into()?, config["control"].clone().try_into()?);
    control.execute = execute.unwrap_or(control.execute);
    let (learner, signals) = (Learner::new(setup, compute)?, Signals::new(&["room"], &["goal"]));
    Ok((plant, Controller::new(learner, &cost, control, signals)?))
}

/// Prints the heater's first rows as JSON, each with its control and the microseconds of its step, which comes
/// after a `pause`. No plan is made in the background, so another program can repeat the very same steps.
pub(crate) fn print_steps(compute: &Compute, pause: Duration) -> Result<()> {
    let (mut plant, mut controller) = heater(compute, Some(10))?;
    let (mut seen, mut rows) = (plant.reset(0).map_err(|error| error.to_string())?, Vec::new());
    for _ in 0..REPEATED_ROWS {
        std::thread::sleep(pause);
        let began = Instant::now();
        let control = controller.step(&seen)?.control;
        let time = 1e6 * began.elapsed().as_secs_f64();
        let next = plant.step(&control).map_err(|error| error.to_string())?;
        rows.push((std::mem::replace(&mut seen, next), control, time));
    }
    let rows = rows.iter().map(|(seen, control, time)| {
        serde_json::json!({ "y": seen.outputs, "r": seen.references[0], "d": seen.disturbances[0], "u": control, "us": time })
    });
    println!("{}", serde_json::Value::from_iter(rows));
    Ok(())
}

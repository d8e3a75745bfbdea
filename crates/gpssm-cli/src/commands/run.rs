//! `gpssm run`.

use std::time::{Duration, Instant};

use gpssm_expr::ConfigError;
use gpssm_model::{Error as ModelError, Learner, Method};
use gpssm_runner::{Cycle, ExternalPlant, Plant, Record, Runner, SimulatedPlant};
use serde_json::{Value, json};

use crate::args::Run;
use crate::config::Config;
use crate::device::Chosen;
use crate::failure::Failure;
use crate::output::{self, Bar, brief, say, warn};
use crate::source::Source;
use crate::stop;

/// The rows that the log's time skips between two episodes, so that `--time` finds the break.
const EPISODE_GAP: usize = 100;

pub(super) fn execute(args: &Run, device: &Chosen) -> Result<(), Failure> {
    let mut source = Source::read(Some(&args.config))?;
    source.apply(&args.common.overrides)?;
    let mut config = source.config()?;
    config.seed = args.common.seed.unwrap_or(config.seed);
    config.run.model = args
        .model
        .clone()
        .or_else(|| config.run.model.as_ref().map(|path| source.resolve("run.model", path)));
    if config.learn.method == Method::Batch {
        config.learn.method = Method::Recursive;
    }
    run(args, &config, device).map_err(|failure| source.locate(failure))
}

fn run(args: &Run, config: &Config, device: &Chosen) -> Result<(), Failure> {
    let (folder, began) = (args.common.folder(), Instant::now());
    let path = output::model_in(&folder)?;
    let learner = learner(config, device)?;
    let cost = config.cost.compile(&learner)?;
    let setup = learner.setup().clone();
    let mut runner = Runner::new(learner, &cost, config.control.clone(), config.run.clone())?;
    let mut plant: Box<dyn Plant> = match config.plant.as_ref() {
        Some(plant) if plant.command.is_empty() => {
            Box::new(SimulatedPlant::new(plant, &setup.inputs, &setup.outputs)?)
        }
        Some(plant) => Box::new(ExternalPlant::new(plant)?),
        None => {
            return Err(ConfigError::new(
                "plant",
                "a run needs equations to simulate, or a `command`",
            )
            .into());
        }
    };

    stop::listen();
    let bar = Bar::new("running");
    let ended = runner.run(plant.as_mut(), &mut |fraction| {
        bar.set(fraction);
        !stop::requested()
    });
    // Ctrl-C reaches the plant too, whose exit is then no failure.
    let ended =
        ended.or_else(|error| if stop::requested() { Ok(()) } else { Err(Failure::from(error)) });
    let state_names = plant.state_names().to_vec();
    drop((bar, plant));
    let (record, dt) = (runner.record(), setup.model.dt.unwrap_or(1.0));
    let rows: usize = record.episodes.iter().map(|episode| episode.log.len()).sum();
    if rows == 0 {
        return ended;
    }

    let columns = [&setup.inputs[..], &setup.outputs].concat();
    output::write(&folder.join("log.csv"), log(record, columns, &state_names, dt)?)?;
    let model = match runner.learner().save(&path) {
        Err(error @ ModelError::TooFewRows { .. }) => {
            warn(format_args!("there is no model to save yet: {error}"));
            None
        }
        saved => Some(saved?),
    };
    let mut summary = summary(record, config.control.execute as f64 * dt);
    summary["seconds"] = json!(began.elapsed().as_secs_f64());
    summary["error"] = json!(ended.as_ref().err().map(ToString::to_string));
    summary["interrupted"] = json!(stop::requested());
    (summary["rows"], summary["seed"], summary["device"]) =
        (json!(rows), json!(config.seed), device.summary.clone());
    summary["model"] = json!(model.map(|model| model.describe()).transpose()?);
    output::write(&folder.join("summary.json"), format!("{summary:#}\n"))?;
    tell(record, &summary, setup.model.dt.is_some());
    crate::report::run(record, &setup, &config.control, ended.as_ref().err()).publish(&folder);
    say(format_args!(
        "ran {rows} rows in {:.1} s; the results are in {}",
        began.elapsed().as_secs_f64(),
        folder.display()
    ));
    if args.common.json {
        output::print_json(&summary)?;
    }
    ended
}

/// A fresh learner, or a saved one that goes on under this config's `[learn]`.
fn learner(config: &Config, device: &Chosen) -> Result<Learner, Failure> {
    let Some(path) = &config.run.model else {
        return Ok(Learner::new(config.setup()?, &device.compute)?);
    };
    let (mut learner, _) = super::load(path, &device.compute)?;
    let mut setup = learner.setup().clone();
    if !config.data.outputs.is_empty() {
        super::check_columns(&config.format(), &setup)?;
    }
    (setup.learn, setup.seed, setup.model.dt) =
        (config.learn.clone(), config.seed, setup.model.dt.or(config.model.dt));
    learner.reconfigure(setup)?;
    Ok(learner)
}

/// Every row of every episode, as CSV that `train` reads.
fn log(
    record: &Record,
    mut header: Vec<String>,
    state_names: &[String],
    dt: f64,
) -> Result<Vec<u8>, Failure> {
    let extras = ["time", "episode", "cost", "reward"]
        .map(String::from)
        .into_iter()
        .chain(state_names.iter().map(|name| format!("true_{name}")));
    for mut name in extras {
        while header.iter().any(|taken| taken.eq_ignore_ascii_case(&name)) {
            name.insert_str(0, "run_");
        }
        header.push(name);
    }
    let mut next = 0;
    let rows = record.episodes.iter().enumerate().flat_map(|(index, episode)| {
        let first = next;
        next += episode.log.len() + EPISODE_GAP;
        episode.log.iter().enumerate().map(move |(row, (input, output))| {
            // Rounded, so that the third row is at 0.3 and not at 0.30000000000000004.
            let time = format!("{:.14e}", (first + row) as f64 * dt).parse().ok();
            let extras = [time, Some((index + 1) as f64), episode.costs[row], episode.rewards[row]];
            let given = |values: &[f64]| values.iter().copied().map(Some).collect::<Vec<_>>();
            [&given(input), output, &extras, &given(&episode.states[row])].concat()
        })
    });
    output::csv(&header, rows)
}

/// `period` is the time for which one plan executes, and so the time there is to make the next.
fn summary(record: &Record, period: f64) -> Value {
    let episodes = record.episodes.iter().map(|episode| json!({ "rows": episode.log.len(), "mean_cost": episode.mean_cost(), "return": episode.total_reward() }));
    let times = |part: fn(&Cycle) -> Duration| {
        let mut seconds: Vec<f64> =
            record.cycles.iter().map(|cycle| part(cycle).as_secs_f64()).collect();
        seconds.sort_by(f64::total_cmp);
        let [median, max] = [seconds.get(seconds.len() / 2), seconds.last()]
            .map(|value| value.copied().unwrap_or(0.0));
        json!({ "median_seconds": median, "max_seconds": max, "median_share": median / period, "max_share": max / period })
    };
    json!({
        "episodes": episodes.collect::<Vec<_>>(),
        "cycles": record.cycles.len(),
        "control_period": period,
        "learning": times(|cycle| cycle.learning),
        "planning": times(|cycle| cycle.planning),
        "planner_iterations": record.cycles.iter().map(|cycle| cycle.iterations).sum::<usize>(),
        "late_plans": record.late_plans,
        "failed_plans": record.failed_plans,
        "failed_updates": record.failed_updates,
    })
}

fn tell(record: &Record, summary: &Value, timed: bool) {
    let number = |value: &Value| value.as_f64().map(brief);
    for (index, episode) in
        summary["episodes"].as_array().into_iter().flatten().enumerate().take(50)
    {
        let figures = [("mean cost", &episode["mean_cost"]), ("return", &episode["return"])];
        let figures: String = figures
            .iter()
            .filter_map(|(name, value)| Some(format!(", {name} {}", number(value)?)))
            .collect();
        say(format_args!("episode {}: {} rows{figures}", index + 1, episode["rows"]));
    }
    for part in ["learning", "planning"] {
        let figure = |key: &str| summary[part][key].as_f64().unwrap_or(0.0);
        let share = format!(
            " ({:.2}% and {:.2}% of the control period)",
            100.0 * figure("median_share"),
            100.0 * figure("max_share")
        );
        let (median, max) = (1e3 * figure("median_seconds"), 1e3 * figure("max_seconds"));
        say(format_args!(
            "{part} per cycle: median {median:.2} ms, longest {max:.2} ms{}",
            if timed { &share } else { "" }
        ));
    }
    record.failures.iter().for_each(warn);
}

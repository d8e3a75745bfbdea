//! `gpssm train`.

use std::path::PathBuf;
use std::time::Instant;

use gpssm_core::Series;
use gpssm_expr::ConfigError;
use gpssm_model::{Error as ModelError, Learner};
use gpssm_runner::SimulatedPlant;
use serde_json::json;

use crate::args::Train;
use crate::config::Config;
use crate::device::Chosen;
use crate::failure::Failure;
use crate::folder::{Folder, LOG, MODEL, REPORT, SUMMARY};
use crate::log::{self, Clock, Purpose};
use crate::output::{self, Bar, say, warn};
use crate::report;
use crate::source::Source;

/// The recordings to learn from, and where each row came from.
#[derive(Default)]
struct Data {
    recordings: Vec<Series>,
    /// Each recording's file and lines. Empty for a simulated plant.
    origins: Vec<(PathBuf, Vec<Option<usize>>)>,
    clock: Clock,
    /// What was mended in each log.
    repairs: Vec<String>,
}

pub(super) fn execute(args: &Train, device: &Chosen) -> Result<(), Failure> {
    let mut source = Source::read(args.config.as_deref())?;
    source.apply(&args.common.overrides)?;
    let names = |names: &Vec<String>| {
        names
            .iter()
            .map(|name| name.trim())
            .filter(|name| !name.is_empty())
            .collect::<Vec<_>>()
            .into()
    };
    let flags = [
        ("data.inputs", args.inputs.as_ref().map(names)),
        ("data.outputs", args.outputs.as_ref().map(names)),
        ("data.time", args.time.clone().map(Into::into)),
        ("data.period", args.period.map(Into::into)),
        ("learn.method", args.method.clone().map(Into::into)),
    ];
    for (key, value) in flags {
        value.map_or(Ok(()), |value| source.set(key, value))?;
    }
    let mut config = source.config()?;
    if source.has("model", "stable") && config.model.stable {
        config.model.unstable.get_or_insert(false);
    }
    config.seed = args.common.seed.unwrap_or(config.seed);
    config.data.files = if args.data.is_empty() {
        config.data.files.iter().map(|file| source.resolve("data.files", file)).collect()
    } else {
        args.data.clone()
    };
    train(args, &config, device).map_err(|failure| source.locate(failure))
}

fn train(args: &Train, config: &Config, device: &Chosen) -> Result<(), Failure> {
    let began = Instant::now();
    let mut learner = Learner::new(config.setup()?, &device.compute)?;
    let written: &[&str] =
        if config.data.files.is_empty() { &[MODEL, REPORT, LOG] } else { &[MODEL, REPORT] };
    let data = Data::new(config)?;
    let folder = Folder::claim(
        &args.common.folder(),
        written,
        config.data.files.iter().chain(&args.config),
    )?;
    let path = folder.file(MODEL);
    config.format()?.store(&data.clock, &mut learner);

    let bar = Bar::new("training");
    let training = learner
        .train(&data.recordings, &|progress| bar.set(progress.fraction))
        .map_err(|error| data.blame(error))?;
    drop(bar);
    // Asked first, since an older folder's log is told by the time of its model.
    let stale = folder.stale(if written.contains(&LOG) { &[SUMMARY] } else { &[SUMMARY, LOG] });
    let model = learner.save(&path).map_err(|error| data.blame(error))?;
    folder.remove(&stale);
    let description = model.describe()?;
    let seconds = began.elapsed().as_secs_f64();
    if let ([], [log]) = (&data.origins[..], &data.recordings[..]) {
        let rows = log.iter().map(|(input, output)| {
            input.iter().copied().map(Some).chain(output.iter().copied()).collect()
        });
        folder.write(
            LOG,
            output::csv(&[&config.data.all_inputs()[..], &config.data.outputs].concat(), rows)?,
        )?;
        folder.seal_log(false);
    }

    let mut report = report::training(&model, &training, &data.recordings, log::period(&learner));
    report.warnings.iter().for_each(warn);
    report.warnings.splice(0..0, data.repairs);
    report.publish(&folder);
    let method = config.learn.method;
    device.say_what_ran(method);
    description
        .structure
        .candidates
        .first()
        .into_iter()
        .for_each(|chosen| say(format_args!("chose: {}", chosen.description)));
    report
        .verdict
        .iter()
        .for_each(|verdict| say(format_args!("{} {}", verdict.headline, verdict.text)));
    say(format_args!(
        "learned from {} rows by `{method}` in {seconds:.1} s; the model and its report are in {}",
        description.rows,
        folder.path().display()
    ));
    if !args.common.json {
        return Ok(());
    }
    output::print_json(&json!({
        "method": method,
        "rows": description.rows,
        "recordings": data.recordings.len(),
        "iterations": training.iterations,
        "linear_only": training.linear_only,
        "seconds": seconds,
        "seed": config.seed,
        "device": device.summary(),
        "path": path.to_string_lossy(),
        "model": description,
        "verdict": report.verdict,
        "held_out": report.figures,
        "warnings": report.warnings,
    }))
}

impl Data {
    fn new(config: &Config) -> Result<Self, Failure> {
        let mut data = Self::default();
        for path in &config.data.files {
            let (recordings, repairs) =
                log::read(path, &config.format()?, &mut data.clock, Purpose::Learn)?;
            data.repairs.extend(repairs.inspect(|repairs| warn(repairs)));
            for recording in recordings {
                data.recordings.push(recording.series);
                data.origins.push((path.clone(), recording.lines));
            }
        }
        if let (Some(period), Some(dt)) = (data.clock.period, config.model.dt)
            && !log::is_same_period(dt, period)
        {
            warn(format_args!(
                "model.dt is {dt}, but the rows are {} s apart; --period {dt} resamples them",
                output::brief(period)
            ));
        }
        if config.data.files.is_empty() {
            let nothing = || {
                Failure::Input("there is nothing to learn from; give --data, or a config with data.files or a simulated plant".into())
            };
            let plant = config
                .plant
                .as_ref()
                .filter(|plant| plant.command.is_empty())
                .ok_or_else(nothing)?;
            let rows = config.data.rows.unwrap_or(1000);
            ConfigError::check_range("data.rows", rows, 1..=10_000_000)?;
            data.recordings.push(
                SimulatedPlant::new(plant, &config.data.all_inputs(), &config.data.outputs)?
                    .record(rows, config.seed)?
                    .0,
            );
        }
        Ok(data)
    }

    /// The failure, with the log and the line that it came from.
    fn blame(&self, error: ModelError) -> Failure {
        let mut lines = self
            .origins
            .iter()
            .flat_map(|(path, lines)| lines.iter().map(move |&line| (path, line)));
        let origin = match &error {
            ModelError::File { .. } => None,
            ModelError::Update { row, .. } => lines.nth((*row as usize).saturating_sub(1)),
            _ => lines.next().filter(|_| self.origins.len() == 1).map(|(path, _)| (path, None)),
        };
        origin
            .into_iter()
            .fold(error.into(), |failure, (path, line)| failure.at(log::place(path, line)))
    }
}

//! `gpssm run`.

mod journal;
mod summary;

use std::path::PathBuf;
use std::time::Instant;

use gpssm_expr::ConfigError;
use gpssm_model::Error as ModelError;
use gpssm_report::{Trace, Tracking, Verdict};
use gpssm_runner::{ControlConfig, ExternalPlant, Plant, Runner, Signals, SimulatedPlant};
use gpssm_workflow::{Config, Failure, Listener, OutputOrder, Settings, Told};
use journal::Journal;
use serde_json::json;

use crate::args::Run;
use crate::console::Console;
use crate::device::Chosen;
use crate::folder::{Folder, LOG, MODEL, REPORT, SUMMARY};
use crate::output::{self, say, warn};
use crate::stop;

pub(super) fn execute(args: &Run, device: &Chosen) -> Result<(), Failure> {
    let mut settings = Settings::read(Some(&args.config))?;
    args.common.apply(&mut settings)?;
    let mut config = settings.config()?;
    config.run.model = args.model.clone().or(config.run.model);
    run(args, &config, device).map_err(|failure| settings.locate(failure))
}

fn run(args: &Run, config: &Config, device: &Chosen) -> Result<(), Failure> {
    let began = Instant::now();
    let arguments = config.plant.iter().flat_map(|plant| &plant.command).map(PathBuf::from);
    let inputs: Vec<PathBuf> =
        arguments.chain(config.data.files.iter().cloned()).chain([args.config.clone()]).collect();
    let folder = Folder::claim(&args.common.folder(), &[MODEL, LOG, SUMMARY, REPORT], &inputs)?;
    let path = folder.file(MODEL);
    let console = Console::new("running");
    let (controller, setup, signals) =
        gpssm_workflow::controller(config, None, &device.compute, &console)?;
    let runner = Runner::with_controller(controller.saving_to(&path), config.run.clone())?;
    let mut runner = runner.without_rows().stopped_by(&stop::REQUESTED);
    let mut earlier = Some(folder.earlier(&[MODEL, LOG, SUMMARY, REPORT])?);
    stop::listen();
    let outputs = OutputOrder::new(config, &setup);
    let plant = plant(config, (&setup.inputs, outputs.names()), &signals)?;
    let mut plant = outputs.arranging(plant);

    let (columns, dt) =
        ([&setup.inputs[..], &setup.outputs].concat(), setup.model.dt.unwrap_or(1.0));
    let advised =
        if config.control.advisory { setup.inputs.len() - signals.disturbances.len() } else { 0 };
    let mut journal = Journal::new(&folder, (columns, advised), &signals, plant.state_names(), dt);
    let (mut trace, mut written) = (Trace::default(), Ok(()));
    let mut told = Told::default();
    let ended = runner.run_logged(plant.as_mut(), &mut |entry| {
        // Only now, so that a plant which fails to start leaves the earlier results in place.
        let moved = earlier.take().map_or(Ok(()), |earlier| earlier.move_aside(&console));
        written = moved.and_then(|()| journal.write(entry));
        trace.add(entry);
        console.progress(entry.fraction);
        entry
            .warnings()
            .iter()
            .filter(|text| told.is_news(text))
            .for_each(|text| console.warn(&format!("{text} (row {})", journal.rows())));
        written.is_ok()
    });
    // Ctrl-C may reach the plant too, whose exit is then no failure.
    let is_stop =
        |error: &_| stop::requested() && matches!(error, gpssm_runner::Error::Plant { .. });
    let ended = written.and(
        ended.or_else(|error| if is_stop(&error) { Ok(()) } else { Err(Failure::from(error)) }),
    );
    let (record, rows) = (runner.record(), journal.rows());
    if rows == 0 {
        return ended;
    }
    folder.seal_log(false);

    // A model that cannot be saved is a failure, but the other results are kept.
    let (model, ended) = match runner.learner().save(&path) {
        Err(error @ ModelError::TooFewRows { .. }) => {
            console.warn(&format!("there is no model to save yet: {error}"));
            if config.run.model.is_none() {
                // Any that is there is an earlier command's, of which a copy has been moved aside.
                let _ = std::fs::remove_file(&path);
            }
            (None, ended)
        }
        Err(error) => (None, ended.and(Err(error.into()))),
        Ok(saved) => (Some(saved), ended),
    };
    let origin = format!("{}, as logged in {}", args.config.display(), folder.file(LOG).display());
    let mut report =
        gpssm_report::run(record, &trace, &setup, &config.control, origin, ended.is_err());
    report
        .warnings
        .extend(runner.controller().warnings().into_iter().chain(record.failures.clone()));
    let mut summary = summary::summary(record, config.control.execute as f64 * dt);
    let tracking = Tracking::of(&trace, &setup.outputs);
    let verdict =
        Verdict::of_run((record, &trace), &tracking, !report.warnings.is_empty(), ended.is_err());
    (summary["verdict"], summary["tracking"]) = (json!(verdict), json!(tracking));
    summary["seconds"] = json!(began.elapsed().as_secs_f64());
    summary["error"] = json!(ended.as_ref().err().map(ToString::to_string));
    (summary["interrupted"], summary["warnings"]) =
        (json!(stop::requested()), json!(report.warnings));
    (summary["rows"], summary["seed"], summary["device"]) =
        (json!(rows), json!(config.seed), device.summary());
    summary["model"] = json!(model.map(|model| model.describe()).transpose()?);
    folder.write(SUMMARY, format!("{summary:#}\n"))?;
    // It waits for a terminal that is paused, so the results are saved first.
    drop(console);
    device.say_what_ran(setup.learn.method);
    summary::tell(&summary, setup.model.dt.is_some());
    report.warnings.iter().filter(|warning| !told.has(warning)).for_each(warn);
    report.verdict = Some(verdict);
    output::say_verdict(&report);
    folder.publish(&report);
    say(format_args!(
        "ran {rows} rows in {:.1} s; the results are in {}",
        began.elapsed().as_secs_f64(),
        folder.path().display()
    ));
    if args.common.json {
        output::print_json(&summary)?;
    }
    ended
}

fn plant(
    config: &Config,
    (inputs, outputs): (&[String], &[String]),
    signals: &Signals,
) -> Result<Box<dyn Plant>, ConfigError> {
    let missing = || ConfigError::new("plant", "a run needs equations to simulate, or a `command`");
    let plant = config.plant.as_ref().ok_or_else(missing)?;
    if plant.command.is_empty() {
        return Ok(Box::new(SimulatedPlant::with_signals(plant, inputs, outputs, signals)?));
    }
    let hold = stop::Hold::new();
    let ControlConfig { parting, held_at_parting, fallback, .. } = &config.control;
    let has_parting = !(parting.is_empty() && held_at_parting.is_empty() && fallback.is_empty());
    let start = if has_parting { ExternalPlant::shielded } else { ExternalPlant::new };
    Ok(Box::new(start(plant)?.stopped_by(&stop::REQUESTED).for_one_run().holding(hold)))
}

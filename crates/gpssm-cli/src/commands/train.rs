//! `gpssm train`.

use std::time::Instant;

use gpssm_log::Source;
use gpssm_workflow::{Config, Data, Failure, Settings};
use serde_json::json;

use crate::args::Train;
use crate::console::Console;
use crate::device::Chosen;
use crate::folder::{Folder, LOG, MODEL, REPORT, SUMMARY};
use crate::output::{self, say};

pub(super) fn execute(args: &Train, device: &Chosen) -> Result<(), Failure> {
    let mut settings = Settings::read(args.config.as_deref())?;
    args.common.apply(&mut settings)?;
    args.columns.apply(&mut settings)?;
    if let Some(method) = &args.method {
        settings.set("learn.method", method.as_str().into())?;
    }
    let mut config = settings.config()?;
    if !args.data.is_empty() {
        config.data.files.clone_from(&args.data);
    }
    train(args, &config, device).map_err(|failure| settings.locate(failure))
}

fn train(args: &Train, config: &Config, device: &Chosen) -> Result<(), Failure> {
    let (began, files, console) = (Instant::now(), &config.data.files, Console::new("training"));
    let data = Data::read(config, &files.iter().map(Source::file).collect::<Vec<_>>(), &console)?;
    let written: &[&str] = if files.is_empty() { &[MODEL, REPORT, LOG] } else { &[MODEL, REPORT] };
    let folder = Folder::claim(&args.common.folder(), written, files.iter().chain(&args.config))?;
    let (path, fit) = (folder.file(MODEL), data.fit(config, &device.compute, &console)?);
    let earlier = folder.earlier(&[MODEL, LOG, SUMMARY, REPORT])?;
    fit.learner.save_with(&fit.model, &path)?;
    earlier.move_aside(&console)?;
    drop(console);
    let (setup, seconds) = (fit.learner.setup(), began.elapsed().as_secs_f64());
    if let Some(log) = data.simulated() {
        let header = [&setup.inputs[..], &setup.outputs].concat();
        folder.write(LOG, output::csv(&header, log.iter())?)?;
        folder.seal_log(false);
    }
    folder.publish(&fit.report);

    let method = setup.learn.method;
    device.say_what_ran(method);
    if let Some(chosen) = fit.description.structure.candidates.first() {
        say(format_args!("chose: {}", chosen.description));
    }
    output::say_verdict(&fit.report);
    say(format_args!(
        "learned from {} rows by `{method}` in {seconds:.1} s; the model and its report are in {}",
        fit.description.rows,
        folder.path().display()
    ));
    if !args.common.json {
        return Ok(());
    }
    let mut summary = fit.summary();
    (summary["seconds"], summary["device"]) = (json!(seconds), device.summary());
    summary["path"] = json!(path.to_string_lossy());
    output::print_json(&summary)
}

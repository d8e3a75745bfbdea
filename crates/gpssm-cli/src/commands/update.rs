//! `gpssm update`.

use std::time::{Duration, Instant};

use gpssm_log::Source;
use gpssm_workflow::{Failure, Settings, Update, load, model_at};
use serde_json::json;

use crate::console::Console;
use crate::device::Chosen;
use crate::folder::{Folder, LOG, MODEL, REPORT, SUMMARY};
use crate::lock::Lock;
use crate::output::{self, say};
use crate::{args, stop};

pub(super) fn execute(args: &args::Update, device: &Chosen) -> Result<(), Failure> {
    let began = Instant::now();
    let source = model_at(&args.model);
    let folder = args
        .common
        .out
        .as_deref()
        .map(|out| Folder::claim(out, &[MODEL], [&args.data]))
        .transpose()?;
    let path = folder.as_ref().map_or(source.clone(), |folder| folder.file(MODEL));
    // It is taken before the model is read, so that another update's rows are in what is read.
    let _lock = (folder.is_none() && path.exists())
        .then(|| Lock::on(&path, !args.data.is_file()))
        .transpose()?;
    let elsewhere =
        folder.as_ref().filter(|_| path.canonicalize().ok() != source.canonicalize().ok());
    let earlier =
        elsewhere.map(|folder| folder.earlier(&[MODEL, LOG, SUMMARY, REPORT])).transpose()?;

    let (learner, model) = load(&source, &device.compute)?;
    let mut settings = Settings::of(learner.setup())?;
    args.common.apply(&mut settings)?;
    args.columns.apply(&mut settings)?;
    let (log, console) = (Source::file(&args.data), Console::new("updating"));
    let mut update =
        Update::new((learner, &model), &settings, &log, args.new_experiment, &console)?
            .forced(args.force)
            .saving_to(path.clone(), Duration::from_secs(args.checkpoint));
    stop::listen();
    let (ended, rows) = (update.follow(&stop::REQUESTED), update.rows());
    if ended.is_err() && rows == 0 {
        return ended;
    }
    let (learner, _, mut summary) = update.finish()?;
    earlier.map(|earlier| earlier.move_aside(&console)).transpose()?;
    drop(console);
    let (stopped, method) =
        (if stop::requested() { "stopped; " } else { "" }, learner.setup().learn.method);
    say(format_args!(
        "{stopped}learned from {} more rows by `{method}`; the model is {}",
        summary["rows"],
        path.display()
    ));
    device.say_what_ran(method);
    ended?;
    if !args.common.json {
        return Ok(());
    }
    (summary["interrupted"], summary["device"]) = (json!(stop::requested()), device.summary());
    summary["seconds"] = json!(began.elapsed().as_secs_f64());
    summary["path"] = json!(path.to_string_lossy());
    output::print_json(&summary)
}

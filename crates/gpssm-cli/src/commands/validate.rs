//! `gpssm validate`.

use std::path::Path;

use gpssm_log::Source;
use gpssm_workflow::{Failure, Settings, Trial, load, model_at};
use serde_json::json;

use crate::args::Validate;
use crate::console::Console;
use crate::device::Chosen;
use crate::folder::{Folder, REPORT};
use crate::output::{self, say, warn};

pub(super) fn execute(args: &Validate, device: &Chosen) -> Result<(), Failure> {
    let (learner, model) = load(&args.model, &device.compute)?;
    let mut settings = Settings::of(learner.setup())?;
    super::apply_data_keys("validate", &mut settings, &args.overrides)?;
    args.columns.apply(&mut settings)?;
    let trial = Trial::new(&learner, &model, &settings)?;
    let claim = |path: &Path| Folder::claim(path, &[REPORT], &args.data);
    let folder = match &args.out {
        Some(path) => Some(claim(path)?),
        // The model may be in a place that its user can only read.
        None => claim(&model_at(&args.model).with_file_name("validation"))
            .inspect_err(|failure| warn(format_args!("there is no report: {failure}")))
            .ok(),
    };
    let sources: Vec<Source> = args.data.iter().map(Source::file).collect();
    let scores = trial.validate(&sources, args.ahead, &Console::new("validating"))?;
    output::say_verdict(&scores.report);
    if let Some(folder) = &folder {
        folder.publish(&scores.report);
        say(format_args!("the report is {}", folder.file(REPORT).display()));
    }
    if !args.json {
        return output::print(scores.text());
    }
    let mut summary = scores.summary();
    // Under --set alone the keys stay the model's own names, which released programs look up.
    if args.columns.outputs.is_none() {
        let names = learner.setup().outputs.iter().zip(settings.config()?.format()?.outputs);
        let own = names.map(|(own, name)| (own.clone(), scores.report.figures[&name].clone()));
        summary["outputs"] = serde_json::Value::Object(own.collect());
    }
    summary["report"] =
        json!(folder.map(|folder| folder.file(REPORT).to_string_lossy().into_owned()));
    output::print_json(&summary)
}

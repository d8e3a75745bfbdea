//! `gpssm validate`.

use std::path::Path;

use serde_json::json;

use super::later::Reader;
use crate::args::Validate;
use crate::device::Chosen;
use crate::failure::Failure;
use crate::folder::{Folder, REPORT, model_at};
use crate::output::{self, Bar, say, warn};
use crate::{log, report};

pub(super) fn execute(args: &Validate, device: &Chosen) -> Result<(), Failure> {
    let (learner, model) = super::load(&args.model, &device.compute)?;
    let reader = Reader::new("validate", &learner, &args.overrides)?;
    let (mut data, mut origins, mut warnings) = (Vec::new(), Vec::new(), Vec::new());
    for path in &args.data {
        let (recordings, repairs) = reader.read(path)?;
        warnings.extend(repairs);
        for recording in recordings {
            data.push(recording.series);
            origins.push((path, recording.lines));
        }
    }
    let claim = |path: &Path| Folder::claim(path, &[REPORT], &args.data);
    let folder = match &args.out {
        Some(path) => Some(claim(path)?),
        // The model may be in a place that its user can only read.
        None => claim(&model_at(&args.model).with_file_name("validation"))
            .inspect_err(|failure| warn(format_args!("there is no report: {failure}")))
            .ok(),
    };

    let bar = Bar::new("validating");
    let found = model.validate(&data, args.ahead, &|progress| bar.set(progress.fraction))?;
    drop(bar);
    warnings.extend(found.warnings.iter().map(|warning| {
        match warning.recording.map(|index| &origins[index]) {
            Some((path, lines)) => format!(
                "{}: {}",
                log::place(path, warning.row.and_then(|row| lines[row])),
                warning.message
            ),
            None => warning.message.clone(),
        }
    }));
    let mut report = report::validation(&model, &found, args.ahead, log::period(&learner));
    report.warnings.splice(0..0, warnings);
    report.warnings.iter().for_each(warn);
    report
        .verdict
        .iter()
        .for_each(|verdict| say(format_args!("{} {}", verdict.headline, verdict.text)));
    if let Some(folder) = &folder {
        report.publish(folder);
        say(format_args!("the report is {}", folder.file(REPORT).display()));
    }
    if args.json {
        let path = folder.as_ref().map(|folder| folder.file(REPORT).to_string_lossy().into_owned());
        return output::print_json(&json!({
            "rows": found.rows,
            "ahead": args.ahead,
            "outputs": report.figures,
            "verdict": report.verdict,
            "warnings": report.warnings,
            "report": path,
        }));
    }
    let table = report::score_table(&model.setup().outputs, &found, args.ahead);
    let width =
        |column: usize| table.iter().map(|row| row[column].chars().count()).max().unwrap_or(0) + 2;
    let line = |row: &Vec<String>| {
        let cells: String = row
            .iter()
            .enumerate()
            .map(|(column, cell)| format!("{cell:0$}", width(column)))
            .collect();
        format!("{}\n", cells.trim_end())
    };
    output::print(table.iter().map(line).collect::<String>())
}

//! The report of a model on other logs.

use gpssm_core::text::counted;
use gpssm_model::{Model, Score, Validation};
use serde_json::json;

use crate::verdict::Verdict;
use crate::{Report, Subject, TimeUnit, errors};

/// A header, and three rows for each output.
pub fn score_table(names: &[String], found: &Validation, ahead: usize) -> Vec<Vec<String>> {
    let mut rows =
        vec![["output", "horizon", "RMSE", "fit", "in 95% band"].map(String::from).to_vec()];
    for (output, name) in names.iter().enumerate() {
        let scores = [
            ("1 row".into(), &found.one_step[output]),
            (counted(ahead, "row"), &found.ahead[output]),
            ("free run".into(), &found.outputs[output].score),
        ];
        rows.extend(scores.map(|(horizon, score)| {
            [name.clone(), horizon].into_iter().chain(errors::cells(score.as_ref())).collect()
        }));
    }
    rows
}

/// Of a model's scores, which are `ahead` rows ahead among others.
pub fn validation(model: &Model, found: &Validation, ahead: usize, subject: &Subject) -> Report {
    let (setup, time, mut report) = (
        &subject.setup,
        TimeUnit::new(subject.period),
        Report::new("gpssm validation", &subject.logs),
    );
    report.verdict = Some(Verdict::new(
        model,
        setup,
        &counted(found.rows, "scored row"),
        &found.outputs,
        &found.warnings,
    ));
    let figures = |score: &Option<Score>| {
        score.as_ref().map(|score| json!({ "rmse": score.rmse, "spread": score.spread, "fit_percent": score.fit_percent, "coverage": score.covered }))
    };
    for (output, name) in setup.outputs.iter().enumerate() {
        let scores = json!({ "one_step": figures(&found.one_step[output]), "k_step": figures(&found.ahead[output]), "free_run": figures(&found.outputs[output].score) });
        report.figures.insert(name.clone(), scores);
    }

    report.section("Scores", "The first rows of each log only set the state. A fit of 100% is perfect, and 0% is no better than the readings' own mean.");
    let table = score_table(&setup.outputs, found, ahead);
    report.table(&table[0].iter().map(String::as_str).collect::<Vec<_>>(), table[1..].to_vec());
    report.section("Free run", "From the inputs alone, over the longest recording.");
    errors::free_runs(&mut report, setup, &found.outputs, time);
    errors::short_runs(
        &mut report,
        setup,
        &found.outputs,
        time,
        "the last rows of the longest recording",
    );
    if let Err(error) = crate::dynamics::dynamics(&mut report, model, setup, time) {
        report.paragraph(&format!("The responses could not be found: {error}."));
    }
    report
}

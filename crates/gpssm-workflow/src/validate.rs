//! A model's scores on other logs, and their report.

use gpssm_log::Source;
use gpssm_model::Validation;
use gpssm_report::{Report, Subject};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::later::Trial;
use crate::listener::Listener;

/// How well a model predicts some logs.
#[non_exhaustive]
pub struct Scores {
    /// The figures and the paths.
    pub validation: Validation,
    /// The page, with its verdict and its warnings.
    pub report: Report,
    /// A header, and a row for each output and horizon.
    pub table: Vec<Vec<String>>,
    ahead: usize,
}

impl Trial<'_> {
    /// Scores the model one row ahead, `ahead` rows ahead and in a free run, over all the logs together.
    pub fn validate(
        &self,
        sources: &[Source],
        ahead: usize,
        listener: &dyn Listener,
    ) -> Result<Scores, Failure> {
        let (mut data, mut origins, mut warnings) = (Vec::new(), Vec::new(), Vec::new());
        let mut logs = Vec::new();
        for source in sources {
            let log = self.read(source, listener)?;
            logs.push(log.timing.unwrap_or_else(|| source.place(None)));
            warnings.extend(log.repairs);
            for recording in log.recordings {
                data.push(recording.series);
                origins.push((source, recording.lines));
            }
        }
        let found = self.model.validate(&data, ahead, &|done| listener.progress(done.fraction))?;
        warnings.extend(found.warnings.iter().map(|warning| {
            let message = self.relabelled(&warning.message);
            match warning.recording.map(|index| &origins[index]) {
                Some((source, lines)) => {
                    format!("{}: {message}", source.place(warning.row.and_then(|row| lines[row])))
                }
                None => message,
            }
        }));
        let mut setup = self.model.setup().clone();
        (setup.inputs, setup.outputs) = (self.format.inputs.clone(), self.format.outputs.clone());
        let subject = Subject { logs, period: self.period, setup };
        let mut report = gpssm_report::validation(self.model, &found, ahead, &subject);
        report.warnings.splice(0..0, warnings);
        report.warnings.iter().for_each(|text| listener.warn(text));
        let table = gpssm_report::score_table(&self.format.outputs, &found, ahead);
        Ok(Scores { validation: found, report, table, ahead })
    }
}

impl Scores {
    /// The figures, the verdict and the warnings.
    pub fn summary(&self) -> Value {
        json!({
            "rows": self.validation.rows,
            "ahead": self.ahead,
            "outputs": self.report.figures,
            "verdict": self.report.verdict,
            "warnings": self.report.warnings,
        })
    }

    /// The table as aligned text.
    pub fn text(&self) -> String {
        crate::table::align(&self.table)
    }
}

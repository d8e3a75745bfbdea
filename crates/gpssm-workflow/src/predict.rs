//! A forecast for each line of a log.

use gpssm_log::Source;
use gpssm_model::{Error as ModelError, Forecast, Prediction, Progress};

use crate::failure::Failure;
use crate::later::Trial;
use crate::listener::Listener;

/// A table with a row for each line of a log, in the log's order.
#[non_exhaustive]
pub struct Forecasts {
    /// Each column's name and values: the mean and the standard deviation of each output, and then of each state.
    pub columns: Vec<(String, Vec<f64>)>,
    /// The name of the log's time column, and its cells as they were written.
    pub times: Option<(String, Vec<String>)>,
}

impl Trial<'_> {
    /// Predicts each row of a log from the rows before it.
    pub fn predict(
        &self,
        source: &Source,
        wanted: &Prediction,
        listener: &dyn Listener,
    ) -> Result<Forecasts, Failure> {
        let (model, log) = (self.model, self.read(source, listener)?);
        log.repairs.iter().for_each(|text| listener.warn(text));
        let mut forecasts = Vec::new();
        for (index, recording) in log.recordings.iter().enumerate() {
            let place = |row: Option<usize>| source.place(row.and_then(|row| recording.lines[row]));
            let progress = |done: Progress| {
                listener.progress((index as f64 + done.fraction) / log.recordings.len() as f64)
            };
            let forecast =
                model.predict_with(&recording.series, wanted, &progress).map_err(|error| {
                    let row =
                        if let ModelError::Forecast { row } = error { Some(row) } else { None };
                    Failure::from(error).at(place(row))
                })?;
            for doubt in model.doubts(&recording.series, &forecast) {
                listener.warn(&format!(
                    "{}: {}",
                    place(doubt.row),
                    self.relabelled(&doubt.message)
                ));
            }
            forecasts.push(forecast);
        }

        let (outputs, places) = (&model.setup().outputs, &log.places);
        let apart = |state: &String| {
            if outputs.contains(state) { format!("state_{state}") } else { state.clone() }
        };
        let states = forecasts.first().map_or(0, |forecast| forecast.state_mean.ncols());
        let names = outputs.iter().cloned().chain(model.state_names()[..states].iter().map(apart));
        let mut columns = Vec::new();
        for (k, name) in names.enumerate() {
            let at = |&(index, row): &(usize, usize)| {
                let Forecast { mean, sd, state_mean, state_sd, .. } = &forecasts[index];
                match k.checked_sub(outputs.len()) {
                    None => (mean[(row, k)], sd[(row, k)]),
                    Some(k) => (state_mean[(row, k)], state_sd[(row, k)]),
                }
            };
            let (means, sds) = places.iter().map(at).unzip();
            columns.extend([(format!("{name}_mean"), means), (format!("{name}_sd"), sds)]);
        }
        Ok(Forecasts { columns, times: log.times })
    }
}

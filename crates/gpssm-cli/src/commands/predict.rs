//! `gpssm predict`.

use gpssm_model::{Forecast, Prediction, Propagation};

use super::later::{Reader, blame};
use crate::args::{Predict, Propagate};
use crate::device::Chosen;
use crate::failure::Failure;
use crate::log;
use crate::output::{self, Bar, warn};

pub(super) fn execute(args: &Predict, device: &Chosen) -> Result<(), Failure> {
    let (learner, model) = super::load(&args.model, &device.compute)?;
    let (recordings, repairs) =
        Reader::new("predict", &learner, &args.overrides)?.read(&args.data)?;
    repairs.iter().for_each(warn);

    let propagation = match args.propagate {
        Propagate::Samples => Propagation::Samples,
        Propagate::Mean => Propagation::Mean,
    };
    let wanted = Prediction::new()
        .with_propagation(propagation)
        .with_ahead(args.ahead)
        .with_states(args.states);
    // Each line of the log, with its recording and its row there.
    let (mut forecasts, mut lines, bar) = (Vec::new(), Vec::new(), Bar::new("predicting"));
    for (index, recording) in recordings.iter().enumerate() {
        let progress = |done: gpssm_model::Progress| {
            bar.set((index as f64 + done.fraction) / recordings.len() as f64)
        };
        let forecast = model
            .predict_with(&recording.series, &wanted, &progress)
            .map_err(|error| blame(error, &args.data, recording))?;
        for doubt in model.doubts(&recording.series, &forecast) {
            let place = log::place(&args.data, doubt.row.and_then(|row| recording.lines[row]));
            warn(format_args!("{place}: {}", doubt.message));
        }
        let own =
            recording.lines.iter().enumerate().filter_map(|(row, line)| Some(((*line)?, row)));
        lines.extend(
            own.chain(recording.merged.iter().copied()).map(|(line, row)| (line, index, row)),
        );
        forecasts.push(forecast);
    }
    drop(bar);
    lines.sort_unstable();

    let outputs = &model.setup().outputs;
    let apart = |state: &String| {
        if outputs.contains(state) { format!("state_{state}") } else { state.clone() }
    };
    let states = model.state_names().iter().map(apart).filter(|_| args.states);
    let header: Vec<String> = outputs
        .iter()
        .cloned()
        .chain(states)
        .flat_map(|name| [format!("{name}_mean"), format!("{name}_sd")])
        .collect();
    let cells = |&(_, index, row): &(usize, usize, usize)| {
        let Forecast { mean, sd, state_mean, state_sd, .. } = &forecasts[index];
        let pairs = [(mean, sd), (state_mean, state_sd)].into_iter();
        pairs
            .flat_map(|(mean, sd)| {
                (0..mean.ncols()).flat_map(move |k| [Some(mean[(row, k)]), Some(sd[(row, k)])])
            })
            .collect()
    };
    output::print(output::csv(&header, lines.iter().map(cells))?)
}

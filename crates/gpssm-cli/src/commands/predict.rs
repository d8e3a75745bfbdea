//! `gpssm predict`.

use gpssm_model::{Error as ModelError, Propagation};

use crate::args::{Predict, Propagate};
use crate::device::Chosen;
use crate::failure::Failure;
use crate::log::{self, Recording};
use crate::output::{self, warn};
use crate::source::Source;

pub(super) fn execute(args: &Predict, device: &Chosen) -> Result<(), Failure> {
    let (learner, model) = super::load(&args.model, &device.compute)?;
    if let Some(other) = args.overrides.iter().find(|text| !text.trim_start().starts_with("data."))
    {
        return Err(Failure::Input(format!("--set {other}: predict takes only data keys")));
    }
    let mut source = Source::of(model.setup())?;
    source.apply(&args.overrides)?;
    let mut format = source.config()?.format();
    super::check_columns(&format, model.setup())?;
    let mut clock = format.restore(&learner);
    let recordings = log::read(&args.data, &format, &mut clock)?;

    let propagation = match args.propagate {
        Propagate::Samples => Propagation::Samples,
        Propagate::Mean => Propagation::Mean,
    };
    let mut forecasts = Vec::new();
    for Recording { series, lines } in &recordings {
        let forecast = model.predict(series, propagation).map_err(|error| {
            let line = if let ModelError::Forecast { row } = error { lines[row] } else { None };
            Failure::from(error).at(log::place(&args.data, line))
        })?;
        for doubt in model.doubts(series, &forecast) {
            let place = log::place(&args.data, doubt.row.and_then(|row| lines[row]));
            warn(format_args!("{place}: {}", doubt.message));
        }
        forecasts.push((forecast, lines));
    }
    let header: Vec<String> = model
        .setup()
        .outputs
        .iter()
        .flat_map(|name| [format!("{name}_mean"), format!("{name}_sd")])
        .collect();
    let rows = forecasts.iter().flat_map(|(forecast, lines)| {
        let cells = move |row: usize| {
            (0..forecast.mean.ncols())
                .flat_map(|o| [Some(forecast.mean[(row, o)]), Some(forecast.sd[(row, o)])])
                .collect()
        };
        (0..lines.len()).filter(|&row| lines[row].is_some()).map(cells)
    });
    output::print(output::csv(&header, rows)?)
}

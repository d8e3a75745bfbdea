//! `gpssm predict`.

use gpssm_log::Source;
use gpssm_model::{Prediction, Propagation};
use gpssm_workflow::{Failure, Forecasts, Settings, Trial, load};

use crate::args::{Predict, Propagate};
use crate::console::Console;
use crate::device::Chosen;
use crate::output;

pub(super) fn execute(args: &Predict, device: &Chosen) -> Result<(), Failure> {
    let (learner, model) = load(&args.model, &device.compute)?;
    let mut settings = Settings::of(learner.setup())?;
    super::apply_data_keys("predict", &mut settings, &args.overrides)?;
    args.columns.apply(&mut settings)?;
    let propagation = match args.propagate {
        Propagate::Samples => Propagation::Samples,
        Propagate::Mean => Propagation::Mean,
    };
    let wanted = Prediction::new()
        .with_propagation(propagation)
        .with_ahead(args.ahead)
        .with_states(args.states);
    let Forecasts { columns, times, .. } = Trial::new(&learner, &model, &settings)?.predict(
        &Source::file(&args.data),
        &wanted,
        &Console::new("predicting"),
    )?;
    // The time comes last, so that the forecasts are in the same places with one and without.
    let (time, stamps) = times.unzip();
    let header: Vec<String> = columns.iter().map(|(name, _)| name.clone()).chain(time).collect();
    let cells = |row: usize| {
        let values: Vec<f64> = columns.iter().map(|(_, values)| values[row]).collect();
        (values, stamps.as_ref().map_or(&[][..], |stamps| &stamps[row..=row]))
    };
    output::print(output::csv(&header, (0..columns[0].1.len()).map(cells))?)
}

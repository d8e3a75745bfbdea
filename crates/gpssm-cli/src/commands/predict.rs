//! `gpssm predict`.

use gpssm_log::Source;
use gpssm_model::{Prediction, Propagation};
use gpssm_workflow::{Failure, Forecasts, Trial, load};

use crate::args::{Predict, Propagate};
use crate::device::Chosen;
use crate::output::{self, Console};

pub(super) fn execute(args: &Predict, device: &Chosen) -> Result<(), Failure> {
    let (learner, model) = load(&args.model, &device.compute)?;
    let settings = super::data_settings("predict", &learner, &args.overrides)?;
    let propagation = match args.propagate {
        Propagate::Samples => Propagation::Samples,
        Propagate::Mean => Propagation::Mean,
    };
    let wanted = Prediction::new()
        .with_propagation(propagation)
        .with_ahead(args.ahead)
        .with_states(args.states);
    let Forecasts { columns, .. } = Trial::new(&learner, &model, &settings)?.predict(
        &Source::file(&args.data),
        &wanted,
        &Console::new("predicting"),
    )?;
    let header: Vec<String> = columns.iter().map(|(name, _)| name.clone()).collect();
    let cells = |row: usize| columns.iter().map(|(_, values)| values[row]).collect::<Vec<_>>();
    output::print(output::csv(&header, (0..columns[0].1.len()).map(cells))?)
}

//! The values that were set aside: recordings without them, and warnings of them.

use gpssm_core::Series;

use super::{Concern, Warning};
use crate::fitted::tally::{Count, Tally};
use crate::learn::data::screen::without;
use crate::{Fault, Model, SetAside};

fn in_words(count: &Count) -> String {
    let words = |(fault, times): (&Fault, &usize)| match fault {
        Fault::Spike => format!("{times} as spikes"),
        Fault::Sentinel => format!("{times} as sentinel values"),
        Fault::Frozen => format!("{times} as those of a frozen sensor"),
        Fault::Repeated => format!("{times} as repeats of a sensor that is slower than the logger"),
    };
    count.faults.iter().map(words).collect::<Vec<_>>().join(", ")
}

/// A warning for each signal in `tally`, which `opening` starts from its name.
fn warnings(tally: &Tally, names: &[String], opening: fn(&str) -> String) -> Vec<Warning> {
    let warning = |(&signal, count): (&usize, &Count)| {
        let name = &names[signal];
        let message = format!(
            "{}: {}. `{name}` reaches {} in them; if they are real, train with learn.screen = false",
            opening(name),
            in_words(count),
            count.wildest
        );
        Warning { row: Some(count.row), ..Warning::new(Concern::SetAside, message) }
    };
    tally.0.iter().map(warning).collect()
}

pub(crate) fn of_outputs(tally: &Tally, names: &[String]) -> Vec<Warning> {
    warnings(tally, names, |name| format!("readings of `{name}` were set aside"))
}

pub(crate) fn of_inputs(tally: &Tally, names: &[String]) -> Vec<Warning> {
    warnings(tally, names, |name| {
        format!("values of the input `{name}` were set aside, and its last good one held")
    })
}

/// A count for each output that lost readings.
pub(super) fn set_aside(model: &Model, readings: &[SetAside]) -> Vec<Warning> {
    let mut tally = Tally::default();
    readings.iter().for_each(|one| tally.add(one.output, one.row, one.value, one.fault));
    of_outputs(&tally, &model.setup().outputs)
}

/// `data` without these readings.
pub(super) fn emptied(data: &[Series], readings: &[SetAside]) -> Vec<Series> {
    let empty = |(recording, series): (usize, &Series)| {
        (0..series.output_count()).fold(series.clone(), |series, output| {
            let own =
                readings.iter().filter(|one| (one.recording, one.output) == (recording, output));
            let mut rows: Vec<usize> = own.map(|one| one.row).collect();
            rows.sort_unstable();
            if rows.is_empty() { series } else { without(&series, output, &rows) }
        })
    };
    data.iter().enumerate().map(empty).collect()
}

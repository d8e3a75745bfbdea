//! Whether a revised model should replace the one in use.
//!
//! A search knows nothing of the controller's loads, and a change of load in its rows can lead it to a
//! worse model. So both forecast the latest rows, each through the controller's own filter.

use gpssm_core::{Compute, HostLinearization};

use super::history::History;
use super::observer::Observer;
use crate::Error;
use crate::signals::Outlook;

/// The most rows that are forecast, the first of which only settle the filter; and the rows of a forecast.
pub(super) const ROWS: usize = 1000;
const SETTLING: usize = 30;
const REACH: usize = 12;
/// The revised model has seen more rows, so it is taken unless its errors are this many times the other's.
const WORSE: f64 = 1.05;

/// The mean logarithm of each output's summed errors, from the row `from` on.
fn error(
    mut observer: Observer,
    history: &History,
    outlook: &Outlook,
    from: usize,
    compute: &Compute,
) -> Result<f64, Error> {
    let frame = observer.frame.clone();
    let (step, sensor) = frame.maps(0)?;
    let mut next = HostLinearization::new(frame.size() + frame.delays.len(), frame.size());
    let mut seen = HostLinearization::new(frame.size(), frame.outputs());
    let (mut forecasts, mut sums) =
        (Vec::<Vec<f64>>::new(), vec![f64::MIN_POSITIVE; frame.outputs()]);
    for row in from..history.rows().end {
        let (input, output) =
            (history.all_acting(outlook, row, &frame.delays), history.output(row));
        for state in &forecasts {
            sensor.whole().linearize_into(state, &mut seen);
            for ((sum, reading), guess) in sums.iter_mut().zip(output).zip(&seen.mean) {
                *sum += reading.map_or(0.0, |reading| (reading - guess).abs());
            }
        }
        observer.follow(input.clone(), output, compute)?;
        if row >= from + SETTLING && row.is_multiple_of(REACH / 4) {
            forecasts.insert(0, observer.belief.mean.as_slice().to_vec());
            forecasts.truncate(4);
        }
        for state in &mut forecasts {
            step.whole().linearize_into(&[&state[..], &input].concat(), &mut next);
            state.copy_from_slice(next.mean.as_slice());
        }
    }
    Ok(sums.iter().map(|sum| sum.ln()).sum::<f64>() / sums.len() as f64)
}

/// With too few rows to tell, it should.
pub(super) fn is_better(
    observers: [Result<Observer, Error>; 2],
    history: &History,
    outlook: &Outlook,
    from: usize,
    compute: &Compute,
) -> bool {
    let [old, new] = observers.map(|observer| {
        observer
            .and_then(|observer| error(observer, history, outlook, from, compute))
            .ok()
            .filter(|error| error.is_finite())
    });
    from + 3 * SETTLING > history.rows().end
        || new.is_some_and(|new| old.is_none_or(|old| new < old + WORSE.ln()))
}

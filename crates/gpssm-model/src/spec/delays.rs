//! Dead time, as a shift of each input against the outputs.

use gpssm_core::Series;
use gpssm_expr::ConfigError;

use super::config::MAX_DELAY;
use crate::{Delay, Setup};

/// The rows by which each input is late. With −1 it is a row early, which is direct feedthrough: the
/// state at a row has already felt that row's input.
pub(crate) type Delays = Vec<isize>;

/// The longest dead time.
pub(crate) fn longest(delays: &[isize]) -> usize {
    delays.iter().copied().max().unwrap_or(0).max(0) as usize
}

/// `series` with each input where it acts. An input is held before its first row and after its last.
pub(crate) fn delayed(series: &Series, delays: &[isize]) -> Series {
    delayed_from(series, delays, 0)
}

/// The rows of [`delayed`] from `first` on, with no copy of the whole on the way.
pub(crate) fn delayed_from(series: &Series, delays: &[isize], first: usize) -> Series {
    if delays.iter().all(|&delay| delay == 0) {
        return series.slice(first..usize::MAX);
    }
    let (mut shifted, mut input) = (series.slice(0..0), Vec::new());
    for row in first..series.len() {
        let source = |delay: isize| row.saturating_add_signed(-delay).min(series.len() - 1);
        input.clear();
        input.extend(delays.iter().enumerate().map(|(i, &delay)| series.input(source(delay))[i]));
        // The values come from a series, so they are finite, and there is a delay for each input.
        let _ = shifted.push(&input, series.output(row));
    }
    shifted
}

/// The least and the greatest delay that the config allows each input.
pub(crate) fn limits(setup: &Setup) -> Result<Vec<(isize, isize)>, ConfigError> {
    let (model, key, count) = (&setup.model, "model.delay", setup.inputs.len());
    let mut given = vec![None; count];
    match &model.delay {
        None => {}
        Some(Delay::All(rows)) => given.fill(Some(*rows)),
        Some(Delay::Each(rows)) if rows.len() == count => {
            given = rows.iter().copied().map(Some).collect()
        }
        Some(Delay::Each(rows)) => {
            let (names, found) = (setup.inputs.join(", "), rows.len());
            let message =
                format!("needs one number, or one for each of [{names}], but has {found}");
            return Err(ConfigError::new(key, message));
        }
        Some(Delay::Named(rows)) => {
            for (name, &rows) in rows {
                given[ConfigError::position(key, name, "input", &setup.inputs)?] = Some(rows);
            }
        }
    }
    let total = given.iter().flatten().fold(0_usize, |sum, rows| sum.saturating_add(*rows));
    if total > MAX_DELAY {
        let message = format!("must be at most {MAX_DELAY} rows over all inputs, not {total}");
        return Err(ConfigError::new(key, message));
    }
    let open = !model.has_equations();
    let limit = |given: Option<usize>| {
        let most = given.unwrap_or(if open { MAX_DELAY } else { 0 }) as isize;
        Ok(match (given, model.feedthrough) {
            (Some(1..), _) => (most, most),
            (_, Some(true)) => (-1, -1),
            (_, feedthrough) => (-isize::from(open && feedthrough.is_none()), most),
        })
    };
    given.into_iter().map(limit).collect()
}

/// The delays nearest to none within `limits`.
pub(crate) fn least(limits: &[(isize, isize)]) -> Delays {
    limits.iter().map(|&(least, most)| 0.clamp(least, most)).collect()
}

/// The dead times for people, if there are any.
pub(crate) fn in_words(delays: &Delays) -> Option<String> {
    let rows: Vec<String> = delays.iter().map(|delay| delay.max(&0).to_string()).collect();
    (longest(delays) > 0).then(|| format!("delay {}", rows.join("/")))
}

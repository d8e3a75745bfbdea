//! Uneven times, drawn at random. None may be mistaken for a fine grid that suits a few of them by chance.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{format, read_after};
use crate::{Clock, Format};

/// The period and the number of recordings.
fn found(log: &str) -> (f64, usize) {
    let format = Format { time: Some("t (s)".into()), ..format("u", "y") };
    let (log, clock) = read_after(log, &format, Clock::default()).unwrap();
    (clock.period.unwrap(), log.recordings.len())
}

/// A line for each reading of `u` and `y`, in order of time. `line` gets the time, the tag and a new value.
fn merged(u: &[f64], y: &[f64], line: impl FnMut((f64, &str, usize)) -> String) -> String {
    let mut all: Vec<(f64, &str)> =
        u.iter().map(|&time| (time, "u")).chain(y.iter().map(|&time| (time, "y"))).collect();
    all.sort_by(|a, b| a.0.total_cmp(&b.0));
    all.into_iter().enumerate().map(|(k, (time, tag))| (time, tag, k * k % 997)).map(line).collect()
}

fn tagged(u: &[f64], y: &[f64]) -> String {
    "t (s),tag,value\n".to_owned() + &merged(u, y, |(time, tag, k)| format!("{time},{tag},{k}\n"))
}

/// The other column's cell is what `other` makes of its last value.
fn wide(u: &[f64], y: &[f64], other: fn(usize) -> String) -> String {
    let mut last = [0; 2];
    let line = |(time, tag, k): (f64, &str, usize)| {
        let own = usize::from(tag == "y");
        last[own] = k;
        let cell = |at: usize| if at == own { k.to_string() } else { other(last[at]) };
        format!("{time},{},{}\n", cell(0), cell(1))
    };
    "t (s),u,y\n".to_owned() + &merged(u, y, line)
}

fn summed(steps: &[f64]) -> Vec<f64> {
    let add = |time: &mut f64, step: &f64| Some(std::mem::replace(time, *time + step));
    steps.iter().scan(0.0, add).collect()
}

proptest! {
    #![proptest_config(Config { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_steady_sensor_sets_the_period_however_near_the_other_rows_fall(
        jitter in vec(-0.3..0.3, 200),
        changes in vec((0..199_u8, -4.0..1.7), 3..80),
    ) {
        let y: Vec<f64> = (0..).zip(jitter).map(|(k, jitter)| 60.0 * f64::from(k) + jitter).collect();
        let u: Vec<f64> = changes.iter().map(|&(k, power)| y[usize::from(k)] + 10_f64.powf(power)).collect();
        let logs = [tagged(&u, &y), wide(&u, &y, |_| String::new()), wide(&u, &y, |last| last.to_string())];
        for log in logs {
            let (period, recordings) = found(&log);
            prop_assert!((period - 60.0).abs() < 0.1 && recordings == 1, "{period}, {recordings}");
        }
    }

    #[test]
    fn a_steady_logger_keeps_its_period_among_rows_that_events_add(events in vec(0.0..11_900.0, 3..30)) {
        let steady: Vec<f64> = (0..200).map(|k| 60.0 * f64::from(k)).collect();
        let rows = merged(&events, &steady, |(time, _, k)| format!("{time},{k},{k}\n"));
        let (period, recordings) = found(&format!("t (s),u,y\n{rows}"));
        prop_assert!((period - 60.0).abs() < 0.2 && recordings == 1, "{period}, {recordings}");
    }

    #[test]
    fn an_uneven_output_is_resampled_at_about_its_mean_step(steps in vec(0.0..2.0, 100..400)) {
        let y = summed(&steps);
        let u: Vec<f64> = (0..).map(|k| 0.13 * f64::from(k)).take_while(|&time| time < y[y.len() - 1]).collect();
        let alone = "t (s),u,y\n".to_owned() + &merged(&[], &y, |(time, _, k)| format!("{time},{k},{k}\n"));
        for log in [alone, tagged(&u, &y)] {
            let (period, recordings) = found(&log);
            prop_assert!((period - 1.0).abs() < 0.25 && recordings == 1, "{period}, {recordings}");
        }
    }
}

//! Time columns as loggers write them: each gives the rows on their true grid.

use std::io::Cursor;

use crate::internal::{Grid, Table};
use crate::log::collect;
use crate::*;

/// The period, and each recording's rows. A row's input and output are its place in the file.
type Read = (f64, Vec<Vec<(f64, Option<f64>)>>);

fn read_as(times: impl IntoIterator<Item = impl ToString>, format: Format) -> Result<Read, String> {
    let format = Format {
        inputs: vec!["u".into()],
        outputs: vec!["y".into()],
        time: Some("t".into()),
        ..format
    };
    let log: String = times
        .into_iter()
        .enumerate()
        .map(|(k, time)| format!("{};{k};{k}\n", time.to_string()))
        .collect();
    let mut grid = Grid::new(&format, Clock::default(), Purpose::Learn);
    let found = Table::of(Cursor::new(format!("t;u;y\n{log}")), &format)
        .and_then(|table| collect(table, &mut grid));
    let found = found.map_err(|fault| fault.in_log(&Source::file("log")).to_string())?;
    let rows = |recording: &Recording| recording.series.iter().map(|(u, y)| (u[0], y[0])).collect();
    Ok((grid.clock.period.unwrap(), found.iter().map(rows).collect()))
}

fn timed(times: impl IntoIterator<Item = impl ToString>) -> Result<Read, String> {
    read_as(times, Format::default())
}

/// One recording of these places.
fn whole(period: f64, places: impl IntoIterator<Item = u32>) -> Result<Read, String> {
    Ok((period, vec![places.into_iter().map(f64::from).map(|k| (k, Some(k))).collect()]))
}

fn clock(seconds: u32) -> String {
    format!("{:02}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60)
}

#[test]
fn every_style_of_time_gives_the_same_rows() {
    let styles = [
        "2024-02-29T_Z",
        "2024-02-29 _.250",
        "2024-02-29T_+02:00",
        "29.02.2024 _",
        "2024/02/29 _",
        "4 Mar 2024 _",
        "Mar 4, 2024 _",
        "14/03/2024 _",
        "_",
    ];
    for style in styles {
        assert_eq!(
            timed((0..40).map(|k| style.replace('_', &clock(36_000 + 5 * k)))),
            whole(5.0, 0..40),
            "{style}"
        );
    }
    assert_eq!(timed((0..40).map(|k| 1_709_546_400_000_u64 + 250 * k)), whole(0.25, 0..40));
    let doubtful = || (0..40).map(|k| format!("02/01/2024 {}", clock(k)));
    assert!(timed(doubtful()).unwrap_err().contains("data.time_format"));
    assert_eq!(
        read_as(
            doubtful(),
            Format { time_format: Some("%d/%m/%Y %H:%M:%S".into()), ..Format::default() }
        ),
        whole(1.0, 0..40)
    );
    assert!(timed([3; 20]).unwrap_err().contains("time stands still"));
}

#[test]
fn a_clock_that_wraps_changes_or_ticks_slowly_loses_no_row() {
    assert_eq!(timed((0..40).map(|k| clock(86_300 + 10 * k))), whole(10.0, 0..40));
    let spring =
        (0..40).map(|k| format!("2024-03-31 {}", clock(6000 + 60 * k + 3600 * u32::from(k >= 20))));
    let autumn =
        (0..40).map(|k| format!("2024-10-27 {}", clock(9600 + 60 * k - 3600 * u32::from(k >= 20))));
    assert_eq!([timed(spring), timed(autumn)], [whole(60.0, 0..40), whole(60.0, 0..40)]);
    assert_eq!(timed((0..80).map(|k| clock(k / 4))), whole(0.25, 0..80));
    let (period, rows) =
        timed((0..200).map(|k| f64::from(k) + 0.3 * f64::from(k * k).sin())).unwrap();
    assert_eq!(Ok(((100.0 * period).round(), rows)), whole(100.0, 0..200));
}

#[test]
fn rows_are_put_in_order() {
    assert_eq!(timed((0..40).rev()), whole(1.0, (0..40).rev()));
    let swapped = || (0..40).map(|k| if k == 20 || k == 22 { 42 - k } else { k });
    assert_eq!(timed(swapped()), whole(1.0, swapped()));
    assert_eq!(timed([0].into_iter().chain(0..39)), whole(1.0, 1..40));
}

#[test]
fn a_short_gap_is_bridged_and_a_long_one_starts_a_recording() {
    let (_, recordings) = timed((0..20).chain(21..41).chain(90..95)).unwrap();
    assert_eq!(recordings.iter().map(Vec::len).collect::<Vec<_>>(), [41, 5]);
    assert_eq!(recordings[0][19..22], [(19.0, Some(19.0)), (19.0, None), (20.0, Some(20.0))]);
}

#[test]
fn a_period_that_is_set_averages_the_inputs() {
    let (period, recordings) =
        read_as(0..60, Format { period: Some(3.0), ..Format::default() }).unwrap();
    assert!(
        period == 3.0
            && (recordings[0][5].0 - 16.0).abs() < 1e-9
            && recordings[0][5].1 == Some(15.0),
        "{recordings:?}"
    );
}

#[test]
fn a_count_of_days_is_told_from_seconds_of_the_day() {
    let days = |seconds: f64, period: f64| {
        stamp::Stamp { seconds, origin: stamp::Origin::Start }.may_count_days(period)
    };
    assert!(
        days(45_365.4, 5.0 / 86_400.0)
            && days(739_325.4, 1.0 / 1440.0)
            && !days(45_365.4, 0.1)
            && !days(0.0, 1.0 / 1440.0)
    );
}

//! Time columns as loggers write them: each gives the rows on their true grid.

use super::{format, read_after, recordings};
use crate::note::Note;
use crate::{Clock, Format, TimeUnit};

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
    let (log, clock) = read_after(format!("t;u;y\n{log}"), &format, Clock::default())?;
    Ok((clock.period.unwrap(), recordings(&log)))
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
        "0 days _",
        "2 days, _",
        "1._",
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

/// The period of a log with this `heading` over these counts, and what was said of it.
fn counted(
    heading: &str,
    (first, step): (f64, f64),
    unit: Option<TimeUnit>,
) -> (f64, Option<String>) {
    let name = heading.split([';', '\n']).next().map(String::from);
    let rows: String =
        (0..40).map(|k| format!("{};{k};{k}\n", first + step * f64::from(k))).collect();
    let format = Format { time: name, time_unit: unit, ..format("u", "y") };
    let (log, clock) = read_after(format!("{heading}\n{rows}"), &format, Clock::default()).unwrap();
    assert!(log.timing.unwrap().contains(&format!("the period is {} s", clock.period.unwrap())));
    (clock.period.unwrap(), log.repairs)
}

#[test]
fn the_unit_comes_from_the_name_or_the_row_of_units_or_else_the_key() {
    let names = [
        ("time (us)", 0.002),
        ("Time [µs]", 0.002),
        ("TimeUS", 0.002),
        ("#timestamp [ns]", 2e-6),
        ("t_ms", 2.0),
        ("millis", 2.0),
        ("Zeit in mS", 2.0),
        ("seconds since boot", 2000.0),
        ("time/min", 120_000.0),
        ("elapsedHours", 7.2e6),
        ("time (d)", 1.728e8),
        ("Time1 (min) [PLC]", 120_000.0),
        ("ms_time", 2.0),
        ("time_us_mcu", 0.002),
        ("timems", 2.0),
    ];
    for (name, period) in names {
        assert_eq!(counted(&format!("{name};u;y"), (43e6, 2000.0), None), (period, None), "{name}");
    }
    assert_eq!(counted("t;u;y\n[ms];V;m", (43e6, 20.0), None).0, 0.02);
    assert_eq!(counted("t;u;y", (43e6, 20.0), Some(TimeUnit::Milliseconds)), (0.02, None));
    assert_eq!(counted("t;u;y", (45_365.0, 1.0 / 1440.0), Some(TimeUnit::Days)), (60.0, None));
    let (period, told) = counted("t (ms);u;y", (0.0, 20.0), Some(TimeUnit::Seconds));
    assert!(period == 0.02 && told.unwrap().contains("data.time_unit is not used"));
    for label in ["time of day", "time (10 ms)", "Time (US/Eastern)", "h:min", "status"] {
        assert_eq!(TimeUnit::in_label(label), None, "{label}");
    }
    assert_eq!(timed((0..40).map(|k| format!("{} ms", 20 * k))), whole(0.02, 0..40));
    // Noon on 3 June 2025, as Windows and .NET count it.
    for first in [133_934_256_000_000_000_u64, 638_845_488_000_000_000] {
        assert_eq!(timed((0..40).map(|k| first + 5_000_000 * k)), whole(0.5, 0..40));
    }
}

#[test]
fn plain_numbers_that_could_mean_several_things_name_the_key() {
    let plain = [
        (0.0, 0.5),
        (0.0, 5.0),
        (0.0, 60.0),
        (45_365.4, 0.1),
        (0.0, 1.0 / 120.0),
        (1.7e9, 900.0),
        (1.7e12, 250.0),
    ];
    for counts in plain {
        assert_eq!(counted("timestamp;u;y", counts, None).1, None, "{counts:?}");
    }
    let days = [
        (45_365.4, 5.0 / 86_400.0),
        (739_325.4, 1.0 / 1440.0),
        (0.4, 1.0 / 1440.0),
        (45_365.0, 1.0),
        (45_365.0, 0.25),
    ];
    for counts in
        days.into_iter().chain([(43e3, 20.0), (0.0, 2000.0), (1.7e9, 4000.0), (5e12, 1e7)])
    {
        assert!(counted("t;u;y", counts, None).1.unwrap().contains("data.time_unit"), "{counts:?}");
    }
    assert!(counted("t (10 ms);u;y", (0.0, 2.0), None).1.unwrap().contains("a multiple of one"));
    let (period, told) = counted("timestamp;u;y", (112e6, 4000.0), None);
    assert!(period == 0.004 && told.unwrap().contains("as PX4's does"));
    assert_eq!(counted("timestamp;u;y;xyz[0]", (1.7e9, 4000.0), None), (0.004, None));
}

#[test]
fn dates_and_times_as_bare_digits_are_read_as_such() {
    let digits = |seconds: u32| clock(seconds).replace(':', "");
    for style in [
        "20240304_",
        "240304_",
        "04032024_",
        "03142024_",
        "20240304_.125",
        "20240304_125",
        "20240304_125000",
        "20240304T_",
        "20240304-_",
        "_",
    ] {
        assert_eq!(
            timed((0..60).map(|k| style.replace('_', &digits(35_900 + 5 * k)))),
            whole(5.0, 0..60),
            "{style}"
        );
    }
    for date in ["20240304", "240304"] {
        assert_eq!(
            timed((0..60).map(|k| format!("{date}{}", &digits(600 * k)[..4]))),
            whole(600.0, 0..60),
            "{date}"
        );
    }
    assert_eq!(timed((0..40).map(|k| 20_240_101 + k / 31 * 100 + k % 31)), whole(86_400.0, 0..40));
    assert_eq!(timed((0..40).map(|k| format!("{}:00:00", 24 * k))), whole(86_400.0, 0..40));
}

/// The period under any `pattern`, and whether the warning has these `words`.
fn doubted(times: impl Iterator<Item = String>, pattern: Option<&str>, words: &str) -> (f64, bool) {
    let rows: String = times.enumerate().map(|(k, time)| format!("{time};{k};{k}\n")).collect();
    let time_format = pattern.map(String::from);
    let format = Format { time: Some("t".into()), time_format, ..format("u", "y") };
    let (log, clock) = read_after(format!("t;u;y\n{rows}"), &format, Clock::default()).unwrap();
    (clock.period.unwrap(), log.repairs.is_some_and(|told| told.contains(words)))
}

#[test]
fn digits_that_fit_two_patterns_name_the_key() {
    let read = |first: u32, pattern| {
        let times = (0..60).map(|k| format!("{:02}{}0", (first + k / 6) % 24, k % 6));
        doubted(times, pattern, "%H%M fits it too")
    };
    // Only hours and minutes run on evenly from 2350 to 0000.
    assert_eq!(
        [read(8, None), read(8, Some("%H%M")), read(20, None)],
        [(10.0, true), (600.0, false), (600.0, false)]
    );
}

#[test]
fn times_that_may_be_a_stopwatchs_name_the_key() {
    let read = |first: u32, pattern| {
        doubted((0..20).map(|k| format!("{}:{:02}", first + k / 2, k % 2 * 30)), pattern, "%M:%S")
    };
    assert_eq!(
        [0, 9, 55].map(|first| read(first, None)),
        [(1800.0, true), (1800.0, false), (1800.0, true)]
    );
    assert_eq!(
        [read(55, Some("%H:%M")), read(55, Some("%M:%S"))],
        [(1800.0, false), (30.0, false)]
    );
}

#[test]
fn a_model_of_an_earlier_release_reads_its_times_as_it_did() {
    let mut format = format("u", "y");
    let note = r#"{"column":"time (us)","format":null,"clock":{"period":2000.0},"is_asked":false}"#;
    let clock = Note::parse(Some(note)).restore(&mut format).unwrap();
    let rows: String = (0..40).map(|k| format!("{};{k};{k}\n", 2000 * k)).collect();
    let (log, _) = read_after(format!("time (us);u;y\n{rows}"), &format, clock).unwrap();
    assert!(
        log.recordings[0].series.len() == 40 && log.repairs.unwrap().contains("train it again")
    );
}

#[test]
fn a_steady_sensor_sets_the_period_among_columns_that_report_when_they_change() {
    // The sensor's clock runs slow, and the input is its own time of change.
    let readings = (0..200).map(|k| (17.0 + 60.01 * f64::from(k), Some(k)));
    let changes = (0..25).map(|k| (470.0 * f64::from(k) + f64::from(k * k % 53), None));
    let mut events: Vec<(f64, Option<u32>)> = readings.chain(changes).collect();
    events.sort_by(|a, b| a.0.total_cmp(&b.0));
    for is_filled in [false, true] {
        let (mut log, mut input, mut output) =
            (String::from("t (s),u,y\n"), String::new(), String::new());
        for &(time, reading) in &events {
            if !is_filled {
                (input, output) = Default::default();
            }
            match reading {
                Some(reading) => output = reading.to_string(),
                None => input = time.to_string(),
            }
            log += &format!("{time},{input},{output}\n");
        }
        let format = Format { time: Some("t (s)".into()), ..format("u", "y") };
        let (log, clock) = read_after(log, &format, Clock::default()).unwrap();
        let rows = &recordings(&log)[0][1..];
        assert_eq!(clock.period, Some(60.01));
        assert!(rows.iter().map(|row| row.1).eq((0..200).map(|k| Some(k.into()))));
        // The change at 471 s comes 34 s into its step.
        let share = (17.0 + 8.0 * 60.01 - 471.0) / 60.01;
        assert!((rows[7].0 - 471.0 * share).abs() < 1e-6, "{:?}", rows[7]);
    }
}

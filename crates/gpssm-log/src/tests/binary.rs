//! Files that other programs wrote. SciPy and openpyxl made or checked each, and pyulog gave the flight's CSV.

use super::text::CLEAN;
use super::{Values, format, read, read_after, recordings, values};
use crate::{Clock, Format, Source};

const SIMULINK: &[u8] = include_bytes!("../../tests/files/simulink.mat");
const TIMES: &[u8] = include_bytes!("../../tests/files/times.xlsx");
const FLIGHT: &[u8] = include_bytes!("../../tests/files/flight.ulg");

#[test]
fn files_that_scipy_and_openpyxl_wrote_give_the_same_rows() {
    let files: [&[u8]; 7] = [
        include_bytes!("../../tests/files/big-endian.mat"),
        SIMULINK,
        include_bytes!("../../tests/files/version-4.mat"),
        include_bytes!("../../tests/files/version-5.mat"),
        include_bytes!("../../tests/files/version-7.mat"),
        include_bytes!("../../tests/files/structure.mat"),
        include_bytes!("../../tests/files/second-sheet.xlsx"),
    ];
    for file in files {
        assert_eq!(values(file, &format("u", "y")).as_deref(), Ok(&CLEAN[..]));
        assert!(values(file, &format("u", "z")).unwrap_err().starts_with("log"));
        // A cut file gives a message, or the variables before the cut.
        (0..file.len()).step_by(7).for_each(|end| {
            assert!(values(&file[..end], &format("u", "y")).ok().is_none_or(|rows| rows == CLEAN))
        });
    }
    let newer = [format!("{:124}", "MATLAB 7.3 MAT-file").as_bytes(), b"\0\x02IM"].concat();
    assert!(values(newer, &format("u", "y")).unwrap_err().contains("'-v7'"));
}

#[test]
fn a_file_that_expands_too_far_is_refused() {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut packer, &[b'0'; 1 << 20]).unwrap();
    assert!(
        values(packer.finish().unwrap().repeat(513), &format("u", "y"))
            .unwrap_err()
            .contains("512 MiB")
    );
}

fn with_period(bytes: &[u8], format: &Format) -> (Option<f64>, Vec<Values>) {
    let (log, clock) = read_after(bytes, format, Clock::default()).unwrap();
    (clock.period, recordings(&log))
}

#[test]
fn simulinks_signals_go_by_their_labels_and_bring_their_times() {
    for (input, output) in [("u", "y"), ("scope.signals(1).values", "scope.signals(3).values2")] {
        assert_eq!(
            with_period(SIMULINK, &format(input, output)),
            (Some(0.5), vec![CLEAN.to_vec()])
        );
    }
    assert_eq!(with_period(SIMULINK, &format("samples.a", "b")), (None, vec![CLEAN.to_vec()]));
    // The valve is logged twice as often, and takes two values in each step.
    let steps = (0..12).map(|k| (2.0 * f64::from(k) + 0.5, Some(k.into()))).collect();
    assert_eq!(with_period(SIMULINK, &format("valve", "level")), (Some(1.0), vec![steps]));
}

#[test]
fn what_is_not_read_is_named_as_the_cause() {
    let cases = [
        (SIMULINK, "spectrum", "`spectrum` is complex"),
        (SIMULINK, "notes", "`notes` is a cell array"),
        (SIMULINK, "gain", "`gain` is a single number"),
        (SIMULINK, "time", "`time` could be any of scope.time, valve.time, level.time"),
        (
            TIMES,
            "twice",
            "line 2: column `twice`: this cell is a formula whose value is not stored",
        ),
    ];
    for (file, name, cause) in cases {
        let found = values(file, &format("u", name)).unwrap_err();
        assert!(found.contains(cause), "{found}");
    }
}

#[test]
fn a_sheets_times_run_past_midnight_and_its_durations_past_a_day() {
    let rows: Values = (0..14).map(|k| (k.into(), Some(k.into()))).collect();
    for (time, period) in [("clock", 60.0), ("elapsed", 86_400.0)] {
        let format = Format { time: Some(time.into()), ..format("u", "y") };
        assert_eq!(with_period(TIMES, &format), (Some(period), vec![rows.clone()]));
    }
}

#[test]
fn a_ulog_gives_the_rows_that_pyulog_reads() {
    let csv = include_bytes!("../../tests/files/flight-rates.csv");
    for (input, output) in [("rates.armed", "rates.xyz[1]"), ("rates.xyz[0]", "rates.height")] {
        let timed = Format { time: Some("rates.timestamp".into()), ..format(input, output) };
        let wanted = with_period(csv, &timed);
        assert_eq!((wanted.0, wanted.1[0].len()), (Some(0.02), 20));
        assert_eq!(
            [with_period(FLIGHT, &timed), with_period(FLIGHT, &format(input, output))],
            [wanted.clone(), wanted]
        );
    }
}

#[test]
fn topics_of_different_rates_share_the_outputs_grid() {
    let (period, found) = with_period(FLIGHT, &format("command.motor[0].thrust", "rates_1.height"));
    assert_eq!((period, found.len(), found[0].len()), (Some(0.02), 1, 20));
    // The command counts up every 10 ms, from 1 ms after each reading.
    for (k, &(input, output)) in (0..).map(f64::from).zip(&found[0]).skip(1) {
        let mean = ((2.0 * k - 1.0) + 10.0 * (2.0 * k) + 9.0 * (2.0 * k + 1.0)) / 20.0;
        assert!((input - mean).abs() < 1e-6 && output == Some(-k), "{k}: {input}, {output:?}");
    }
}

#[test]
fn a_ulog_that_is_cut_or_damaged_gives_the_rows_that_it_has() {
    let format = format("rates.armed", "rates.height");
    let whole = values(FLIGHT, &format).unwrap();
    for end in (0..FLIGHT.len()).step_by(13) {
        assert!(
            values(&FLIGHT[..end], &format).map_or(end < 500, |rows| whole.starts_with(&rows)),
            "{end}"
        );
    }
    let cut = read(&FLIGHT[..FLIGHT.len() - 90], &format).unwrap();
    assert!(
        recordings(&cut) == [&whole[..19]]
            && cut.repairs.unwrap().contains("1 unfinished last row")
    );
    // Reading starts again at the sync record, which is halfway.
    let mut damaged = FLIGHT.to_vec();
    damaged[600..800].fill(0xFF);
    let log = read(damaged, &format).unwrap();
    assert!(recordings(&log)[1] == whole[11..] && log.repairs.unwrap().contains("damaged record"));
}

#[test]
fn a_files_columns_are_listed_with_their_rates() {
    let listed = |file: &str, name: &str| {
        let source = Source::file(format!("{}/tests/files/{file}", env!("CARGO_MANIFEST_DIR")));
        let all = crate::columns(&source, &Format::default()).unwrap();
        let column = all.into_iter().find(|column| column.name == name).unwrap();
        (column.values, column.period, column.range)
    };
    assert_eq!(listed("flight.ulg", "command.motor[0].rpm"), (40, Some(0.01), Some((-39.0, 0.0))));
    assert_eq!(listed("flight-rates.csv", "rates.height"), (20, Some(0.02), Some((0.0, 19.0))));
    assert_eq!(listed("simulink.mat", "valve"), (24, Some(0.5), Some((0.0, 23.0))));
    assert_eq!(listed("times.xlsx", "y"), (14, Some(60.0), Some((0.0, 13.0))));
}

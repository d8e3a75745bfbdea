//! Logs as people save them: each gives the clean file's rows, or a message that names the cause.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::{Values, format, read, read_after, recordings, values};
use crate::{Clock, Decimal, Format};

pub(super) const CLEAN: [(f64, Option<f64>); 3] =
    [(1.5, Some(-2.0)), (0.25, None), (3.0, Some(1e-3))];

#[test]
fn every_layout_gives_the_clean_files_rows() {
    let logs = [
        "u,y\n1.5,-2\n0.25,\n3,1e-3\n",
        "u;y\r\n1,5;-2\r\n0,25;NaN\r\n3;1,0E-03",
        "u\ty\r1,5\t-2\r0,25\t\r3\t0,001\r",
        "u|y\n1.5|-2\n0.25|null\n3|.001\n",
        "   u      y\n 1.50   -2.0\n 0.25     NA\n 3.00  0.001\n",
        "\u{feff}\"u\",\"y\"\n\"1,5\",\"−2\"\n\"0,25\",\"\"\n\"3\",\"0,001\"\n",
        "Rig 7: u and y\nExported 2024-01-02, 10:00\n\n# u,y are in volts\nu,y\n1.5,-2\n# paused\n0.25,#N/A\n3,1e-3\n",
        "sep=;\nu;y;\n1.5;-2;\n;;\n0.25;n/a;\n\n3;0.001;\n\n\u{1a}",
        "%u,y\n1.5,-2\n0.25,\n3,1e-3\n",
        "u,y\n1.5 kW,-2°C\n0.25 kW,\n3 kW,1e-3°C\n",
        "u;y\n24 V;4 mA\n1,5 m3/h;-2 %\n0,25 m3/h;\n3 m3/h;0,001 %\n",
        "'u',=\"y\"\n=\"1,5\",'-2\n\"=\"\"0,25\"\"\",=\"\"\n'3',\"\t0,001\"\n",
        "# u y\n1.5 -2\n0.25 nan\n3 1e-3\n",
        "note, Y ,x,  U\n\"a, \"\"b\"\"\nc\",-2,?,+1.5\nd,,?,0.25\ne,1e-3,?,3.\n",
        "u,y\n[V],[m]\n1.5,-2\n0.25,\n3,1e-3\n",
        "u,y\n10FV101,10TT102\nValve,Outlet temperature\n%,degC\n1.5,-2\n0.25,unavailable\n3,1e-3\n",
        "when taken           u     y\n2024-01-02 10:00:00  1.5   -2\n2024-01-02 10:00:01  0.25  NaN\n2024-01-02 10:00:02  3     1e-3\n",
    ];
    for log in logs {
        assert_eq!(values(log, &format("u", "y")).as_deref(), Ok(&CLEAN[..]), "{log}");
    }
    assert_eq!(values(logs[8], &format("%u", "y")).as_deref(), Ok(&CLEAN[..]));
}

#[test]
fn columns_go_by_number_with_or_without_a_header() {
    for log in [
        "a,1.5,-2\nb,0.25,\nc,3,1e-3",
        "title\nk;u;y\n1;1,5;-2\n2;0,25;\n3;3;0,001",
        "1 1,5 -2\n2 0,25 NaN\n3 3 0,001",
    ] {
        assert_eq!(values(log, &format("2", "3")).as_deref(), Ok(&CLEAN[..]), "{log}");
    }
    assert_eq!(values("1,2\n3,4", &format("1", "2")), Ok(vec![(1.0, Some(2.0)), (3.0, Some(4.0))]));
}

#[test]
fn every_encoding_gives_the_clean_files_rows() {
    let text = |name: &str| format!("Valve Position,{name}\r\n1.5,-2\r\n0.25,\r\n3,1e-3\r\n");
    let wide = |bom: &str, order: fn(u16) -> [u8; 2]| {
        (bom.to_owned() + &text("Température °C"))
            .encode_utf16()
            .flat_map(order)
            .collect::<Vec<u8>>()
    };
    let western = encoding_rs::WINDOWS_1252.encode(&text("Température °C")).0.into_owned();
    for bytes in [
        wide("\u{feff}", u16::to_le_bytes),
        wide("\u{feff}", u16::to_be_bytes),
        wide("", u16::to_le_bytes),
        western,
    ] {
        assert_eq!(
            values(bytes, &format("valve_position", "température  °c")).as_deref(),
            Ok(&CLEAN[..])
        );
    }
    let cyrillic = encoding_rs::WINDOWS_1251.encode(&text("Уровень")).0.into_owned();
    assert_eq!(values(cyrillic, &format("Valve Position", "Уровень")).as_deref(), Ok(&CLEAN[..]));
}

#[test]
fn in_a_lone_column_an_empty_line_is_a_missing_row() {
    let format = Format { outputs: vec!["y".into()], ..Format::default() };
    let read = read("y\n1,5\n\n\"\"\n2\n\n", &format).unwrap().recordings;
    assert_eq!(
        read[0].series.iter().map(|(_, y)| y[0]).collect::<Vec<_>>(),
        [Some(1.5), None, None, Some(2.0), None]
    );
}

#[test]
fn what_is_wrong_or_ambiguous_is_named_with_its_line() {
    let cases = [
        ("", "the log is empty"),
        ("u,y\n", "a header but no rows"),
        (
            "u,why,yy\n1,2,3\n",
            "no column is named `y`; did you mean `yy`? the columns are: u, why, yy",
        ),
        ("1,2\n3,4\n", "it has no header"),
        ("u,y,Y ,y\n1,2,3,4\n", "line 1: columns 2 and 4 are both named `y`"),
        ("u,y\n1,2\n1,abc\n", "line 3: column `y`: `abc` is not a finite number"),
        ("u,y\n1,oops\n1,2\n", "line 2: column `y`"),
        ("u,y\n1,2\n1,inf\n", "line 3: column `y`: `inf`"),
        ("u,y\n,2\n,2\n", "column `u`: this input has no value"),
        ("u,y\n1,2\nu,y\n", "line 3: the header comes again"),
        ("u,y\n1,5,2,5\n", "line 2: the log has 2 columns, but this row has 4; decimal commas"),
        ("u y z\n1 2 3\n1 3\n", "line 3: the log has 3 columns, but this row has 2"),
        ("u,y\n1,2\n1\n3,4\n", "line 3: the log has 2 columns, but this row has 1"),
        ("u;y\n1,5;2\n1.250;2\n", "line 3: column `u`: `1.250` has `.` where line 2 has `,`"),
        (
            "u\ty\n987\t2\n1,250\t2\n",
            "line 3: every comma in this log could mark decimals or thousands",
        ),
        ("u;y\n1.234,5;2\n", "thousands separators"),
        ("u,y\n1,2\n\"1,2\n", "line 3: a quote opens here"),
        ("PK\u{3}\u{4}", "damaged or cut short"),
        ("\u{7f}ELF\u{2}\u{1}\u{1}\0\0\0\0\0\u{3}\0>\0\u{1}\0\0\0", "it is a binary file"),
    ];
    for (log, message) in cases {
        let found = values(log, &format("u", "y")).unwrap_err();
        assert!(found.contains(message), "{log:?}: {found}");
    }
    assert!(
        values("u,y\n".to_owned() + &"1".repeat(2 << 20), &format("u", "y"))
            .unwrap_err()
            .contains("line 2: a line may have at most")
    );
}

#[test]
fn a_named_decimal_mark_allows_thousands() {
    let with = |decimal| Format { decimal: Some(decimal), ..format("u", "y") };
    assert_eq!(
        values("u;y\n1.234,5;1.250", &with(Decimal::Comma)),
        Ok(vec![(1234.5, Some(1250.0))])
    );
    assert_eq!(values("u;y\n1,234.5;1.250", &with(Decimal::Point)), Ok(vec![(1234.5, Some(1.25))]));
    assert!(values("u;y\n1.5;2", &with(Decimal::Comma)).is_err());
}

#[test]
fn words_spaces_and_empty_inputs_are_read_and_counted() {
    let log = "u;y\non;1 234,5\n;12\u{a0}000\nFALSE;Bad Input\ntrue;7\n";
    assert_eq!(
        values(log, &format("u", "y")),
        Ok(vec![(1.0, Some(1234.5)), (1.0, Some(12e3)), (0.0, None), (1.0, Some(7.0))])
    );
    let told = read(log, &format("u", "y")).unwrap().repairs.unwrap();
    assert!(
        ["3 words such as `on`", "1 word such as `unavailable`", "1 missing input"]
            .iter()
            .all(|part| told.contains(part)),
        "{told}"
    );
}

#[test]
fn a_column_has_one_unit_in_this_log_and_the_next() {
    let (format, clock) = (format("u", "y"), Clock::default());
    assert!(
        values("u,y\n950 W,1\n950 W,1\n1.02 kW,1\n", &format)
            .unwrap_err()
            .contains("line 4: column `u`: `1.02 kW` has `kW`, where line 2 has `W`")
    );
    assert!(
        values("u,y\n950,1\n1.02 K,1\n", &format).unwrap_err().contains("where line 2 has no unit")
    );
    let (log, clock) = read_after("u,y\n1 kW,5%\n2 kW,0\n", &format, clock).unwrap();
    assert!(log.repairs.unwrap().contains("3 cells read without the unit"));
    assert!(read_after("u,y\n1,5\n", &format, clock.clone()).is_ok());
    assert!(
        read_after("u,y\n1 W,5\n", &format, clock)
            .err()
            .unwrap()
            .contains("the earlier logs have `kW`")
    );
}

#[test]
fn a_column_tells_recordings_apart_whatever_their_times_do() {
    let rows = |time: fn(u32) -> u32| {
        (0..36).map(move |k| format!("{},{},{k},{k}\n", ["b", "a", "b"][k as usize / 12], time(k)))
    };
    let format = Format { recording: Some("run".into()), ..format("u", "y") };
    let timed = Format { time: Some("t".into()), ..format.clone() };
    let wanted: Vec<Values> = (0..3)
        .map(|run| (12 * run..12 * run + 12).map(|k| (k.into(), Some(k.into()))).collect())
        .collect();
    for (format, time) in [
        (&format, (|_| 0) as fn(u32) -> u32),
        (&timed, |k| k),
        (&timed, |k| k % 12),
        (&timed, |k| k % 12 + k / 12),
    ] {
        let log = format!("run,t,u,y\n{}", rows(time).collect::<String>());
        let (read, clock) = read_after(&log, format, Clock::default()).unwrap();
        assert_eq!((recordings(&read), read.repairs), (wanted.clone(), None));
        // A later log is cut by the same column if it has it.
        for (later, count) in [(&log[..], 3), ("u,y\n1,2\n3,4\n", 1)] {
            assert_eq!(
                read_after(later, &super::format("u", "y"), clock.clone())
                    .unwrap()
                    .0
                    .recordings
                    .len(),
                count
            );
        }
    }
}

proptest! {
    #![proptest_config(Config { cases: 400, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn numbers_survive_any_dialect(
        rows in prop::collection::vec((-1e12..1e12f64, prop::option::of(-1.0..1.0f64)), 1..8),
        separator in prop::sample::select(vec![",", ", ", ";", "\t", "   "]),
        end in prop::sample::select(vec!["\n", "\r\n", "\r", "\n\n"]),
        (quoted, commas) in any::<(bool, bool)>(),
    ) {
        let cell = |value: Option<f64>| {
            let text = value.map_or("NaN".into(), |value| format!("{value:e}"));
            let text = if commas && (quoted || !separator.contains(',')) { text.replace('.', ",") } else { text };
            if quoted { format!("\"{text}\"") } else { text }
        };
        let body: String = rows.iter().map(|&(u, y)| format!("{}{separator}{}{end}", cell(Some(u)), cell(y))).collect();
        prop_assert_eq!(values(format!("u{separator}y{end}{body}"), &format("u", "y")), Ok(rows));
    }

    #[test]
    fn any_bytes_give_finite_rows_or_a_message(text in "(u,y\n)?[uy0-9,;.\"\t\r\n #eé−-]{0,60}", tail in any::<Vec<u8>>()) {
        match values([text.as_bytes(), &tail].concat(), &format("u", "y")) {
            Ok(rows) => prop_assert!(rows.iter().all(|(u, y)| (u + y.unwrap_or(0.0)).is_finite())),
            Err(message) => prop_assert!(message.starts_with("log")),
        }
    }
}

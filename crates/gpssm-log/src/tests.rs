//! Logs as people save them: each gives the clean file's rows, or a message that names the cause.

use std::io::Cursor;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use crate::internal::{Grid, Table};
use crate::log::collect;
use crate::*;

type Values = Vec<(f64, Option<f64>)>;

fn format(input: &str, output: &str) -> Format {
    Format { inputs: vec![input.into()], outputs: vec![output.into()], ..Format::default() }
}

fn recordings(bytes: impl AsRef<[u8]>, format: &Format) -> Result<Vec<Recording>, String> {
    let mut grid = Grid::new(format, Clock::default(), Purpose::Learn);
    let table = Table::of(Cursor::new(bytes.as_ref().to_vec()), format);
    table
        .and_then(|table| collect(table, &mut grid))
        .map_err(|fault| fault.in_log(&Source::file("log")).to_string())
}

fn values(bytes: impl AsRef<[u8]>, format: &Format) -> Result<Values, String> {
    Ok(recordings(bytes, format)?
        .iter()
        .flat_map(|r| r.series.iter().map(|(u, y)| (u[0], y[0])))
        .collect())
}

const CLEAN: [(f64, Option<f64>); 3] = [(1.5, Some(-2.0)), (0.25, None), (3.0, Some(1e-3))];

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
        "# u y\n1.5 -2\n0.25 nan\n3 1e-3\n",
        "note, Y ,x,  U\n\"a, \"\"b\"\"\nc\",-2,?,+1.5\nd,,?,0.25\ne,1e-3,?,3.\n",
        "u,y\n[V],[m]\n1.5,-2\n0.25,\n3,1e-3\n",
        "u,y\n10FV101,10TT102\nValve,Outlet temperature\n%,degC\n1.5,-2\n0.25,unavailable\n3,1e-3\n",
        "when taken           u     y\n2024-01-02 10:00:00  1.5   -2\n2024-01-02 10:00:01  0.25  NaN\n2024-01-02 10:00:02  3     1e-3\n",
    ];
    for log in logs {
        assert_eq!(values(log, &format("u", "y")).as_deref(), Ok(&CLEAN[..]), "{log}");
    }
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
    let read = recordings("y\n1,5\n\n\"\"\n2\n\n", &format).unwrap();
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
    let mut grid = Grid::new(&format("u", "y"), Clock::default(), Purpose::Learn);
    collect(Table::of(Cursor::new(log), &format("u", "y")).unwrap(), &mut grid).unwrap();
    let told = grid.repairs.summary(&Source::file("log")).unwrap();
    assert!(
        ["3 words such as `on`", "1 word such as `unavailable`", "1 missing input"]
            .iter()
            .all(|part| told.contains(part)),
        "{told}"
    );
}

#[test]
fn files_that_scipy_and_openpyxl_wrote_give_the_same_rows() {
    let files: [&[u8]; 5] = [
        include_bytes!("../tests/files/version-4.mat"),
        include_bytes!("../tests/files/version-5.mat"),
        include_bytes!("../tests/files/version-7.mat"),
        include_bytes!("../tests/files/structure.mat"),
        include_bytes!("../tests/files/second-sheet.xlsx"),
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

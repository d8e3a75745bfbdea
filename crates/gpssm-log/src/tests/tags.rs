//! Logs with one row for each tag's reading.

use std::io::Cursor;

use super::{Values, format, read_after, recordings, values};
use crate::habits::Habits;
use crate::reader::Reader;
use crate::{Clock, Format};

/// The tag, the value and the minute of each reading, tag after tag. `u` is written when it changes.
fn readings() -> Vec<(&'static str, u32, u32)> {
    let input = (0..30).step_by(6).map(|k| ("u", k % 4, k));
    input.chain((0..30).map(|k| ("y", k % 7, k))).chain((0..30).map(|k| ("other", 99, k))).collect()
}

fn rows() -> Values {
    (0..30).map(|k| ((k / 6 * 6 % 4).into(), Some((k % 7).into()))).collect()
}

/// `layout` has a `TAG`, a `VALUE`, a `MINUTE` and an `INDEX`.
fn log(header: &str, layout: &str, readings: &[(&str, u32, u32)]) -> String {
    let line = |(index, (tag, value, minute)): (usize, &(&str, u32, u32))| {
        let line = layout.replace("TAG", tag).replace("VALUE", &value.to_string());
        line.replace("MINUTE", &format!("{minute:02}")).replace("INDEX", &index.to_string()) + "\n"
    };
    format!("{header}\n{}", readings.iter().enumerate().map(line).collect::<String>())
}

const HOME: [&str; 2] = ["entity_id,state,last_changed", "TAG,VALUE,2026-03-04T09:MINUTE:00.000Z"];

#[test]
fn every_layout_and_order_gives_the_wide_logs_rows() {
    let layouts = [
        HOME,
        [
            "Export of line 4\n\nTimestamp;Tag Name;Quality;Value;Unit",
            "04.03.2026 09:MINUTE;TAG;192;VALUE,0;bar",
        ],
        [
            ",_start,_time,_value,_field,_measurement",
            "INDEX,2026-03-04T00:00:00Z,2026-03-04T09:MINUTE:00Z,VALUE,TAG,rig",
        ],
        ["name\ttime (min)\treading", "TAG\tMINUTE\tVALUE kW"],
    ];
    let mut by_time = readings();
    by_time.sort_by_key(|reading| reading.2);
    let newest_first = by_time.iter().copied().rev().collect();
    for ([header, layout], readings) in layouts.iter().flat_map(|layout| {
        [readings(), by_time.clone(), Vec::clone(&newest_first)].map(|all| (layout, all))
    }) {
        let (read, clock) =
            read_after(log(header, layout, &readings), &format("u", "y"), Clock::default())
                .unwrap();
        assert_eq!((clock.period, recordings(&read)), (Some(60.0), vec![rows()]), "{header}");
    }
}

#[test]
fn what_could_be_read_in_two_ways_is_refused_with_its_key() {
    let twice = log("tag,raw,scaled,time", "TAG,VALUE,VALUE0,09:MINUTE:00", &readings());
    assert!(
        values(&twice, &format("u", "y"))
            .unwrap_err()
            .contains("any of raw, scaled; choose with data.value")
    );
    assert_eq!(
        values(&twice, &Format { value: Some("raw".into()), ..format("u", "y") }),
        Ok(rows())
    );
    let home = log(HOME[0], HOME[1], &readings());
    assert!(
        values(&home, &format("u", "yy"))
            .unwrap_err()
            .contains("no tag is named `yy`; did you mean `y`?")
    );
    assert!(
        values(&home, &format("a.u", "a.y")).unwrap_err().contains("the tags are: other, u, y")
    );
    let (slip, _) =
        read_after(home.replacen("\nu,", "\nU.,", 1), &format("u", "y"), Clock::default()).unwrap();
    assert!(slip.repairs.unwrap().contains("`U.` are left out"));
    let hosts = [readings(), (0..30).map(|k| ("y", 50, k)).collect()].concat();
    assert!(
        values(log(HOME[0], HOME[1], &hosts), &format("u", "y"))
            .unwrap_err()
            .contains("`y` has several readings at one time")
    );
}

#[test]
fn a_tag_that_is_silent_for_days_takes_its_day_from_the_dates() {
    // Six hours a row, and so a day and a half between the input's changes.
    let line = |(tag, value, k): (&str, u32, u32)| {
        format!("2026-03-{:02},{:02}:00:00,{tag},{value}\n", 1 + k / 4, k % 4 * 6)
    };
    let lines: String = readings().into_iter().map(line).collect();
    assert_eq!(values(format!("Date,Time,Tag,Value\n{lines}"), &format("u", "y")), Ok(rows()));
    let undated = Format { time: Some("Time".into()), ..format("u", "y") };
    let (log, _) = read_after(
        format!("Lot,Time,Tag,Value\n{}", lines.replace("2026-03-", "A")),
        &undated,
        Clock::default(),
    )
    .unwrap();
    assert!(log.repairs.unwrap().contains("may be on the wrong day"));
}

#[test]
fn a_stream_gives_the_same_rows_if_it_is_in_order_of_time() {
    let follow = |readings: &[(&str, u32, u32)]| {
        let habits = Habits {
            long: Some(["entity_id", "state", "last_changed"].map(String::from)),
            ..Habits::default()
        };
        let contents =
            crate::file::detect(Box::new(Cursor::new(log(HOME[0], HOME[1], readings))), true)
                .unwrap();
        let mut reader = Reader::of(contents, &format("u", "y"), &habits, true).unwrap();
        let rows = std::iter::from_fn(|| reader.next_row().transpose());
        rows.map(|rows| {
            rows.map(|rows| (rows[0].input[0], rows[0].output[0])).map_err(|fault| fault.cause)
        })
        .take(30)
        .collect::<Vec<_>>()
    };
    let mut readings = readings();
    assert!(follow(&readings)[0].as_ref().unwrap_err().contains("give it as a file"));
    readings.sort_by_key(|reading| reading.2);
    assert_eq!(follow(&readings).into_iter().collect::<Result<Values, _>>(), Ok(rows()));
}

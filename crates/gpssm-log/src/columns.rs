//! What a log holds, for a user who has yet to choose its columns.

use serde::Serialize;

use crate::error::{Error, Fault, shorten};
use crate::file::{self, Contents};
use crate::format::Format;
use crate::habits::Habits;
use crate::reader::counter;
use crate::repairs::Repairs;
use crate::signals::Signals;
use crate::source::Source;
use crate::text::guess;
use crate::text::lines::Lines;
use crate::text::shape::{Shape, given};
use crate::text::table::Table;
use crate::text::values::Values;
use crate::time::counts::Counter;
use crate::time::parse::Stamps;
use crate::time::spacing::Times;
use crate::time::stamp::Stamp;
use crate::time::unit::TimeUnit;

/// The first readings of a column, from which its period is found.
const TIMED: usize = 5000;

/// A column, a tag, a variable or a topic's field.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Column {
    /// What to call it in the settings.
    pub name: String,
    /// The sheet that it is on, in a workbook.
    pub sheet: Option<String>,
    /// How many numbers it holds, or times.
    pub values: usize,
    /// The usual seconds between those, if the log has times.
    pub period: Option<f64>,
    /// The least and the greatest.
    pub range: Option<(f64, f64)>,
    /// Whatever else is to be known: its unit, or why it cannot be read.
    pub note: Option<String>,
}

/// A column so far, and the times of its first values.
#[derive(Clone, Default)]
struct Tally(Column, Vec<Stamp>);

impl Tally {
    fn new(name: &str) -> Self {
        Self(Column { name: name.into(), ..Column::default() }, Vec::new())
    }

    fn add(&mut self, value: Option<f64>, stamp: Option<Stamp>) {
        if let Some(value) = value {
            let (least, most) = self.0.range.unwrap_or((value, value));
            self.0.range = Some((least.min(value), most.max(value)));
        }
        self.0.values += 1;
        self.1.extend(stamp.filter(|_| self.0.values <= TIMED));
    }

    fn finish(self, counter: Option<&mut Counter>) -> Column {
        let Self(column, mut stamps) = self;
        let period = counter.and_then(|counter| {
            counter.convert(stamps.iter_mut().collect()).ok()?;
            let mut times: Vec<f64> = stamps.iter().map(|stamp| stamp.seconds).collect();
            if times.first() > times.last() {
                times.reverse();
            }
            Some(Times::new(times)?.spacing().period)
        });
        Column { period, ..column }
    }
}

/// Lists what a log holds. Its inputs and outputs need not be named, nor its time column if that is plain to see.
pub fn columns(source: &Source, format: &Format) -> Result<Vec<Column>, Error> {
    let format = &Format { inputs: Vec::new(), outputs: Vec::new(), ..format.clone() };
    let list = || match file::open(source, format)? {
        Contents::Text(lines) => of_text(lines, format),
        Contents::Signals(signals) => of_signals(&signals, format),
        Contents::Workbook(mut book) => {
            let (mut all, mut first) = (Vec::new(), None);
            for name in book.chosen(format)? {
                match of_text(book.lines(&name, format)?, format) {
                    Ok(own) => all.extend(
                        own.into_iter().map(|own| Column { sheet: Some(name.clone()), ..own }),
                    ),
                    Err(fault) => first = first.or(Some(fault.in_sheet(&name))),
                }
            }
            first.filter(|_| all.is_empty()).map_or(Ok(all), Err)
        }
    };
    list().map_err(|fault| fault.in_log(source))
}

fn is_named_as_time(name: &str) -> bool {
    let lower = name.to_lowercase();
    let first = lower.split(|c: char| !c.is_alphabetic()).find(|word| !word.is_empty());
    lower.contains("time")
        || first.is_some_and(|word| {
            ["t", "tout", "date"].contains(&word)
                || word.len() > 3 && TimeUnit::named(word).is_some()
        })
}

/// Says how a time column's numbers were read.
fn time_note(counter: &Counter) -> Option<String> {
    counter.doubt.clone().or(counter.how.clone()).or(Some("the time".into()))
}

fn of_signals(signals: &Signals, format: &Format) -> Result<Vec<Column>, Fault> {
    let named = format.time.as_ref().map(|name| signals.find(name)).transpose()?;
    let common =
        named.or_else(|| signals.list.iter().position(|signal| is_named_as_time(&signal.name)));
    let mut columns = Vec::new();
    for (place, signal) in signals.list.iter().enumerate() {
        let (mut tally, values, clock) =
            (Tally::new(&signal.name), (signal.values)(), signal.clock.or(common));
        let times = clock
            .map(|clock| (signals.list[clock].values)())
            .filter(|times| times.len() == values.len());
        for (row, &value) in values.iter().enumerate().filter(|(_, value)| value.is_finite()) {
            tally.add(Some(value), times.as_ref().map(|times| Stamp::count(times[row])));
        }
        let mut counter = clock.map(|clock| signals.counter(clock, format, &Habits::default()));
        let column = tally.finish(counter.as_mut());
        let note = counter.filter(|_| clock == Some(place)).and_then(|counter| time_note(&counter));
        columns.push(Column { note, ..column });
    }
    let unread = |(name, what): &(String, &str)| Column {
        note: Some(format!("not read, being {what}")),
        ..Tally::new(name).0
    };
    Ok(columns.into_iter().chain(signals.unread.iter().map(unread)).collect())
}

/// The column that the format names, or else the first of dates, or else the first with a time's name.
fn time_column(table: &mut Table, format: &Format) -> Result<Option<usize>, Fault> {
    let (names, start) = (table.header.names(), table.lines.number);
    let is_date = |cell: &&str| Stamps::default().is_text(cell) && Stamps::default().is_time(cell);
    let dated =
        table.next(&mut Repairs::default(), |_, cells, _| Ok(cells.iter().position(is_date)))?;
    table.lines.rewind(start);
    let named = given(&format.time, &names.iter().map(String::as_str).collect::<Vec<_>>())?;
    Ok(named.or(dated.flatten()).or(names.iter().position(|name| is_named_as_time(name))))
}

fn of_text(mut lines: Lines, format: &Format) -> Result<Vec<Column>, Fault> {
    let header = guess::header(&mut lines)?;
    let mut table = Table::new(lines, header);
    let shape = match Shape::find(&mut table, format) {
        Err(_) if format.tag.is_none() && format.value.is_none() => None,
        found => found?,
    };
    let time = shape.as_ref().map(|shape| shape.positions[2]).or(time_column(&mut table, format)?);
    let (header, tags) =
        (table.header.clone(), shape.as_ref().map_or(&[][..], |shape| &shape.tags));
    let mut tallies: Vec<Tally> =
        header.names().iter().chain(tags).map(|name| Tally::new(name)).collect();
    let (mut values, mut stamps) =
        (Values::new(format, header.separator, &[]), Stamps::new(format.time_format.clone()));
    table.lines.release();
    table.scan(|line, cells| {
        let stamp = time.and_then(|time| {
            let read = values.time(&mut stamps, cells[time], line);
            tallies[time].add(None, read.as_ref().ok().copied());
            read.map_err(|why| tallies[time].0.note.get_or_insert(why)).ok()
        });
        // In a log with a row for each reading, the value counts for its tag.
        let place = |at: usize| match &shape {
            Some(Shape { positions: [tag, value, _], .. }) if at == *value => {
                header.width
                    + tags.binary_search_by(|own| own.as_str().cmp(cells[*tag])).unwrap_or(0)
            }
            _ => at,
        };
        for (at, cell) in cells.iter().enumerate().filter(|(at, _)| Some(*at) != time) {
            let tally = &mut tallies[place(at)];
            match values.reading(place(at), cell, line, &mut Repairs::default()) {
                Ok(None) => {}
                Ok(value) => tally.add(value, stamp),
                Err(_) if tally.0.note.is_some() => {}
                Err(why) if tally.0.values > 0 || why.contains("formula") => {
                    tally.0.note = Some(format!("line {line}: {why}"))
                }
                Err(_) => tally.0.note = Some(format!("text, such as `{}`", shorten(cell))),
            }
        }
    })?;
    let (mut counter, units) =
        (time.map(|time| counter(&header, time, format, &Habits::default())), values.units());
    let mut columns: Vec<Column> =
        tallies.into_iter().map(|tally| tally.finish(counter.as_mut())).collect();
    for (at, column) in columns.iter_mut().enumerate() {
        let under = (at < header.width).then(|| header.labels_of(at).skip(1)).into_iter().flatten();
        let told: Vec<&str> = under
            .chain(units.get(at).map(String::as_str))
            .filter(|text| !text.is_empty())
            .collect();
        let timing = counter.as_ref().filter(|_| Some(at) == time).and_then(time_note);
        column.note = column.note.take().or(timing).or((!told.is_empty()).then(|| told.join(", ")));
    }
    if let Some(Shape { positions: [tag, value, _], .. }) = shape {
        columns[tag].note = Some("the tags, which are listed below".into());
        columns[value].note = Some("their readings".into());
    }
    Ok(columns)
}

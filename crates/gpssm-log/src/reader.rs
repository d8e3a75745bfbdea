//! A log's rows as numbers, whatever kind of file it is.

use crate::error::Fault;
use crate::file::workbook::Workbook;
use crate::file::{self, Contents};
use crate::format::Format;
use crate::habits::Habits;
use crate::names::number;
use crate::repairs::Repairs;
use crate::row::Row;
use crate::source::Source;
use crate::text::header::Header;
use crate::text::lines::Lines;
use crate::text::long::Long;
use crate::text::wide::Wide;
use crate::time::clock::Clock;
use crate::time::counts::Counter;
use crate::time::order::is_newest_first;

/// The rows that are put in order and on their grid together. The first so many set the period.
const BLOCK: usize = 20_000;

enum Rows {
    Wide(Box<Wide>),
    /// Only a stream's, since a file's are sorted first.
    Long(Box<Long>),
    Ready(std::vec::IntoIter<Row>),
}

/// Gives a log's rows, in its own order.
pub struct Reader {
    rows: Rows,
    /// Of the time column, if there is one.
    counter: Option<Counter>,
    /// The first row of the next block.
    next: Option<Row>,
    habits: Habits,
    repairs: Repairs,
}

/// For the time column at this `position` under the header.
pub(crate) fn counter(
    header: &Header,
    position: usize,
    format: &Format,
    habits: &Habits,
) -> Counter {
    let (names, labels) = (header.names(), header.labels_of(position));
    let name = format.time.as_ref().unwrap_or(&names[position]);
    let mut counter = Counter::new(name, labels, format.time_unit, habits.scale.clone());
    let is_px4 = |name: &String| name == "timestamp_sample" || name.ends_with("[0]");
    counter.is_px4 = position <= 1 && names.iter().any(is_px4);
    counter
}

impl Reader {
    /// Reads up to the first row. `clock` is that of the plant's earlier logs. A log that `is_live` is never read
    /// ahead of.
    pub fn open(
        source: &Source,
        format: &Format,
        clock: &Clock,
        is_live: bool,
    ) -> Result<Self, Fault> {
        Self::of(file::open(source, format)?, format, &clock.habits, is_live)
    }

    pub(crate) fn of(
        contents: Contents,
        format: &Format,
        habits: &Habits,
        is_live: bool,
    ) -> Result<Self, Fault> {
        let mut habits = habits.clone();
        habits.recording =
            format.recording.clone().filter(|name| number(name).is_none()).or(habits.recording);
        match contents {
            Contents::Text(lines) => Self::of_text(lines, format, habits, is_live),
            Contents::Workbook(book) => Self::of_sheet(book, format, &habits),
            Contents::Signals(mut signals) => {
                let mut repairs = std::mem::take(&mut signals.repairs);
                let (rows, counter) = signals.rows(format, &habits, &mut repairs)?;
                Ok(Self {
                    rows: Rows::Ready(rows.into_iter()),
                    counter,
                    next: None,
                    habits,
                    repairs,
                })
            }
        }
    }

    fn of_text(
        mut lines: Lines,
        format: &Format,
        mut habits: Habits,
        is_live: bool,
    ) -> Result<Self, Fault> {
        let mut repairs = Repairs::default();
        let live = if is_live { Long::live_columns(&mut lines, format, &habits)? } else { None };
        let wide = match format.tag.is_some() || format.value.is_some() || live.is_some() {
            true => Err(Fault::whole(
                "no column was found that has the chosen names as its tags; name one with data.tag",
            )),
            false => Header::find(&mut lines, &format.names()),
        };
        let mut long = match (wide, live) {
            (Ok(header), _) => {
                let time = format.time.as_ref().map(|_| header.positions[format.signals().len()]);
                let counter = time.map(|time| counter(&header, time, format, &habits));
                let rows =
                    Rows::Wide(Box::new(Wide::new((lines, header), format, &habits, &mut repairs)));
                return Ok(Self { rows, counter, next: None, habits, repairs });
            }
            (Err(_), Some(names)) => Long::live(lines, names, format, &habits)?,
            (Err(fault), None) if is_live || fault.line.is_some() => return Err(fault),
            (Err(fault), None) => {
                Long::whole(lines, format, &habits, &mut repairs)?.ok_or(fault)?
            }
        };
        let header = &long.table.header;
        let counter = Some(counter(header, header.positions[2], format, &habits));
        habits.long = Some(long.columns());
        let rows = match is_live {
            true => Rows::Long(Box::new(long)),
            false => {
                let rows = long.all_rows(&mut repairs)?;
                habits.units = long.values.units();
                Rows::Ready(rows.into_iter())
            }
        };
        Ok(Self { rows, counter, next: None, habits, repairs })
    }

    /// The sheet that `data.sheet` names, or else the first that has the columns.
    fn of_sheet(mut book: Workbook, format: &Format, habits: &Habits) -> Result<Self, Fault> {
        let mut first = None;
        for name in book.chosen(format)? {
            match Self::of_text(book.lines(&name, format)?, format, habits.clone(), false) {
                Ok(mut reader) => {
                    reader.repairs.remarks.extend(book.remark(&name, format));
                    return Ok(reader);
                }
                Err(fault) => first = first.or(Some(fault.in_sheet(&name))),
            }
        }
        Err(first.unwrap_or_else(|| Fault::whole("the workbook has no sheet")))
    }

    /// The name of the time column, which the log may have brought itself.
    pub(crate) fn time_column(&self) -> Option<String> {
        self.counter.as_ref().map(|counter| counter.column.clone())
    }

    /// What was found and mended since this was last asked.
    pub fn finish(&mut self) -> Repairs {
        match &self.rows {
            Rows::Wide(wide) => self.habits.units = wide.values.units(),
            Rows::Long(long) => self.habits.units = long.values.units(),
            Rows::Ready(_) => {}
        }
        if let Some(counter) = &mut self.counter {
            self.habits.scale.clone_from(&counter.scale);
            self.repairs.remarks.extend(counter.doubt.take());
            self.repairs.timing = counter.how.take();
        }
        self.repairs.habits = Some(self.habits.clone());
        std::mem::take(&mut self.repairs)
    }

    /// Many rows, up to a place where time moves on. A log whose newest row is first comes whole.
    pub fn next_block(&mut self) -> Result<Option<Vec<Row>>, Fault> {
        let (mut rows, mut is_whole) = (Vec::from_iter(self.next.take()), false);
        while let Some(row) = self.next_as_written()? {
            is_whole |= rows.len() == BLOCK && is_newest_first(&rows);
            let is_calm = || {
                rows.last()
                    .is_some_and(|last: &Row| row.stamp.is_none() || row.time() > last.time())
            };
            if !is_whole && (rows.len() >= BLOCK && is_calm() || rows.len() >= 2 * BLOCK) {
                self.next = Some(row);
                break;
            }
            rows.push(row);
        }
        self.timed(rows)
    }

    /// One row, as soon as it has arrived.
    pub fn next_row(&mut self) -> Result<Option<Vec<Row>>, Fault> {
        let rows = Vec::from_iter(self.next_as_written()?);
        self.timed(rows)
    }

    fn next_as_written(&mut self) -> Result<Option<Row>, Fault> {
        match &mut self.rows {
            Rows::Wide(wide) => wide.next_row(&mut self.repairs),
            Rows::Long(long) => long.next_row(&mut self.repairs),
            Rows::Ready(rows) => Ok(rows.next()),
        }
    }

    /// The rows with their counts made times, if there are any rows.
    fn timed(&mut self, mut rows: Vec<Row>) -> Result<Option<Vec<Row>>, Fault> {
        if let Some(counter) = &mut self.counter {
            let converted =
                counter.convert(rows.iter_mut().flat_map(|row| &mut row.stamp).collect());
            converted.map_err(|(place, cause)| Fault { line: rows[place].line, cause })?;
        }
        Ok((!rows.is_empty()).then_some(rows))
    }
}

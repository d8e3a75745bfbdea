//! A log with one row for each tag's reading, as historians and Home Assistant export them.

use super::guess;
use super::header::{Header, as_header};
use super::lines::Lines;
use super::shape::{DATE, Shape, given};
use super::table::Table;
use super::values::Values;
use crate::error::Fault;
use crate::format::Format;
use crate::habits::Habits;
use crate::join::{Joiner, Reading};
use crate::repairs::{Repair, Repairs};
use crate::row::Row;
use crate::time::parse::Stamps;

pub(crate) struct Long {
    /// Its chosen cells are the tag, the value, the time, any recording and any date.
    pub(crate) table: Table,
    /// The date's place among those.
    date: Option<usize>,
    format: Format,
    /// The inputs and the outputs, as the log spells them.
    tags: Vec<String>,
    pub(crate) values: Values,
    /// One for each tag, since each may go through the day on its own.
    stamps: Vec<Stamps>,
    /// The recordings' names, in the order of their first rows.
    recordings: Vec<String>,
    joiner: Joiner,
}

impl Long {
    fn new(mut table: Table, tags: Vec<String>, format: &Format, habits: &Habits) -> Self {
        // A tag that is silent for a day cannot count its own midnights.
        let takes_date = format
            .time_format
            .as_ref()
            .is_none_or(|pattern| pattern.contains(['d', 'e', 'D', 'F']));
        let date = table.header.position(DATE).filter(|_| takes_date);
        table.header.positions.extend(date);
        Self {
            date: date.map(|_| table.header.positions.len() - 1),
            values: Values::new(format, table.header.separator, &habits.units),
            stamps: vec![Stamps::new(format.time_format.clone()); tags.len()],
            joiner: Joiner::new(format),
            format: format.clone(),
            recordings: Vec::new(),
            table,
            tags,
        }
    }

    /// Of a log that can be read to its end. `None` if it is no such log.
    pub(crate) fn whole(
        mut lines: Lines,
        format: &Format,
        habits: &Habits,
        repairs: &mut Repairs,
    ) -> Result<Option<Self>, Fault> {
        let Ok(header) = guess::header(&mut lines) else { return Ok(None) };
        let (names, mut format) = (header.names(), format.clone());
        let usual = habits.long.iter().flatten().map(Some).chain([None; 3]).take(3);
        let keys = [&mut format.tag, &mut format.value, &mut format.time, &mut format.recording];
        for (key, usual) in keys.into_iter().zip(usual.chain([habits.recording.as_ref()])) {
            *key = key.take().or(usual.filter(|name| names.contains(name)).cloned());
        }
        let mut table = Table::new(lines, header);
        let Some(Shape { positions, tags, remarks }) = Shape::find(&mut table, &format)? else {
            return Ok(None);
        };
        let recording =
            given(&format.recording, &names.iter().map(String::as_str).collect::<Vec<_>>())?;
        table.header.positions = positions.into_iter().chain(recording).collect();
        table.lines.release();
        repairs.remarks.extend(remarks);
        Ok(Some(Self::new(table, tags, &format, habits)))
    }

    /// The columns of a stream, if the settings or its first line show that it is such a log.
    pub(crate) fn live_columns(
        lines: &mut Lines,
        format: &Format,
        habits: &Habits,
    ) -> Result<Option<Vec<String>>, Fault> {
        let keys = [&format.tag, &format.value, &format.time].into_iter().enumerate();
        let usual = |at: usize| habits.long.as_ref().map(|names| names[at].clone());
        let names: Option<Vec<String>> = keys.map(|(at, key)| key.clone().or(usual(at))).collect();
        match (names, format.tag.is_some() || format.value.is_some()) {
            (None, true) => Err(Fault::whole(
                "a stream with a row for each reading needs data.tag, data.value and data.time",
            )),
            (Some(names), false)
                if as_header(&lines.peek()?, &names).is_ok_and(|ways| ways.is_empty()) =>
            {
                Ok(None)
            }
            (names, _) => Ok(names),
        }
    }

    /// Of a stream with these [columns](Self::live_columns).
    pub(crate) fn live(
        mut lines: Lines,
        mut names: Vec<String>,
        format: &Format,
        habits: &Habits,
    ) -> Result<Self, Fault> {
        names.extend(format.recording.clone());
        let header = Header::find(&mut lines, &names)?;
        lines.release();
        Ok(Self::new(Table::new(lines, header), format.signals(), format, habits))
    }

    /// The names of the columns of the tag, the value and the time.
    pub(crate) fn columns(&self) -> [String; 3] {
        let (names, positions) = (self.table.header.names(), &self.table.header.positions);
        [0, 1, 2].map(|at| names[positions[at]].clone())
    }

    fn next_reading(&mut self, repairs: &mut Repairs) -> Result<Option<Reading>, Fault> {
        let Self { table, date, format, tags, values, stamps, recordings, .. } = self;
        let mut take = |line, cells: &[&str], repairs: &mut Repairs| {
            let Some(column) = tags.iter().position(|tag| tag == cells[0]) else { return Ok(None) };
            let fault = |why| Fault::at(line, format!("tag `{}`: {why}", cells[0]));
            let name = if format.recording.is_some() { cells[3] } else { "" };
            let is_time_of_day = cells[2].find(':').is_some_and(|at| at <= 2);
            let dated =
                date.filter(|_| is_time_of_day).map(|at| format!("{} {}", cells[at], cells[2]));
            let time = dated.as_deref().unwrap_or(cells[2]);
            let recording =
                recordings.iter().rposition(|known| known == name).unwrap_or_else(|| {
                    recordings.push(name.to_owned());
                    recordings.len() - 1
                });
            Ok(Some(Reading {
                stamp: values.time(&mut stamps[column], time, line).map_err(fault)?,
                value: values.reading(column, cells[1], line, repairs).map_err(fault)?,
                time_text: format.keeps_times.then(|| time.into()),
                recording,
                column,
                line,
            }))
        };
        while let Some(reading) = table.next(repairs, &mut take)? {
            if reading.is_some() {
                return Ok(reading);
            }
        }
        values.check_unambiguous().map(|()| None)
    }

    /// A row for each time at which some tag was read.
    pub(crate) fn all_rows(&mut self, repairs: &mut Repairs) -> Result<Vec<Row>, Fault> {
        let mut readings = Vec::new();
        while let Some(reading) = self.next_reading(repairs)? {
            readings.push(reading);
        }
        let midnights: Vec<usize> = self.stamps.iter_mut().map(Stamps::take_midnights).collect();
        repairs.add(Repair::Midnight, midnights.iter().copied().max().unwrap_or(0), None);
        repairs.remarks.extend(self.stamps.iter_mut().find_map(Stamps::take_doubt));
        if midnights.iter().any(|&own| own != midnights[0]) {
            repairs.remarks.push("its times have no dates, and some tags pass midnight less often than others, so their readings may be on the wrong day; export the dates too".into());
        }
        Joiner::join(&self.format, readings, repairs)
    }

    /// The next such row of a stream. It is complete when a later reading has come.
    pub(crate) fn next_row(&mut self, repairs: &mut Repairs) -> Result<Option<Row>, Fault> {
        while let Some(reading) = self.next_reading(repairs)? {
            if let Some(row) = self.joiner.push_live(reading, repairs)? {
                return Ok(Some(row));
            }
        }
        self.joiner.finish_live()
    }
}

//! A log with a column for each signal.

use super::header::Header;
use super::lines::Lines;
use super::table::Table;
use super::values::Values;
use crate::error::Fault;
use crate::format::Format;
use crate::habits::Habits;
use crate::repairs::{Repair, Repairs};
use crate::row::Row;
use crate::time::parse::Stamps;

pub(crate) struct Wide {
    pub(crate) table: Table,
    format: Format,
    /// The inputs, the outputs, then the time.
    names: Vec<String>,
    pub(crate) values: Values,
    stamps: Stamps,
    /// The last cell that named a recording.
    recording: Option<String>,
}

impl Wide {
    /// `header` is that of the format's [names](Format::names).
    pub(crate) fn new(
        (mut lines, mut header): (Lines, Header),
        format: &Format,
        habits: &Habits,
        repairs: &mut Repairs,
    ) -> Self {
        let mut format = format.clone();
        // A later log need not have the column that told the earlier recordings apart.
        let usual = habits.recording.as_ref().filter(|_| format.recording.is_none());
        if let Some(position) = usual.and_then(|name| header.position(name)) {
            header.positions.push(position);
            format.recording = usual.cloned();
        }
        lines.release();
        repairs.add(Repair::HeaderRow, header.lines.len().saturating_sub(1), None);
        let values = Values::new(&format, header.separator, &habits.units);
        let mut table = Table::new(lines, header);
        table.may_restart = format.time.is_some() || format.recording.is_some();
        table.keeps_empty = format.inputs.is_empty() && !table.may_restart;
        let (names, stamps) = (format.names(), Stamps::new(format.time_format.clone()));
        Self { table, format, names, values, stamps, recording: None }
    }

    pub(crate) fn next_row(&mut self, repairs: &mut Repairs) -> Result<Option<Row>, Fault> {
        let Self { table, format, names, values, stamps, recording } = self;
        let count = format.inputs.len() + format.outputs.len();
        let row = table.next(repairs, |line, cells, repairs| {
            let fault = |at: usize, why| Fault::at(line, format!("column `{}`: {why}", names[at]));
            let mut readings = Vec::with_capacity(count);
            for (at, cell) in cells[..count].iter().enumerate() {
                readings
                    .push(values.reading(at, cell, line, repairs).map_err(|why| fault(at, why))?);
            }
            let mut row = Row::new(line, readings, format.inputs.len());
            if format.time.is_some() {
                row.stamp =
                    Some(values.time(stamps, cells[count], line).map_err(|why| fault(count, why))?);
                row.time_text = format.keeps_times.then(|| cells[count].into());
            }
            // A sheet may name a recording in its first row alone.
            let name = cells.last().filter(|cell| format.recording.is_some() && !cell.is_empty());
            if let Some(&name) = name.filter(|&&name| recording.as_deref() != Some(name)) {
                row.restarts = recording.replace(name.to_owned()).is_some();
            }
            Ok(row)
        })?;
        repairs.add(Repair::Midnight, stamps.take_midnights(), None);
        repairs.remarks.extend(stamps.take_doubt());
        if row.is_none() {
            values.check_unambiguous()?;
        }
        Ok(row)
    }
}

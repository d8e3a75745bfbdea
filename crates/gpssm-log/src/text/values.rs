//! From a cell to a reading or a time.

use super::cells::{
    Separator, UNSTORED, as_switch, is_absent, is_missing, looks_numeric, quantity,
};
use super::numbers::Numbers;
use crate::error::{Fault, shorten};
use crate::format::Format;
use crate::repairs::{Repair, Repairs};
use crate::time::parse::Stamps;
use crate::time::stamp::{Origin, Stamp};
use crate::time::unit::TimeUnit;

const NO_VALUE: &str = "this cell is a formula whose value is not stored; open the workbook in a spreadsheet program, let it calculate, and save it";

/// Reads the cells of one log, which must agree on their decimal mark, and each column on its unit.
pub(crate) struct Values {
    numbers: Numbers,
    missing: Vec<String>,
    /// Each column's unit, which may be empty, and the line that first had it.
    units: Vec<Option<(String, usize)>>,
    /// The units of the plant's earlier logs.
    earlier: Vec<String>,
}

impl Values {
    pub(crate) fn new(format: &Format, separator: Separator, earlier: &[String]) -> Self {
        Self {
            numbers: Numbers::new(format.decimal, separator),
            missing: format.missing.clone(),
            units: Vec::new(),
            earlier: earlier.to_vec(),
        }
    }

    /// The value in a cell of the input or output with the number `column`.
    pub(crate) fn reading(
        &mut self,
        column: usize,
        cell: &str,
        line: usize,
        repairs: &mut Repairs,
    ) -> Result<Option<f64>, String> {
        let is_word = !looks_numeric(cell);
        if is_word && is_missing(cell) {
            return Ok(None);
        }
        if is_word && is_absent(cell)
            || self.missing.iter().any(|word| word.eq_ignore_ascii_case(cell))
        {
            repairs.add(Repair::AbsentWord, 1, Some(line));
            return Ok(None);
        }
        if let Some(state) = is_word.then(|| as_switch(cell)).flatten() {
            repairs.add(Repair::Switch, 1, None);
            return Ok(Some(state));
        }
        if cell == UNSTORED {
            return Err(NO_VALUE.into());
        }
        let (number, unit) = quantity(cell).unwrap_or((cell, ""));
        let value = self.numbers.read(number, line)?;
        // Zero is often written bare.
        if value != 0.0 || !unit.is_empty() {
            self.check_unit(column, unit, line)
                .map_err(|why| format!("`{}` {why}", shorten(cell)))?;
        }
        repairs.add(Repair::Unit, usize::from(!unit.is_empty()), None);
        Ok(Some(value))
    }

    /// A dashboard may write 950 W in one row and 1.02 kW in the next.
    fn check_unit(&mut self, column: usize, unit: &str, line: usize) -> Result<(), String> {
        if self.units.len() <= column {
            self.units.resize(column + 1, None);
        }
        let (first, there) = self.units[column].get_or_insert_with(|| (unit.to_owned(), line));
        let told =
            |unit: &str| if unit.is_empty() { "no unit".into() } else { format!("`{unit}`") };
        if first != unit {
            return Err(format!(
                "has {}, where line {there} has {}; export the column as plain numbers in one unit",
                told(unit),
                told(first)
            ));
        }
        match self.earlier.get(column) {
            Some(earlier) if !(unit.is_empty() || earlier.is_empty() || earlier == unit) => {
                Err(format!(
                    "has `{unit}`, where the earlier logs have `{earlier}`; export it in that unit"
                ))
            }
            _ => Ok(()),
        }
    }

    /// Each column's unit, in this log or an earlier one. It has no entry for the last that have none.
    pub(crate) fn units(&self) -> Vec<String> {
        let unit = |column: usize| {
            let own = self.units.get(column).into_iter().flatten().map(|(unit, _)| unit);
            own.chain(self.earlier.get(column)).find(|unit| !unit.is_empty()).cloned()
        };
        let last = (0..self.units.len().max(self.earlier.len())).rfind(|&at| unit(at).is_some());
        (0..last.map_or(0, |last| last + 1)).map(|at| unit(at).unwrap_or_default()).collect()
    }

    /// A plain number is only a count, whose unit is found later.
    pub(crate) fn time(
        &mut self,
        stamps: &mut Stamps,
        cell: &str,
        line: usize,
    ) -> Result<Stamp, String> {
        let with_unit =
            || quantity(cell).and_then(|(count, unit)| Some((count, TimeUnit::named(unit)?)));
        match cell {
            UNSTORED => Err(NO_VALUE.into()),
            _ if is_missing(cell) => Err("this row has no time".into()),
            _ if !stamps.is_text(cell) => self.numbers.read(cell, line).map(Stamp::count),
            _ => match with_unit().filter(|_| !stamps.has_pattern()) {
                Some((count, unit)) => Ok(Stamp {
                    seconds: unit.seconds(self.numbers.read(count, line)?),
                    origin: Origin::Start,
                }),
                None => stamps.read(cell),
            },
        }
    }

    /// Fails, at the log's end, if every comma in it could as well have separated thousands.
    pub(crate) fn check_unambiguous(&self) -> Result<(), Fault> {
        self.numbers.check_unambiguous().map_err(|(line, why)| Fault::at(line, why))
    }
}

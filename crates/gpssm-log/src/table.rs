//! A log's rows as numbers, one at a time.

use std::io::Read;

use crate::cells::{Numbers, Separator, as_switch, is_absent, is_missing, looks_numeric};
use crate::error::Fault;
use crate::format::Format;
use crate::header::{Columns, all_numbered, as_first_row, as_header, explain_absence, is_comment};
use crate::lines::Lines;
use crate::order::is_newest_first;
use crate::repairs::{Repair, Repairs};
use crate::row::Row;
use crate::stamp::Stamps;

/// The header must be within this many lines of the top.
const PREAMBLE: usize = 500;
/// The most rows of text under the names, such as tags, descriptions and units.
const SUBHEADINGS: usize = 12;
/// The rows that are put in order and on their grid together. The first so many set the period.
const BLOCK: usize = 20_000;

/// The rows of a log.
pub struct Table {
    lines: Lines,
    format: Format,
    /// The inputs, the outputs, then the time.
    names: Vec<String>,
    columns: Columns,
    numbers: Numbers,
    line: Vec<u8>,
    /// Whether `line` holds a row that has not been given yet.
    held: bool,
    /// The header's lines, which a logger may write again when it restarts.
    heading: Vec<Vec<u8>>,
    stamps: Stamps,
    /// The first row of the next block.
    next: Option<Row>,
    pub(crate) repairs: Repairs,
}

impl Table {
    /// Reads up to the first row.
    pub(crate) fn new(source: impl Read + Send + 'static, format: &Format) -> Result<Self, Fault> {
        let mut lines =
            Lines::new(source).map_err(|error| Fault::whole(format!("cannot read it: {error}")))?;
        let names = format.names();
        let (mut headers, mut passed, mut line) = (Vec::<Columns>::new(), Vec::new(), Vec::new());
        let (mut heading, mut stray) = (Vec::new(), None);
        let columns = loop {
            line.clear();
            if lines.number >= PREAMBLE || !next_line(&mut lines, &mut line)? {
                return Err(match (stray, headers.is_empty()) {
                    (Some(stray), _) => stray,
                    (None, true) => Fault::whole(explain_absence(&passed, &names)),
                    (None, false) if heading.len() > 2 => {
                        Fault::whole("no row under the header has a number in the chosen columns")
                    }
                    (None, false) => Fault::whole("the log has a header but no rows"),
                });
            }
            let lone = headers.first().is_some_and(|header| header.width == 1);
            if line.trim_ascii().is_empty() && !lone {
                continue;
            }
            let fitting = headers
                .iter()
                .rev()
                .filter_map(|header| Some((header.fits(&line)?, header)))
                .max_by_key(|(fits, _)| *fits);
            // Spaces also part the words of a title, so under them a row must have the header's width.
            let fitting = fitting
                .filter(|(fits, header)| *fits || matches!(header.separator, Separator::Mark(_)));
            let found = if all_numbered(&names) {
                as_first_row(&line, &names)
            } else {
                fitting.map(|(_, header)| header.clone())
            };
            if let Some(columns) = found.filter(|_| !is_comment(&line)) {
                break columns;
            }
            let readings = if all_numbered(&names) {
                Vec::new()
            } else {
                as_header(&line, &names).map_err(|why| Fault::at(lines.number, why))?
            };
            // A comment that happens to hold the names does not displace a header.
            if !readings.is_empty() && (headers.is_empty() || !is_comment(&line)) {
                (headers, heading, stray) = (readings, vec![line.clone()], None);
            } else if !headers.is_empty() && !is_comment(&line) {
                let has_numbers = headers.iter().any(|header| header.fits(&line).is_some());
                heading.push(line.clone());
                if has_numbers || heading.len() > 1 + SUBHEADINGS {
                    let why = if has_numbers {
                        "this row does not have as many cells as the header"
                    } else {
                        "this row has no number in the chosen columns"
                    };
                    stray.get_or_insert(Fault::at(lines.number, why));
                }
            }
            passed.push(line[..line.len().min(4096)].to_vec());
        };
        stray.map_or(Ok(()), Err)?;
        let places = &columns.positions;
        if let Some(twice) = (0..places.len()).find(|&i| places[..i].contains(&places[i])) {
            return Err(Fault::whole(format!(
                "column {} is chosen twice, the second time as `{}`",
                places[twice] + 1,
                names[twice]
            )));
        }
        let mut table = Self::with_columns(lines, columns, format);
        table.repairs.add(Repair::HeaderRow, heading.len().saturating_sub(1), None);
        Ok(Self { line, held: true, heading, ..table })
    }

    /// Of `text` that has just the wanted columns, as plain numbers between tabs.
    pub(crate) fn bare(text: String, format: &Format) -> Result<Self, Fault> {
        let lines = Lines::new(std::io::Cursor::new(text))
            .map_err(|error| Fault::whole(error.to_string()))?;
        let (width, separator) = (format.names().len(), Separator::Mark('\t'));
        let columns = Columns {
            separator,
            encoding: encoding_rs::UTF_8,
            width,
            positions: (0..width).collect(),
        };
        Ok(Self::with_columns(
            lines,
            columns,
            &Format { decimal: None, time_format: None, ..format.clone() },
        ))
    }

    fn with_columns(lines: Lines, columns: Columns, format: &Format) -> Self {
        let (line, held, heading, next, repairs) = Default::default();
        let (numbers, stamps) = (
            Numbers::new(format.decimal, columns.separator),
            Stamps::new(format.time_format.clone()),
        );
        Self {
            lines,
            format: format.clone(),
            names: format.names(),
            columns,
            numbers,
            stamps,
            line,
            held,
            heading,
            next,
            repairs,
        }
    }

    /// What was mended since this was last asked.
    pub fn finish(&mut self) -> Repairs {
        self.repairs.add(Repair::Midnight, std::mem::take(&mut self.stamps.midnights), None);
        std::mem::take(&mut self.repairs)
    }

    /// Many rows, up to a place where time moves on. A log whose newest row is first comes whole.
    pub fn next_block(&mut self) -> Result<Option<Vec<Row>>, Fault> {
        let (mut rows, mut is_whole) = (Vec::from_iter(self.next.take()), false);
        while let Some(row) = self.next_row()? {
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
        Ok((!rows.is_empty()).then_some(rows))
    }

    /// One row, as soon as it has arrived.
    pub fn next_row(&mut self) -> Result<Option<Row>, Fault> {
        loop {
            if !std::mem::take(&mut self.held) {
                self.line.clear();
                if !next_line(&mut self.lines, &mut self.line)? {
                    return self
                        .numbers
                        .check_unambiguous()
                        .map(|()| None)
                        .map_err(|(line, why)| Fault::at(line, why));
                }
            }
            if is_comment(&self.line) {
                continue;
            }
            if !self.heading.contains(&self.line) {
                if let Some(row) = self.parse()? {
                    return Ok(Some(row));
                }
            } else if self.format.time.is_some() {
                self.repairs.add(Repair::HeaderRow, 1, Some(self.lines.number));
            } else {
                let why = "the header comes again here, so a new recording may start; give each its own file, or name a time column";
                return Err(Fault::at(self.lines.number, why));
            }
        }
    }

    /// `None` for an empty row.
    fn parse(&mut self) -> Result<Option<Row>, Fault> {
        let (number, Columns { separator, encoding, width, positions }) =
            (self.lines.number, &self.columns);
        // A quoted cell may hold line breaks.
        while self.line.contains(&b'"')
            && separator.split(&encoding.decode_without_bom_handling(&self.line).0).is_none()
        {
            self.line.push(b' ');
            if self.lines.number - number > 100 || !next_line(&mut self.lines, &mut self.line)? {
                return Err(Fault::at(number, "a quote opens here and is never closed"));
            }
        }
        let text = encoding.decode_without_bom_handling(&self.line).0;
        let cells = separator.split(&text).unwrap_or_default();
        // Where outputs are the only columns, empty cells are the only way to write a missing row.
        let is_gap = self.names.len() == self.format.outputs.len() && cells.len() == *width;
        if cells.iter().all(|cell| cell.is_empty()) && !is_gap {
            return Ok(None);
        }
        if self.lines.has_ended && positions.iter().any(|&i| i >= cells.len()) {
            self.repairs.add(Repair::CutRow, 1, Some(number));
            return Ok(None);
        }
        let shifted = matches!(separator, Separator::Spaces(_)) && cells.len() != *width;
        if shifted
            || positions.iter().any(|&i| i >= cells.len())
            || cells.iter().skip(*width).any(|cell| !cell.is_empty())
        {
            let hint = match cells.len() > *width {
                true if cells.iter().all(|cell| looks_numeric(cell)) && text.contains(',') => {
                    "; decimal commas need another separator"
                }
                true => "",
                false => "; write a missing output as an empty cell or NaN",
            };
            return Err(Fault::at(
                number,
                format!("the log has {width} columns, but this row has {}{hint}", cells.len()),
            ));
        }

        let mut row = Row { line: Some(number), ..Row::default() };
        let (inputs, outputs) = (self.format.inputs.len(), self.format.outputs.len());
        for (index, (name, &position)) in self.names.iter().zip(positions).enumerate() {
            let cell = cells[position];
            let fault = |why: String| Fault::at(number, format!("column `{name}`: {why}"));
            if index == inputs + outputs {
                row.stamp = Some(
                    match cell {
                        _ if is_missing(cell) => Err("this row has no time".into()),
                        _ if self.stamps.is_text(cell) => self.stamps.of_text(cell),
                        _ => self
                            .numbers
                            .read(cell, number)
                            .map(|count| self.stamps.of_number(count)),
                    }
                    .map_err(fault)?,
                );
                continue;
            }
            let is_word = !looks_numeric(cell);
            let value = if is_word && is_missing(cell) {
                None
            } else if is_word && is_absent(cell)
                || self.format.missing.iter().any(|word| word.eq_ignore_ascii_case(cell))
            {
                self.repairs.add(Repair::AbsentWord, 1, Some(number));
                None
            } else if let Some(state) = is_word.then(|| as_switch(cell)).flatten() {
                self.repairs.add(Repair::Switch, 1, None);
                Some(state)
            } else {
                Some(self.numbers.read(cell, number).map_err(fault)?)
            };
            row.sum += value.unwrap_or(0.0);
            if index < inputs {
                row.input.push(value.unwrap_or(f64::NAN));
            } else {
                row.output.push(value);
            }
        }
        Ok(Some(row))
    }
}

fn next_line(lines: &mut Lines, line: &mut Vec<u8>) -> Result<bool, Fault> {
    lines.read_into(line).map_err(|error| Fault::at(lines.number, error.to_string()))
}

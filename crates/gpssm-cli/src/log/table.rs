//! A log's rows as numbers, one at a time.

use std::io::Read;

use super::cells::{Numbers, Separator, is_missing, looks_numeric};
use super::header::{Columns, all_numbered, as_first_row, as_header, explain_absence, is_comment};
use super::lines::Lines;
use super::{Fault, Format, time};

/// The header must be within this many lines of the top.
const PREAMBLE: usize = 500;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Row {
    /// The line of the log; `None` for a row that only bridges a gap in time.
    pub(crate) line: Option<usize>,
    /// Whether this row starts a new recording, after a long gap in time.
    pub(crate) restarts: bool,
    pub(crate) time: Option<f64>,
    pub(crate) input: Vec<f64>,
    pub(crate) output: Vec<Option<f64>>,
}

pub(super) struct Table {
    lines: Lines,
    format: Format,
    /// The inputs, the outputs, then the time.
    names: Vec<String>,
    columns: Columns,
    numbers: Numbers,
    line: Vec<u8>,
    /// Whether `line` holds a row that has not been given yet.
    held: bool,
}

impl Table {
    /// Reads up to the first row.
    pub(super) fn open(source: impl Read + Send + 'static, format: &Format) -> Result<Self, Fault> {
        let mut lines =
            Lines::new(source).map_err(|error| Fault::whole(format!("cannot read it: {error}")))?;
        let names: Vec<String> =
            format.inputs.iter().chain(&format.outputs).chain(&format.time).cloned().collect();
        let (mut headers, mut passed, mut line) = (Vec::<Columns>::new(), Vec::new(), Vec::new());
        // Between the header and the first row, one line of text is taken for units. Any other is a fault.
        let (mut has_units, mut stray) = (false, None);
        let columns = loop {
            line.clear();
            if lines.number >= PREAMBLE || !next_line(&mut lines, &mut line)? {
                return Err(match (stray, headers.is_empty()) {
                    (Some(stray), _) => stray,
                    (None, true) => Fault::whole(explain_absence(&passed, &names)),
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
                (headers, has_units, stray) = (readings, false, None);
            } else if !headers.is_empty() && !is_comment(&line) {
                let has_numbers = headers.iter().any(|header| header.fits(&line).is_some());
                if has_numbers || std::mem::replace(&mut has_units, true) {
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
        let numbers = Numbers::new(format.decimal, columns.separator);
        Ok(Self { lines, format: format.clone(), names, columns, numbers, line, held: true })
    }

    pub(super) fn next_row(&mut self) -> Result<Option<Row>, Fault> {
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
            if !is_comment(&self.line)
                && let Some(row) = self.parse()?
            {
                return Ok(Some(row));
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

        let mut row = Row {
            line: Some(number),
            restarts: false,
            time: None,
            input: Vec::new(),
            output: Vec::new(),
        };
        let (inputs, outputs) = (self.format.inputs.len(), self.format.outputs.len());
        for (index, (name, &position)) in self.names.iter().zip(positions).enumerate() {
            let cell = cells[position];
            let fault = |why: String| Fault::at(number, format!("column `{name}`: {why}"));
            match index.checked_sub(inputs) {
                None if is_missing(cell) => {
                    return Err(fault("an input may not be missing".into()));
                }
                None => row.input.push(self.numbers.read(cell, number).map_err(fault)?),
                Some(output) if output < outputs => {
                    row.output.push(
                        (!is_missing(cell))
                            .then(|| self.numbers.read(cell, number))
                            .transpose()
                            .map_err(fault)?,
                    );
                }
                Some(_) => {
                    let pattern = self.format.time_format.as_deref();
                    let is_date = pattern.is_some()
                        || cell.contains([':', '/'])
                        || cell.matches('-').count() > 1 && !cell.contains(['e', 'E']);
                    let time = if is_date {
                        time::seconds(cell, pattern)
                    } else {
                        self.numbers.read(cell, number)
                    };
                    row.time = Some(time.map_err(fault)?);
                }
            }
        }
        Ok(Some(row))
    }
}

fn next_line(lines: &mut Lines, line: &mut Vec<u8>) -> Result<bool, Fault> {
    lines.read_into(line).map_err(|error| Fault::at(lines.number, error.to_string()))
}

//! The chosen cells of each row under a header.

use super::cells::{Separator, looks_numeric};
use super::header::{Header, is_comment};
use super::lines::Lines;
use crate::error::Fault;
use crate::repairs::{Repair, Repairs};

/// The most lines that a quoted cell may go on for.
const LONGEST_QUOTE: usize = 100;

pub(crate) struct Table {
    pub(crate) lines: Lines,
    pub(crate) header: Header,
    line: Vec<u8>,
    /// Whether a row of empty cells is a row. Where outputs are the only columns, that is the only way to write
    /// a missing one.
    pub(super) keeps_empty: bool,
    /// Whether the header may come again. Only some other column can then show where a recording starts.
    pub(super) may_restart: bool,
}

impl Table {
    /// The next of the `lines` is its first row.
    pub(crate) fn new(lines: Lines, header: Header) -> Self {
        Self { lines, header, line: Vec::new(), keeps_empty: false, may_restart: true }
    }

    /// What `take` makes of the next row's line, and its chosen cells.
    pub(crate) fn next<T>(
        &mut self,
        repairs: &mut Repairs,
        take: impl FnOnce(usize, &[&str], &mut Repairs) -> Result<T, Fault>,
    ) -> Result<Option<T>, Fault> {
        while let Some(number) = self.next_line(repairs)? {
            let Header { separator, encoding, width, positions, .. } = &self.header;
            let text = encoding.decode_without_bom_handling(&self.line).0;
            let cells = separator.split(&text).unwrap_or_default();
            if cells.iter().all(|cell| cell.is_empty())
                && !(self.keeps_empty && cells.len() == *width)
            {
                continue;
            }
            let is_short = positions.iter().any(|&i| i >= cells.len());
            if is_short && self.lines.is_unended() {
                repairs.add(Repair::CutRow, 1, Some(number));
                continue;
            }
            let shifted = matches!(separator, Separator::Spaces(_)) && cells.len() != *width;
            if shifted || is_short || cells.iter().skip(*width).any(|cell| !cell.is_empty()) {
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
            let chosen: Vec<&str> = positions.iter().map(|&i| cells[i]).collect();
            return take(number, &chosen, repairs).map(Some);
        }
        Ok(None)
    }

    /// Gives `visit` every row that is left, and then stands before them again.
    pub(crate) fn scan(&mut self, mut visit: impl FnMut(usize, &[&str])) -> Result<(), Fault> {
        let (start, mut repairs) = (self.lines.number, Repairs::default());
        let mut take = |line, cells: &[&str], _: &mut Repairs| {
            visit(line, cells);
            Ok(())
        };
        while self.next(&mut repairs, &mut take)?.is_some() {}
        self.lines.rewind(start);
        Ok(())
    }

    /// Puts the text of the next row in `line`, and returns its number.
    fn next_line(&mut self, repairs: &mut Repairs) -> Result<Option<usize>, Fault> {
        loop {
            self.line.clear();
            if !self.lines.read_into(&mut self.line)? {
                return Ok(None);
            }
            let (number, Header { separator, encoding, lines, .. }) =
                (self.lines.number, &self.header);
            if is_comment(&self.line) {
                continue;
            }
            if lines.contains(&self.line) {
                if !self.may_restart {
                    let why = "the header comes again here, so a new recording may start; give each its own file, or name a time column";
                    return Err(Fault::at(number, why));
                }
                repairs.add(Repair::HeaderRow, 1, Some(number));
                continue;
            }
            // A quoted cell may hold line breaks.
            while self.line.contains(&b'"')
                && separator.split(&encoding.decode_without_bom_handling(&self.line).0).is_none()
            {
                self.line.push(b' ');
                if self.lines.number - number > LONGEST_QUOTE
                    || !self.lines.read_into(&mut self.line)?
                {
                    return Err(Fault::at(number, "a quote opens here and is never closed"));
                }
            }
            return Ok(Some(number));
        }
    }
}

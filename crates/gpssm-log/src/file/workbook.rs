//! A sheet of an `.xlsx` file, as text with a line for each of its rows.

use std::io::Cursor;

use calamine::{DataRef, Reader, SheetType, Xlsx};

use super::limits::{LARGEST, guarded, measure, too_large};
use super::table::{marked, quoted};
use crate::error::{Fault, listed, shorten};
use crate::format::Format;
use crate::text::cells::UNSTORED;
use crate::text::lines::Lines;
use crate::time::stamp::DAY;

/// A spreadsheet's date of fewer days than this, which is one before 1928, is a time that has run past midnight.
const FIRST_DATE: f64 = 10_000.0;

type Book = Xlsx<Cursor<Vec<u8>>>;

pub(crate) struct Workbook {
    book: Box<Book>,
    sheets: Vec<String>,
}

fn damaged() -> Fault {
    Fault::whole("the workbook is damaged")
}

impl Workbook {
    pub(super) fn open(bytes: Vec<u8>) -> Result<Self, Fault> {
        check_size(&bytes).map_err(Fault::whole)?;
        let foreign =
            "it is a binary archive, but no .xlsx workbook; save the log as CSV text or .xlsx";
        let book = guarded(|| Book::new(Cursor::new(bytes))).ok_or_else(damaged)?;
        let book = Box::new(book.map_err(|_| Fault::whole(foreign))?);
        let sheets =
            book.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
        let sheets: Vec<String> = sheets.map(|sheet| sheet.name.clone()).collect();
        if sheets.is_empty() { Err(Fault::whole(foreign)) } else { Ok(Self { book, sheets }) }
    }

    fn listed(&self) -> String {
        listed(self.sheets.iter().map(String::as_str))
    }

    /// The sheet that the format names, or else all of them.
    pub(crate) fn chosen(&self, format: &Format) -> Result<Vec<String>, Fault> {
        let Some(sheet) = &format.sheet else { return Ok(self.sheets.clone()) };
        let found = self.sheets.iter().find(|name| sheet.eq_ignore_ascii_case(name));
        found.map(|name| vec![name.clone()]).ok_or_else(|| {
            Fault::whole(format!("no sheet is named `{sheet}`; the sheets are: {}", self.listed()))
        })
    }

    /// Says that this sheet was read, if another could have been.
    pub(crate) fn remark(&self, sheet: &str, format: &Format) -> Option<String> {
        (self.sheets.len() > 1 && format.sheet.is_none()).then(|| {
            format!(
                "read the sheet `{}`; data.sheet chooses among {}",
                shorten(sheet),
                self.listed()
            )
        })
    }

    pub(crate) fn lines(&mut self, sheet: &str, format: &Format) -> Result<Lines, Fault> {
        let text = guarded(|| as_text(&mut self.book, sheet, format)).ok_or_else(damaged)?;
        Lines::new(Cursor::new(text.map_err(Fault::whole)?))
    }
}

fn check_size(bytes: &[u8]) -> Result<(), String> {
    let damaged =
        |error| format!("it is a workbook or an archive that is damaged or cut short: {error}");
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    if archive.decompressed_size().is_some_and(|size| size > LARGEST.into()) {
        return Err(too_large());
    }
    // The sizes that it states may be false.
    let mut room = LARGEST;
    (0..archive.len())
        .try_for_each(|index| measure(archive.by_index(index).map_err(damaged)?, &mut room))
}

fn as_text(book: &mut Book, sheet: &str, format: &Format) -> Result<String, String> {
    let damaged = |error| format!("the sheet `{}` is damaged: {error}", shorten(sheet));
    let mut cells = book.worksheet_cells_reader(sheet).map_err(damaged)?;
    let (mut rows, mut size) = (Vec::<(String, usize)>::new(), 0);
    // Some libraries store 0 for every formula. Each is marked, until one with another value shows that they are real.
    let (zero, mut is_calculated) = (quoted(&format!("{UNSTORED}0")), false);
    while let Some(cell) = cells.next_cell_with_formula_metadata().map_err(damaged)? {
        let (row, column) = (cell.pos.0 as usize, cell.pos.1 as usize);
        let text = match (spell(&cell.value, format), cell.formula.is_some()) {
            (_, true) if cell.value == DataRef::Empty => quoted(UNSTORED),
            (text, true) if text == "0" => zero.clone(),
            (text, _) if text.is_empty() => continue,
            (text, is_formula) => {
                is_calculated |= is_formula;
                quoted(&text)
            }
        };
        size += text.len() + column.saturating_sub(rows.get(row).map_or(0, |row| row.1));
        if size as u64 > LARGEST || row >= 1 << 20 {
            return Err(too_large());
        }
        rows.resize(rows.len().max(row + 1), Default::default());
        let (line, reached) = &mut rows[row];
        line.extend((*reached..column).map(|_| '\t'));
        *line += &text;
        *reached = column;
    }
    let last = rows.iter().map(|row| row.1).max().unwrap_or(0);
    if (size + rows.len() * last) as u64 > LARGEST {
        return Err(too_large());
    }
    let text: String = rows
        .into_iter()
        .map(|(line, reached)| line + &"\t".repeat(last - reached) + "\n")
        .collect();
    Ok(text.replace(&zero, &quoted(if is_calculated { "0" } else { UNSTORED })))
}

fn spell(value: &DataRef, format: &Format) -> String {
    match value {
        DataRef::Int(value) => value.to_string(),
        DataRef::Float(value) => marked(value.to_string(), format),
        DataRef::Bool(value) => u8::from(*value).to_string(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            text.clone()
        }
        DataRef::SharedString(text) => text.to_string(),
        DataRef::DateTime(time) if time.is_duration() => {
            marked(format!("{:.6} s", time.as_f64() * DAY), format)
        }
        DataRef::DateTime(time) if time.as_f64() < FIRST_DATE => {
            let thousandths = (time.as_f64() * 86_400e3).round() as i64;
            format!(
                "{}:{:02}:{:06.3}",
                thousandths / 3_600_000,
                thousandths / 60_000 % 60,
                (thousandths % 60_000) as f64 / 1e3
            )
        }
        DataRef::DateTime(time) => {
            let (year, month, day, hour, minute, second, thousandths) = time.to_ymd_hms_milli();
            format!(
                "{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{thousandths:03}"
            )
        }
        DataRef::Error(_) => "#VALUE!".into(),
        DataRef::Empty => String::new(),
    }
}

//! A sheet of an `.xlsx` file, as text with a line for each of its rows.

use std::io::Cursor;

use calamine::{DataRef, Reader, SheetType, Xlsx};

use crate::error::Fault;
use crate::error::shorten;
use crate::format::Format;
use crate::limits::{LARGEST, guarded, measure, too_large};
use crate::table::Table;

type Book<'a> = Xlsx<Cursor<&'a [u8]>>;

/// The sheet that `data.sheet` names, or else the first that has the columns.
pub(crate) fn open(bytes: &[u8], format: &Format) -> Result<Table, Fault> {
    let damaged = || Fault::whole("the workbook is damaged");
    check_size(bytes).map_err(Fault::whole)?;
    guarded(|| choose(bytes, format)).ok_or_else(damaged)?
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

fn choose(bytes: &[u8], format: &Format) -> Result<Table, Fault> {
    let foreign = || {
        Fault::whole(
            "it is a binary archive, but no .xlsx workbook; save the log as CSV text or .xlsx",
        )
    };
    let mut book = Book::new(Cursor::new(bytes)).map_err(|_| foreign())?;
    let sheets = book.sheets_metadata().iter().filter(|sheet| sheet.typ == SheetType::WorkSheet);
    let names: Vec<String> = sheets.map(|sheet| sheet.name.clone()).collect();
    let listed = names.iter().map(|name| shorten(name)).collect::<Vec<_>>().join(", ");
    let mut fault = None;
    for name in names
        .iter()
        .filter(|name| format.sheet.as_ref().is_none_or(|sheet| sheet.eq_ignore_ascii_case(name)))
    {
        let text = as_text(&mut book, name, format).map_err(Fault::whole)?;
        match Table::new(Cursor::new(text), format) {
            Ok(mut table) => {
                let remark = || {
                    format!("read the sheet `{}`; data.sheet chooses among {listed}", shorten(name))
                };
                table.repairs.remark = (names.len() > 1 && format.sheet.is_none()).then(remark);
                return Ok(table);
            }
            Err(Fault { line, cause }) => {
                fault = fault
                    .or(Some(Fault { line, cause: format!("sheet `{}`: {cause}", shorten(name)) }))
            }
        }
    }
    Err(fault.unwrap_or_else(|| match &format.sheet {
        Some(sheet) => {
            Fault::whole(format!("no sheet is named `{sheet}`; the sheets are: {listed}"))
        }
        None => foreign(),
    }))
}

/// Every cell is quoted, so that none can be taken for a separator or a comment.
fn as_text(book: &mut Book, sheet: &str, format: &Format) -> Result<String, String> {
    let damaged = |error| format!("the sheet `{}` is damaged: {error}", shorten(sheet));
    let mut cells = book.worksheet_cells_reader(sheet).map_err(damaged)?;
    let (mut rows, mut size) = (Vec::<(String, usize)>::new(), 0);
    while let Some(cell) = cells.next_cell().map_err(damaged)? {
        let ((row, column), text) = (cell.get_position(), spell(cell.get_value(), format));
        let (row, column) = (row as usize, column as usize);
        if text.is_empty() {
            continue;
        }
        size += text.len() + column.saturating_sub(rows.get(row).map_or(0, |row| row.1));
        if size as u64 > LARGEST || row >= 1 << 20 {
            return Err(too_large());
        }
        rows.resize(rows.len().max(row + 1), Default::default());
        let (line, reached) = &mut rows[row];
        line.extend((*reached..column).map(|_| '\t'));
        *line += &format!("\"{}\"", text.replace('"', "\"\"").replace(char::is_control, " "));
        *reached = column;
    }
    let last = rows.iter().map(|row| row.1).max().unwrap_or(0);
    if (size + rows.len() * last) as u64 > LARGEST {
        return Err(too_large());
    }
    Ok(rows.into_iter().map(|(line, reached)| line + &"\t".repeat(last - reached) + "\n").collect())
}

fn spell(value: &DataRef, format: &Format) -> String {
    match value {
        DataRef::Int(value) => value.to_string(),
        DataRef::Float(value) if format.decimal == Some(crate::cells::Decimal::Comma) => {
            value.to_string().replace('.', ",")
        }
        DataRef::Float(value) => value.to_string(),
        DataRef::Bool(value) => u8::from(*value).to_string(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            text.clone()
        }
        DataRef::SharedString(text) => text.to_string(),
        DataRef::DateTime(time) if time.is_duration() || time.as_f64() < 1.0 => {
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

//! Finding a log's header when no column's name is known.

use super::cells::{Separator, is_absent, is_dated, is_missing, is_value, quantity};
use super::header::{Header, PREAMBLE, encodings, is_comment};
use super::lines::Lines;
use crate::error::Fault;

/// The lines, at the end of those that may hold a header, that show how rows are cut.
const WITNESSES: usize = 20;

/// The first separator that cuts most of the `rows` into the same number of cells, and that number.
fn separator(rows: &[&Vec<u8>]) -> (Separator, usize) {
    let steady = |separator: Separator| {
        let width = |row: &&Vec<u8>| Some(separator.split(&String::from_utf8_lossy(row))?.len());
        let mut widths: Vec<usize> = rows.iter().filter_map(width).collect();
        widths.sort_unstable();
        let usual = *widths.get(widths.len() / 2)?;
        let count = widths.iter().filter(|&&width| width == usual).count();
        (usual > 1 && 2 * count > rows.len()).then_some((separator, usual))
    };
    // Two spaces come before one, which also stands between a date and its time.
    let order = Separator::ALL[..4].iter().copied().chain([2, 1].map(Separator::Spaces));
    order.filter_map(steady).next().unwrap_or((Separator::Mark('\t'), 1))
}

/// The header of all the columns. The first row is then the next of the `lines`.
///
/// It is the fullest line in the last run of text that has the rows' width.
pub(crate) fn header(lines: &mut Lines) -> Result<Header, Fault> {
    let mut top = Vec::new();
    lines.rewind(0);
    while top.len() < PREAMBLE {
        let mut line = Vec::new();
        if !lines.read_into(&mut line)? {
            break;
        }
        top.push(line);
    }
    let is_row = |line: &&Vec<u8>| !line.trim_ascii().is_empty() && !is_comment(line);
    let rows: Vec<&Vec<u8>> = top.iter().rev().filter(is_row).take(WITNESSES).collect();
    if rows.is_empty() {
        return Err(Fault::whole("the log is empty"));
    }
    let (separator, width) = separator(&rows);
    let mut header =
        Header::new(separator, encodings(&top.concat())[0], width, (0..width).collect());
    let cells: Vec<Option<Vec<String>>> = top.iter().map(|line| header.as_labels(line)).collect();
    let is_reading = |cell: &String| is_value(cell) || is_dated(cell) || quantity(cell).is_some();
    let is_data = |at: usize| {
        !is_comment(&top[at])
            && cells[at].as_ref().is_some_and(|cells| cells.iter().any(is_reading))
    };
    let fullness = |at: usize| {
        let is_word = |cell: &&String| !is_missing(cell) && !is_absent(cell);
        cells[at].iter().flatten().filter(is_word).count()
    };
    // A title has few cells, a setting such as `Rate,100` comes before the names, and a comment among the
    // rows or a second header comes after more than a few of them.
    let is_text = |at: usize| !is_data(at) && 2 * fullness(at) > width;
    let settled = (0..top.len())
        .find(|&at| {
            is_data(at)
                && (at..top.len().min(at + WITNESSES))
                    .all(|at| !is_text(at) || is_comment(&top[at]))
        })
        .or_else(|| (0..top.len()).find(|&at| is_data(at)))
        .ok_or_else(|| Fault::whole("no row has a number"))?;
    let start = (0..settled).rfind(|&at| is_data(at)).map_or(0, |at| at + 1);
    let merit = |&at: &usize| (!is_comment(&top[at]), fullness(at));
    let names = (start..settled).rev().filter(|&at| is_text(at)).max_by_key(merit);
    let labels = names
        .map_or(0..0, |names| names..settled)
        .filter(|&at| Some(at) == names || fullness(at) > 0);
    header.labels = labels.clone().filter_map(|at| cells[at].clone()).collect();
    header.lines = labels.map(|at| top[at].clone()).collect();
    lines.rewind(settled);
    Ok(header)
}

//! What a log holds, as a table to read.

use gpssm_core::text::brief;
use gpssm_log::Column;

use crate::table::align;

/// A line for each of the `columns`. What none of them has is left out.
pub fn column_table(columns: &[Column]) -> String {
    let row = |column: &Column| {
        let (least, most) = column.range.unzip();
        let figures = [column.period, column.period.map(f64::recip), least, most];
        let count = (column.values > 0).then(|| column.values.to_string());
        let cells = [column.sheet.clone(), Some(column.name.clone()), count];
        let cells = cells
            .into_iter()
            .chain(figures.map(|figure| figure.map(brief)))
            .chain([column.note.clone()]);
        cells.map(|cell| cell.unwrap_or_default().replace(char::is_control, " ")).collect()
    };
    let header =
        ["sheet", "column", "values", "period, s", "rate, Hz", "least", "greatest", "note"];
    let mut table: Vec<Vec<String>> =
        [header.map(String::from).to_vec()].into_iter().chain(columns.iter().map(row)).collect();
    for at in (0..header.len()).rev() {
        if table[1..].iter().all(|row| row[at].is_empty()) {
            table.iter_mut().for_each(|row| drop(row.remove(at)));
        }
    }
    align(&table)
}

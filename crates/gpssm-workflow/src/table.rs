//! Tables as plain text.

/// The rows, with each column as wide as its widest cell.
pub(crate) fn align(table: &[Vec<String>]) -> String {
    let width = |column: usize| table.iter().map(|row| row[column].chars().count()).max();
    let widths: Vec<usize> =
        (0..table.first().map_or(0, Vec::len)).filter_map(width).map(|most| most + 2).collect();
    let line = |row: &Vec<String>| {
        let cells: String =
            row.iter().zip(&widths).map(|(cell, &width)| format!("{cell:width$}")).collect();
        format!("{}\n", cells.trim_end())
    };
    table.iter().map(line).collect()
}

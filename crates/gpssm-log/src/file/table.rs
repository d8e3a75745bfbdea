//! A table in memory as text, so that it is read exactly as a file of the same cells is.

use crate::format::{Decimal, Format};
use crate::names::named;
use crate::source::Cells;

/// A cell that none can take for a separator or a comment.
pub(super) fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('"', "\"\"").replace(char::is_control, " "))
}

/// A number's text, with the decimal mark that the user has named.
pub(super) fn marked(text: String, format: &Format) -> String {
    if format.decimal == Some(Decimal::Comma) { text.replace('.', ",") } else { text }
}

pub(super) fn as_text(columns: &[(String, Cells)], format: &Format) -> String {
    // Numbers that are plainly not wanted are not written. Text may tell recordings apart, or hold tags.
    let names: Vec<&str> = columns.iter().map(|(name, _)| name.as_str()).collect();
    let wanted: Vec<Vec<usize>> = format.names().iter().map(|name| named(name, &names)).collect();
    let is_wide = columns.len() > 2 * wanted.len() + 8
        && !format.outputs.is_empty()
        && wanted.iter().all(|found| !found.is_empty());
    let is_kept = |at: usize| !is_wide || wanted.iter().any(|found| found.contains(&at));
    let mut text = names.iter().map(|name| quoted(name)).collect::<Vec<_>>().join("\t");
    for row in 0..columns.first().map_or(0, |(_, cells)| cells.len()) {
        for (at, (_, cells)) in columns.iter().enumerate() {
            text.push(if at == 0 { '\n' } else { '\t' });
            text += &match cells {
                Cells::Numbers(_) if !is_kept(at) => continue,
                Cells::Numbers(values) if values[row].abs() > 1e20 => {
                    marked(format!("{:e}", values[row]), format)
                }
                Cells::Numbers(values) => marked(values[row].to_string(), format),
                Cells::Text(cells) => quoted(&cells[row]),
            };
        }
    }
    text + "\n"
}

//! Finding a column by the name that its user gives.

use gpssm_expr::closest;

use crate::error::listed;

/// A name without its letter case, its spacing, or the quotes that keep it from being a formula.
fn folded(name: &str) -> String {
    let words = name
        .trim_matches(['\'', '"'])
        .split(|c: char| c.is_whitespace() || c == '_')
        .filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join(" ").replace("\"\"", "\"").to_lowercase()
}

/// The place, from 0, of a column that is asked for by its number.
pub(crate) fn number(name: &str) -> Option<usize> {
    name.parse::<usize>().ok()?.checked_sub(1)
}

/// Whether every column is asked for by its number, so that the log needs no header.
pub(crate) fn all_numbered(wanted: &[String]) -> bool {
    wanted.iter().all(|name| number(name).is_some())
}

/// The cells that are exactly `name`, or else those that fold to it.
pub fn named(name: &str, cells: &[&str]) -> Vec<usize> {
    let with = |test: &dyn Fn(&str) -> bool| {
        (0..cells.len()).filter(|&i| test(cells[i])).collect::<Vec<_>>()
    };
    let (exact, wanted) = (with(&|cell| cell == name), folded(name));
    if exact.is_empty() { with(&|cell| folded(cell) == wanted) } else { exact }
}

/// The columns that `name` could mean, as a name or else as a number.
pub(crate) fn matches(name: &str, cells: &[&str]) -> Vec<usize> {
    let found = named(name, cells);
    if found.is_empty() { Vec::from_iter(number(name).filter(|&i| i < cells.len())) } else { found }
}

/// Says that none of the `known` things of this `kind` has the `name`.
pub(crate) fn unknown(kind: &str, name: &str, known: &[&str]) -> String {
    let hint = closest(name, known.iter().copied())
        .map_or(String::new(), |near| format!("did you mean `{near}`? "));
    format!("no {kind} is named `{name}`; {hint}the {kind}s are: {}", listed(known.iter().copied()))
}

/// The first of the `places` that an earlier one repeats.
pub(crate) fn repeated(places: &[usize]) -> Option<usize> {
    (0..places.len()).find(|&i| places[..i].contains(&places[i]))
}

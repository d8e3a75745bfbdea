//! Finding the wanted columns, and where the rows begin.

use encoding_rs::{
    BIG5, EUC_KR, Encoding, GBK, MACINTOSH, SHIFT_JIS, UTF_8, WINDOWS_1250, WINDOWS_1251,
    WINDOWS_1252, WINDOWS_1253,
};
use gpssm_expr::closest;

use crate::cells::{Separator, is_absent, is_missing, is_value, looks_numeric};
use crate::error::shorten;

/// Only names depend on the code page, so the right one is whichever spells the wanted names.
const CODE_PAGES: [&Encoding; 9] = [
    WINDOWS_1252,
    WINDOWS_1250,
    WINDOWS_1251,
    WINDOWS_1253,
    MACINTOSH,
    SHIFT_JIS,
    GBK,
    BIG5,
    EUC_KR,
];

/// How a log's lines are cut, and where the wanted columns are.
#[derive(Clone, Debug)]
pub(crate) struct Columns {
    pub(crate) separator: Separator,
    pub(crate) encoding: &'static Encoding,
    /// The cells in a row.
    pub(crate) width: usize,
    pub(crate) positions: Vec<usize>,
}

pub(crate) fn is_comment(line: &[u8]) -> bool {
    let line = line.trim_ascii_start();
    (line.starts_with(b"#")
        && !["#N/A", "#VALUE!", "#DIV/0!", "#NUM!", "#REF!"]
            .iter()
            .any(|error| line.starts_with(error.as_bytes())))
        || line.starts_with(b"%")
        || line.starts_with(b"//")
}

fn encodings(line: &[u8]) -> Vec<&'static Encoding> {
    if std::str::from_utf8(line).is_ok() { vec![UTF_8] } else { CODE_PAGES.to_vec() }
}

/// A name without its letter case, its spacing, or the apostrophe that keeps it from being a formula.
fn folded(name: &str) -> String {
    let words = name
        .trim_start_matches('\'')
        .split(|c: char| c.is_whitespace() || c == '_')
        .filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join(" ").replace("\"\"", "\"").to_lowercase()
}

fn number(name: &str) -> Option<usize> {
    name.parse::<usize>().ok()?.checked_sub(1)
}

/// Whether every column is asked for by its number, so that the log needs no header.
pub(crate) fn all_numbered(wanted: &[String]) -> bool {
    wanted.iter().all(|name| number(name).is_some())
}

/// The cells that `name` could mean: those that are exactly it, or else those that fold to it.
pub(crate) fn matches(name: &str, cells: &[&str]) -> Vec<usize> {
    let with = |test: &dyn Fn(&str) -> bool| {
        (0..cells.len()).filter(|&i| test(cells[i])).collect::<Vec<_>>()
    };
    let wanted = folded(name);
    let ways = [
        with(&|cell| cell == name),
        with(&|cell| folded(cell) == wanted),
        number(name).filter(|&i| i < cells.len()).into_iter().collect(),
    ];
    ways.into_iter().find(|found| !found.is_empty()).unwrap_or_default()
}

/// Each way in which `line` could be the header. Fails if a name stands in it twice.
pub(crate) fn as_header(line: &[u8], wanted: &[String]) -> Result<Vec<Columns>, String> {
    let mut readings = Vec::new();
    for encoding in encodings(line) {
        let text = encoding.decode_without_bom_handling(line).0;
        // numpy and gnuplot write the header as a comment.
        let text =
            if is_comment(line) { text.trim_start_matches(['#', '%', '/', ' ']) } else { &text };
        for separator in Separator::ALL {
            let Some(cells) = separator.split(text) else { continue };
            let found: Vec<Vec<usize>> = wanted.iter().map(|name| matches(name, &cells)).collect();
            if found.iter().any(Vec::is_empty) {
                continue;
            }
            if let Some((name, twins)) =
                wanted.iter().zip(&found).find(|(_, twins)| twins.len() > 1 && !is_comment(line))
            {
                return Err(format!(
                    "columns {} and {} are both named `{name}`; choose one by its number",
                    twins[0] + 1,
                    twins[1] + 1
                ));
            }
            readings.push(Columns {
                separator,
                encoding,
                width: cells.len(),
                positions: found.iter().map(|twins| twins[0]).collect(),
            });
        }
    }
    // A lone column has no separator to show. Its commas are then decimal marks.
    readings
        .sort_by_key(|reading| reading.width == 1 && reading.separator != Separator::Mark('\t'));
    Ok(readings)
}

/// The columns of a log whose first row is `line`, if it has numbers in the `wanted` places.
pub(crate) fn as_first_row(line: &[u8], wanted: &[String]) -> Option<Columns> {
    let positions: Vec<usize> = wanted.iter().filter_map(|name| number(name)).collect();
    let encoding = encodings(line)[0];
    let text = encoding.decode_without_bom_handling(line).0;
    let reading = |separator: Separator| {
        let cells = separator.split(&text)?;
        let chosen: Vec<&str> =
            positions.iter().map(|&i| cells.get(i).copied()).collect::<Option<_>>()?;
        let whole =
            |cell: &&&str| is_missing(cell) || cell.replace(',', ".").parse::<f64>().is_ok();
        let merit = (chosen.iter().filter(whole).count(), cells.len() > 1);
        chosen.iter().any(|cell| is_value(cell)).then(|| {
            (
                merit,
                Columns { separator, encoding, width: cells.len(), positions: positions.clone() },
            )
        })
    };
    Separator::ALL
        .into_iter()
        .rev()
        .filter_map(reading)
        .max_by_key(|(merit, _)| *merit)
        .map(|(_, columns)| columns)
}

impl Columns {
    /// If `line` is a row of data under this header: whether it has the header's width too.
    pub(crate) fn fits(&self, line: &[u8]) -> Option<bool> {
        let text = self.encoding.decode_without_bom_handling(line).0;
        let Some(cells) = self.separator.split(&text) else { return Some(false) };
        let chosen = || self.positions.iter().filter_map(|&i| cells.get(i));
        // A dash is also the unit of a pure number.
        let is_gap = |cell: &&str| is_missing(cell) || is_absent(cell) && !cell.starts_with('-');
        let is_dated = |cell: &&str| {
            cell.contains(':') && cell.matches(|c: char| c.is_ascii_digit()).count() >= 8
        };
        let is_data = chosen().any(|cell| is_value(cell) || is_dated(cell))
            || (cells.len() == self.width && chosen().all(is_gap));
        is_data.then_some(cells.len() == self.width)
    }
}

/// Why no header was found among the first `lines` of a log.
pub(crate) fn explain_absence(lines: &[Vec<u8>], wanted: &[String]) -> String {
    let texts: Vec<String> = lines
        .iter()
        .map(|line| encodings(line)[0].decode_without_bom_handling(line).0.into_owned())
        .collect();
    let readings = texts.iter().flat_map(|text| {
        Separator::ALL.into_iter().rev().filter_map(|separator| separator.split(text))
    });
    let (rows, headers): (Vec<_>, Vec<_>) =
        readings.partition(|cells| cells.iter().any(|cell| looks_numeric(cell)));
    let width = rows.iter().map(Vec::len).max().unwrap_or(0);
    if all_numbered(wanted) && width > 0 {
        return format!(
            "no row has numbers in columns {}; the rows have {width} columns",
            wanted.join(", ")
        );
    }
    let merit = |cells: &&Vec<&str>| {
        (
            wanted.iter().filter(|name| !matches(name, cells).is_empty()).count(),
            cells.len() == width,
            cells.len(),
        )
    };
    let Some(cells) = headers.iter().max_by_key(merit) else {
        let hint = "it has no header; add one, or give the columns by their numbers from 1";
        return if lines.is_empty() {
            "the log is empty".into()
        } else {
            format!("no column is named `{}`: {hint}", wanted[0])
        };
    };
    let name = wanted.iter().find(|name| matches(name, cells).is_empty()).unwrap_or(&wanted[0]);
    let hint = closest(name, cells.iter().copied())
        .map_or(String::new(), |near| format!("did you mean `{near}`? "));
    let listed: Vec<String> = cells.iter().take(40).map(|cell| shorten(cell)).collect();
    format!("no column is named `{name}`; {hint}the columns are: {}", listed.join(", "))
}

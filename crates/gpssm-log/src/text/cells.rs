//! From a line to cells, and what kind of thing a cell holds.

const MISSING: [&str; 8] = ["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none"];
/// What loggers, historians and spreadsheets write where a sensor was away.
const ABSENT: [&str; 33] = [
    "-",
    "--",
    "---",
    "?",
    "<na>",
    "\\n",
    "nil",
    "missing",
    "unavailable",
    "unknown",
    "undefined",
    "offline",
    "invalid",
    "error",
    "err",
    "fault",
    "timeout",
    "bad",
    "bad input",
    "no data",
    "no sample",
    "i/o timeout",
    "comm fail",
    "calc failed",
    "not connect",
    "intf shut",
    "scan off",
    "shutdown",
    "pt created",
    "#value!",
    "#div/0!",
    "#num!",
    "#ref!",
];
/// The words for 0 and for 1.
const SWITCHES: [[&str; 2]; 4] =
    [["off", "on"], ["false", "true"], ["no", "yes"], ["closed", "open"]];
/// These can only be separating thousands.
pub(super) const SPACERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

/// Stands in a sheet's text for a formula whose value the workbook does not hold.
pub(crate) const UNSTORED: &str = "#FORMULA";

/// What stands between two cells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Separator {
    Mark(char),
    /// At least this many spaces or tabs, as in aligned columns.
    Spaces(usize),
}

impl Separator {
    /// In the order of trying. A comma may be a decimal mark, so the other marks come before it.
    pub(crate) const ALL: [Self; 6] = [
        Self::Mark('\t'),
        Self::Mark(';'),
        Self::Mark('|'),
        Self::Mark(','),
        Self::Spaces(1),
        Self::Spaces(2),
    ];

    /// The trimmed cells, without their quotes; `None` if a quote is still open at the line's end.
    pub(crate) fn split(self, line: &str) -> Option<Vec<&str>> {
        let is_padding = |c: char| c.is_whitespace() && self != Self::Mark(c);
        let (mut cells, mut rest) = (Vec::new(), line.trim_matches(is_padding));
        loop {
            let opening = usize::from(rest.starts_with("=\""));
            let quoted = match rest[opening..].starts_with('"') {
                true => opening + closing_quote(&rest[opening..])? + 1,
                false => 0,
            };
            let end = self.find(&rest[quoted..]).map(|at| quoted + at);
            let cell = rest[..end.unwrap_or(rest.len())].trim();
            cells.push(unguarded(if quoted == cell.len() && quoted > 0 {
                cell[opening + 1..quoted - 1].trim()
            } else {
                cell
            }));
            let Some(end) = end else { return Some(cells) };
            rest = rest[end + 1..].trim_start_matches(is_padding);
        }
    }

    fn find(self, text: &str) -> Option<usize> {
        match self {
            Self::Mark(mark) => text.find(mark),
            Self::Spaces(1) => text.find([' ', '\t']),
            Self::Spaces(_) => text.find("  ").into_iter().chain(text.find('\t')).min(),
        }
    }
}

/// Where the quote that `text` opens with is closed. A doubled quote stands for one.
fn closing_quote(text: &str) -> Option<usize> {
    let mut from = 1;
    loop {
        let at = from + text[from..].find('"')?;
        if !text[at + 1..].starts_with('"') {
            return Some(at);
        }
        from = at + 2;
    }
}

/// Without the quotes or the sign that keep a spreadsheet from changing it, as in `'-0.5` or `="0.5"`.
fn unguarded(cell: &str) -> &str {
    if !cell.starts_with(['\'', '"', '=']) {
        return cell;
    }
    let opened = cell.trim_start_matches(['\'', '"', '=']);
    let inner = opened.trim_end_matches(['\'', '"']);
    let is_quoted = inner.len() < opened.len() || opened.is_empty();
    if is_quoted || looks_numeric(inner.trim()) { inner.trim() } else { cell }
}

pub(crate) fn is_missing(cell: &str) -> bool {
    MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

pub(crate) fn is_absent(cell: &str) -> bool {
    ABSENT.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

pub(crate) fn as_switch(cell: &str) -> Option<f64> {
    let state = |words: &[&str; 2]| words.iter().position(|word| cell.eq_ignore_ascii_case(word));
    SWITCHES.iter().find_map(state).map(|state| state as f64)
}

/// Whether a cell could be a reading. A tag such as `10FV101`, or a unit such as `1/min`, could not.
pub(crate) fn is_value(cell: &str) -> bool {
    looks_numeric(cell) && !cell.contains(|c: char| c.is_alphabetic() && !matches!(c, 'e' | 'E'))
        || as_switch(cell).is_some()
}

/// Whether a cell starts as a number does, however it goes on.
pub(crate) fn looks_numeric(cell: &str) -> bool {
    cell.trim_start_matches(['+', '-', '−', '.', ',']).starts_with(|c: char| c.is_ascii_digit())
}

/// Whether a cell has the digits of a date and a time.
pub(crate) fn is_dated(cell: &str) -> bool {
    cell.contains(':') && cell.matches(|c: char| c.is_ascii_digit()).count() >= 8
}

/// The number and the unit of a cell such as `0.47 kW` or `45%`.
pub(crate) fn quantity(cell: &str) -> Option<(&str, &str)> {
    let is_exponent = |rest: &str| {
        let digits = rest.strip_prefix(['e', 'E']).map(|rest| rest.trim_start_matches(['+', '-']));
        digits.is_some_and(|digits| digits.starts_with(|c: char| c.is_ascii_digit()))
    };
    let is_unit = |&(at, c): &(usize, char)| {
        (c.is_alphabetic() || matches!(c, '%' | '‰' | '°' | '℃' | '℉' | '€' | '$' | '£'))
            && !is_exponent(&cell[at..])
            || c == '/' && cell[..at].ends_with(' ')
    };
    let (number, unit) = cell.split_at(cell.char_indices().find(is_unit)?.0);
    let is_number =
        looks_numeric(number) && !number.contains([':', '/']) && !cell.starts_with("0x");
    // A unit may have a power, as m3/h has, but a tag or a date has more digits or words.
    let is_plain = unit.chars().count() <= 12
        && unit.matches(|c: char| c.is_ascii_digit()).count() <= 1
        && (!unit.contains(' ') || unit.starts_with('°') || unit.starts_with("deg"));
    (is_number && is_plain).then(|| (number.trim_end(), unit))
}

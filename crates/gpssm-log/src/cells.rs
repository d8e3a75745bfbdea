//! From a line to cells, and from a cell to a number.

use serde::Deserialize;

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
const SPACERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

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
            let quoted = if rest.starts_with('"') { closing_quote(rest)? + 1 } else { 0 };
            let end = self.find(&rest[quoted..]).map(|at| quoted + at);
            let cell = rest[..end.unwrap_or(rest.len())].trim();
            cells.push(if quoted == cell.len() && quoted > 0 {
                cell[1..quoted - 1].trim()
            } else {
                cell
            });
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

/// The mark before a number's decimals.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
pub enum Decimal {
    /// As in 1.5
    #[serde(rename = ".")]
    Point,
    /// As in 1,5
    #[serde(rename = ",")]
    Comma,
}

impl Decimal {
    fn marks(self) -> (char, char) {
        if self == Self::Point { ('.', ',') } else { (',', '.') }
    }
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

/// Whether `mark` stands in `cell` only where a thousands separator would.
fn is_grouped(cell: &str, mark: char) -> bool {
    let mut groups = cell.trim_start_matches(['+', '-']).split(mark);
    let digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    let leads = groups.next().is_some_and(|first| {
        (1..=3).contains(&first.len()) && digits(first) && !first.starts_with('0')
    });
    leads && groups.all(|group| group.len() == 3 && digits(group))
}

/// Reads the numbers of one log, which must agree on their decimal mark.
#[derive(Debug)]
pub(crate) struct Numbers {
    /// The mark that the user named. The other one may then separate thousands.
    given: Option<Decimal>,
    /// The first mark seen, and its line.
    seen: Option<(Decimal, usize)>,
    /// Whether a comma has stood where no thousands separator could.
    comma_is_decimal: bool,
}

impl Numbers {
    pub(crate) fn new(given: Option<Decimal>, separator: Separator) -> Self {
        Self { given, seen: None, comma_is_decimal: separator == Separator::Mark(';') }
    }

    pub(crate) fn read(&mut self, cell: &str, line: usize) -> Result<f64, String> {
        if let Some(spacer) = SPACERS.into_iter().find(|&spacer| cell.contains(spacer)) {
            let (whole, fraction) = cell.split_at(cell.find(['.', ',']).unwrap_or(cell.len()));
            if is_grouped(&whole.replace('−', "-"), spacer) && !fraction.contains(SPACERS) {
                self.comma_is_decimal |= fraction.starts_with(',');
                return self.read(&cell.replace(spacer, ""), line);
            }
        }
        let plain = cell.parse::<f64>().ok().filter(|_| self.given != Some(Decimal::Comma));
        let value = plain.or_else(|| self.respell(cell)?.parse().ok());
        let value = value.filter(|value: &f64| value.is_finite()).ok_or_else(|| {
            let grouped = cell.matches(['.', ',']).count() > 1 && looks_numeric(cell) && self.given.is_none();
            let hint = if grouped { "; if it has thousands separators, name the decimal mark with --set data.decimal=. or =," } else if looks_numeric(cell) { "" } else { "; if it means that there is no value, add it to data.missing" };
            format!("`{}` is not a finite number{hint}", crate::error::shorten(cell))
        })?;
        let mark =
            [Decimal::Point, Decimal::Comma].into_iter().find(|mark| cell.contains(mark.marks().0));
        if let (Some(mark), None) = (mark, self.given) {
            self.comma_is_decimal |= mark == Decimal::Comma && !is_grouped(cell, ',');
            let (first, there) = *self.seen.get_or_insert((mark, line));
            if first != mark {
                let [here, other] = [mark, first].map(|mark| mark.marks().0);
                return Err(format!(
                    "`{cell}` has `{here}` where line {there} has `{other}`; name the decimal mark with --set data.decimal=. or =,"
                ));
            }
        }
        Ok(value)
    }

    fn respell(&self, cell: &str) -> Option<String> {
        let cell = cell.replace('−', "-");
        let Some((decimal, thousands)) = self.given.map(Decimal::marks) else {
            return Some(cell.replace(',', "."));
        };
        let (whole, fraction) = cell.split_at(cell.find(decimal).unwrap_or(cell.len()));
        let sound = (!whole.contains(thousands) || is_grouped(whole, thousands))
            && !fraction.contains(thousands);
        sound.then(|| cell.replace(thousands, "").replace(decimal, "."))
    }

    /// Fails, with a line, if every comma so far could as well have separated thousands.
    pub(crate) fn check_unambiguous(&self) -> Result<(), (usize, String)> {
        match self.seen {
            Some((Decimal::Comma, line)) if !self.comma_is_decimal => {
                Err((line, "every comma in this log could mark decimals or thousands; name the decimal mark with --set data.decimal=, or =.".into()))
            }
            _ => Ok(()),
        }
    }
}

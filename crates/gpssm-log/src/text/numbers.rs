//! From a cell's digits to a number, whichever marks it has.

use super::cells::{SPACERS, Separator, looks_numeric};
use crate::format::Decimal;

impl Decimal {
    fn marks(self) -> (char, char) {
        if self == Self::Point { ('.', ',') } else { (',', '.') }
    }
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

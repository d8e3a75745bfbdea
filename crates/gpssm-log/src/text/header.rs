//! Finding the wanted columns, and where the rows begin.

use encoding_rs::{
    BIG5, EUC_KR, Encoding, GBK, MACINTOSH, SHIFT_JIS, UTF_8, WINDOWS_1250, WINDOWS_1251,
    WINDOWS_1252, WINDOWS_1253,
};

use super::cells::{
    Separator, UNSTORED, is_absent, is_dated, is_missing, is_value, looks_numeric, quantity,
};
use super::lines::Lines;
use crate::error::Fault;
use crate::names::{all_numbered, matches, named, number, repeated, unknown};

/// The header must be within this many lines of the top.
pub(super) const PREAMBLE: usize = 500;
/// The most rows of text under the names, such as tags, descriptions and units.
const SUBHEADINGS: usize = 12;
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
pub(crate) struct Header {
    pub(crate) separator: Separator,
    pub(crate) encoding: &'static Encoding,
    /// The cells in a row.
    pub(crate) width: usize,
    pub(crate) positions: Vec<usize>,
    /// The lines of the names and of any text under them, which a logger may write again when it restarts.
    pub(crate) lines: Vec<Vec<u8>>,
    /// The cells of the lines that label the columns.
    pub(crate) labels: Vec<Vec<String>>,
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

pub(super) fn encodings(line: &[u8]) -> Vec<&'static Encoding> {
    if std::str::from_utf8(line).is_ok() { vec![UTF_8] } else { CODE_PAGES.to_vec() }
}

/// numpy, gnuplot and ROS write the header as a comment.
pub(super) fn uncommented(text: &str) -> &str {
    if is_comment(text.as_bytes()) { text.trim_start_matches(['#', '%', '/', ' ']) } else { text }
}

impl Header {
    pub(super) fn new(
        separator: Separator,
        encoding: &'static Encoding,
        width: usize,
        positions: Vec<usize>,
    ) -> Self {
        Self { separator, encoding, width, positions, lines: Vec::new(), labels: Vec::new() }
    }

    /// Reads up to the first row, which is then the next of the `lines`.
    pub(crate) fn find(lines: &mut Lines, wanted: &[String]) -> Result<Self, Fault> {
        let (mut headers, mut passed, mut line) = (Vec::<Self>::new(), Vec::new(), Vec::new());
        let (mut heading, mut stray, mut first) = (Vec::new(), None, 0);
        let is_numbered = all_numbered(wanted) && !lines.is_headed;
        let mut header = loop {
            line.clear();
            if lines.number >= PREAMBLE || !lines.read_into(&mut line)? {
                return Err(match (stray, headers.is_empty()) {
                    (Some(stray), _) => stray,
                    (None, true) => Fault::whole(explain_absence(&passed, wanted)),
                    (None, false) if heading.len() > 2 => {
                        Fault::whole("no row under the header has a number in the chosen columns")
                    }
                    (None, false) => Fault::whole("the log has a header but no rows"),
                });
            }
            let lone = headers.first().is_some_and(|header| header.width == 1);
            if line.trim_ascii().is_empty() && !lone {
                continue;
            }
            let found = match is_numbered {
                true => as_first_row(&line, wanted),
                false => under(&headers, &line, lines)?,
            };
            if let Some(header) = found.filter(|_| !is_comment(&line)) {
                break header;
            }
            let readings = match is_numbered {
                true => Vec::new(),
                false => as_header(&line, wanted).map_err(|why| Fault::at(lines.number, why))?,
            };
            // A comment that happens to hold the names does not displace a header.
            if !readings.is_empty() && (headers.is_empty() || !is_comment(&line)) {
                (headers, heading, stray, first) =
                    (readings, vec![line.clone()], None, passed.len());
            } else if !headers.is_empty() && !is_comment(&line) {
                let has_numbers = headers.iter().any(|header| header.fits(&line).is_some());
                heading.push(line.clone());
                if has_numbers || heading.len() > 1 + SUBHEADINGS {
                    let why = if has_numbers {
                        "this row does not have as many cells as the header"
                    } else {
                        "this row has no number in the chosen columns"
                    };
                    stray.get_or_insert(Fault::at(lines.number, why));
                }
            }
            passed.push(line.clone());
        };
        stray.map_or(Ok(()), Err)?;
        if let Some(twice) = repeated(&header.positions) {
            return Err(Fault::whole(format!(
                "column {} is chosen twice, the second time as `{}`",
                header.positions[twice] + 1,
                wanted[twice]
            )));
        }
        lines.rewind(lines.number - 1);
        let above = passed[first..].iter().map(|line| header.as_labels(line));
        header.labels = if heading.is_empty() {
            let is_text = |cells: &Vec<String>| !cells.iter().any(|cell| is_value(cell));
            above.rev().map_while(|cells| cells.filter(is_text)).collect()
        } else {
            above.flatten().collect()
        };
        Ok(Self { lines: heading, ..header })
    }

    /// The cells of a line above the rows, if it has one for each column.
    pub(super) fn as_labels(&self, line: &[u8]) -> Option<Vec<String>> {
        let text = self.encoding.decode_without_bom_handling(line).0;
        let cells = self.separator.split(uncommented(&text))?;
        (cells.len() == self.width).then(|| cells.into_iter().map(str::to_owned).collect())
    }

    /// The column's name, and whatever stands under that.
    pub(crate) fn labels_of(&self, position: usize) -> impl Iterator<Item = &str> {
        self.labels.iter().map(move |cells| cells[position].as_str())
    }

    /// The names of all the columns. Without a header they are their numbers.
    pub(crate) fn names(&self) -> Vec<String> {
        let name =
            |position: usize| self.labels_of(position).next().filter(|name| !name.is_empty());
        (0..self.width).map(|at| name(at).map_or((at + 1).to_string(), str::to_owned)).collect()
    }

    /// The place of a further column, if there is just one of that name.
    pub(super) fn position(&self, name: &str) -> Option<usize> {
        let cells: Vec<&str> = self.labels.first()?.iter().map(String::as_str).collect();
        let found = named(name, &cells);
        found.first().copied().filter(|at| found.len() == 1 && !self.positions.contains(at))
    }

    /// If `line` is a row of data under this header: whether it has the header's width too.
    fn fits(&self, line: &[u8]) -> Option<bool> {
        let text = self.encoding.decode_without_bom_handling(line).0;
        let Some(cells) = self.separator.split(&text) else { return Some(false) };
        let chosen = || self.positions.iter().filter_map(|&i| cells.get(i));
        // A dash is also the unit of a pure number.
        let is_gap = |cell: &&str| is_missing(cell) || is_absent(cell) && !cell.starts_with('-');
        let is_data = chosen().any(|cell| is_value(cell) || is_dated(cell) || *cell == UNSTORED)
            || (cells.len() == self.width && chosen().all(is_gap));
        is_data.then_some(cells.len() == self.width)
    }

    /// The first of the chosen cells that is a number with a unit: its column, and that unit.
    fn first_unit(&self, line: &[u8]) -> Option<(usize, String)> {
        let cells = self.as_labels(line)?;
        self.positions.iter().find_map(|&at| Some((at, quantity(&cells[at])?.1.to_owned())))
    }
}

/// The one of the `headers` that `line` is a row of data under, if there is one.
fn under(headers: &[Header], line: &[u8], lines: &mut Lines) -> Result<Option<Header>, Fault> {
    let fitting = headers
        .iter()
        .rev()
        .filter_map(|header| Some((header.fits(line)?, header)))
        .max_by_key(|(fits, _)| *fits);
    // Spaces also part the words of a title, so under them a row must have the header's width.
    if let Some((_, header)) =
        fitting.filter(|(fits, header)| *fits || matches!(header.separator, Separator::Mark(_)))
    {
        return Ok(Some(header.clone()));
    }
    // `24 V` may be a reading or a description. A reading's unit comes again in the next row.
    for header in headers {
        if let Some(unit) = header.first_unit(line)
            && header.first_unit(&lines.peek()?) == Some(unit)
        {
            return Ok(Some(header.clone()));
        }
    }
    Ok(None)
}

/// Each way in which `line` could be the header. Fails if a name stands in it twice.
pub(super) fn as_header(line: &[u8], wanted: &[String]) -> Result<Vec<Header>, String> {
    let mut readings = Vec::new();
    for encoding in encodings(line) {
        let text = encoding.decode_without_bom_handling(line).0;
        // The mark of a comment may also be part of the first name, as in `%time`.
        let texts = [&text[..]].into_iter().chain(is_comment(line).then(|| uncommented(&text)));
        for (text, separator) in texts.flat_map(|text| Separator::ALL.map(|mark| (text, mark))) {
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
            let positions = found.iter().map(|twins| twins[0]).collect();
            readings.push(Header::new(separator, encoding, cells.len(), positions));
        }
    }
    // A lone column has no separator to show. Its commas are then decimal marks.
    readings
        .sort_by_key(|reading| reading.width == 1 && reading.separator != Separator::Mark('\t'));
    Ok(readings)
}

/// The columns of a log whose first row is `line`, if it has numbers in the `wanted` places.
fn as_first_row(line: &[u8], wanted: &[String]) -> Option<Header> {
    let positions: Vec<usize> = wanted.iter().filter_map(|name| number(name)).collect();
    let encoding = encodings(line)[0];
    let text = encoding.decode_without_bom_handling(line).0;
    let reading = |separator: Separator| {
        let cells = separator.split(&text)?;
        let chosen: Vec<&str> =
            positions.iter().map(|&i| cells.get(i).copied()).collect::<Option<_>>()?;
        let whole = |cell: &&&str| {
            is_missing(cell)
                || quantity(cell).is_some()
                || cell.replace(',', ".").parse::<f64>().is_ok()
        };
        let merit = (chosen.iter().filter(whole).count(), cells.len() > 1);
        chosen
            .iter()
            .any(|cell| is_value(cell) || quantity(cell).is_some())
            .then(|| (merit, Header::new(separator, encoding, cells.len(), positions.clone())))
    };
    Separator::ALL
        .into_iter()
        .rev()
        .filter_map(reading)
        .max_by_key(|(merit, _)| *merit)
        .map(|(_, columns)| columns)
}

/// Why no header was found among the first `lines` of a log.
fn explain_absence(lines: &[Vec<u8>], wanted: &[String]) -> String {
    let texts: Vec<String> = lines
        .iter()
        .map(|line| {
            encodings(line)[0]
                .decode_without_bom_handling(&line[..line.len().min(4096)])
                .0
                .into_owned()
        })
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
    unknown("column", name, cells)
}

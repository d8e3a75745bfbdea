//! Finding the columns of a log with one row for each tag's reading.

use std::collections::{BTreeMap, BTreeSet};

use super::cells::{is_absent, is_missing, is_value, quantity};
use super::table::Table;
use crate::error::{Fault, listed, shorten};
use crate::format::Format;
use crate::names::{matches, named, unknown};
use crate::time::parse::Stamps;

/// A column with more different cells than this holds no tags.
const MOST_TAGS: usize = 50_000;

/// The name of a column that has the day of each time of day.
pub(super) const DATE: &str = "date";

/// The places of the tag, the value and the time.
pub(crate) struct Shape {
    pub(crate) positions: [usize; 3],
    /// The chosen tags as the log spells them, or all its tags if none is chosen.
    pub(crate) tags: Vec<String>,
    /// Of other tags that are spelled almost as a chosen one is.
    pub(crate) remarks: Vec<String>,
}

/// What one column holds in the rows of the chosen tags.
#[derive(Clone, Default)]
struct Profile {
    /// The cells that are dates or times of day, those that are readings, and those that are neither.
    times: usize,
    values: usize,
    words: usize,
    /// Whether it ever rises, and ever falls, from one of a tag's rows to its next.
    moves: [bool; 2],
    last: BTreeMap<usize, String>,
}

impl Profile {
    fn add(&mut self, tag: usize, cell: &str, stamps: &mut Stamps) {
        if is_missing(cell) || is_absent(cell) {
            return;
        }
        // A column of words stays one, and trying each as a time is slow.
        let may_be_time =
            self.words <= self.times + 10 && cell.contains(|c: char| c.is_ascii_digit());
        *match cell {
            _ if may_be_time && stamps.is_text(cell) && stamps.is_time(cell) => &mut self.times,
            _ if is_value(cell) || quantity(cell).is_some() => &mut self.values,
            _ => &mut self.words,
        } += 1;
        if let Some(last) = self.last.insert(tag, cell.to_owned()).filter(|last| last != cell) {
            match (last.parse::<f64>(), cell.parse::<f64>()) {
                (Ok(last), Ok(next)) => self.moves[usize::from(next < last)] = true,
                _ => self.moves = [true; 2],
            }
        }
    }

    fn is_dates(&self) -> bool {
        self.times > self.values + self.words && self.moves != [false; 2]
    }

    /// Numbers that only go one way are a time or an index. Those that never move are a quality or an address.
    fn is_counter(&self) -> bool {
        self.values > self.times + self.words && self.moves[0] != self.moves[1]
    }

    fn is_readings(&self) -> bool {
        self.values > self.times + self.words && self.moves == [true; 2]
    }
}

/// The place of a column that the user named.
pub(crate) fn given(name: &Option<String>, names: &[&str]) -> Result<Option<usize>, Fault> {
    let Some(name) = name else { return Ok(None) };
    let bare = super::header::uncommented(name);
    let found = [name, bare].into_iter().find_map(|name| matches(name, names).first().copied());
    found.map(Some).ok_or_else(|| Fault::whole(unknown("column", name, names)))
}

/// The different cells of each column that could hold tags, or of the one that is `given`.
fn distinct(table: &mut Table, given: Option<usize>) -> Result<Vec<(usize, Vec<String>)>, Fault> {
    let is_word = |cell: &str| {
        let is_reading = is_value(cell) || quantity(cell).is_some();
        !(is_reading || is_missing(cell) || is_absent(cell) || Stamps::default().is_time(cell))
    };
    // Most logs have no such column, and need not be read to their end.
    let start = table.lines.number;
    let wordy = |_, cells: &[&str], _: &mut _| {
        Ok((0..cells.len()).filter(|&at| is_word(cells[at])).collect())
    };
    let places: Vec<usize> = match given {
        Some(place) => vec![place],
        None => table.next(&mut Default::default(), wordy)?.unwrap_or_default(),
    };
    table.lines.rewind(start);
    let mut found: Vec<_> = places.into_iter().map(|place| (place, BTreeSet::new())).collect();
    if !found.is_empty() {
        table.scan(|_, cells| {
            for (place, seen) in found.iter_mut().filter(|(_, seen)| seen.len() <= MOST_TAGS) {
                if !seen.contains(cells[*place]) {
                    seen.insert(cells[*place].to_owned());
                }
            }
        })?;
    }
    let few = found.into_iter().filter(|(_, seen)| seen.len() <= MOST_TAGS);
    Ok(few.map(|(place, seen)| (place, seen.into_iter().collect())).collect())
}

/// The only one of the `places`, which could each hold the thing that `key` names.
fn only(places: &[usize], names: &[&str], key: &str) -> Result<usize, Fault> {
    let what = key.trim_start_matches("data.");
    match places {
        [only] => Ok(*only),
        [] => Err(format!("no column was found for its {what}s; name one with {key}")),
        _ => Err(format!(
            "its {what}s could be in any of {}; choose with {key}",
            listed(places.iter().map(|&at| names[at]))
        )),
    }
    .map_err(|why| Fault::whole(format!("it has a row for each tag's reading, but {why}")))
}

impl Shape {
    /// Of a `table` with all its columns chosen. `None` if no column holds any of the format's signals.
    pub(crate) fn find(table: &mut Table, format: &Format) -> Result<Option<Self>, Fault> {
        let (names, wanted) = (table.header.names(), format.signals());
        let names: Vec<&str> = names.iter().map(String::as_str).collect();
        let Some((tag, tags, remarks)) = tags(table, given(&format.tag, &names)?, &wanted, &names)?
        else {
            return Ok(None);
        };
        let [value, time, recording] =
            [&format.value, &format.time, &format.recording].map(|name| given(name, &names));
        let (value, time, recording) = (value?, time?, recording?);
        let taken = [Some(tag), value, time, recording];
        let free: Vec<usize> = (0..names.len()).filter(|&at| !taken.contains(&Some(at))).collect();
        let mut profiles = vec![(Profile::default(), Stamps::new(None)); names.len()];
        if value.is_none() || time.is_none() {
            let numbers: BTreeMap<&str, usize> = tags.iter().map(String::as_str).zip(0..).collect();
            table.scan(|_, cells| {
                let Some(&number) = numbers.get(cells[tag]) else { return };
                for &at in &free {
                    let (profile, stamps) = &mut profiles[at];
                    profile.add(number, cells[at], stamps);
                }
            })?;
        }
        let with = |tests: &[fn(&Profile) -> bool], but: Option<usize>| {
            let passing = |test: &fn(&Profile) -> bool| {
                let others = free.iter().copied().filter(|&at| Some(at) != but);
                others.filter(|&at| test(&profiles[at].0)).collect::<Vec<_>>()
            };
            tests.iter().map(passing).find(|places| !places.is_empty()).unwrap_or_default()
        };
        let mut times = with(&[Profile::is_dates, Profile::is_counter], None);
        if times.len() > 1 {
            let dates = named(DATE, &names);
            times.retain(|at| !dates.contains(at));
        }
        let time = time.map_or_else(|| only(&times, &names, "data.time"), Ok)?;
        let values = with(
            &[Profile::is_readings, |profile| profile.values > profile.times + profile.words],
            Some(time),
        );
        let value = value.map_or_else(|| only(&values, &names, "data.value"), Ok)?;
        Ok(Some(Self { positions: [tag, value, time], tags, remarks }))
    }
}

/// The column of the tags, how it spells each that is wanted, and any remarks.
type Tags = (usize, Vec<String>, Vec<String>);

fn tags(
    table: &mut Table,
    given: Option<usize>,
    wanted: &[String],
    names: &[&str],
) -> Result<Option<Tags>, Fault> {
    let columns = distinct(table, given)?;
    let columns: Vec<(usize, Vec<&str>)> = columns
        .iter()
        .map(|(at, cells)| (*at, cells.iter().map(String::as_str).collect()))
        .collect();
    let merit = |cells: &[&str]| match wanted {
        [] => cells.len() - 1,
        _ => wanted.iter().filter(|name| !named(name, cells).is_empty()).count(),
    };
    let most = columns.iter().map(|(_, cells)| merit(cells)).max().unwrap_or(0);
    let best: Vec<_> = columns.iter().filter(|(_, cells)| merit(cells) == most).collect();
    let Some((place, cells)) = best.first().filter(|_| most > 0 || given.is_some()) else {
        let is_astray = wanted.iter().all(|name| named(name, names).is_empty());
        return match (wanted.first(), best.iter().find(|(_, cells)| cells.len() > 1)) {
            (Some(name), Some((_, cells))) if is_astray => Err(Fault::whole(format!(
                "{}; and {}",
                unknown("column", name, names),
                unknown("tag", name, cells)
            ))),
            _ => Ok(None),
        };
    };
    if wanted.is_empty() {
        return Ok(Some((*place, cells.iter().map(|&cell| cell.to_owned()).collect(), Vec::new())));
    }
    let spelled = |name: &String| match named(name, cells)[..] {
        [only] => Ok(cells[only].to_owned()),
        [] => Err(unknown("tag", name, cells)),
        ref twins => {
            Err(format!("`{name}` could be any of {}", listed(twins.iter().map(|&at| cells[at]))))
        }
    };
    let tags: Vec<String> =
        wanted.iter().map(spelled).collect::<Result<_, _>>().map_err(Fault::whole)?;
    only(&best.iter().map(|(place, _)| *place).collect::<Vec<_>>(), names, "data.tag")?;
    let letters = |tag: &str| tag.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    let remark = |cell: &&str| {
        let like = tags.iter().find(|tag| letters(tag) == letters(cell))?;
        Some(format!(
            "the rows of the tag `{}` are left out, though it is much like `{like}`",
            shorten(cell)
        ))
    };
    let others = cells.iter().filter(|cell| !tags.iter().any(|tag| tag == *cell));
    let remarks = others.filter_map(remark).collect();
    Ok(Some((*place, tags, remarks)))
}

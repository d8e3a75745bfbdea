//! A file of named arrays, some of which may have times of their own.

use crate::error::{Fault, listed, shorten};
use crate::format::Format;
use crate::habits::Habits;
use crate::join::{Joiner, Reading};
use crate::names::{named, number, repeated, unknown};
use crate::repairs::{Repair, Repairs};
use crate::row::Row;
use crate::time::counts::Counter;
use crate::time::stamp::Stamp;
use crate::time::unit::TimeUnit;

pub(crate) struct Signal {
    pub(crate) name: String,
    /// Other names that it goes by.
    pub(crate) aliases: Vec<String>,
    /// The signal that has its times.
    pub(crate) clock: Option<usize>,
    /// What it counts, if it is a time and the format says.
    pub(crate) unit: Option<TimeUnit>,
    /// A file may hold thousands, so only those that are wanted are made numbers.
    pub(crate) values: Box<dyn Fn() -> Vec<f64>>,
}

#[derive(Default)]
pub(crate) struct Signals {
    pub(crate) list: Vec<Signal>,
    /// The names of what cannot be read, each with what it is.
    pub(crate) unread: Vec<(String, &'static str)>,
    pub(crate) repairs: Repairs,
}

/// A field of a structure or a topic, without what holds it.
fn field(name: &str) -> &str {
    name.rsplit('.').next().unwrap_or(name)
}

impl Signals {
    /// A field also goes by its own name, if nothing else does.
    pub(crate) fn find(&self, name: &str) -> Result<usize, Fault> {
        if let Some(place) = number(name).filter(|&place| place < self.list.len()) {
            return Ok(place);
        }
        let names: Vec<&str> = self.list.iter().map(|signal| signal.name.as_str()).collect();
        let every = self.list.iter().enumerate().flat_map(|(place, signal)| {
            [&signal.name]
                .into_iter()
                .chain(&signal.aliases)
                .map(move |name| (place, name.as_str()))
        });
        let (places, whole): (Vec<usize>, Vec<&str>) = every.unzip();
        let short: Vec<&str> = whole.iter().map(|name| field(name)).collect();
        let mut found = [whole, short]
            .iter()
            .map(|names| named(name, names))
            .find(|found| !found.is_empty())
            .unwrap_or_default();
        found.iter_mut().for_each(|at| *at = places[*at]);
        found.dedup();
        // `y2` or `y.data` may be a part of what cannot be read.
        let is_within = |own: &str| {
            name.strip_prefix(own)
                .is_some_and(|rest| !rest.starts_with(|c: char| c.is_alphabetic()))
        };
        let unread = self.unread.iter().find(|(own, _)| is_within(own) || is_within(field(own)));
        Err(Fault::whole(match (&found[..], unread) {
            ([only], _) => return Ok(*only),
            ([], Some((own, what))) => format!("`{}` is {what}", shorten(own)),
            ([], None) => {
                let told = |(own, what): &(String, &str)| format!("; `{}` is {what}", shorten(own));
                let holders = self.unread.iter().filter(|(_, what)| what.contains(';'));
                unknown("column", name, &names) + &holders.take(1).map(told).collect::<String>()
            }
            _ => format!("`{name}` could be any of {}", listed(found.iter().map(|&at| names[at]))),
        }))
    }

    /// The clock of each of the signals at these `places`, if they have any.
    ///
    /// A `time` that names a field beside some of them, as `timestamp_sample` may, is theirs instead.
    fn clocks(&self, places: &[usize], time: Option<&str>) -> Result<Vec<usize>, Fault> {
        let own: Option<Vec<usize>> = places.iter().map(|&at| self.list[at].clock).collect();
        let Some(time) = time else { return Ok(own.unwrap_or_default()) };
        let beside = |&clock: &usize| {
            let is_it = |signal: &Signal| {
                signal.clock == Some(clock) && field(&signal.name).eq_ignore_ascii_case(field(time))
            };
            self.list.iter().position(is_it)
        };
        match own.filter(|own| own.iter().any(|clock| beside(clock).is_some())) {
            Some(own) => Ok(own.iter().map(|clock| beside(clock).unwrap_or(*clock)).collect()),
            None => Ok(vec![self.find(time)?; places.len()]),
        }
    }

    /// For the times in this signal.
    pub(crate) fn counter(&self, clock: usize, format: &Format, habits: &Habits) -> Counter {
        let Signal { name, unit, .. } = &self.list[clock];
        let column = format.time.as_deref().unwrap_or(field(name));
        let mut counter =
            Counter::new(column, [field(name)], format.time_unit, habits.scale.clone());
        counter.stated = unit.or(counter.stated);
        counter
    }

    /// The chosen signals as rows, and how their times are to be counted.
    pub(crate) fn rows(
        &self,
        format: &Format,
        habits: &Habits,
        repairs: &mut Repairs,
    ) -> Result<(Vec<Row>, Option<Counter>), Fault> {
        let places: Vec<usize> =
            format.signals().iter().map(|name| self.find(name)).collect::<Result<_, _>>()?;
        let clocks = self.clocks(&places, format.time.as_deref())?;
        let all: Vec<usize> = places
            .iter()
            .chain(clocks.first().filter(|_| format.time.is_some()))
            .copied()
            .collect();
        if let Some(twice) = repeated(&all) {
            return Err(Fault::whole(format!("`{}` is chosen twice", self.list[all[twice]].name)));
        }
        let usual = habits.recording.as_ref().and_then(|name| self.find(name).ok());
        let recording =
            format.recording.as_ref().map(|name| self.find(name)).transpose()?.or(usual);

        let values: Vec<Vec<Option<f64>>> = places
            .iter()
            .map(|&at| self.readings(at, &format.missing, repairs))
            .collect::<Result<_, _>>()?;
        let times: Vec<Vec<f64>> =
            clocks.iter().map(|&at| self.times(at)).collect::<Result<_, _>>()?;
        let sizes = |a: (usize, usize), b: (usize, usize)| {
            let [a, b] = [a, b]
                .map(|(at, count)| (count, format!("`{}` has {count} values", self.list[at].name)));
            if a.0 == b.0 { Ok(()) } else { Err(Fault::whole(format!("{}, but {}", a.1, b.1))) }
        };
        let size = |column: usize| (places[column], values[column].len());
        (0..clocks.len())
            .try_for_each(|column| sizes(size(column), (clocks[column], times[column].len())))?;
        let counter = clocks.first().map(|&clock| self.counter(clock, format, habits));
        let mut rows = if times.windows(2).all(|pair| pair[0] == pair[1]) {
            (0..places.len()).try_for_each(|column| sizes(size(0), size(column)))?;
            let marks = recording.map_or(Vec::new(), |at| (self.list[at].values)());
            recording.map_or(Ok(()), |at| sizes(size(0), (at, marks.len())))?;
            let row = |at: usize| Row {
                stamp: times.first().map(|times| Stamp::count(times[at])),
                restarts: at > 0
                    && marks.get(at).is_some_and(|mark| mark.total_cmp(&marks[at - 1]).is_ne()),
                ..Row::new(
                    at + 1,
                    values.iter().map(|values| values[at]).collect(),
                    format.inputs.len(),
                )
            };
            (0..values.first().map_or(0, Vec::len)).map(row).collect()
        } else if format.recording.is_some() {
            return Err(Fault::whole(
                "data.recording needs the chosen columns to share their times",
            ));
        } else {
            joined(&times, &values, format, repairs)?
        };
        for row in rows.iter_mut().filter(|_| format.keeps_times) {
            row.time_text = row.stamp.map(|stamp| stamp.seconds.to_string().into());
        }
        Ok((rows, counter))
    }

    fn not_finite(&self, place: usize, row: usize, value: f64) -> Fault {
        Fault::at(
            row + 1,
            format!("column `{}`: `{value}` is not a finite number", self.list[place].name),
        )
    }

    fn times(&self, place: usize) -> Result<Vec<f64>, Fault> {
        let times = (self.list[place].values)();
        match times.iter().position(|time| !time.is_finite()) {
            Some(row) => Err(self.not_finite(place, row, times[row])),
            None => Ok(times),
        }
    }

    /// NaN is missing, and so is a number among the `missing` words.
    fn readings(
        &self,
        place: usize,
        missing: &[String],
        repairs: &mut Repairs,
    ) -> Result<Vec<Option<f64>>, Fault> {
        let missing: Vec<f64> = missing.iter().filter_map(|word| word.parse().ok()).collect();
        let reading = |(row, value): (usize, f64)| match value {
            _ if missing.contains(&value) => {
                repairs.add(Repair::AbsentWord, 1, Some(row + 1));
                Ok(None)
            }
            _ if value.is_infinite() => Err(self.not_finite(place, row, value)),
            _ => Ok(Some(value).filter(|value| !value.is_nan())),
        };
        (self.list[place].values)().into_iter().enumerate().map(reading).collect()
    }
}

/// A row for each time at which any of the signals was read, numbered from 1.
fn joined(
    times: &[Vec<f64>],
    values: &[Vec<Option<f64>>],
    format: &Format,
    repairs: &mut Repairs,
) -> Result<Vec<Row>, Fault> {
    let mut readings = Vec::new();
    for (column, (times, values)) in times.iter().zip(values).enumerate() {
        readings.extend(times.iter().zip(values).zip(1..).map(|((&time, &value), line)| Reading {
            recording: 0,
            stamp: Stamp::count(time),
            time_text: None,
            line,
            column,
            value,
        }));
    }
    let mut rows = Joiner::join(format, readings, repairs)?;
    rows.iter_mut().zip(1..).for_each(|(row, line)| row.line = Some(line));
    Ok(rows)
}

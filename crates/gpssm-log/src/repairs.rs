//! What was mended in a log, counted and told in one line.

use std::collections::BTreeMap;

use gpssm_core::text::brief;

use crate::habits::Habits;
use crate::source::Source;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Repair {
    HeaderRow,
    CutRow,
    Damaged,
    Unit,
    Switch,
    AbsentWord,
    /// These two have the input's place.
    HeldInput(usize),
    Outage(usize),
    Reversed,
    Sorted,
    Midnight,
    ClockChange,
    Coarse,
    Jitter,
    Resampled,
    Between,
    Early,
    Merged,
    Late,
    Bridged,
    Gap,
    Seen,
}

/// What was mended in a log.
#[derive(Clone, Debug, Default)]
pub struct Repairs {
    /// Each kind's count and first line.
    counts: BTreeMap<Repair, (usize, Option<usize>)>,
    pub(crate) remarks: Vec<String>,
    /// How the plain numbers of the time column were read.
    pub(crate) timing: Option<String>,
    /// What the log has shown of its form.
    pub(crate) habits: Option<Habits>,
    pub(crate) period: f64,
    /// The inputs' names.
    pub(crate) inputs: Vec<String>,
}

impl Repairs {
    pub(crate) fn add(&mut self, repair: Repair, count: usize, line: Option<usize>) {
        if count > 0 {
            self.counts.entry(repair).or_insert((0, line)).0 += count;
        }
    }

    pub(crate) fn join(&mut self, other: Self) {
        other.counts.into_iter().for_each(|(repair, (count, line))| self.add(repair, count, line));
        self.remarks.extend(other.remarks);
        self.timing = self.timing.take().or(other.timing);
    }

    /// The rows that were left out because the model has learned from them.
    pub fn seen(&self) -> usize {
        self.count(Repair::Seen)
    }

    pub(crate) fn count(&self, repair: Repair) -> usize {
        self.counts.get(&repair).map_or(0, |(count, _)| *count)
    }

    /// `None` for a log that needed nothing.
    pub fn summary(&self, source: &Source) -> Option<String> {
        let tell = |(&repair, &(count, line)): (&Repair, &(usize, Option<usize>))| {
            let (noun, rest) = self.words(repair);
            let from = if count > 1 { "from " } else { "" };
            let place =
                line.map_or(String::new(), |line| format!(" ({from}{})", source.line(line)));
            format!("{} {rest}{place}", gpssm_core::text::counted(count, noun))
        };
        let parts: Vec<String> =
            self.remarks.iter().cloned().chain(self.counts.iter().map(tell)).collect();
        (!parts.is_empty()).then(|| format!("{}: {}", source.place(None), parts.join("; ")))
    }

    /// The period that was found, and how; `None` for a log with no times.
    pub fn period_in_words(&self, source: &Source) -> Option<String> {
        let how = self.timing.as_ref().map_or(String::new(), |how| format!("; {how}"));
        (self.period > 0.0)
            .then(|| format!("{}: the period is {} s{how}", source.place(None), self.period))
    }

    fn words(&self, repair: Repair) -> (&'static str, String) {
        let period = brief(self.period);
        let name = |input: usize| self.inputs.get(input).map_or("", String::as_str);
        let (noun, rest) = match repair {
            Repair::HeaderRow => ("further header row", "skipped"),
            Repair::CutRow => ("unfinished last row", "dropped"),
            Repair::Damaged => ("damaged record", "skipped"),
            Repair::Unit => ("cell", "read without the unit after the number"),
            Repair::Switch => ("word", "such as `on` and `off` read as 1 and 0"),
            Repair::AbsentWord => ("word", "such as `unavailable` read as missing"),
            Repair::HeldInput(input) => {
                return (
                    "missing input",
                    format!("in `{}` filled with the last known value", name(input)),
                );
            }
            Repair::Outage(input) => {
                return (
                    "row",
                    format!("left unmeasured, since `{}` was missing for too long", name(input)),
                );
            }
            Repair::Reversed => ("row", "turned round, since the newest came first"),
            Repair::Sorted => ("row", "out of order and sorted by time"),
            Repair::Midnight => ("midnight", "passed"),
            Repair::ClockChange => ("clock change", "of an hour undone"),
            Repair::Coarse => ("row", "with stamps coarser than the period taken to be {} s apart"),
            Repair::Jitter => ("time stamp", "moved to the nearest step of {} s"),
            Repair::Resampled => {
                ("irregular row", "resampled every {} s, which data.period can change")
            }
            Repair::Between => (
                "row",
                "between the readings of the fastest output averaged into its steps of {} s, which data.period can change",
            ),
            Repair::Early => ("row", "dropped, from before every tag had been read"),
            Repair::Merged => ("row", "merged with the one before, whose time it shares"),
            Repair::Late => ("late row", "dropped"),
            Repair::Bridged => {
                ("row", "missing from short gaps in time added, with the input held")
            }
            Repair::Gap => ("new recording", "started at a gap in time"),
            Repair::Seen => (
                "row",
                "skipped as already learned by their times; pass --new-experiment if they are new",
            ),
        };
        (noun, rest.replace("{}", &period))
    }
}

//! What was mended in a log, counted and told in one line.

use std::collections::BTreeMap;

use gpssm_core::text::brief;

use crate::source::Source;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Repair {
    HeaderRow,
    CutRow,
    Switch,
    AbsentWord,
    HeldInput,
    Outage,
    Reversed,
    Sorted,
    Midnight,
    ClockChange,
    Coarse,
    Jitter,
    Resampled,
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
    pub(crate) remark: Option<String>,
    pub(crate) period: f64,
}

impl Repairs {
    pub(crate) fn add(&mut self, repair: Repair, count: usize, line: Option<usize>) {
        if count > 0 {
            self.counts.entry(repair).or_insert((0, line)).0 += count;
        }
    }

    /// Adds those of a later part of it.
    pub fn join(&mut self, other: Self) {
        other.counts.into_iter().for_each(|(repair, (count, line))| self.add(repair, count, line));
        self.remark = self.remark.take().or(other.remark);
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
                line.map_or(String::new(), |line| format!(" ({from}{} {line})", source.unit()));
            format!("{} {rest}{place}", gpssm_core::text::counted(count, noun))
        };
        let parts: Vec<String> =
            self.remark.iter().cloned().chain(self.counts.iter().map(tell)).collect();
        (!parts.is_empty()).then(|| format!("{}: {}", source.place(None), parts.join("; ")))
    }

    fn words(&self, repair: Repair) -> (&'static str, String) {
        let period = brief(self.period);
        let (noun, rest) = match repair {
            Repair::HeaderRow => ("further header row", "skipped"),
            Repair::CutRow => ("unfinished last row", "dropped"),
            Repair::Switch => ("word", "such as `on` and `off` read as 1 and 0"),
            Repair::AbsentWord => ("word", "such as `unavailable` read as missing"),
            Repair::HeldInput => ("missing input", "filled with the last known value"),
            Repair::Outage => {
                ("row", "left unmeasured, since an input changed while it was missing")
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

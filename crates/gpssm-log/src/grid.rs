//! From a log's rows to a model's, which are evenly spaced and have every input.

use crate::error::Fault;
use crate::format::Format;
use crate::inputs::{self, Presence};
use crate::repairs::{Repair, Repairs};
use crate::row::Row;
use crate::time::clock::Clock;
use crate::time::resample::Resampler;
use crate::time::spacing::{FEWEST_STEPS, Manner, Spacing, Tracker};
use crate::time::stamp::Origin;
use crate::time::{measure, order, pacing};

/// A row that comes up to this many periods late is dropped. Beyond that, the clock was set back.
const LATEST: f64 = 10.0;
/// A log of changes is silent while its inputs rest. A forecast goes on through this many steps of that.
const LONGEST_SILENCE: f64 = 10_000.0;
/// A stamp that is off by this share of a period is counted as moved.
const NOTICEABLE: f64 = 0.1;

/// What a log is read for.
#[derive(Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Purpose {
    /// To learn from it as an experiment of its own.
    Learn,
    /// To go on from the model's last row.
    Follow,
    /// To forecast its rows, so that no reading may reach an earlier one.
    Predict,
}

/// Where a row lands: this many steps on, or in a new recording, at this time of the grid.
type Landing = (Option<usize>, f64);

/// Takes one log, a block of rows at a time.
#[derive(Clone)]
pub struct Grid {
    format: Format,
    purpose: Purpose,
    /// It is the caller's to [`record`](Clock::record) each row that is learned.
    pub clock: Clock,
    /// The clock as it was before this log.
    earlier: Clock,
    spacing: Option<Spacing>,
    tracker: Option<Tracker>,
    /// The seconds that are added to times of day.
    shift: f64,
    /// The last known value of each input, and the last row's.
    held: Vec<f64>,
    acting: Vec<f64>,
    presences: Vec<Presence>,
    /// The outputs of the last row, and readings that came after their step had been given out.
    readings: Vec<Option<f64>>,
    overdue: Vec<Option<f64>>,
    /// Whether any row has been given out, and whether the last one was skipped as seen.
    has_begun: bool,
    was_seen: bool,
    /// The lines of rows that came too late to be given out.
    pub(crate) strays: Vec<usize>,
    /// What was mended so far.
    pub repairs: Repairs,
}

impl Grid {
    /// `clock` is that of the plant's earlier logs.
    pub fn new(format: &Format, mut clock: Clock, purpose: Purpose) -> Self {
        clock.last = clock.last.filter(|_| purpose == Purpose::Follow);
        clock.period = clock.period.or(format.period);
        let held = clock.last.clone().map_or(Vec::new(), |(_, input)| input);
        let (spacing, tracker, shift, has_begun, was_seen, strays) = Default::default();
        let mut repairs = Repairs::default();
        repairs.inputs.clone_from(&format.inputs);
        Self {
            format: format.clone(),
            purpose,
            earlier: clock.clone(),
            acting: held.clone(),
            presences: Vec::new(),
            readings: vec![None; format.outputs.len()],
            overdue: vec![None; format.outputs.len()],
            clock,
            held,
            spacing,
            tracker,
            shift,
            has_begun,
            was_seen,
            strays,
            repairs,
        }
    }

    /// Whether the first `rows` of a live log are enough to start on. They are as soon as they keep
    /// the model's period, or can show that they do not.
    pub fn can_start(&self, rows: &[Row]) -> bool {
        let steps = || rows.windows(2).map(|pair| pair[1].time() - pair[0].time());
        let keeps = |period: f64| {
            rows.len() > 2 && steps().all(|step| (step / period - 1.0).abs() <= measure::TOLERANCE)
        };
        let has_inputs =
            (0..self.format.inputs.len()).all(|i| rows.iter().any(|row| !row.input[i].is_nan()));
        let is_timed = rows.first().is_some_and(|row| row.stamp.is_none())
            || self.clock.period.is_some_and(keeps)
            || steps().filter(|&step| step > 0.0).count() >= 2 * FEWEST_STEPS;
        self.has_begun || self.spacing.is_some() || is_timed && has_inputs || rows.len() >= 1000
    }

    /// A live log cannot be turned round, since its end is not known.
    pub fn check_live(&self) -> Result<(), Fault> {
        let why =
            "its newest row comes first, which a stream cannot be learned from; give it as a file";
        if self.repairs.count(Repair::Reversed) > 0 { Err(Fault::whole(why)) } else { Ok(()) }
    }

    /// Takes in what the log's reader has found and mended.
    pub fn absorb(&mut self, mut repairs: Repairs) {
        if let Some(habits) = repairs.habits.take() {
            self.clock.habits = habits;
        }
        self.repairs.join(repairs);
    }

    /// The next rows of the log, on the grid.
    pub fn take(&mut self, rows: Vec<Row>) -> Result<Vec<Row>, Fault> {
        let is_timed = rows.first().is_some_and(|row| row.stamp.is_some());
        let mut recordings = order::recordings(rows);
        if !is_timed {
            for rows in &mut recordings {
                self.fill(rows)?;
                self.has_begun = true;
            }
            return Ok(recordings.into_iter().flatten().collect());
        }
        let stretches =
            recordings.into_iter().flat_map(|rows| order::stretches(rows, &mut self.repairs));
        let (mut stretches, is_first) = (stretches.collect::<Vec<_>>(), self.spacing.is_none());
        let measured = || measure::spacing(&stretches, &self.clock, self.format.period.is_some());
        let mut spacing = self.spacing.map_or_else(measured, Ok).map_err(|mut fault| {
            fault.cause.extend(self.repairs.timing.iter().map(|how| format!("; {how}")));
            fault
        })?;
        if self.purpose == Purpose::Predict && stretches[0][0].is_joined {
            spacing.longest = spacing.longest.max(LONGEST_SILENCE);
        }
        let first =
            stretches[0][0].stamp.filter(|stamp| is_first && stamp.origin == Origin::Midnight);
        self.shift = first
            .map_or(self.shift, |stamp| self.earlier.days_before(stamp.seconds, spacing.slack()));
        stretches
            .iter_mut()
            .flatten()
            .flat_map(|row| &mut row.stamp)
            .for_each(|stamp| stamp.seconds += self.shift);
        if is_first {
            self.meet(&stretches[0], spacing);
        }
        let mut placed = Vec::new();
        for (index, mut rows) in stretches.into_iter().enumerate() {
            self.fill(&mut rows)?;
            rows.retain(|row| !self.is_seen(row, spacing));
            let landings = self.land(&rows, spacing, index > 0);
            self.place(&rows, &landings, spacing, &mut placed);
        }
        Ok(placed)
    }

    fn fill(&mut self, rows: &mut [Row]) -> Result<(), Fault> {
        let (past, reading) =
            ((&mut self.held, &mut self.presences), (&self.format.inputs[..], self.purpose));
        inputs::fill(rows, past, reading, &mut self.repairs)
    }

    /// Sets out from the log's first rows.
    fn meet(&mut self, rows: &[Row], spacing: Spacing) {
        (self.spacing, self.repairs.period) = (Some(spacing), spacing.period);
        let period = *self.clock.period.get_or_insert(spacing.period);
        self.clock.spacing = Some(Spacing { period, ..spacing });
        let is_other = match self.purpose {
            Purpose::Follow => self.earlier.differs_from(rows, spacing.slack()),
            _ => rows.iter().any(|row| self.earlier.covers(row.time())),
        };
        if is_other {
            self.clock.forget();
            self.earlier.forget();
        }
        self.tracker = self.earlier.last.as_ref().map(|&(time, _)| Tracker::new(spacing, &[time]));
    }

    fn is_seen(&mut self, row: &Row, spacing: Spacing) -> bool {
        // Rows that share the last one's coarse stamp go on from it, unless older rows lead up to them.
        let shares = matches!(spacing.manner, Manner::Coarse(_))
            && self.earlier.last.as_ref().is_some_and(|last| last.0 == row.time());
        let goes_on = self.tracker.filter(|_| !self.has_begun && !self.was_seen).zip(row.stamp);
        let is_summers_end = goes_on.is_some_and(|(tracker, stamp)| {
            stamp.changes_clock(tracker.before, spacing.period, spacing.slack())
                && stamp.is_at_night()
        });
        if is_summers_end {
            self.earlier.forget();
        }
        self.was_seen = self.purpose == Purpose::Follow
            && self.earlier.covers(row.time())
            && (self.was_seen || !shares);
        self.repairs.add(Repair::Seen, usize::from(self.was_seen), row.line);
        self.was_seen
    }

    fn land(&mut self, rows: &[Row], spacing: Spacing, is_set_back: bool) -> Vec<Landing> {
        let times: Vec<f64> = rows.iter().map(Row::time).collect();
        let is_paced = |row: &Row| {
            let Manner::Paced(output, repeats) = spacing.manner else { return true };
            let last = std::mem::replace(&mut self.readings[output], row.output[output]);
            pacing::is_fresh(row, (output, repeats), last)
        };
        let (paced, mut landings): (Vec<bool>, Vec<Landing>) =
            (rows.iter().map(is_paced).collect(), Vec::new());
        self.tracker.take_if(|_| rows.first().is_some_and(|row| row.restarts));
        for (at, (row, &time)) in rows.iter().zip(&times).enumerate() {
            let is_break = at == 0 && (is_set_back || !self.has_begun);
            let changes = |tracker: Tracker| {
                row.stamp.is_some_and(|stamp| {
                    stamp.changes_clock(tracker.before, spacing.period, spacing.slack())
                })
            };
            let is_changed = self.tracker.is_some_and(changes);
            let tracker = self.tracker.as_mut().filter(|tracker| {
                !is_changed
                    && tracker.before - time <= if is_break { 0.0 } else { LATEST * spacing.period }
            });
            let found = tracker.and_then(|tracker| {
                if paced[at] { tracker.advance(time) } else { tracker.pass(time) }
            });
            let tracker = self.tracker.filter(|_| found.is_some()).unwrap_or_else(|| {
                let (fresh, next) =
                    (Tracker::new(spacing, &times[at..]), (at..rows.len()).find(|&at| paced[at]));
                next.filter(|&next| next > at).map_or(fresh, |next| fresh.aligned(times[next]))
            });
            self.tracker = Some(tracker);
            self.repairs.add(Repair::ClockChange, usize::from(is_changed), row.line);
            match spacing.manner {
                Manner::Coarse(_) => self.repairs.add(Repair::Coarse, 1, None),
                Manner::Paced(..) => {
                    self.repairs.add(Repair::Between, usize::from(!paced[at]), None)
                }
                Manner::Irregular => self.repairs.add(Repair::Resampled, 1, None),
                _ => self.repairs.add(
                    Repair::Jitter,
                    usize::from(found.is_some_and(|(_, miss)| miss.abs() > NOTICEABLE)),
                    None,
                ),
            }
            landings.push((found.map(|(steps, _)| steps).or(is_changed.then_some(1)), tracker.at));
        }
        // A stamp that was written late or early crowds one step, and leaves another near it empty.
        for at in (1..rows.len()).filter(|&at| spacing.is_even() && times[at] > times[at - 1]) {
            let empty = (at.saturating_sub(3)..rows.len().min(at + 3))
                .find(|&near| landings[near].0 > Some(1));
            if let (Some(0), Some(near)) = (landings[at].0, empty) {
                (landings[at].0, landings[near].0) =
                    (Some(1), landings[near].0.map(|steps| steps - 1));
            }
        }
        landings
    }

    fn place(
        &mut self,
        rows: &[Row],
        landings: &[Landing],
        spacing: Spacing,
        placed: &mut Vec<Row>,
    ) {
        let (first, is_even, mut times) = (placed.len(), !spacing.is_resampled(), Vec::new());
        for (row, &(steps, time)) in rows.iter().zip(landings) {
            let acting = std::mem::replace(&mut self.acting, row.input.clone());
            match (steps, placed.last_mut()) {
                (Some(0), Some(last)) => {
                    self.repairs.add(Repair::Merged, usize::from(is_even), row.line);
                    last.merge(row);
                    continue;
                }
                (Some(0), None) => {
                    self.repairs.add(Repair::Late, usize::from(is_even), row.line);
                    for (overdue, &reading) in
                        self.overdue.iter_mut().zip(&row.output).filter(|_| !is_even)
                    {
                        *overdue = reading.or(*overdue);
                    }
                    self.strays.extend(row.line.filter(|_| self.purpose == Purpose::Predict));
                    continue;
                }
                _ => {}
            }
            let missing = steps.map_or(0, |steps| steps - 1);
            self.repairs.add(Repair::Bridged, if is_even { missing } else { 0 }, None);
            placed.extend((0..missing).map(|_| Row {
                input: acting.clone(),
                output: vec![None; row.output.len()],
                ..Row::default()
            }));
            times.extend((0..=missing).rev().map(|back| time - back as f64 * spacing.period));
            let is_gap = steps.is_none() && (self.has_begun || self.earlier.last.is_some());
            self.repairs.add(Repair::Gap, usize::from(is_gap && !row.restarts), row.line);
            let mut step = Row { restarts: row.restarts || is_gap, ..row.clone() };
            for (reading, overdue) in step.output.iter_mut().zip(&mut self.overdue) {
                *reading = reading.or(overdue.take().filter(|_| steps == Some(1)));
            }
            placed.push(step);
            self.has_begun = true;
        }
        if !is_even {
            let resampler = Resampler::new(rows, spacing, self.purpose == Purpose::Predict);
            placed[first..]
                .iter_mut()
                .zip(times)
                .for_each(|(step, time)| resampler.adjust(step, time));
        }
    }
}

//! Rows from readings that each have their own time.

use crate::error::Fault;
use crate::format::Format;
use crate::repairs::{Repair, Repairs};
use crate::row::Row;
use crate::time::stamp::Stamp;

/// If more than this share of the readings contradict another at their time, a name covers two signals.
const MOST_TWINS: f64 = 0.1;

/// One value of one signal.
pub(crate) struct Reading {
    pub(crate) recording: usize,
    pub(crate) stamp: Stamp,
    pub(crate) time_text: Option<Box<str>>,
    pub(crate) line: usize,
    /// Among the inputs and then the outputs.
    pub(crate) column: usize,
    pub(crate) value: Option<f64>,
}

/// Takes readings in order of time. An input is held until its next reading, and an output is missing between its own.
pub(crate) struct Joiner {
    names: Vec<String>,
    inputs: usize,
    /// The first reading at the present time, or the last output's, and the time before that.
    present: Option<Reading>,
    before: f64,
    values: Vec<Option<f64>>,
    /// Whether each signal has been read at the present time, and at any.
    is_read: Vec<bool>,
    was_read: Vec<bool>,
    restarts: bool,
    /// How many readings contradicted another, and the first of those.
    twins: (usize, Option<Fault>),
}

impl Joiner {
    pub(crate) fn new(format: &Format) -> Self {
        let names = format.signals();
        Self {
            inputs: format.inputs.len(),
            present: None,
            before: f64::MIN,
            values: vec![None; names.len()],
            is_read: vec![false; names.len()],
            was_read: vec![false; names.len()],
            restarts: false,
            twins: (0, None),
            names,
        }
    }

    /// The rows of all a log's readings, in whatever order those are.
    pub(crate) fn join(
        format: &Format,
        mut readings: Vec<Reading>,
        repairs: &mut Repairs,
    ) -> Result<Vec<Row>, Fault> {
        readings.sort_by(|a, b| {
            a.recording.cmp(&b.recording).then(a.stamp.seconds.total_cmp(&b.stamp.seconds))
        });
        let (mut joiner, count) = (Self::new(format), readings.len());
        let mut rows: Vec<Row> =
            readings.into_iter().filter_map(|reading| joiner.push(reading, repairs)).collect();
        rows.extend(joiner.close());
        match joiner.twins {
            (twins, Some(fault)) if twins as f64 > MOST_TWINS * count as f64 => Err(fault),
            _ => Ok(rows),
        }
    }

    /// Returns the row before, if this reading starts another.
    fn push(&mut self, reading: Reading, repairs: &mut Repairs) -> Option<Row> {
        let present =
            self.present.as_ref().map(|present| (present.recording, present.stamp.seconds));
        let is_new = present.is_some_and(|(recording, _)| recording != reading.recording);
        let is_later = present.is_some_and(|(_, time)| time < reading.stamp.seconds);
        let row = if is_new || is_later { self.close() } else { None };
        if is_new {
            self.values.fill(None);
            (self.restarts, self.before) = (true, f64::MIN);
        }
        let column = reading.column;
        if self.is_read[column] && self.values[column] != reading.value {
            let why = format!(
                "`{}` has several readings at one time, so either its name covers more than one signal, or its stamps are too coarse",
                self.names[column]
            );
            self.twins.0 += 1;
            self.twins.1.get_or_insert(Fault::at(reading.line, why));
            repairs.add(Repair::Merged, 1, Some(reading.line));
        }
        (self.values[column], self.is_read[column], self.was_read[column]) =
            (reading.value, true, true);
        match &mut self.present {
            Some(present) if column >= self.inputs => present.line = reading.line,
            Some(_) => {}
            None => self.present = Some(reading),
        }
        row
    }

    fn close(&mut self) -> Option<Row> {
        let Reading { stamp, time_text, line, .. } = self.present.take()?;
        let row = Row::new(line, self.values.clone(), self.inputs);
        self.values[self.inputs..].fill(None);
        self.is_read.fill(false);
        self.before = stamp.seconds;
        let restarts = std::mem::take(&mut self.restarts);
        Some(Row { stamp: Some(stamp), time_text, is_joined: true, restarts, ..row })
    }

    /// The same for a stream, which cannot be sorted. Rows are given once every signal has been read, so one
    /// that lists its tags one after another is refused before anything is learned from it.
    pub(crate) fn push_live(
        &mut self,
        reading: Reading,
        repairs: &mut Repairs,
    ) -> Result<Option<Row>, Fault> {
        let is_same =
            self.present.as_ref().is_some_and(|present| present.recording == reading.recording);
        if is_same && reading.stamp.seconds < self.before {
            let why = "its readings are not in order of time, which a stream's must be; give it as a file";
            return Err(Fault::at(reading.line, why));
        }
        let has_all = self.was_read.iter().all(|&was_read| was_read);
        let row = self.push(reading, repairs);
        if let Some(early) = row.as_ref().filter(|_| !has_all) {
            repairs.add(Repair::Early, 1, early.line);
        }
        Ok(row.filter(|_| has_all))
    }

    /// A stream's last row.
    pub(crate) fn finish_live(&mut self) -> Result<Option<Row>, Fault> {
        match self.was_read.iter().position(|&was_read| !was_read) {
            Some(column) => {
                Err(Fault::whole(format!("no row has the tag `{}`", self.names[column])))
            }
            None => Ok(self.close()),
        }
    }
}

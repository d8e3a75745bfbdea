//! A run's `log.csv`, which `train` reads. Each row is written whole, as soon as it is known.

use std::fs::File;

use gpssm_runner::{Entry, Signals};
use gpssm_workflow::Failure;

use crate::folder::{Folder, LOG};
use crate::output;

/// The rows that the log's time skips between two episodes, so that `--time` finds the break.
const EPISODE_GAP: usize = 100;

pub(super) struct Journal<'a> {
    folder: &'a Folder,
    header: Vec<String>,
    /// It is opened at the first row, so that a plant which fails to start leaves an earlier log alone.
    writer: Option<csv::Writer<File>>,
    signals: [usize; 2],
    states: usize,
    /// The columns of advice.
    advised: usize,
    dt: f64,
    /// The rows written, and the time of the next in rows.
    rows: usize,
    clock: usize,
}

impl<'a> Journal<'a> {
    /// `header` has the model's inputs and outputs, of which the first are `advised` on.
    pub(super) fn new(
        folder: &'a Folder,
        (mut header, advised): (Vec<String>, usize),
        signals: &Signals,
        states: &[String],
        dt: f64,
    ) -> Self {
        let states = states.iter().map(|name| format!("true_{name}"));
        let (count, references) = (states.len(), &signals.references);
        // A column of the user's may have one of these names already.
        let add = |header: &mut Vec<String>, mut name: String| {
            while header.iter().chain(references).any(|taken| taken.eq_ignore_ascii_case(&name)) {
                name.insert_str(0, "run_");
            }
            header.push(name);
        };
        let own = ["time", "episode", "cost", "reward"].map(String::from).into_iter();
        own.chain(states)
            .chain(["controller", "reason"].map(String::from))
            .for_each(|name| add(&mut header, name));
        header.extend_from_slice(references);
        for control in 0..advised {
            let name = format!("advised_{}", header[control]);
            add(&mut header, name);
        }
        let signals = [signals.disturbances.len(), references.len()];
        Self {
            folder,
            header,
            writer: None,
            signals,
            states: count,
            advised,
            dt,
            rows: 0,
            clock: 0,
        }
    }

    pub(super) fn rows(&self) -> usize {
        self.rows
    }

    pub(super) fn write(&mut self, entry: &Entry) -> Result<(), Failure> {
        self.append(entry).map_err(|error| output::unwritable(&self.folder.file(LOG), error))?;
        if self.rows == 1 {
            self.folder.seal_log(true);
        }
        Ok(())
    }

    fn append(&mut self, entry: &Entry) -> Result<(), csv::Error> {
        let writer = match &mut self.writer {
            Some(writer) => writer,
            None => {
                let writer = self.writer.insert(
                    csv::WriterBuilder::new()
                        .has_headers(false)
                        .from_path(self.folder.file(LOG))?,
                );
                writer.write_record(self.header.iter().map(output::as_text))?;
                writer
            }
        };
        self.clock += if entry.row == 0 && self.rows > 0 { EPISODE_GAP } else { 0 };
        // Rounded, so that the third row is at 0.3 and not at 0.30000000000000004.
        let time: Option<f64> = format!("{:.14e}", self.clock as f64 * self.dt).parse().ok();
        let (seen, action) = (entry.observation, entry.action);
        let now = |lists: &[Vec<f64>], count: usize| {
            let known = |values: &Vec<f64>| Some(values[0]).filter(|value| !value.is_nan());
            lists.iter().take(count).map(known).collect::<Vec<_>>()
        };
        let states: Vec<_> = (0..self.states).map(|state| seen.state.get(state)).collect();
        let advice = |control: usize| action.advice.as_ref().map(|advice| advice[control]);
        let advice: Vec<_> = (0..self.advised).map(advice).collect();
        writer.serialize((
            (entry.applied, now(&seen.disturbances, self.signals[0]), &seen.outputs),
            (time, entry.episode + 1, action.cost, entry.reward, states),
            (
                action.driver.to_string(),
                action.reason.to_string(),
                now(&seen.references, self.signals[1]),
                advice,
            ),
        ))?;
        (self.rows, self.clock) = (self.rows + 1, self.clock + 1);
        Ok(writer.flush()?)
    }
}

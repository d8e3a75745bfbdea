//! Going on learning, from a file or a live stream.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use gpssm_log::internal::{Fault, Grid, Reader, Repairs, Row};
use gpssm_log::{Format, Purpose, Source};
use gpssm_model::{Error as ModelError, Learner, Method, Model};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::listener::Listener;
use crate::settings::Settings;
use crate::stored;

/// How often a quiet stream looks for a request to stop.
const POLL: Duration = Duration::from_millis(50);
/// After that request, the longest that rows which have already arrived are still learned from.
const GRACE: Duration = Duration::from_secs(1);
/// The failed updates that get a warning each; the rest are only counted.
const MOST_WARNINGS: usize = 10;

/// The next rows, and what was mended in reading them.
type Arrival = (Vec<Row>, Repairs);

/// A model that is taking in one more log.
pub struct Update<'a> {
    learner: Learner,
    source: &'a Source,
    listener: &'a dyn Listener,
    format: Format,
    grid: Grid,
    /// The rows of a log that is not live.
    total: Option<usize>,
    /// The first rows of a live log, until they show its period.
    waiting: Vec<Row>,
    /// Where the model is saved, and how often.
    checkpoints: Option<(PathBuf, Duration)>,
    rows: usize,
    /// The rows and the time at the last save.
    saved: (usize, Instant),
    failed: usize,
    /// The readings that the model had set aside before.
    set_aside: u64,
}

impl<'a> Update<'a> {
    /// `settings` are [the model's own](Settings::of), with any overrides. The log follows on from the
    /// model's last row, unless it `is_new_experiment`.
    ///
    /// A file is checked whole here, so that a bad cell changes nothing. A pipe can be read only once.
    pub fn new(
        (mut learner, model): (Learner, &Model),
        settings: &Settings,
        source: &'a Source,
        is_new_experiment: bool,
        listener: &'a dyn Listener,
    ) -> Result<Self, Failure> {
        let (mut setup, config) = (learner.setup().clone(), settings.as_given()?);
        let mut format = config.format()?;
        stored::check_columns(&format, &setup)?;
        (setup.model, setup.learn, setup.seed) =
            (config.model, config.learn, settings.given_seed().unwrap_or(setup.seed));
        if setup.learn.method == Method::Batch {
            setup.learn.method = Method::Recursive;
        }
        learner.reconfigure(setup)?;
        let purpose = if is_new_experiment { Purpose::Learn } else { Purpose::Follow };
        let clock = stored::recall(&learner, &mut format)?;
        if is_new_experiment {
            learner.restart()?;
        }
        let grid = Grid::new(&format, clock, purpose);
        let total = (!source.is_live()).then(|| count_rows(source, &format, grid.clone()));
        Ok(Self {
            total: total
                .transpose()
                .map_err(|fault| stored::unread(fault.in_log(source), &format))?,
            learner,
            source,
            listener,
            format,
            grid,
            waiting: Vec::new(),
            checkpoints: None,
            rows: 0,
            saved: (0, Instant::now()),
            failed: 0,
            set_aside: model.describe()?.set_aside,
        })
    }

    /// Saves the model to `path` this often, and when it is [finished](Self::finish).
    #[must_use]
    pub fn saving_to(self, path: PathBuf, every: Duration) -> Self {
        Self { checkpoints: Some((path, every)), ..self }
    }

    /// The rows that have been learned from.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Reads on another thread, so that a stop and a checkpoint do not wait for a quiet plant.
    fn arrivals(&self, is_live: bool) -> Receiver<Result<Arrival, Fault>> {
        let (sender, receiver) = mpsc::sync_channel(if is_live { 256 } else { 0 });
        let (source, format, clock) =
            (self.source.clone(), self.format.clone(), self.grid.clock.clone());
        std::thread::spawn(move || {
            let read = Reader::open(&source, &format, &clock, is_live).and_then(|mut reader| {
                loop {
                    let rows = if is_live { reader.next_row()? } else { reader.next_block()? };
                    let is_last = rows.is_none();
                    if sender.send(Ok((rows.unwrap_or_default(), reader.finish()))).is_err()
                        || is_last
                    {
                        return Ok(());
                    }
                }
            });
            if let Err(fault) = read {
                // If no one listens, the update has ended already.
                let _ = sender.send(Err(fault));
            }
        });
        receiver
    }

    /// Learns until the log ends, or `stop` is set. After a failure the rows before it are still learned.
    pub fn follow(&mut self, stop: &AtomicBool) -> Result<(), Failure> {
        let (is_live, source) = (self.total.is_none(), self.source);
        let (arrivals, mut stopping) = (self.arrivals(is_live), None::<Instant>);
        let ended = loop {
            if stop.load(Ordering::Relaxed)
                && (!is_live || stopping.get_or_insert_with(Instant::now).elapsed() > GRACE)
            {
                break Ok(());
            }
            match arrivals.recv_timeout(POLL) {
                Ok(Ok((rows, repairs))) => {
                    self.waiting.extend(rows);
                    self.grid.absorb(repairs);
                }
                Ok(Err(fault)) => break Err(fault),
                Err(RecvTimeoutError::Timeout) if stopping.is_none() => {}
                Err(_) => break Ok(()),
            }
            if !is_live || self.grid.can_start(&self.waiting) {
                self.learn(stop).map_err(|fault| fault.in_log(source))?;
            }
            self.checkpoint();
        };
        Ok(ended.and(self.learn(stop)).map_err(|fault| fault.in_log(source))?)
    }

    /// Takes the rows that wait. Only a file stops at once when it is asked to.
    fn learn(&mut self, stop: &AtomicBool) -> Result<(), Fault> {
        let (rows, is_live) =
            (self.grid.take(std::mem::take(&mut self.waiting))?, self.total.is_none());
        if is_live {
            self.grid.check_live()?;
        }
        for row in rows.iter().take_while(|_| is_live || !stop.load(Ordering::Relaxed)) {
            if row.restarts {
                if is_live && self.format.recording.is_none() {
                    let place = self.source.place(row.line);
                    self.listener
                        .warn(&format!("{place}: a gap in time; a new recording starts here"));
                }
                let restarted = self.learner.restart();
                self.note(restarted, row.line);
            }
            let learned = self.learner.push(&row.input, &row.output);
            self.note(learned, row.line);
            self.grid.clock.record(row);
            self.rows += usize::from(row.line.is_some());
            if let Some(total) = self.total {
                self.listener.progress(self.rows as f64 / total as f64);
            }
            if row.line.is_some() {
                self.checkpoint();
            }
        }
        Ok(())
    }

    fn checkpoint(&mut self) {
        let is_due = |(_, every): &(_, Duration)| self.saved.1.elapsed() >= *every;
        if self.rows > self.saved.0 && self.checkpoints.as_ref().is_some_and(is_due) {
            if let Err(failure) = self.save() {
                self.listener
                    .warn(&format!("a checkpoint failed, and learning goes on: {failure}"));
            }
            self.saved = (self.rows, Instant::now());
        }
    }

    fn note(&mut self, result: Result<(), ModelError>, line: Option<usize>) {
        let Err(error) = result else { return };
        self.failed += 1;
        if self.failed <= MOST_WARNINGS {
            let place = self.source.place(line);
            self.listener.warn(&format!("{place}: {error}; keeping the last good model"));
        }
    }

    fn save(&mut self) -> Result<Model, Failure> {
        stored::remember(&mut self.learner, &self.format, &self.grid.clock);
        Ok(match &self.checkpoints {
            Some((path, _)) => self.learner.save(path)?,
            None => self.learner.model()?,
        })
    }

    /// The model as it now stands, and a summary of what was learned, mended and skipped.
    pub fn finish(mut self) -> Result<(Learner, Model, Value), Failure> {
        let model = self.save()?;
        let (description, repairs) = (model.describe()?, self.grid.repairs.summary(self.source));
        self.grid
            .repairs
            .period_in_words(self.source)
            .iter()
            .for_each(|text| self.listener.note(text));
        repairs.iter().for_each(|text| self.listener.warn(text));
        let (set_aside, failed) =
            (description.set_aside.saturating_sub(self.set_aside), self.failed);
        if set_aside > 0 {
            self.listener.warn(&format!(
                "{set_aside} readings were set aside as spikes, sentinel values or those of a frozen sensor"
            ));
        }
        if failed > 0 {
            self.listener
                .warn(&format!("{failed} updates failed; each time the last good model was kept"));
        }
        let summary = json!({
            "method": self.learner.setup().learn.method,
            "rows": self.rows,
            "skipped": self.grid.repairs.seen(),
            "repairs": repairs,
            "failed_updates": failed,
            "set_aside": set_aside,
            "model": description,
        });
        Ok((self.learner, model, summary))
    }
}

fn count_rows(source: &Source, format: &Format, mut grid: Grid) -> Result<usize, Fault> {
    let (mut reader, mut count) = (Reader::open(source, format, &grid.clock, false)?, 0);
    while let Some(block) = reader.next_block()? {
        grid.absorb(reader.finish());
        count += grid.take(block)?.len();
    }
    Ok(count)
}

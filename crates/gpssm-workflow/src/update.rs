//! Going on learning, from a file or a live stream.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use gpssm_core::text::counted;
use gpssm_log::internal::{Fault, Grid, Reader, Repairs, Row};
use gpssm_log::{Format, Purpose, Source};
use gpssm_model::{Error as ModelError, Harm, Learner, Method, Model};
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::listener::{Listener, Told};
use crate::settings::Settings;
use crate::{names, stored};

/// How often a quiet stream looks for a request to stop.
const POLL: Duration = Duration::from_millis(50);
/// After that request, the longest that rows which have already arrived are still learned from.
const GRACE: Duration = Duration::from_secs(1);
/// The failed updates that get a warning each; the rest are only counted.
const MOST_WARNINGS: usize = 10;

/// The next rows, and what was mended in reading them.
type Arrival = (Vec<Row>, Repairs);

/// A model that no update has harmed, which the next rows are judged against.
struct Good {
    learner: Learner,
    model: Model,
    /// The rows of this log that are in it.
    rows: usize,
}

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
    /// There is none if any result will do.
    good: Option<Good>,
    /// The rows whose learning was undone, and whether any checkpoint has been written.
    undone: usize,
    has_written: bool,
    /// Whether the model has left its earlier rows behind, to follow new ones.
    has_changed: bool,
    told: Told,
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
        names::match_columns(&mut format, &setup)?;
        if let Some(given) = &config.data.disturbances {
            let own =
                setup.inputs.iter().zip(&format.inputs).filter(|(_, name)| given.contains(name));
            let own: Vec<String> = own.map(|(own, _)| own.clone()).collect();
            stored::remember_disturbances(&mut learner, &own);
        }
        (setup.model, setup.learn, setup.seed) =
            (config.model, config.learn, settings.given_seed().unwrap_or(setup.seed));
        if setup.learn.method == Method::Batch {
            setup.learn.method = Method::Recursive;
        }
        learner.reconfigure(setup)?;
        let purpose = if is_new_experiment { Purpose::Learn } else { Purpose::Follow };
        let clock = stored::recall(&learner, &mut format)?;
        learner.forget_set_aside();
        let good = Good { learner: learner.clone(), model: model.clone(), rows: 0 };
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
            good: Some(good),
            undone: 0,
            has_written: false,
            has_changed: false,
            told: Told::default(),
        })
    }

    /// Saves the model to `path` this often, and when it is [finished](Self::finish).
    #[must_use]
    pub fn saving_to(self, path: PathBuf, every: Duration) -> Self {
        Self { checkpoints: Some((path, every)), ..self }
    }

    /// With `is_forced`, keeps what is learned even if that makes the model worse.
    #[must_use]
    pub fn forced(self, is_forced: bool) -> Self {
        Self { good: self.good.filter(|_| !is_forced), ..self }
    }

    /// The rows that have been taken.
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
            if let Err(failure) = self.review() {
                self.listener
                    .warn(&format!("a checkpoint failed, and learning goes on: {failure}"));
            }
            if self.total.is_none() {
                self.tell_news();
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

    /// One for each signal that has had values set aside, and one if the plant has changed.
    fn warnings(&self) -> Vec<String> {
        let relabelled = |text: &str| names::relabelled(text, self.learner.setup(), &self.format);
        let set_aside = self.learner.set_aside().1;
        let changed = "the plant seems to have changed: the model now follows the new rows, and no longer the earlier ones. If it has not, check the sensors and the log's units";
        let changed = self.has_changed.then(|| changed.to_owned());
        set_aside.iter().map(|warning| relabelled(&warning.message)).chain(changed).collect()
    }

    /// Tells the first warning of each kind.
    fn tell_news(&mut self) {
        let news = self.warnings().into_iter().filter(|text| self.told.is_news(text));
        news.for_each(|text| self.listener.warn(&text));
    }

    /// The model as it stands, and the harm that this log has done to it.
    fn judged(&mut self) -> Result<(Model, Option<Harm>), Failure> {
        stored::remember(&mut self.learner, &self.format, &self.grid.clock);
        let model = self.learner.model()?;
        let harm = self
            .good
            .as_ref()
            .and_then(|good| self.learner.harm(&model, (&good.learner, &good.model)));
        self.has_changed |= harm.is_some_and(|harm| harm.is_change);
        Ok((model, harm.filter(|harm| !harm.is_change)))
    }

    fn write(&mut self, model: &Model) -> Result<(), Failure> {
        if let Some((path, _)) = &self.checkpoints {
            self.learner.save_with(model, path)?;
            self.has_written = true;
        }
        Ok(())
    }

    /// Saves the model unless it is worse. One that is still worse after its trial gives way to the last good one.
    fn review(&mut self) -> Result<(), Failure> {
        let (model, harm) = self.judged()?;
        let is_tried =
            |good: &Good| self.learner.rows() - good.learner.rows() >= Learner::TRIAL_ROWS;
        match (harm, self.good.as_ref().is_some_and(is_tried)) {
            (None, is_tried) => {
                self.write(&model)?;
                if is_tried {
                    let learner = self.learner.clone();
                    self.good = Some(Good { learner, model, rows: self.rows - self.undone });
                }
            }
            (Some(harm), true) => {
                let message = self.undo(harm)?;
                self.listener.warn(&message);
                self.learner.restart()?;
            }
            (Some(_), false) => {}
        }
        Ok(())
    }

    /// Goes back to the last good model, in its file too, and says why.
    fn undo(&mut self, harm: Harm) -> Result<String, Failure> {
        self.tell_news();
        let Some(good) = &self.good else { return Ok(String::new()) };
        let rows = self.rows - self.undone - good.rows;
        (self.learner, self.has_changed) = (good.learner.clone(), false);
        self.undone += rows;
        if self.has_written {
            self.write(&self.learner.model()?)?;
        }
        Ok(format!(
            "{}: {} made the model worse, so the last good one is kept. Its error on known rows went from {:.0}% to {:.0}% of the outputs' spread. Check the log's columns and units; if the plant has changed, set learn.forgetting_time or train again. A forced update keeps any result",
            self.source.place(None),
            counted(rows, "row"),
            100.0 * harm.before,
            100.0 * harm.after
        ))
    }

    /// The model as it now stands, and a summary of what was learned, mended and skipped.
    ///
    /// It fails if the last rows have made the model worse. The file then holds the last good one.
    pub fn finish(mut self) -> Result<(Learner, Model, Value), Failure> {
        let (model, harm) = self.judged()?;
        let repairs = self.grid.repairs.summary(self.source);
        self.grid
            .repairs
            .period_in_words(self.source)
            .iter()
            .for_each(|text| self.listener.note(text));
        repairs.iter().for_each(|text| self.listener.warn(text));
        let (warnings, failed) = (self.warnings(), self.failed);
        for text in &warnings {
            if self.told.is_news(text) || !self.told.has(text) {
                self.listener.warn(text);
            }
        }
        if let Some(harm) = harm {
            return Err(Failure::Other(self.undo(harm)?));
        }
        self.write(&model)?;
        if failed > 0 {
            self.listener
                .warn(&format!("{failed} updates failed; each time the last good model was kept"));
        }
        let summary = json!({
            "method": self.learner.setup().learn.method,
            "rows": self.rows - self.undone,
            "undone": self.undone,
            "skipped": self.grid.repairs.seen(),
            "repairs": repairs,
            "failed_updates": failed,
            "set_aside": self.learner.set_aside().0,
            "warnings": warnings,
            "model": model.describe()?,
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

//! `gpssm update`.

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use gpssm_model::{Error as ModelError, Learner, Method};
use serde_json::json;

use crate::args::Update;
use crate::device::Chosen;
use crate::failure::Failure;
use crate::folder::{Folder, LOG, MODEL, REPORT, SUMMARY, model_at};
use crate::lock::Lock;
use crate::log::{self, Fault, Format, Grid, Purpose, Repairs, Row, Table};
use crate::output::{self, Bar, say, warn};
use crate::source::Source;
use crate::stop;

/// How often a quiet stream looks for Ctrl-C.
const POLL: Duration = Duration::from_millis(50);
/// After Ctrl-C, the longest that rows which have already arrived are still learned from.
const GRACE: Duration = Duration::from_secs(1);
/// The failed updates that get a warning each; the rest are only counted.
const MOST_WARNINGS: usize = 10;

/// The next rows, and what was mended in reading them.
type Arrival = (Vec<Row>, Repairs);

struct Stream<'a> {
    args: &'a Update,
    learner: Learner,
    format: Format,
    grid: Grid,
    /// The first rows of a live log, until they show its period.
    waiting: Vec<Row>,
    path: PathBuf,
    rows: usize,
    /// The rows and the time at the last save.
    saved: (usize, Instant),
    failed: usize,
    /// The readings that the model had set aside before.
    set_aside: u64,
}

pub(super) fn execute(args: &Update, device: &Chosen) -> Result<(), Failure> {
    let began = Instant::now();
    let source = model_at(&args.model);
    let folder = args
        .common
        .out
        .as_deref()
        .map(|out| Folder::claim(out, &[MODEL], [&args.data]))
        .transpose()?;
    let path = folder.as_ref().map_or(source.clone(), |folder| folder.file(MODEL));
    // It is taken before the model is read, so that another update's rows are in what is read.
    let _lock = (folder.is_none() && path.exists())
        .then(|| Lock::on(&path, !args.data.is_file()))
        .transpose()?;
    let elsewhere =
        folder.as_ref().filter(|_| path.canonicalize().ok() != source.canonicalize().ok());
    let stale = elsewhere.map(|folder| (folder, folder.stale(&[LOG, SUMMARY, REPORT])));
    let mut stream = Stream::new(args, device, path)?;
    // A file is checked whole first, so that a bad cell changes nothing. A pipe can be read only once.
    let total = args.data.is_file().then(|| stream.count_rows()).transpose()?;
    stop::listen();
    let ended = stream.follow(total);
    if ended.is_err() && stream.rows == 0 {
        return ended;
    }
    let description = stream.save()?.describe()?;
    stale.iter().for_each(|(folder, names)| folder.remove(names));
    let repairs = stream.grid.repairs.summary(&args.data);
    repairs.iter().for_each(warn);
    let (rows, failed, method) = (stream.rows, stream.failed, stream.learner.setup().learn.method);
    let stopped = if stop::requested() { "stopped; " } else { "" };
    say(format_args!(
        "{stopped}learned from {rows} more rows by `{method}`; the model is {}",
        stream.path.display()
    ));
    let set_aside = description.set_aside.saturating_sub(stream.set_aside);
    if set_aside > 0 {
        warn(format_args!(
            "{set_aside} readings were set aside as spikes, sentinel values or those of a frozen sensor"
        ));
    }
    if failed > 0 {
        warn(format_args!("{failed} updates failed; each time the last good model was kept"));
    }
    device.say_what_ran(method);
    ended?;
    if !args.common.json {
        return Ok(());
    }
    output::print_json(&json!({
        "method": method,
        "rows": rows,
        "skipped": stream.grid.repairs.seen(),
        "repairs": repairs,
        "failed_updates": failed,
        "set_aside": set_aside,
        "interrupted": stop::requested(),
        "seconds": began.elapsed().as_secs_f64(),
        "device": device.summary(),
        "path": stream.path.to_string_lossy(),
        "model": description,
    }))
}

impl<'a> Stream<'a> {
    fn new(args: &'a Update, device: &Chosen, path: PathBuf) -> Result<Self, Failure> {
        let (mut learner, model) = super::load(&args.model, &device.compute)?;
        let mut setup = learner.setup().clone();
        let mut source = Source::of(&setup)?;
        source.apply(&args.common.overrides)?;
        let config = source.config()?;
        let mut format = config.format()?;
        super::check_columns(&format, &setup)?;
        let set_seed = args
            .common
            .overrides
            .iter()
            .any(|text| text.starts_with("seed="))
            .then_some(config.seed);
        (setup.model, setup.learn, setup.seed) =
            (config.model, config.learn, args.common.seed.or(set_seed).unwrap_or(setup.seed));
        if setup.learn.method == Method::Batch {
            setup.learn.method = Method::Recursive;
        }
        learner.reconfigure(setup)?;
        let purpose = if args.new_experiment { Purpose::Learn } else { Purpose::Follow };
        let clock = format.restore(&learner)?;
        if args.new_experiment {
            learner.restart()?;
        }
        Ok(Self {
            args,
            learner,
            grid: Grid::new(&format, clock, purpose),
            format,
            waiting: Vec::new(),
            path,
            rows: 0,
            saved: (0, Instant::now()),
            failed: 0,
            set_aside: model.describe()?.set_aside,
        })
    }

    fn count_rows(&self) -> Result<usize, Failure> {
        let (mut grid, mut count) = (self.grid.clone(), 0);
        let counted = Table::at(&self.args.data, &self.format).and_then(|mut table| {
            while let Some(block) = table.next_block()? {
                count += grid.take(block)?.len();
            }
            Ok(count)
        });
        counted.map_err(|fault| fault.in_log(&self.args.data))
    }

    /// Reads on another thread, so that Ctrl-C and checkpoints do not wait for a quiet plant.
    fn arrivals(&self, is_live: bool) -> Receiver<Result<Arrival, Fault>> {
        let (sender, receiver) = mpsc::sync_channel(if is_live { 256 } else { 0 });
        let (path, format) = (self.args.data.clone(), self.format.clone());
        std::thread::spawn(move || {
            let read = Table::at(&path, &format).and_then(|mut table| {
                loop {
                    let rows = if is_live {
                        table.next_row()?.map(|row| vec![row])
                    } else {
                        table.next_block()?
                    };
                    let is_last = rows.is_none();
                    if sender.send(Ok((rows.unwrap_or_default(), table.finish()))).is_err()
                        || is_last
                    {
                        return Ok(());
                    }
                }
            });
            read.or_else(|fault| sender.send(Err(fault))).is_ok()
        });
        receiver
    }

    /// Learns until the log ends or the user stops it. A file has a `total` of rows.
    fn follow(&mut self, total: Option<usize>) -> Result<(), Failure> {
        let (arrivals, data) = (self.arrivals(total.is_none()), &self.args.data);
        let bar = total.map(|total| (Bar::new("updating"), total as f64));
        let mut stopping = None::<Instant>;
        let ended = loop {
            if stop::requested()
                && (total.is_some() || stopping.get_or_insert_with(Instant::now).elapsed() > GRACE)
            {
                break Ok(());
            }
            match arrivals.recv_timeout(POLL) {
                Ok(Ok((rows, repairs))) => {
                    self.waiting.extend(rows);
                    self.grid.repairs.join(repairs);
                }
                Ok(Err(fault)) => break Err(fault),
                Err(RecvTimeoutError::Timeout) if stopping.is_none() => {}
                Err(_) => break Ok(()),
            }
            if total.is_some() || self.grid.can_start(&self.waiting) {
                self.learn(bar.as_ref()).map_err(|fault| fault.in_log(data))?;
            }
            self.checkpoint();
        };
        ended.and(self.learn(bar.as_ref())).map_err(|fault| fault.in_log(data))
    }

    /// Takes the rows that wait. Only a file has a `bar`, and stops at once when it is asked to.
    fn learn(&mut self, bar: Option<&(Bar, f64)>) -> Result<(), Fault> {
        let rows = self.grid.take(std::mem::take(&mut self.waiting))?;
        if bar.is_none() {
            self.grid.check_live()?;
        }
        for row in rows.iter().take_while(|_| bar.is_none() || !stop::requested()) {
            if row.restarts {
                if bar.is_none() {
                    warn(format_args!(
                        "{}: a gap in time; a new recording starts here",
                        log::place(&self.args.data, row.line)
                    ));
                }
                let restarted = self.learner.restart();
                self.note(restarted, row.line);
            }
            let learned = self.learner.push(&row.input, &row.output);
            self.note(learned, row.line);
            self.grid.clock.record(row);
            self.rows += usize::from(row.line.is_some());
            bar.iter().for_each(|(bar, total)| bar.set(self.rows as f64 / total));
            if row.line.is_some() {
                self.checkpoint();
            }
        }
        Ok(())
    }

    fn checkpoint(&mut self) {
        if self.rows > self.saved.0 && self.saved.1.elapsed().as_secs() >= self.args.checkpoint {
            if let Err(failure) = self.save() {
                warn(format_args!("a checkpoint failed, and learning goes on: {failure}"));
            }
            self.saved = (self.rows, Instant::now());
        }
    }

    fn note(&mut self, result: Result<(), ModelError>, line: Option<usize>) {
        let Err(error) = result else { return };
        self.failed += 1;
        if self.failed <= MOST_WARNINGS {
            warn(format_args!(
                "{}: {error}; keeping the last good model",
                log::place(&self.args.data, line)
            ));
        }
    }

    fn save(&mut self) -> Result<gpssm_model::Model, Failure> {
        self.format.store(&self.grid.clock, &mut self.learner);
        Ok(self.learner.save(&self.path)?)
    }
}

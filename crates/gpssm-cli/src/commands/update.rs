//! `gpssm update`.

use std::path::PathBuf;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use gpssm_model::{Error as ModelError, Learner, Method};
use serde_json::json;

use crate::args::Update;
use crate::device::Chosen;
use crate::failure::Failure;
use crate::log::{self, Clock, Fault, Format, Row, Rows};
use crate::output::{self, Bar, say, warn};
use crate::source::Source;
use crate::stop;

/// How often a quiet stream looks for Ctrl-C.
const POLL: Duration = Duration::from_millis(50);
/// After Ctrl-C, the longest that rows which have already arrived are still learned from.
const GRACE: Duration = Duration::from_secs(1);
/// The failed updates that get a warning each; the rest are only counted.
const MOST_WARNINGS: usize = 10;

enum Arrival {
    /// The header is read, and this is the clock that the rows go by.
    Opened(Clock),
    Row(Row),
}

struct Stream<'a> {
    args: &'a Update,
    learner: Learner,
    format: Format,
    clock: Clock,
    path: PathBuf,
    rows: usize,
    failed: usize,
    /// The readings that the model had set aside before.
    set_aside: u64,
}

pub(super) fn execute(args: &Update, device: &Chosen) -> Result<(), Failure> {
    let began = Instant::now();
    let mut stream = Stream::new(args, device)?;
    // A file is checked whole first, so that a bad cell changes nothing. A pipe can be read only once.
    let total = args.data.is_file().then(|| stream.count_rows()).transpose()?;
    stop::listen();
    let ended = stream.follow(total);
    if ended.is_err() && stream.rows == 0 {
        return ended;
    }
    let description = stream.save()?.describe()?;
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
    ended?;
    if !args.common.json {
        return Ok(());
    }
    output::print_json(&json!({
        "method": method,
        "rows": rows,
        "failed_updates": failed,
        "set_aside": set_aside,
        "interrupted": stop::requested(),
        "seconds": began.elapsed().as_secs_f64(),
        "device": device.summary,
        "path": stream.path.to_string_lossy(),
        "model": description,
    }))
}

impl<'a> Stream<'a> {
    fn new(args: &'a Update, device: &Chosen) -> Result<Self, Failure> {
        let (mut learner, model) = super::load(&args.model, &device.compute)?;
        let mut setup = learner.setup().clone();
        let mut source = Source::of(&setup)?;
        source.apply(&args.common.overrides)?;
        let config = source.config()?;
        let mut format = config.format();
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
        let mut clock = format.restore(&learner);
        clock.begin_log(!args.new_experiment);
        if args.new_experiment {
            learner.restart()?;
        }
        let path = args
            .common
            .out
            .as_deref()
            .map_or_else(|| Ok(output::model_at(&args.model)), output::model_in)?;
        Ok(Self {
            args,
            learner,
            format,
            clock,
            path,
            rows: 0,
            failed: 0,
            set_aside: model.describe()?.set_aside,
        })
    }

    fn count_rows(&self) -> Result<usize, Failure> {
        let mut clock = self.clock.clone();
        let count =
            Rows::open(&self.args.data, &self.format, &mut clock, false).and_then(|mut rows| {
                rows.try_fold(0, |count, row| clock.admit(&mut row?).map(|_| count + 1))
            });
        count.map_err(|fault| fault.in_log(&self.args.data))
    }

    /// Reads on another thread, so that Ctrl-C and checkpoints do not wait for a quiet plant.
    fn arrivals(&self, live: bool) -> Receiver<Result<Arrival, Fault>> {
        let (sender, receiver) = mpsc::sync_channel(256);
        let (path, format, mut clock) =
            (self.args.data.clone(), self.format.clone(), self.clock.clone());
        std::thread::spawn(move || match Rows::open(&path, &format, &mut clock, live) {
            Ok(rows) => std::iter::once(Ok(Arrival::Opened(clock)))
                .chain(rows.map(|row| row.map(Arrival::Row)))
                .all(|arrival| sender.send(arrival).is_ok()),
            Err(fault) => sender.send(Err(fault)).is_ok(),
        });
        receiver
    }

    /// Learns until the log ends or the user stops it. A file has a `total` of rows.
    fn follow(&mut self, total: Option<usize>) -> Result<(), Failure> {
        let arrivals = self.arrivals(total.is_none());
        let bar = total.map(|total| (Bar::new("updating"), total as f64));
        let (mut saved, mut stopping) = ((Instant::now(), 0), None::<Instant>);
        loop {
            if stop::requested()
                && (total.is_some() || stopping.get_or_insert_with(Instant::now).elapsed() > GRACE)
            {
                return Ok(());
            }
            match arrivals.recv_timeout(POLL) {
                Ok(arrival) => arrival
                    .and_then(|arrival| self.take(arrival))
                    .map_err(|fault| fault.in_log(&self.args.data))?,
                Err(RecvTimeoutError::Timeout) if stopping.is_none() => {}
                Err(_) => return Ok(()),
            }
            bar.iter().for_each(|(bar, total)| bar.set(self.rows as f64 / total));
            if self.rows > saved.1 && saved.0.elapsed().as_secs() >= self.args.checkpoint {
                if let Err(failure) = self.save() {
                    warn(format_args!("a checkpoint failed, and learning goes on: {failure}"));
                }
                saved = (Instant::now(), self.rows);
            }
        }
    }

    fn take(&mut self, arrival: Arrival) -> Result<(), Fault> {
        let mut row = match arrival {
            Arrival::Row(row) => row,
            Arrival::Opened(clock) => {
                self.clock = clock;
                return Ok(());
            }
        };
        let bridge = self.clock.admit(&mut row)?;
        if row.restarts {
            warn(format_args!(
                "{}: a gap in time; a new recording starts here",
                log::place(&self.args.data, row.line)
            ));
            let restarted = self.learner.restart();
            self.note(restarted, row.line);
        }
        for next in bridge.iter().chain([&row]) {
            let learned = self.learner.push(&next.input, &next.output);
            self.note(learned, row.line);
        }
        self.rows += 1;
        Ok(())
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
        self.format.store(&self.clock, &mut self.learner);
        Ok(self.learner.save(&self.path)?)
    }
}

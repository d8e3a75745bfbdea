//! A plant in another process, spoken to in JSON lines.

use std::fmt::Debug;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use gpssm_expr::ConfigError;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Observation, Plant, PlantConfig, PlantError};
use crate::clock::NAP;

const LONGEST_LINE: usize = 1 << 20;
/// The default seconds for an answer, and for the first, which includes the program's start.
const TIMEOUTS: (f64, f64) = (10.0, 60.0);
/// The default seconds that a plant has to make itself safe and exit, once its input is closed.
const FAREWELL: f64 = 60.0;
/// The least time that a plant which owes an answer is given for it, after a stop or a failure.
const GRACE: Duration = Duration::from_secs(2);
/// The most stray lines that are dropped at once. A plant may write without end.
const MOST_STRAYS: usize = 1000;

#[derive(Deserialize)]
struct Answer {
    y: Vec<Option<f64>>,
    d: Option<Vec<Preview>>,
    r: Option<Vec<Preview>>,
    u: Option<Vec<Option<f64>>>,
    manual: Option<bool>,
    done: Option<bool>,
    reward: Option<f64>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "each entry of `d` and `r` must be a number, null or a list of them")]
enum Preview {
    Now(Option<f64>),
    Coming(Vec<Option<f64>>),
}

/// With NaN for each that is missing.
fn numbers(values: Vec<Option<f64>>) -> Vec<f64> {
    values.into_iter().map(|value| value.unwrap_or(f64::NAN)).collect()
}

fn previews(entries: Option<Vec<Preview>>) -> Vec<Vec<f64>> {
    let values = |entry| match entry {
        Preview::Now(value) => numbers(vec![value]),
        Preview::Coming(values) => numbers(values),
    };
    entries.into_iter().flatten().map(values).collect()
}

/// Runs `plant.command` with no shell. Dropping it closes the program's input, waits for it to exit,
/// and kills it only if it stays past `plant.farewell` or has stopped answering. What it has started is killed too.
#[derive(Debug)]
pub struct ExternalPlant {
    child: Child,
    /// Each pipe has its own thread, so that a plant that stops reading or writing cannot block us.
    requests: Option<Sender<String>>,
    writer: JoinHandle<std::io::Result<()>>,
    answers: Receiver<Vec<u8>>,
    guard: Option<Box<dyn Debug + Send>>,
    /// Whether it leads a process group of its own.
    is_shielded: bool,
    timeout: Duration,
    next_timeout: Duration,
    farewell: Duration,
    /// The longest that it has taken over a control, and whether it owes an answer.
    slowest: Duration,
    is_silent: bool,
    /// Whether any request has been answered, and whether a parting control has not.
    is_started: bool,
    has_parted: bool,
    is_for_one_run: bool,
    strays: usize,
    stop: Option<&'static AtomicBool>,
}

impl ExternalPlant {
    /// Starts the program.
    pub fn new(config: &PlantConfig) -> Result<Self, ConfigError> {
        Self::start(config, false)
    }

    /// Starts the program where a terminal's Ctrl-C or hang-up does not reach it, so that it lives to
    /// take a parting control. It cannot then read from that terminal.
    pub fn shielded(config: &PlantConfig) -> Result<Self, ConfigError> {
        Self::start(config, true)
    }

    /// Gives up waiting for an answer as soon as `stop` is set.
    #[must_use]
    pub fn stopped_by(mut self, stop: &'static AtomicBool) -> Self {
        self.stop = Some(stop);
        self
    }

    /// Closes the program's input when a run ends, and not only when this is dropped.
    #[must_use]
    pub fn for_one_run(mut self) -> Self {
        self.is_for_one_run = true;
        self
    }

    /// Keeps `guard` until the last request has been written and the program's input is closed.
    #[must_use]
    pub fn holding(mut self, guard: impl Debug + Send + 'static) -> Self {
        self.guard = Some(Box::new(guard));
        self
    }

    fn start(config: &PlantConfig, is_shielded: bool) -> Result<Self, ConfigError> {
        let failed = |message: String| ConfigError::new("plant.command", message);
        let (program, arguments) =
            config.command.split_first().ok_or_else(|| failed("names no program".into()))?;
        let (usual, first) = config.timeout.map_or(TIMEOUTS, |timeout| (timeout, timeout));
        ConfigError::check_range("plant.timeout", usual, 0.001..=1e6)?;
        let farewell = config.farewell.unwrap_or(FAREWELL);
        ConfigError::check_range("plant.farewell", farewell, 0.0..=1e6)?;
        let mut command = Command::new(program);
        if is_shielded {
            #[cfg(unix)]
            std::os::unix::process::CommandExt::process_group(&mut command, 0);
        }
        let child = command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child =
            child.map_err(|error| failed(format!("cannot start `{program}`: {error}")))?;
        let (mut input, output) = child
            .stdin
            .take()
            .zip(child.stdout.take())
            .ok_or_else(|| failed("it has no pipes".into()))?;

        let (requests, outgoing) = mpsc::channel::<String>();
        let writer = std::thread::spawn(move || {
            outgoing.into_iter().try_for_each(|line| input.write_all(line.as_bytes()))
        });
        let (incoming, answers) = mpsc::sync_channel(16);
        std::thread::spawn(move || {
            let mut output = BufReader::new(output);
            loop {
                let mut line = Vec::new();
                let read =
                    output.by_ref().take(LONGEST_LINE as u64 + 1).read_until(b'\n', &mut line);
                let is_endless = line.len() > LONGEST_LINE;
                if !matches!(read, Ok(1..)) || incoming.send(line).is_err() || is_endless {
                    break;
                }
            }
        });
        let [timeout, next_timeout, farewell] =
            [usual, first, farewell].map(Duration::from_secs_f64);
        let (slowest, is_silent, is_started, has_parted, is_for_one_run, strays, stop) =
            Default::default();
        Ok(Self {
            child,
            requests: Some(requests),
            writer,
            answers,
            guard: None,
            is_shielded,
            timeout,
            next_timeout,
            farewell,
            slowest,
            is_silent,
            is_started,
            has_parted,
            is_for_one_run,
            strays,
            stop,
        })
    }

    fn send(&self, request: &Value) {
        // If the plant has gone, its silence or its exit says so.
        self.requests.iter().for_each(|requests| drop(requests.send(format!("{request}\n"))));
    }

    fn is_stopped(&self) -> bool {
        self.stop.is_some_and(|stop| stop.load(Ordering::Relaxed))
    }

    fn receive(&mut self, timeout: Duration) -> Result<Vec<u8>, RecvTimeoutError> {
        let began = Instant::now();
        loop {
            let answer =
                self.answers.recv_timeout(timeout.saturating_sub(began.elapsed()).min(NAP));
            self.is_silent = answer == Err(RecvTimeoutError::Timeout);
            if !self.is_silent || began.elapsed() >= timeout || self.is_stopped() {
                if answer.is_ok() && std::mem::replace(&mut self.is_started, true) {
                    self.slowest = self.slowest.max(began.elapsed());
                }
                return answer;
            }
        }
    }

    fn exchange(&mut self, request: &Value) -> Result<Observation, PlantError> {
        if std::mem::take(&mut self.has_parted) {
            drop(self.receive(self.timeout));
        }
        // A line that comes before the request is no answer to it, and would put every later row out of step.
        let strays: Vec<_> =
            self.answers.try_iter().take(if self.is_started { MOST_STRAYS } else { 0 }).collect();
        self.strays += strays.len();
        self.send(request);
        let timeout = std::mem::replace(&mut self.next_timeout, self.timeout);
        let line = match self.receive(timeout) {
            Ok(line) if line.len() > LONGEST_LINE => {
                return Err(format!("it sent a line of more than {LONGEST_LINE} bytes").into());
            }
            Ok(line) => line,
            Err(RecvTimeoutError::Timeout) => {
                let seconds = timeout.as_secs_f64();
                return Err(format!("it did not answer within {seconds} s; it must flush each line, or plant.timeout must be longer").into());
            }
            Err(RecvTimeoutError::Disconnected) => {
                return Err(self
                    .wait(GRACE)
                    .map_or("it closed its output".into(), |status| {
                        format!("it ended with {status}")
                    })
                    .into());
            }
        };
        let answer: Answer = serde_json::from_slice(&line).map_err(|error| {
            let text: String = String::from_utf8_lossy(&line)
                .trim()
                .chars()
                .filter(|c| !c.is_control())
                .take(120)
                .collect();
            let not_finite = ["NaN", "Infinity"].iter().any(|word| text.contains(word));
            let why = if not_finite {
                "a number in it is not finite; send null for a missing measurement".into()
            } else {
                error.to_string()
            };
            format!("it sent `{text}`, which is not an answer such as {{\"y\": [1.0]}}: {why}")
        })?;
        Ok(Observation {
            done: answer.done.unwrap_or(false),
            reward: answer.reward,
            applied: answer.u.map(numbers),
            manual: answer.manual.unwrap_or(false),
            disturbances: previews(answer.d),
            references: previews(answer.r),
            ..Observation::new(answer.y)
        })
    }

    /// Closes the program's input, once all requests are in its pipe or it has stopped taking them.
    fn close(&mut self) {
        let (began, was_open) = (Instant::now(), self.requests.take().is_some());
        while was_open && !self.writer.is_finished() && began.elapsed() < GRACE {
            std::thread::sleep(Duration::from_millis(1));
        }
        self.guard = None;
    }

    /// Waits this long for the program to exit, and reads whatever it still writes.
    fn wait(&mut self, longest: Duration) -> Option<std::process::ExitStatus> {
        let began = Instant::now();
        loop {
            self.is_silent &= self.answers.try_iter().take(MOST_STRAYS).count() == 0;
            match self.child.try_wait() {
                Ok(None) if began.elapsed() < longest => {
                    std::thread::sleep(Duration::from_millis(5))
                }
                status => return status.ok().flatten(),
            }
        }
    }
}

impl Plant for ExternalPlant {
    fn reset(&mut self, seed: u64) -> Result<Observation, PlantError> {
        // Many generators take no more than 32 bits of seed, and some none with the top bit set.
        self.exchange(&json!({ "reset": { "seed": seed % (1 << 31) } }))
    }

    fn step(&mut self, control: &[f64]) -> Result<Observation, PlantError> {
        gpssm_core::Error::check_finite("a control", control)?;
        self.exchange(&json!({ "u": control }))
    }

    fn part(&mut self, control: Option<&[f64]>) {
        control.into_iter().for_each(|control| self.send(&json!({ "u": control })));
        self.has_parted = control.is_some();
        if self.is_for_one_run {
            self.close();
        }
    }

    fn measures_at_once(&self) -> bool {
        true
    }

    fn stray_answers(&self) -> usize {
        self.strays
    }
}

impl Drop for ExternalPlant {
    fn drop(&mut self) {
        self.close();
        // One that owes an answer may only be between two samples. One that still owes it after that has hung.
        let has_exited = self.wait((2 * self.slowest).max(GRACE).min(self.farewell)).is_some();
        if !has_exited && (self.is_silent || self.wait(self.farewell).is_none()) {
            kill_offspring(self.child.id(), self.is_shielded);
            // It may have exited by now, which is as good.
            let _ = self.child.kill().and_then(|()| self.child.wait());
        }
    }
}

/// Kills what a process has started, such as the program behind a shell script: its group if it `leads` one,
/// and its descendants where `/proc` lists them.
#[cfg(unix)]
fn kill_offspring(process: u32, leads: bool) {
    use nix::sys::signal::{SIGKILL, kill, killpg};
    use nix::unistd::Pid;

    let with_parent = |entry: std::fs::DirEntry| {
        let process: i32 = entry.file_name().to_str()?.parse().ok()?;
        let status = std::fs::read_to_string(entry.path().join("status")).ok()?;
        let parent = status.lines().find_map(|line| line.strip_prefix("PPid:"))?;
        Some((process, parent.trim().parse().ok()?))
    };
    let mut others: Vec<(i32, i32)> = std::fs::read_dir("/proc")
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(with_parent)
        .collect();
    let mut family = vec![process.cast_signed()];
    while let Some(at) = others.iter().position(|(_, parent)| family.contains(parent)) {
        family.push(others.swap_remove(at).0);
    }
    // Any of them may have exited by now, which is as good.
    if leads {
        let _ = killpg(Pid::from_raw(family[0]), SIGKILL);
    }
    for process in family {
        let _ = kill(Pid::from_raw(process), SIGKILL);
    }
}

#[cfg(not(unix))]
fn kill_offspring(process: u32, _: bool) {
    let _ = Command::new("taskkill").args(["/F", "/T", "/PID", &process.to_string()]).output();
}

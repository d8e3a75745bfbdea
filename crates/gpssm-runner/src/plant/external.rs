//! A plant in another process, spoken to in JSON lines.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};

use gpssm_expr::ConfigError;
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Observation, Plant, PlantConfig, PlantError};

const LONGEST_LINE: usize = 1 << 20;
/// The default seconds for an answer, and for the first, which includes the program's start.
const TIMEOUTS: (f64, f64) = (10.0, 60.0);
/// How long a plant has to exit once its input is closed.
const FAREWELL: Duration = Duration::from_secs(2);

#[derive(Deserialize)]
struct Answer {
    y: Vec<Option<f64>>,
    done: Option<bool>,
    reward: Option<f64>,
}

/// Runs `plant.command` with no shell. Dropping it closes the program's input, and kills the
/// program if it then stays.
#[derive(Debug)]
pub struct ExternalPlant {
    child: Child,
    /// Each pipe has its own thread, so that a plant that stops reading or writing cannot block us.
    requests: Option<Sender<String>>,
    answers: Receiver<Vec<u8>>,
    timeout: Duration,
    next_timeout: Duration,
}

impl ExternalPlant {
    /// Starts the program.
    pub fn new(config: &PlantConfig) -> Result<Self, ConfigError> {
        let failed = |message: String| ConfigError::new("plant.command", message);
        let (program, arguments) =
            config.command.split_first().ok_or_else(|| failed("names no program".into()))?;
        let (usual, first) = config.timeout.map_or(TIMEOUTS, |timeout| (timeout, timeout));
        ConfigError::check_range("plant.timeout", usual, 0.001..=1e6)?;
        let child = Command::new(program)
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn();
        let mut child =
            child.map_err(|error| failed(format!("cannot start `{program}`: {error}")))?;
        let (mut input, output) = child
            .stdin
            .take()
            .zip(child.stdout.take())
            .ok_or_else(|| failed("it has no pipes".into()))?;

        let (requests, outgoing) = mpsc::channel::<String>();
        std::thread::spawn(move || {
            outgoing.into_iter().try_for_each(|line| input.write_all(line.as_bytes()))
        });
        let (incoming, answers) = mpsc::sync_channel(1);
        std::thread::spawn(move || {
            let mut output = BufReader::new(output);
            loop {
                let mut line = Vec::new();
                let read =
                    output.by_ref().take(LONGEST_LINE as u64 + 1).read_until(b'\n', &mut line);
                if !matches!(read, Ok(1..)) || incoming.send(line).is_err() {
                    break;
                }
            }
        });
        let [timeout, next_timeout] = [usual, first].map(Duration::from_secs_f64);
        Ok(Self { child, requests: Some(requests), answers, timeout, next_timeout })
    }

    fn exchange(&mut self, request: &Value) -> Result<Observation, PlantError> {
        if let Some(requests) = &self.requests {
            // If the plant has gone, its silence or its exit says so below.
            let _ = requests.send(format!("{request}\n"));
        }
        let timeout = std::mem::replace(&mut self.next_timeout, self.timeout);
        let line = match self.answers.recv_timeout(timeout) {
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
                    .wait()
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
            ..Observation::new(answer.y)
        })
    }

    fn wait(&mut self) -> Option<std::process::ExitStatus> {
        let began = Instant::now();
        loop {
            match self.child.try_wait() {
                Ok(None) if began.elapsed() < FAREWELL => {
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
}

impl Drop for ExternalPlant {
    fn drop(&mut self) {
        self.requests = None;
        if self.wait().is_none() {
            // It may have exited by now, which is as good.
            let _ = self.child.kill().and_then(|()| self.child.wait());
        }
    }
}

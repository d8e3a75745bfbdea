//! The `gpssm` command, as a user runs it.

mod answers;
#[cfg(all(feature = "flex", feature = "wgpu"))]
mod backends;
mod configs;
#[cfg(unix)]
mod endings;
#[cfg(unix)]
mod export;
#[cfg(unix)]
mod folder;
mod learn;
mod logs;
mod names;
mod report;
#[cfg(unix)]
mod run;
#[cfg(unix)]
mod speed;
mod stream;

use std::path::PathBuf;
use std::process::{Command, Output};

/// An empty folder that commands run in.
struct Desk(tempfile::TempDir);

/// A first-order plant with a saturating input. The outputs are empty from row `shown` on.
fn log(rows: std::ops::Range<usize>, shown: usize) -> String {
    let (mut text, mut level) = (String::from("u,y\n"), 0.0);
    for row in 0..rows.end {
        let input = (0.2 * row as f64).sin() + (0.07 * row as f64).cos();
        if rows.contains(&row) {
            text += &format!(
                "{input},{}\n",
                if row < shown { (100.0 + level).to_string() } else { String::new() }
            );
        }
        level = 0.8 * level + input.tanh();
    }
    text
}

/// [`log`] with a time column, whose rows are half a second apart.
fn timed(rows: std::ops::Range<usize>) -> String {
    let times =
        ["t".into()].into_iter().chain(rows.clone().map(|row| (row as f64 / 2.0).to_string()));
    times
        .zip(log(rows, usize::MAX).lines())
        .map(|(time, line)| format!("{time},{line}\n"))
        .collect()
}

/// The rows after the header. An empty cell is NaN.
fn numbers(csv: &str) -> Vec<Vec<f64>> {
    csv.lines()
        .skip(1)
        .map(|line| line.split(',').map(|cell| cell.parse().unwrap_or(f64::NAN)).collect())
        .collect()
}

impl Desk {
    /// With `log.csv`, of 300 rows.
    fn new() -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        desk.write("log.csv", log(0..300, 300));
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        std::fs::write(self.path(name), bytes).unwrap();
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    /// `arguments` are separated by spaces.
    fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_gpssm"));
        command.current_dir(self.0.path()).args(arguments.split(' '));
        command
    }

    #[track_caller]
    fn exits(&self, code: i32, arguments: &str) -> (String, String) {
        let Output { status, stdout, stderr } = self.command(arguments).output().unwrap();
        let (out, err) = (String::from_utf8(stdout).unwrap(), String::from_utf8(stderr).unwrap());
        assert_eq!(status.code(), Some(code), "{arguments}: {err}");
        (out, err)
    }

    /// Standard output.
    #[track_caller]
    fn ok(&self, arguments: &str) -> String {
        self.exits(0, arguments).0
    }

    #[track_caller]
    fn json(&self, arguments: &str) -> serde_json::Value {
        serde_json::from_str(&self.ok(&format!("{arguments} --json"))).unwrap()
    }

    #[track_caller]
    fn fails(&self, code: i32, arguments: &str, message: &str) {
        let err = self.exits(code, arguments).1;
        assert!(err.contains(message), "{arguments}: {err}");
    }
}

const TRAIN: &str = "train --data log.csv --inputs u --outputs y --out fit";

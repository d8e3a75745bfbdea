//! A saved model, and what it keeps of its logs.

use std::io::Read;
use std::path::{Path, PathBuf};

use gpssm_core::Compute;
use gpssm_log::internal::Note;
use gpssm_log::{Clock, Format};
use gpssm_model::{Learner, Model};
use gpssm_report::{Report, Subject};

use crate::failure::Failure;

/// The name of the model in a folder of results.
pub const MODEL_FILE: &str = "model.json";
const NOTE: &str = "time";
const DISTURBANCES: &str = "disturbances";

/// The model file that `path` is, or holds.
pub fn model_at(path: &Path) -> PathBuf {
    if path.is_dir() { path.join(MODEL_FILE) } else { path.to_owned() }
}

/// Reads a model file, or the one in a folder.
pub fn load(path: &Path, compute: &Compute) -> Result<(Learner, Model), Failure> {
    Ok(Learner::load(&model_at(path), compute)?)
}

/// Whether the file starts as a model's does.
pub fn is_model_file(path: &Path) -> bool {
    let mut start = [0; 23];
    std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && &start == b"{\"format\":\"gpssm-model\""
}

/// Writes a model to a file, or into a folder. It replaces no file but a model.
pub fn save(learner: &Learner, model: &Model, path: &Path) -> Result<(), Failure> {
    let path = model_at(path);
    if path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0) && !is_model_file(&path) {
        return Err(Failure::Input(format!(
            "{} is no gpssm model, and would be lost; move it, or choose another name",
            path.display()
        )));
    }
    Ok(learner.save_with(model, &path)?)
}

/// The time between a model's rows, if its config or its logs gave one.
pub fn period(learner: &Learner) -> Option<f64> {
    learner.setup().model.dt.or(Note::parse(learner.note(NOTE)).period())
}

/// What can be shown of a model without its logs: its dynamics and its structure.
pub fn report(learner: &Learner, model: &Model) -> Result<Report, Failure> {
    let (logs, setup) =
        (vec![format!("Learned from {} rows", learner.rows())], learner.setup().clone());
    Ok(gpssm_report::saved(model, &Subject { logs, period: period(learner), setup })?)
}

/// A logger's clock is not exact, so a period that was found may be a little off one that was given.
pub(crate) fn is_same_period(given: f64, found: f64) -> bool {
    (found / given - 1.0).abs() <= 0.05
}

/// Keeps with the model how its logs were read.
pub(crate) fn remember(learner: &mut Learner, format: &Format, clock: &Clock) {
    if let Some(text) = Note::rewrite(learner.note(NOTE), format, clock) {
        learner.set_note(NOTE, text);
    }
}

/// Completes the `format` of a later log from the model, and returns the model's clock.
pub(crate) fn recall(learner: &Learner, format: &mut Format) -> Result<Clock, Failure> {
    Ok(Note::parse(learner.note(NOTE)).restore(format)?)
}

/// The inputs that a model has learned as measured disturbances.
pub fn disturbances(learner: &Learner) -> Vec<String> {
    learner.note(DISTURBANCES).and_then(|text| serde_json::from_str(text).ok()).unwrap_or_default()
}

pub(crate) fn remember_disturbances(learner: &mut Learner, names: &[String]) {
    if disturbances(learner) != names {
        learner.set_note(DISTURBANCES, serde_json::json!(names).to_string());
    }
}

/// The model whose input i is the one that was at `order[i]`, with what it keeps of its logs.
pub(crate) fn with_input_order(learner: Learner, order: &[usize]) -> Result<Learner, Failure> {
    if order.is_sorted() {
        return Ok(learner);
    }
    let mut learner = learner.with_input_order(order)?;
    if let Some(text) = learner.note(NOTE).and_then(|text| Note::reordered(text, order)) {
        learner.set_note(NOTE, text);
    }
    Ok(learner)
}

/// A failure to read a later log, with the way out if it only lacks the model's time column.
pub(crate) fn unread(error: gpssm_log::Error, format: &Format) -> Failure {
    let lacks = |time: &String| error.to_string().contains(&format!("no column is named `{time}`"));
    let hint = "; if it has no times and its rows are evenly spaced, name an empty time column";
    Failure::Input(format!(
        "{error}{}",
        if format.time.as_ref().is_some_and(lacks) { hint } else { "" }
    ))
}

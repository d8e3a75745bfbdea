//! How is a model saved and migrated? Its file is one JSON document with a format version and a checksum.
//!
//! Files of every released version must keep opening. Before a change to any type that is
//! serialised here, raise [`VERSION`], migrate the older content in [`parse`], and add a file of the
//! new version to the tests.

mod atomic;

pub use atomic::write_atomically;
use gpssm_core::Compute;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::seen::Seen;
use crate::learn::data::archive::Archive;
use crate::learn::phase::Phase;
use crate::spec::compiled::CompiledSetup;
use crate::spec::form::Form;
use crate::spec::scaling::Scaling;
use crate::{Error, FileProblem, Model, Setup};

const VERSION: u64 = 4;
const FORMAT: &str = "gpssm-model";

/// Text that the application keeps with a model.
pub(crate) type Notes = IndexMap<String, String>;

/// What a file holds beside the model.
pub(crate) struct Stored {
    pub(crate) phase: Phase,
    pub(crate) notes: Notes,
    pub(crate) archive: Option<Archive>,
    pub(crate) latest: Archive,
}

#[derive(Serialize, Deserialize)]
struct Envelope<'a> {
    format: &'a str,
    version: u64,
    /// Of the content's exact text.
    crc32: u32,
    #[serde(borrow)]
    content: &'a RawValue,
}

#[derive(Serialize, Deserialize)]
struct Content {
    setup: Setup,
    seen: Seen,
    notes: Notes,
    /// The model as of the last row, and its units.
    scaling: Scaling,
    /// Version 1 has none.
    #[serde(default)]
    structure: Form,
    model: Estimate,
    /// What learning goes on from. Past its warm-up, it is in the model's units.
    learner: Phase,
    /// Version 1 has none.
    #[serde(default)]
    archive: Option<Archive>,
    /// Versions before 4 have none.
    #[serde(default)]
    latest: Archive,
}

pub(crate) fn encode(model: &Model, stored: Stored) -> std::io::Result<Vec<u8>> {
    let content = Content {
        setup: model.setup().clone(),
        seen: model.seen.clone(),
        notes: stored.notes,
        scaling: model.context.compiled.scaling.clone(),
        structure: model.context.compiled.form.clone(),
        model: model.estimate.clone(),
        learner: stored.phase,
        archive: stored.archive,
        latest: stored.latest,
    };
    let content = serde_json::value::to_raw_value(&content)?;
    // JSON writes a number that is not finite as null. Such a file must not replace a good one.
    serde_json::from_str::<Content>(content.get())
        .map_err(|_| std::io::Error::other("the model holds a number that is not finite"))?;
    let envelope = Envelope {
        format: FORMAT,
        version: VERSION,
        crc32: crc32fast::hash(content.get().as_bytes()),
        content: &content,
    };
    Ok((serde_json::to_string(&envelope)? + "\n").into_bytes())
}

pub(crate) fn decode(bytes: &[u8], compute: &Compute) -> Result<(Model, Stored), FileProblem> {
    restore(parse(bytes)?, compute).map_err(|error| FileProblem::Corrupt(error.to_string()))
}

fn parse(bytes: &[u8]) -> Result<Content, FileProblem> {
    // Every version starts so, whatever follows.
    let opening = format!("{{\"format\":\"{FORMAT}\",\"version\":");
    let Some(rest) = bytes.strip_prefix(opening.as_bytes()) else {
        return Err(if opening.as_bytes().starts_with(bytes) {
            FileProblem::Truncated
        } else {
            FileProblem::Foreign
        });
    };
    let digits = rest.iter().take_while(|byte| byte.is_ascii_digit());
    let found = digits.fold(0u64, |number, digit| {
        number.saturating_mul(10).saturating_add(u64::from(digit - b'0'))
    });
    if found > VERSION {
        return Err(FileProblem::Newer { found, known: VERSION });
    }
    let unreadable = |error: serde_json::Error| {
        if error.is_eof() {
            FileProblem::Truncated
        } else {
            FileProblem::Corrupt(error.to_string())
        }
    };
    // Read once as plain JSON: skipping over raw content reports a cut number as a bad one.
    serde_json::from_slice::<serde_json::Value>(bytes).map_err(unreadable)?;
    let envelope: Envelope = serde_json::from_slice(bytes).map_err(unreadable)?;
    if found == 0 || crc32fast::hash(envelope.content.get().as_bytes()) != envelope.crc32 {
        return Err(FileProblem::Corrupt("its checksum does not match".into()));
    }
    serde_json::from_str(envelope.content.get()).map_err(unreadable)
}

fn restore(content: Content, compute: &Compute) -> Result<(Model, Stored), Error> {
    let Content { setup, seen, notes, scaling, structure, model, learner, archive, latest } =
        content;
    let context = Context::new(CompiledSetup::stored(&setup, scaling, structure)?, compute);
    let compiled = &context.compiled;
    model.check(compiled)?;
    match &learner {
        Phase::WarmUp(held) => held
            .iter()
            .try_for_each(|series| series.check(compiled.inputs(), compiled.outputs()))?,
        Phase::Settled(estimate) => estimate.check(compiled)?,
        Phase::Online(online) => online.check(compiled)?,
        Phase::Recursive(recursive) => recursive.check(compiled)?,
    }
    let (inputs, outputs) = (compiled.inputs(), compiled.outputs());
    seen.check(inputs, outputs)?;
    archive
        .iter()
        .chain([&latest])
        .flat_map(|archive| &archive.recordings)
        .try_for_each(|rows| rows.check(inputs, outputs))?;
    let mut fitted = archive.iter().flat_map(|archive| &archive.fitted);
    fitted.try_for_each(|fitted| fitted.check(&context.compiled))?;
    Ok((Model::new(context, model, seen)?, Stored { phase: learner, notes, archive, latest }))
}

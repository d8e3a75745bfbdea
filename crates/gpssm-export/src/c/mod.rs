//! The model and its extended Kalman filter as C99.
//!
//! The filter is the same text for every model. What is written here is the sizes, the tables and the equations.

mod functions;
mod tables;
mod text;

use gpssm_model::internal::Parts;
use gpssm_model::{ConfigError, Error, Model};

/// What every exported file starts with.
const MARK: &str = "/* Written by gpssm export";

/// A header and its source.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct CSource {
    /// The text of `NAME.h`.
    pub header: String,
    /// The text of `NAME.c`.
    pub source: String,
}

impl CSource {
    /// Whether a file that starts with this text was exported, and so may be exported over.
    pub fn is_exported(text: &str) -> bool {
        text.starts_with(MARK)
    }
}

fn check_name(name: &str) -> Result<(), ConfigError> {
    let is_word = name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    match name {
        "math" => Err("`math.h` would hide the C library's own header".into()),
        _ if is_word => Ok(()),
        _ => Err(format!("`{name}` must be ASCII letters, digits and `_`, with a letter first")),
    }
    .map_err(|why| ConfigError::new("the name", why))
}

/// The model in C, with `name` at the start of every public name. `period` is the seconds between its rows.
pub fn to_c(model: &Model, name: &str, period: Option<f64>) -> Result<CSource, Error> {
    check_name(name)?;
    let parts = model.parts()?;
    let (lower, upper) = (format!("{name}_"), format!("{}_", name.to_uppercase()));
    // Only fixed text is renamed, and in one pass, so that no column's name is ever touched.
    let renamed = |text: &str| {
        let parts: Vec<String> =
            text.split("model_").map(|part| part.replace("MODEL_", &upper)).collect();
        parts.join(&lower)
    };
    let header = renamed(&include_str!("model.h").replace("/* SIZES */\n", &sizes(&parts, period)));
    let source = [
        format!("#include \"{name}.h\"\n\n"),
        renamed(include_str!("prelude.c")),
        text::names(&lower, &parts),
        renamed(&tables::all(&parts)),
        functions::all(&parts),
        renamed(&include_str!("filter.c").replace("/* BLEND */\n", include_str!("blend.c"))),
    ];
    let mark = format!("{MARK}, and replaced by the next. */\n");
    Ok(CSource { header: mark.clone() + &header, source: mark + &source.concat() })
}

fn sizes(parts: &Parts, period: Option<f64>) -> String {
    let history: usize = parts.delays.iter().map(|&delay| delay.max(0) as usize + 1).sum();
    let counts = [
        ("STATES", parts.states.len()),
        ("INPUTS", parts.inputs.len()),
        ("OUTPUTS", parts.outputs.len()),
        ("HISTORY", history.max(1)),
        ("REGRESSORS", parts.blend.map_or(1, |blend| blend.weights.nrows())),
    ];
    let period = period
        .map(|period| format!("#define MODEL_PERIOD {period:?} /* The seconds between rows */\n"));
    counts
        .iter()
        .map(|(name, count)| format!("#define MODEL_{name} {count}\n"))
        .chain(period)
        .collect()
}

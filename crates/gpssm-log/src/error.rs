//! What is wrong with a log.

use crate::source::Source;

/// Why a log cannot be read. The message names the place and the cause.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(crate) String);

/// The same, before it is known which log it is.
#[derive(Debug)]
pub struct Fault {
    pub(crate) line: Option<usize>,
    pub(crate) cause: String,
}

impl Fault {
    pub(crate) fn at(line: usize, cause: impl Into<String>) -> Self {
        Self { line: Some(line), cause: cause.into() }
    }

    pub(crate) fn whole(cause: impl Into<String>) -> Self {
        Self { line: None, cause: cause.into() }
    }

    pub(crate) fn in_sheet(self, name: &str) -> Self {
        Self { cause: format!("sheet `{}`: {}", shorten(name), self.cause), ..self }
    }

    /// With the log's name.
    pub fn in_log(self, source: &Source) -> Error {
        Error(format!("{}: {}", source.place(self.line), self.cause))
    }
}

/// Text from a log, fit to quote in a message.
pub(crate) fn shorten(text: &str) -> String {
    let shown: String =
        text.chars().take(40).map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
    if text.chars().nth(40).is_some() { shown + "…" } else { shown }
}

/// The first of some names, fit to quote in a message.
pub(crate) fn listed<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    let mut names = names.into_iter();
    let first: Vec<String> = names.by_ref().take(40).map(shorten).collect();
    let rest = names.count();
    first.join(", ")
        + &if rest > 0 {
            format!(" and {rest} more, as `gpssm columns` shows")
        } else {
            String::new()
        }
}

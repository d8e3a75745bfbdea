//! How a workflow speaks to its user.

use std::collections::HashSet;

/// A front end's way of telling its user what goes on.
pub trait Listener: Sync {
    /// Something that is worth knowing, and no cause for doubt.
    fn note(&self, _text: &str) {}
    /// A reason not to trust the result.
    fn warn(&self, _text: &str) {}
    /// This share of the work is done.
    fn progress(&self, _fraction: f64) {}
}

/// Tells nothing. The results still hold their warnings.
#[derive(Clone, Copy, Debug)]
pub struct Quiet;

impl Listener for Quiet {}

/// The warnings that a controller has given so far. Its figures keep growing, so each kind is told once on the way.
#[derive(Debug, Default)]
pub struct Told {
    texts: HashSet<String>,
    /// The same without their figures or their plurals.
    kinds: HashSet<String>,
}

impl Told {
    /// Whether this is the first warning of its kind. It then counts as told.
    pub fn is_news(&mut self, warning: &str) -> bool {
        let is_word = |word: &&str| !word.starts_with(|c: char| c.is_ascii_digit() || c == '-');
        let kind = warning.split(' ').filter(is_word).collect::<String>().replace('s', "");
        self.kinds.insert(kind) && self.texts.insert(warning.into())
    }

    /// Whether it was told in these very words.
    pub fn has(&self, warning: &str) -> bool {
        self.texts.contains(warning)
    }
}

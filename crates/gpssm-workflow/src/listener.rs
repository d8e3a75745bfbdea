//! How a workflow speaks to its user.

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

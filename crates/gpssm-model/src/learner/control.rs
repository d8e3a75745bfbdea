//! What a controller asks of a learner.

use gpssm_core::Gaussian;

use super::Learner;
use crate::fitted::context::Context;
use crate::fitted::estimate::Estimate;
use crate::fitted::loads::Loads;
use crate::fitted::seen::Seen;
use crate::learn::data::archive::Archive;
use crate::learn::phase::Phase;
use crate::learn::recursive::Detail;
use crate::learn::select::effort;
use crate::spec::form::Form;
use crate::spec::scaling::Affine;
use crate::spec::units::{inward, outward};
use crate::{Error, Model, Training};

/// A search for a better structure, which can run on any thread while the learner takes more rows.
#[derive(Debug)]
pub struct Revision(Learner);

impl Revision {
    /// The learner to go on with, unless the old one stands. It has the rows that the old one had
    /// when this revision was taken, and must be given the rest.
    pub fn fit(self) -> Option<Learner> {
        self.0.revised(&mut Training::default())
    }
}

impl Learner {
    /// From now on it learns for a controller. An output is read before the next input acts, so
    /// feedthrough becomes an effect on the next row.
    ///
    /// With `keep_states`, the states and the dead times stay as they are. Otherwise they change
    /// at the end of the warm-up, and by each [`revision`](Self::revision) that the caller makes.
    pub fn enter_control(&mut self, keep_states: bool) -> Result<(), Error> {
        let form = &self.context.compiled.form;
        let is_held = keep_states || !self.chooses_structure();
        let form = Form {
            delays: form.delays.iter().map(|&delay| delay.max(0)).collect(),
            states: if is_held { Some(self.own_states()) } else { form.states },
            under_control: true,
            is_held,
            ..form.clone()
        };
        (self.context, self.defers) = (self.context.reformed(form)?, true);
        self.archive =
            (!is_held).then(|| self.archive.take().unwrap_or_else(|| Archive::after(self.rows())));
        // No plant should be probed for a fit that will then be refused.
        if self.is_warming_up() && self.warm_up() > 0 {
            effort::check(&self.unstarted()?, &[])?;
        }
        Ok(())
    }

    /// Whether, under control, the rows decide its states and dead times.
    pub fn chooses_structure(&self) -> bool {
        self.would_revise(true)
    }

    /// Whether it still holds its rows back. Its [`model`](Self::model) is then a trial.
    pub fn is_warming_up(&self) -> bool {
        matches!(self.phase, Phase::WarmUp(_))
    }

    /// The revision that is due, if one is.
    pub fn revision(&mut self) -> Option<Revision> {
        self.start_revision().then(|| Revision(self.clone()))
    }

    /// For a plant that has changed: the next revision is due now, and sees only the latest `rows`.
    pub fn start_over(&mut self, rows: usize) {
        self.archive.iter_mut().for_each(|archive| archive.start_over(rows));
    }

    /// The units of its own states, and then of any `loads`.
    fn units(&self, loads: &Loads) -> Vec<Affine> {
        let mut units = self.context.compiled.scaling.states.clone();
        units.resize(units.len() + loads.directions().ncols(), Affine::IDENTITY);
        units
    }

    /// If it learns row by row, it goes on from this `belief` about its own states and the `loads` at the next
    /// row, and tracks them until the recording ends.
    #[doc(hidden)]
    pub fn track_loads(&mut self, loads: &Loads, belief: &Gaussian) -> Result<(), Error> {
        let units = self.units(loads);
        if self.setup().learn.method == crate::Method::Recursive {
            self.resume(self.seen.rows)?;
        }
        if let Phase::Recursive(recursive) = &mut self.phase {
            recursive.track(loads.clone(), &inward(belief, &units)?);
        }
        Ok(())
    }

    /// The loads that it tracks, and its belief about its own states and them at the next row.
    #[doc(hidden)]
    pub fn tracked_loads(&self) -> Option<(Loads, Gaussian)> {
        let Phase::Recursive(recursive) = &self.phase else { return None };
        let (loads, belief) = recursive.tracked()?;
        Some((loads.clone(), outward(&belief, &self.units(loads)).ok()?))
    }

    /// The [`model`](Self::model), with a transition that takes each input at the row where it acts.
    /// Dead time then adds no states, and the caller applies the [`delays`](Model::delays).
    pub fn undelayed_model(&self) -> Result<Model, Error> {
        self.model_by(undelayed, Detail::Bands)
    }

    /// The same with only what a filter and a planner need, which is quicker.
    #[doc(hidden)]
    pub fn planning_model(&self) -> Result<Model, Error> {
        self.model_by(undelayed, Detail::Step)
    }
}

fn undelayed(context: Context, estimate: Estimate, seen: Seen) -> Result<Model, Error> {
    let states = context.compiled.states();
    Model::with_states(context, estimate, seen, states)
}

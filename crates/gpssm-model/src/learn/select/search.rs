//! Finding a model's structure from the rows alone: order, dead times, integrators, drifting loads,
//! growing modes, and where the GP acts.

use std::ops::{Range, RangeInclusive};
use std::sync::atomic::{AtomicU32, Ordering};

use super::judge::{Entry, Verdict};
use crate::learn::data::record::Record;
use crate::learn::data::survey::Survey;
use crate::learn::prediction_error::Fit;
use crate::learn::prediction_error::evidence::rounds;
use crate::spec::compiled::CompiledSetup;
use crate::spec::config::MAX_WIDTH;
use crate::spec::delays::{self, Delays};
use crate::{Error, KernelKind};

/// A delay plainly helps if every small model without it has this many times the error.
const CLEARLY: f64 = 1.4;
/// The most inducing points of a GP that is searched for.
const MOST_POINTS: usize = 100;
/// The search's share of a fit's progress, and about how many candidates it tries.
const SHARE: f64 = 0.6;
const USUAL_CANDIDATES: f64 = 40.0;
/// The steps that take a fit to other rows.
const REFIT_STEPS: usize = 15;

/// What the config leaves to be found, and the rows to find it from.
pub(crate) struct Search<'a> {
    pub(crate) survey: &'a Survey,
    pub(crate) blocks: Vec<Range<usize>>,
    /// The least and the greatest delay of each input.
    pub(super) limits: Vec<(isize, isize)>,
    /// The numbers of states allowed, loads included.
    pub(super) states: RangeInclusive<usize>,
    pub(super) integrators: Option<Vec<usize>>,
    pub(super) growing: Option<bool>,
    pub(super) drift: Option<bool>,
    pub(super) directions: Option<usize>,
    pub(super) under_control: bool,
    pub(super) kernel: KernelKind,
    pub(super) points: usize,
    pub(super) seed: u64,
    /// Is told the share of the whole fit that is done, from the count of candidates so far.
    report: &'a (dyn Fn(f64) + Sync),
    tried: AtomicU32,
}

impl<'a> Search<'a> {
    pub(crate) fn new(
        compiled: &CompiledSetup,
        survey: &'a Survey,
        report: &'a (dyn Fn(f64) + Sync),
    ) -> Result<Self, Error> {
        let (setup, model) = (&compiled.setup, &compiled.setup.model);
        let place = |name: &String| setup.outputs.iter().position(|output| output == name);
        let given = model.states.as_ref().map(|_| compiled.states()..=compiled.states());
        // A controller reads an output before it sends that row's input.
        let soonest = if compiled.form.under_control { 0 } else { -1 };
        let causal = |(least, most): (isize, isize)| (least.max(soonest), most.max(soonest));
        Ok(Self {
            blocks: survey.blocks(&survey.sampled()),
            limits: delays::limits(setup)?.into_iter().map(causal).collect(),
            under_control: compiled.form.under_control,
            states: given.unwrap_or(compiled.outputs()..=MAX_WIDTH),
            integrators: model
                .integrators
                .as_ref()
                .map(|names| names.iter().filter_map(place).collect()),
            growing: if model.stable { model.unstable } else { Some(true) },
            drift: model.drift,
            directions: model.gp_directions,
            kernel: model.kernel,
            points: model.inducing_points.min(MOST_POINTS),
            seed: setup.seed,
            tried: AtomicU32::new(0),
            survey,
            report,
        })
    }

    /// Counts a candidate. How many there will be is not known, so the share only nears the search's.
    pub(super) fn tick(&self) {
        let tried = f64::from(self.tried.fetch_add(1, Ordering::Relaxed));
        (self.report)(SHARE * (1.0 - (-tried / USUAL_CANDIDATES).exp()));
    }

    /// Whether the config sets a part of the structure that only a second-order fit can have.
    pub(crate) fn is_told(&self) -> bool {
        let integrates = self.integrators.as_ref().is_some_and(|outputs| !outputs.is_empty());
        integrates || self.drift == Some(true) || self.directions.is_some_and(|count| count > 0)
    }

    pub(crate) fn insists_on_gp(&self) -> bool {
        self.directions.is_some()
    }

    /// The delays for a model of another kind. States can stand in for a short delay, but nothing
    /// undoes one that is too long, so it is kept only where it plainly helps.
    pub(crate) fn clear_delays(&self, verdict: &Verdict) -> Delays {
        let (best, least) = (&verdict.linear, delays::least(&self.limits));
        let error = |entry: &Entry| entry.error(verdict.by_free_run);
        let mut undelayed = verdict
            .entries
            .iter()
            .filter(|entry| entry.delays == least && entry.fit.predictor.gp.is_none());
        let few =
            |entry: &Entry| entry.fit.predictor.states() <= best.fit.predictor.states().max(4);
        if undelayed.any(|entry| few(entry) && error(entry) < CLEARLY * error(best)) {
            least
        } else {
            best.delays.clone()
        }
    }

    fn moved(&self, entry: &Entry, record: Record) -> Option<Fit> {
        if record.pieces == entry.fit.record.pieces {
            return Some(entry.fit.clone());
        }
        let fit = entry.fit.moved_to(record).settled()?;
        match fit.predictor.gp {
            Some(_) => rounds(fit.descend(REFIT_STEPS)?, self.points, 1),
            None => fit.descend(REFIT_STEPS),
        }
    }

    /// The entry's fit to the sample without the held-out rows.
    pub(crate) fn on_kept_rows(&self, entry: &Entry) -> Option<Fit> {
        self.moved(entry, self.survey.kept(&self.survey.record(&entry.delays, true)?))
    }

    /// The entry's fit to all the rows.
    pub(crate) fn on_all_rows(&self, entry: &Entry) -> Option<Fit> {
        self.moved(entry, self.survey.record(&entry.delays, false)?)
            .or_else(|| Some(entry.fit.clone()))
    }
}

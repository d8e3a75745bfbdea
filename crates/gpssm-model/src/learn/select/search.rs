//! Finding a model's structure from the rows alone: order, dead times, integrators, drifting loads,
//! growing modes, and where the GP acts.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU32, Ordering};

use super::entry::{Entry, Found, delay_values};
use super::{Report, budget};
use crate::learn::data::folds::HeldOut;
use crate::learn::data::survey::{Rows, Survey};
use crate::learn::prediction_error::evidence::rounds;
use crate::learn::prediction_error::{Exam, Fit, Validation};
use crate::spec::compiled::CompiledSetup;
use crate::spec::config::MAX_WIDTH;
use crate::spec::delays::{self, Delays, longest};
use crate::{Error, KernelKind};

/// A delay plainly helps if every small model without it has this many times the error.
const CLEARLY: f64 = 1.4;
/// The most inducing points of a GP that is searched for.
const MOST_POINTS: usize = 100;
/// The search's share of a fit's progress, and about how many candidates it tries.
const SHARE: f64 = 0.5;
const USUAL_CANDIDATES: f64 = 40.0;
/// The rows ahead that a model for a controller is scored on.
pub(super) const PLANNED_ROWS: usize = 12;
/// The steps that take a fit to other rows.
const REFIT_STEPS: usize = 15;
/// The rows of the pieces that a GP first meets new rows in.
const SHOOTING: usize = 500;

/// What the config leaves to be found, and the rows to find it from.
pub(crate) struct Search<'a> {
    pub(crate) survey: &'a Survey,
    pub(super) folds: Vec<HeldOut>,
    /// `learn.budget`, in multiplications.
    pub(super) budget: f64,
    /// The least and the greatest delay of each input.
    pub(super) limits: Vec<(isize, isize)>,
    /// The numbers of states allowed, loads included.
    pub(super) states: RangeInclusive<usize>,
    pub(super) integrators: Option<Vec<usize>>,
    pub(super) growing: Option<bool>,
    pub(super) drift: Option<bool>,
    pub(super) directions: Option<usize>,
    pub(super) under_control: bool,
    /// Whether the plain model is a candidate.
    pub(super) has_plain: bool,
    pub(super) kernel: KernelKind,
    pub(super) points: usize,
    pub(super) seed: u64,
    /// Is told the share of the whole fit that is done, from the count of candidates so far.
    report: Report<'a>,
    tried: AtomicU32,
}

impl<'a> Search<'a> {
    pub(crate) fn new(
        compiled: &CompiledSetup,
        survey: &'a Survey,
        report: Report<'a>,
    ) -> Result<Self, Error> {
        let (setup, model) = (&compiled.setup, &compiled.setup.model);
        // An angle integrates as it is.
        let place = |name: &String| {
            let place = setup.outputs.iter().position(|output| output == name);
            place.filter(|&output| compiled.periods[output].is_none())
        };
        let given = model.states.as_ref().map(|_| compiled.states()..=compiled.states());
        // A controller reads an output before it sends that row's input.
        let soonest = if compiled.form.under_control { 0 } else { -1 };
        let causal = |(least, most): (isize, isize)| (least.max(soonest), most.max(soonest));
        let search = Self {
            has_plain: false,
            folds: survey.folds(),
            budget: setup.learn.budget
                * 1e9
                * if compiled.form.under_control { budget::UNDER_CONTROL.0 } else { 1.0 },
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
        };
        let is_free = model.gp && !search.is_told() && search.growing != Some(false);
        let has_plain = search.under_control && is_free && compiled.layout.is_free(setup);
        Ok(Self { has_plain, ..search })
    }

    /// Counts a candidate. How many there will be is not known, so the share only nears the search's.
    pub(super) fn tick(&self) {
        let tried = f64::from(self.tried.fetch_add(1, Ordering::Relaxed));
        (self.report)(SHARE * (1.0 - (-tried / USUAL_CANDIDATES).exp()));
    }

    /// Whether second-order steps have taken this `share` of the budget. Ask only while none is running, so
    /// that the answer is the same on any number of cores.
    pub(super) fn has_spent(&self, share: f64) -> bool {
        self.survey.plain.work.load(Ordering::Relaxed) as f64 > share * self.budget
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
    pub(crate) fn clear_delays(&self, found: &Found) -> Delays {
        let (best, least) = (found.best(), delays::least(&self.limits));
        let error = |entry: &Entry| entry.validation.score(found.focus).error();
        let mut undelayed = found.all().filter(|entry| entry.delays == least);
        let few =
            |entry: &Entry| entry.fit.predictor.states() <= best.fit.predictor.states().max(4);
        if undelayed.any(|entry| few(entry) && error(entry) < CLEARLY * error(best)) {
            least
        } else {
            best.delays.clone()
        }
    }

    pub(super) fn examine<T>(
        &self,
        delays: &Delays,
        score: impl FnOnce(Exam) -> Option<T>,
    ) -> Option<T> {
        let reach = if self.under_control { PLANNED_ROWS } else { 1 };
        score(Exam {
            record: &self.survey.record(delays, Rows::All)?,
            delay: longest(delays),
            reach,
        })
    }

    /// `fit` with its scores on the folds.
    pub(super) fn entry(&self, fit: Fit, delays: &Delays) -> Option<Entry> {
        self.tick();
        let mut validation = self.examine(delays, |exam| fit.cross_validate(exam, &self.folds))?;
        // The delays were found with the folds in view, so Akaike's correction stands in for holding those out.
        let readings: f64 =
            fit.counts().iter().zip(&fit.memory).map(|(count, memory)| count / memory).sum();
        let searched: Delays = delays
            .iter()
            .zip(delays::least(&self.limits))
            .map(|(own, least)| own - least)
            .collect();
        validation.inflate((2.0 * delay_values(&searched) / readings).exp());
        Some(Entry { validation, fit, delays: delays.clone(), pairs: None })
    }

    /// The entry's scores on the tail, which are empty if there is none.
    pub(super) fn on_tail(&self, entry: &Entry) -> Option<Validation> {
        let Some(tail) = &self.survey.tail else { return Some(Validation::default()) };
        self.examine(&entry.delays, |exam| entry.fit.validate(exam, tail))
    }

    /// The entry's fit to all the rows.
    pub(super) fn on_all_rows(&self, entry: &Entry) -> Option<Fit> {
        let record = self.survey.record(&entry.delays, Rows::All)?;
        if record.pieces == entry.fit.record.pieces {
            return Some(entry.fit.clone());
        }
        // On rows that it has not seen, one long run can be lost, and teach nothing from there on.
        let mut fit = entry.fit.clone();
        if fit.predictor.gp.is_some() && record.longest() > 2 * fit.record.longest() {
            fit = fit.moved_to(record.cut(SHOOTING)).settled()?.descend(REFIT_STEPS / 2)?;
        }
        let fit = fit.moved_to(record).settled()?.refit(REFIT_STEPS)?;
        if fit.predictor.gp.is_some() { rounds(fit, self.points, 1) } else { Some(fit) }
    }
}

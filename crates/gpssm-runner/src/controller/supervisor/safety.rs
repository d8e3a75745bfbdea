//! How much of a plan may go out? A predictive safety filter (Wabersich et al., IEEE TAC 67, 2022).
//!
//! The model is run through the rows that the plan will execute, and then under the fallback alone. The plan's
//! allowance is cut until that run keeps the limits and stays near the [`Region`], or else does no worse than
//! a run of the fallback alone.
//!
//! The region binds only under a fallback that feeds back some output which has no set-point, as the inner loop of a
//! cascade does. A plan can then trade such outputs for its cost, and take them where no fallback can follow. The region
//! is of those that have a limit, and of the tracked ones. It leaves out one that the fallback reads only by its error, as it
//! would a heading or a position: the user's own law then says that its value has no bearing.

use std::f64::consts::TAU;

use gpssm_core::HostLinearization;

use super::allowance::Allowance;
use super::fallback::Fallback;
use super::region::Region;
use crate::Error;
use crate::controller::estimator::history::History;
use crate::controller::estimator::observer::Observer;
use crate::controller::mpc::active::ActivePlan;
use crate::controller::mpc::objective::Reader;
use crate::controller::settings::Settings;
use crate::signals::Outlook;

/// How far outside the region a plan may go, in its half-widths.
const REACH: f64 = 0.1;
/// The horizons after which a planned row joins the region. With fewer, the region would follow a plan over a cliff.
const HORIZONS: usize = 4;
/// The most rows for which the fallback is followed, after the dead time.
const FOLLOWED: usize = 100;
/// The share of the way from each control's usual value to its limits that the fallback may use there. A recovery
/// that needs all of it fails on the least error of the model.
const AUTHORITY: f64 = 0.5;
/// Where the fallback passes a limit too, a plan may pass it by this many times as much.
const AS_FAR: f64 = 1.1;
/// The factor on the radius at each cut, and then the step of the share.
const CUTS: (f64, f64) = (0.75, 0.25);

pub(crate) struct SafetyFilter {
    known: Option<Known>,
    /// The first row of this episode that has been neither admitted nor passed over.
    next: usize,
}

/// What a run under the model comes to.
#[derive(Default)]
struct Exposure {
    /// The sum of its distances beyond the region's reach, and the furthest that it goes past each side of a limit.
    novelty: f64,
    excesses: Vec<f64>,
    /// The radius that the plan asked for.
    needed: f64,
}

/// A plan that is to take over at the row after `history`, whose readings the `observer` has taken.
pub(crate) struct Proposal<'a> {
    pub(crate) settings: &'a Settings<'a>,
    pub(crate) fallback: &'a Fallback,
    pub(crate) active: &'a ActivePlan,
    pub(crate) observer: &'a Observer,
    pub(crate) history: &'a mut History,
    pub(crate) outlook: &'a Outlook,
}

/// A region, and the outputs that it is of: the tracked ones, and then the others.
struct Known {
    region: Region,
    outputs: [Vec<usize>; 2],
}

impl Known {
    /// All the `outputs` as the region has them, and the number of entries that the tracked ones take.
    /// An angle takes two, which `on_circle` makes of it and its circle's radius.
    fn placed(
        &self,
        observer: &Observer,
        outputs: &[f64],
        on_circle: fn(f64, f64) -> [f64; 2],
    ) -> (Vec<f64>, usize) {
        let entries = |&o: &usize| match observer.augmented.model.measurement().period(o) {
            Some(period) => on_circle(outputs[o], period / TAU).map(Some),
            None => [Some(outputs[o]), None],
        };
        let mut point: Vec<f64> = self.outputs[0].iter().flat_map(entries).flatten().collect();
        let first = point.len();
        point.extend(self.outputs[1].iter().flat_map(entries).flatten());
        (point, first)
    }
}

fn turned(arc: f64, radius: f64) -> [f64; 2] {
    [radius * (arc / radius).cos(), radius * (arc / radius).sin()]
}

/// The limits of each control, drawn in towards its mean over the latest rows.
fn reserved(settings: &Settings, history: &History) -> Vec<(f64, f64)> {
    let latest = history.rows().rev().take(HORIZONS * settings.control.horizon);
    let drawn_in = |(i, &(least, most)): (usize, &(f64, f64))| {
        let sum: f64 = latest.clone().map(|row| history.controls(row)[i]).sum();
        let usual = (sum / latest.len().max(1) as f64).clamp(least, most);
        (usual + AUTHORITY * (least - usual), usual + AUTHORITY * (most - usual))
    };
    settings.limits.iter().enumerate().map(drawn_in).collect()
}

impl SafetyFilter {
    pub(crate) fn new(settings: &Settings) -> Self {
        let (outputs, goal) = (settings.outputs.len(), &settings.goal);
        let known = settings.fallback.as_ref().and_then(|fallback| {
            let (mut tracked, mut others): (Vec<usize>, Vec<usize>) =
                (0..outputs).partition(|o| goal.tracked.contains(o));
            tracked.retain(|&o| {
                !fallback.is_relative(o, outputs..outputs + settings.signals.references.len())
            });
            let has_inner = others.iter().any(|&o| fallback.reads(o));
            others.retain(|&o| goal.sides.iter().any(|side| side.output == Some(o)));
            (has_inner && !others.is_empty())
                .then(|| Known { region: Region::default(), outputs: [tracked, others] })
        });
        Self { known, next: 0 }
    }

    pub(crate) fn restart(&mut self) {
        self.next = 0;
    }

    /// Takes in the rows that are due, if the latest forecasts have held. Until there `are_plans`, all are due.
    pub(crate) fn follow(
        &mut self,
        (settings, observer): (&Settings, &Observer),
        history: &History,
        [has_held, are_plans]: [bool; 2],
    ) -> Result<(), Error> {
        let Some(known) = &mut self.known else { return Ok(()) };
        let (augmented, rows) = (&observer.augmented, history.rows());
        let inputs = vec![0.0; augmented.delays.len()];
        let noise = augmented.local(observer.belief.mean.as_slice(), &inputs)?.sensor.noise;
        let blurs = noise.diagonal().map(|variance| 3.0 * variance.sqrt());
        known.region.set_floors(known.placed(observer, blurs.as_slice(), |blur, _| [blur; 2]).0)?;
        let end =
            rows.end.saturating_sub(usize::from(are_plans) * HORIZONS * settings.control.horizon);
        for row in (self.next.max(rows.start)..end).filter(|_| has_held) {
            if let Some(outputs) = history.output(row).iter().copied().collect::<Option<Vec<_>>>() {
                known.region.admit(&known.placed(observer, &outputs, turned).0)?;
            }
        }
        self.next = self.next.max(end);
        Ok(())
    }

    /// The radius and the share that what is `allowed` must be cut to, if it must.
    pub(crate) fn restraint(
        &self,
        proposal: &mut Proposal,
        allowed: &Allowance,
    ) -> Result<Option<(f64, f64)>, Error> {
        if self.known.is_none() && proposal.settings.goal.sides.is_empty() {
            return Ok(None);
        }
        let reserved = reserved(proposal.settings, proposal.history);
        let mut tried = self.expose(proposal, &reserved, allowed)?;
        if tried.novelty == 0.0 && tried.excesses.iter().all(|&excess| excess == 0.0) {
            return Ok(None);
        }
        let (own, mut cut) = (self.expose(proposal, &reserved, &allowed.within((1.0, 0.0)))?, None);
        loop {
            let mut excesses = tried.excesses.iter().zip(&own.excesses);
            let (radius, share) = cut.unwrap_or((allowed.radius(), 1.0));
            if share == 0.0
                || tried.novelty <= own.novelty
                    && excesses.all(|(excess, own)| *excess <= AS_FAR * own)
            {
                return Ok(cut);
            }
            let next = match radius > 1.0 {
                true => ((CUTS.0 * radius.min(tried.needed)).max(1.0), share),
                false => (radius, share - CUTS.1),
            };
            (tried, cut) = (self.expose(proposal, &reserved, &allowed.within(next))?, Some(next));
        }
    }

    /// How much further from the region the `outputs` are than the tracked ones alone, which go where the user asks.
    fn novelty(&self, observer: &Observer, outputs: &[f64]) -> f64 {
        let Some(known @ Known { region, .. }) = &self.known else { return 0.0 };
        let (point, tracked) = known.placed(observer, outputs, turned);
        let (all, own) = (region.distance(&point), region.distance(&point[..tracked]));
        if all.is_finite() { (all * all - own * own).max(0.0).sqrt() } else { all }
    }

    fn expose(
        &self,
        proposal: &mut Proposal,
        reserved: &[(f64, f64)],
        allowed: &Allowance,
    ) -> Result<Exposure, Error> {
        let Proposal { settings, fallback, active, observer, outlook, .. } = *proposal;
        let (augmented, history, goal) =
            (&observer.augmented, &mut *proposal.history, &settings.goal);
        let ((step, sensor), size, first) =
            (augmented.maps(0)?, augmented.size(), history.rows().end);
        let reader =
            Reader { goal, outlook, sensor: sensor.own(), own: augmented.states(), states: size };
        let mut exposure =
            Exposure { excesses: vec![0.0; goal.sides.len()], ..Exposure::default() };
        let (mut reading, mut seen) =
            (reader.blank(), HostLinearization::new(augmented.states(), augmented.outputs()));
        let mut next = HostLinearization::new(size + augmented.delays.len(), size);
        let (mut state, planned) =
            (observer.belief.mean.as_slice().to_vec(), settings.control.execute);
        let rows = planned + augmented.control_delays().1 + settings.control.horizon.min(FOLLOWED);
        for row in first..first + rows {
            sensor.own().slope_into(&state[..augmented.states()], &mut seen);
            exposure.novelty += (self.novelty(observer, seen.mean.as_slice()) - REACH).max(0.0);
            let mut input = fallback.plain(seen.mean.iter().copied(), outlook, row, history.held());
            if row < first + planned {
                let safe =
                    std::mem::replace(&mut input, active.steer(Some(&state), history, outlook));
                let needed = allowed.apply(settings, &safe, &mut input, history.last_controls());
                exposure.needed = exposure.needed.max(needed);
            } else {
                for (control, &(least, most)) in input.iter_mut().zip(reserved) {
                    *control = control.max(least).min(most);
                }
                settings.saturate(&mut input, history.last_controls());
            }
            input.extend(outlook.disturbances(row));
            history.foresee(input);
            state.extend(history.all_acting(outlook, row, &augmented.delays));
            reader.read(row, &state, &mut reading);
            let sides = goal.sides.iter().zip(goal.bounds(&reading.values, row));
            // A limit with no risk is the cost's to weigh.
            for (most, (side, bound)) in exposure.excesses.iter_mut().zip(sides) {
                let excess = side.sign * (reading.values[side.variable] - bound);
                *most = most.max(side.risk.map_or(0.0, |_| excess));
            }
            step.whole().slope_into(&state, &mut next);
            state.clear();
            state.extend(&next.mean);
        }
        history.truncate(first);
        Ok(exposure)
    }
}

//! How much of a plan may go out? A predictive safety filter (Wabersich et al., IEEE TAC 67, 2022).
//!
//! The model is run through the rows that the plan will execute, and then under the fallback alone. The plan's
//! trust region is cut until that run keeps the limits, or else does no worse than a run of the fallback alone.
//!
//! A fallback may feed back a limited output that has no set-point, as the inner loop of a cascade does. A plan can
//! trade such an output for its cost, and take it to a cliff that no model has seen. The user's own law is then the best
//! word on what is safe, so the plant must also stay where that law has authority to spare.

use gpssm_core::HostLinearization;

use super::fallback::Fallback;
use super::trust_region::TrustRegion;
use crate::controller::estimator::augmented::advance;
use crate::controller::estimator::history::History;
use crate::controller::estimator::observer::Observer;
use crate::controller::mpc::active::ActivePlan;
use crate::controller::mpc::objective::Reader;
use crate::controller::settings::Settings;

/// The most rows for which the fallback is followed, after the dead time.
const FOLLOWED: usize = 100;
/// The share of the way from each control's usual value to its limits that the fallback may use there. A recovery
/// that needs all of it fails on the least error of the model.
const AUTHORITY: f64 = 0.5;
/// Where the fallback passes a limit too, a plan may pass it by this many times as much.
const AS_FAR: f64 = 1.1;
/// The factor on the radius at each cut, and then the step of the share.
const CUTS: (f64, f64) = (0.75, 0.25);

/// What a run under the model comes to.
struct Exposure {
    /// The furthest that it goes past each side of a limit, and then all that an inner loop asks beyond its authority.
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
}

impl Proposal<'_> {
    /// The radius and the share that what is `allowed` must be cut to, if it must.
    pub(crate) fn restraint(&mut self, allowed: &TrustRegion) -> Option<(f64, f64)> {
        if self.settings.goal.sides.is_empty() {
            return None;
        }
        let reserved = self.reserved();
        let mut tried = self.expose(&reserved, allowed);
        if tried.excesses.iter().all(|&excess| excess == 0.0) {
            return None;
        }
        let (own, mut cut) = (self.expose(&reserved, &allowed.within((1.0, 0.0))), None);
        loop {
            let mut excesses = tried.excesses.iter().zip(&own.excesses);
            let (radius, share) = cut.unwrap_or((allowed.radius(), 1.0));
            if share == 0.0 || excesses.all(|(excess, own)| *excess <= AS_FAR * own) {
                return cut;
            }
            let next = match radius > 1.0 {
                true => ((CUTS.0 * radius.min(tried.needed)).max(1.0), share),
                false => (radius, share - CUTS.1),
            };
            (tried, cut) = (self.expose(&reserved, &allowed.within(next)), Some(next));
        }
    }

    /// The limits of each control, drawn in towards its mean over the last few horizons.
    fn reserved(&self) -> Vec<(f64, f64)> {
        let latest = self.history.rows().rev().take(4 * self.settings.control.horizon);
        let drawn_in = |(i, &(least, most)): (usize, &(f64, f64))| {
            let sum: f64 = latest.clone().map(|row| self.history.controls(row)[i]).sum();
            let usual = (sum / latest.len().max(1) as f64).clamp(least, most);
            (usual + AUTHORITY * (least - usual), usual + AUTHORITY * (most - usual))
        };
        self.settings.limits.iter().enumerate().map(drawn_in).collect()
    }

    fn expose(&mut self, reserved: &[(f64, f64)], allowed: &TrustRegion) -> Exposure {
        let Self { settings, fallback, active, observer, .. } = *self;
        let (augmented, history, goal) = (&observer.augmented, &mut *self.history, &settings.goal);
        let outlook = &history.outlook.clone();
        let (step, sensor) = (augmented.maps(0).0, augmented.model.own_maps()[1]);
        let (size, first) = (augmented.size(), history.rows().end);
        let reader = Reader::new(goal, augmented, outlook, size);
        let mut exposure = Exposure { excesses: vec![0.0; 2 * goal.sides.len()], needed: 0.0 };
        let (mut reading, mut seen) =
            (reader.blank(), HostLinearization::new(augmented.states(), augmented.outputs()));
        let mut next = HostLinearization::new(size + augmented.delays.len(), size);
        let (mut state, planned) =
            (observer.belief.mean.as_slice().to_vec(), settings.control.execute);
        let rows = planned + augmented.control_delays().1 + settings.control.horizon.min(FOLLOWED);
        for row in first..first + rows {
            sensor.slope_into(&state[..augmented.states()], &mut seen);
            let mut input = fallback.plain(seen.mean.as_slice(), history);
            if row < first + planned {
                let safe = std::mem::replace(&mut input, active.steer(Some(&state), history));
                let needed = allowed.apply(settings, &safe, &mut input, history.last_controls());
                exposure.needed = exposure.needed.max(needed);
            } else {
                for (control, &(least, most)) in input.iter_mut().zip(reserved) {
                    *control = control.max(least).min(most);
                }
                settings.saturate(&mut input, history.last_controls());
            }
            for (k, side) in goal.sides.iter().enumerate().filter(|_| row >= first + planned) {
                let Some(o) = side.output.filter(|o| !goal.tracked.contains(o)) else { continue };
                let mut danger = vec![0.0; augmented.outputs()];
                danger[o] = side.sign;
                let asked = fallback.control(seen.mean.as_slice(), history, &danger);
                for ((asked, remedy), &(least, most)) in asked.into_iter().zip(&settings.limits) {
                    let over = asked - asked.clamp(least, most);
                    exposure.excesses[goal.sides.len() + k] +=
                        f64::from(over * remedy > 0.0) * over.abs();
                }
            }
            history.foresee(input);
            let acting = history.all_acting(row, &augmented.delays);
            reader.read(row, &[&state[..], &acting].concat(), &mut reading);
            let sides = goal.sides.iter().zip(goal.bounds(&reading.values, row));
            // A limit with no risk is the cost's to weigh.
            for (most, (side, bound)) in exposure.excesses.iter_mut().zip(sides) {
                let excess = side.sign * (reading.values[side.variable] - bound);
                *most = most.max(side.risk.map_or(0.0, |_| excess));
            }
            advance(&step, &mut state, &acting, &mut next);
        }
        history.truncate(first);
        exposure
    }
}

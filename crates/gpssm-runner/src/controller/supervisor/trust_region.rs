//! How far a plan may depart from the fallback.
//!
//! A control is the fallback's plus a correction. The correction may be anywhere from none to its own recent
//! mean, and a radius beyond. So the fallback's feedback stays in the loop, and a lasting correction builds up
//! as an integrator's would. As in a trust-region method, the radius grows while forecasts hold, and shrinks
//! when they miss. Nor may a correction take a control far outside the values that have been tried.

use crate::controller::settings::Settings;

/// The factor on the radius after a row that missed its forecast, one in which half of it or more was used,
/// and any other that a plan drove.
const MISSED: f64 = 0.85;
const USED: f64 = 1.15;
const IDLE: f64 = 1.015;
/// The radius can reach this many probes, or the whole of a control's range.
const WIDEST: f64 = 20.0;
/// A control may pass the range that has been tried by a probe and this share of that range.
const BEYOND: f64 = 0.15;

#[derive(Clone, Debug)]
pub(crate) struct TrustRegion {
    /// Each control's mean correction, and the range of it that has been tried.
    means: Vec<f64>,
    tried: Vec<(f64, f64)>,
    /// In each control's probes. It is from 1 to `widest`.
    radius: f64,
    widest: f64,
    /// The rows since a forecast missed. Where no limit is at risk, one such row counts as any number.
    held: usize,
    /// The share of the correction that goes out.
    share: f64,
}

impl TrustRegion {
    pub(crate) fn new(settings: &Settings) -> Self {
        let ranges =
            settings.spans().zip(settings.probes()).map(|(span, probe)| 4.0 * span / probe);
        Self {
            means: vec![0.0; settings.controls.len()],
            tried: vec![(f64::INFINITY, f64::NEG_INFINITY); settings.controls.len()],
            radius: 1.0,
            widest: ranges.fold(WIDEST, f64::max),
            share: 1.0,
            held: 0,
        }
    }

    pub(crate) fn radius(&self) -> f64 {
        self.radius
    }

    /// With at most this radius, and only this share of the correction.
    pub(crate) fn within(&self, (radius, share): (f64, f64)) -> Self {
        Self { radius: radius.min(self.radius), share, ..self.clone() }
    }

    /// Draws the `wanted` controls in, beside the fallback's `safe` ones and after the `last`. Returns the radius
    /// that they then take, before any share.
    pub(crate) fn apply(
        &self,
        settings: &Settings,
        safe: &[f64],
        wanted: &mut [f64],
        last: Option<&[f64]>,
    ) -> f64 {
        let excess = |i: usize, control: f64| {
            let (correction, mean) = (control - safe[i], self.means[i]);
            correction - correction.clamp(mean.min(0.0), mean.max(0.0))
        };
        let mut needed = 0.0_f64;
        settings.confine(wanted, last);
        for (i, (control, probe)) in wanted.iter_mut().zip(settings.probes()).enumerate() {
            let (least, most) = self.tried[i];
            let margin = probe + BEYOND * (most - least).max(0.0);
            *control = control
                .clamp((least - margin).min(safe[i] - probe), (most + margin).max(safe[i] + probe));
            needed = needed.max(excess(i, *control).abs() / probe);
        }
        if needed > self.radius || self.share < 1.0 {
            let cut = 1.0 - (self.radius / needed).min(1.0);
            for (i, control) in wanted.iter_mut().enumerate() {
                *control = safe[i] + self.share * (*control - safe[i] - cut * excess(i, *control));
            }
        }
        settings.confine(wanted, last);
        needed.min(self.radius)
    }

    /// Takes note of a row's controls, whoever chose them. The mean is over about a horizon.
    pub(crate) fn follow(&mut self, settings: &Settings, safe: &[f64], sent: &[f64]) {
        for ((mean, safe), sent) in self.means.iter_mut().zip(safe).zip(sent) {
            *mean += (sent - safe - *mean) / settings.control.horizon as f64;
        }
    }

    /// Takes note of the controls of so many rows `ago`, whose effect has been seen, if all since was as forecast.
    pub(crate) fn admit(&mut self, controls: &[f64], ago: usize) {
        for ((least, most), &control) in
            self.tried.iter_mut().zip(controls).filter(|_| self.held > ago)
        {
            (*least, *most) = (least.min(control), most.max(control));
        }
    }

    /// Moves the radius after a row whose forecast `has_missed` or not, and in which a plan has `used` so much. Each
    /// forecast starts with no error, so the first rows after a miss show little.
    pub(crate) fn adapt(&mut self, settings: &Settings, has_missed: bool, used: Option<f64>) {
        let gained = if settings.goal.sides.is_empty() { usize::MAX } else { 1 };
        self.held = if has_missed { 0 } else { self.held.saturating_add(gained) };
        let factor = match used {
            _ if has_missed => MISSED,
            Some(used) if used > 0.5 * self.radius && self.held >= settings.control.horizon / 4 => {
                USED
            }
            Some(_) => IDLE,
            None => 1.0,
        };
        self.radius = (self.radius * factor).clamp(1.0, self.widest);
    }

    /// For a model that has yet to earn trust, or whose filter has lost the plant.
    pub(crate) fn reset(&mut self) {
        self.radius = 1.0;
    }
}

//! The map between users' units and the model's.

use gpssm_core::{Series, wrap};
use serde::{Deserialize, Serialize};

use crate::spec::layout::NameLayout;
use crate::{Error, Setup};

/// outer = centre + scale · inner.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Affine {
    pub(crate) centre: f64,
    pub(crate) scale: f64,
}

impl Affine {
    pub(crate) const IDENTITY: Self = Self { centre: 0.0, scale: 1.0 };

    /// The mean and the standard deviation. A column that never moves is scaled by its own size.
    pub(crate) fn of(values: impl Iterator<Item = f64> + Clone) -> Self {
        let (centre, sd) = moments(values);
        Self {
            centre,
            scale: if sd > 0.0 {
                sd
            } else if centre != 0.0 {
                centre.abs()
            } else {
                1.0
            },
        }
    }

    pub(crate) fn inward(self, value: f64) -> f64 {
        (value - self.centre) / self.scale
    }

    pub(crate) fn outward(self, value: f64) -> f64 {
        self.centre + self.scale * value
    }
}

/// The mean and the standard deviation, which is exactly zero for equal values.
pub(crate) fn moments(values: impl Iterator<Item = f64> + Clone) -> (f64, f64) {
    let first = values.clone().next().unwrap_or(0.0);
    let count = values.clone().count().max(1) as f64;
    let mean = first + values.clone().map(|v| v - first).sum::<f64>() / count;
    (mean, (values.map(|v| (v - mean).powi(2)).sum::<f64>() / count).sqrt())
}

/// The measured values of one output, over all recordings.
pub(crate) fn measured(data: &[Series], output: usize) -> impl Iterator<Item = f64> + Clone {
    data.iter()
        .flat_map(move |series| (0..series.len()).filter_map(move |row| series.output(row)[output]))
}

/// The values of one input, over all recordings.
pub(crate) fn applied(data: &[Series], input: usize) -> impl Iterator<Item = f64> + Clone {
    data.iter().flat_map(move |series| (0..series.len()).map(move |row| series.input(row)[input]))
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Scaling {
    pub(crate) inputs: Vec<Affine>,
    pub(crate) outputs: Vec<Affine>,
    pub(crate) states: Vec<Affine>,
    /// Where each of the inputs that the model was fitted with now stands. It is empty unless they have
    /// [moved](super::order).
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) places: Vec<usize>,
}

impl Scaling {
    pub(crate) fn identity(setup: &Setup, layout: &NameLayout) -> Self {
        let [inputs, outputs, states] =
            [setup.inputs.len(), setup.outputs.len(), layout.states.len()]
                .map(|count| vec![Affine::IDENTITY; count]);
        Self { inputs, outputs, states, places: Vec::new() }
    }

    /// Standardises the columns, and each state that is an output, unless equations fix the units.
    pub(crate) fn new(setup: &Setup, layout: &NameLayout, data: &[Series]) -> Result<Self, Error> {
        let inputs: Vec<_> =
            (0..setup.inputs.len()).map(|i| Affine::of(applied(data, i))).collect();
        let output = |i: usize| match layout.output_periods[i] {
            // An angle's spread depends on where it wraps, so it is scaled to radians.
            Some(period) => Affine { centre: 0.0, scale: period / std::f64::consts::TAU },
            None => Affine::of(measured(data, i)),
        };
        let outputs: Vec<_> = (0..setup.outputs.len()).map(output).collect();
        let mut columns =
            inputs.iter().zip(&setup.inputs).chain(outputs.iter().zip(&setup.outputs));
        if let Some((_, name)) = columns.find(|(affine, _)| !affine.scale.powi(2).is_finite()) {
            return Err(Error::TooLarge { column: name.clone() });
        }
        let mut scaling = Self::identity(setup, layout);
        if !setup.model.has_equations() {
            for (&state, &affine) in layout.observed.iter().zip(&outputs) {
                scaling.states[state] = affine;
            }
            (scaling.inputs, scaling.outputs) = (inputs, outputs);
        }
        Ok(scaling)
    }

    /// A row in the model's units.
    pub(crate) fn row(
        &self,
        input: &[f64],
        output: &[Option<f64>],
    ) -> (Vec<f64>, Vec<Option<f64>>) {
        let input = input.iter().zip(&self.inputs).map(|(&u, affine)| affine.inward(u));
        let output =
            output.iter().zip(&self.outputs).map(|(y, affine)| y.map(|y| affine.inward(y)));
        (input.collect(), output.collect())
    }

    /// A recording in the model's units.
    pub(crate) fn series(&self, series: &Series) -> Result<Series, Error> {
        series.check(self.inputs.len(), self.outputs.len())?;
        let mut scaled = Series::new(self.inputs.len(), self.outputs.len());
        for (input, output) in series.iter() {
            let (input, output) = self.row(input, output);
            scaled.push(&input, &output)?;
        }
        Ok(scaled)
    }
}

/// One output of a recording with its gaps bridged by straight lines and an angle unwrapped.
/// It is all zero if nothing was measured.
pub(crate) fn bridged(series: &Series, output: usize, period: Option<f64>) -> Vec<f64> {
    let mut values: Vec<f64> = Vec::with_capacity(series.len());
    for row in 0..series.len() {
        let Some(value) = series.output(row)[output] else { continue };
        let from = values.last().copied().unwrap_or(value);
        let (rise, gap) = (wrap(value - from, period), row + 1 - values.len());
        values.extend((1..=gap).map(|step| from + rise * step as f64 / gap as f64));
    }
    values.resize(series.len(), values.last().copied().unwrap_or(0.0));
    values
}

//! The filter, linearised along a recording, and how its predictions move with what was learned.

use gpssm_control::Filtered;
use gpssm_core::nalgebra::{DMatrix, DVector};
use gpssm_core::simd::{Times, View};
use gpssm_core::{HostLinearization, HostMap, Series, dense, wrap};
use gpssm_expr::Order;

use super::dynamics::ScaledDynamics;
use crate::Error;

/// The filter at one row, linearised. Only the measured outputs have rows.
pub(crate) struct Step {
    pub(crate) measured: Vec<usize>,
    /// v = y − g(μ).
    pub(crate) innovation: DVector<f64>,
    pub(crate) h: DMatrix<f64>,
    /// S⁻¹.
    pub(crate) precision: DMatrix<f64>,
    /// A K.
    pub(crate) gain: DMatrix<f64>,
    /// L = A (I − K H).
    pub(crate) carried: DMatrix<f64>,
}

impl Step {
    pub(crate) fn along<'a>(
        dynamics: &'a ScaledDynamics,
        filtered: &'a Filtered,
        series: &'a Series,
    ) -> impl DoubleEndedIterator<Item = Result<Self, Error>> + 'a {
        let compiled = &*dynamics.host.compiled;
        let states = compiled.states();
        let mut step = HostLinearization::new(compiled.width(), states);
        let mut sensor = HostLinearization::new(states, compiled.outputs());
        (0..series.len()).map(move |row| {
            let (before, output) = (&filtered.predicted[row], series.output(row));
            dynamics.sensor.linearize_into(before.mean.as_slice(), &mut sensor);
            dynamics.host.linearize_into(
                &[filtered.updated[row].mean.as_slice(), series.input(row)].concat(),
                &mut step,
            );
            let measured: Vec<usize> = (0..output.len()).filter(|&i| output[i].is_some()).collect();
            let errors = measured
                .iter()
                .map(|&i| wrap(output[i].unwrap_or(0.0) - sensor.mean[i], compiled.periods[i]));
            let h = sensor.jacobian.select_rows(&measured);
            let precision = dense::invert(
                &filtered.outputs[row].covariance.select_rows(&measured).select_columns(&measured),
            )?;
            let a = step.jacobian.columns(0, states);
            let gain = View::from(&step.jacobian)
                .first(states, states)
                .times(&before.covariance.times(h.flipped()).times(&precision));
            let innovation = DVector::from_iterator(measured.len(), errors);
            Ok(Self { carried: a - gain.times(&h), innovation, measured, h, precision, gain })
        })
    }
}

/// e = ∂μ/∂(θ, W), carried from row to row.
#[derive(Clone)]
pub(crate) struct Sensitivity<'a> {
    dynamics: &'a ScaledDynamics,
    /// S L_V.
    mix: DMatrix<f64>,
    pub(super) state: DMatrix<f64>,
    registers: Vec<f64>,
}

impl<'a> Sensitivity<'a> {
    /// By θ, and by W row by row if `values` has room for it.
    pub(crate) fn new(dynamics: &'a ScaledDynamics, values: usize) -> Self {
        let mix = dynamics.host.compiled.placement() * &dynamics.host.output_factor;
        Self { dynamics, state: DMatrix::zeros(mix.nrows(), values), mix, registers: Vec::new() }
    }

    /// Returns d = H e + ∂g/∂θ for every output at `row`, and takes e ← L e + ∂x′/∂(θ, W) − A K ∂g/∂θ.
    pub(crate) fn advance(
        &mut self,
        step: &Step,
        filtered: &Filtered,
        series: &Series,
        row: usize,
    ) -> DMatrix<f64> {
        let (host, states) = (&self.dynamics.host, self.state.nrows());
        let (compiled, registers) = (&*host.compiled, &mut self.registers);
        let (g, m) = (&compiled.measurement, &compiled.mean);
        g.run_on(
            &[filtered.predicted[row].mean.as_slice(), &host.constants],
            registers,
            Order::First,
        );
        let mut seen = DMatrix::zeros(compiled.outputs(), self.state.ncols());
        let mut next = step.carried.times(&self.state);
        for partial in g.partials() {
            let (slope, mut output) = (registers[partial.register], seen.row_mut(partial.output));
            match partial.input.checked_sub(states) {
                None => {
                    output.zip_apply(&self.state.row(partial.input), |sum, e| *sum += slope * e)
                }
                Some(k) => {
                    output[k] += slope;
                    let measured = step.measured.iter().position(|&o| o == partial.output);
                    measured
                        .into_iter()
                        .for_each(|j| next.column_mut(k).axpy(-slope, &step.gain.column(j), 1.0));
                }
            }
        }
        let (state, input) = (filtered.updated[row].mean.as_slice(), series.input(row));
        m.run_on(&[state, input, &host.constants], registers, Order::First);
        for partial in m.partials() {
            if let Some(k) = partial.input.checked_sub(compiled.width()) {
                next[(partial.output, k)] += registers[partial.register];
            }
        }
        if next.ncols() > compiled.constants {
            for (point, a) in
                host.basis.project(&compiled.features_at(state, input)).iter().enumerate()
            {
                let mut columns = next
                    .columns_mut(compiled.constants + point * self.mix.ncols(), self.mix.ncols());
                columns.zip_apply(&self.mix, |sum, share| *sum += a * share);
            }
        }
        self.state = next;
        seen
    }
}

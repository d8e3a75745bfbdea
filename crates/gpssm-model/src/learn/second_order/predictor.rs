//! The model that second-order steps fit: its values, their priors, and one step with its slopes.

use std::sync::Arc;

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::wrap;
use gpssm_expr::{Function, Order};

use super::gp::{Gp, GpWork};
use super::linear::Shape;
use crate::spec::compiled::CompiledSetup;

/// The prior standard deviation of a linear weight or a gain, between columns of unit size.
const WEIGHT_SD: f64 = 1.0;

/// m and g.
#[derive(Clone, Debug)]
pub(crate) enum Mean {
    /// θ is \[A B c\], row by row, and the outputs are the first states.
    Linear(Shape),
    /// Whatever the config gives.
    Compiled(Arc<CompiledSetup>),
}

/// K, which feeds each row's errors back into the state.
#[derive(Clone, Debug)]
pub(crate) enum Gain {
    /// A free run.
    None,
    /// It holds the run near the data, so that errors cannot add up for long.
    Fixed(DMatrix<f64>),
    /// A noise model.
    Learned(DMatrix<f64>),
    /// An extended Kalman filter's. Each row has K, then the reciprocal of each error's size.
    Filtered(Arc<Vec<f64>>),
}

#[derive(Clone, Debug)]
pub(crate) struct Predictor {
    pub(crate) mean: Mean,
    /// θ.
    pub(crate) constants: Vec<f64>,
    pub(crate) gp: Option<Gp>,
    pub(crate) gain: Gain,
}

/// A value's prior mean and standard deviation. With a deviation of zero it is held.
pub(super) type Prior = (f64, f64);

/// Memory that steps reuse.
pub(super) struct Work {
    registers: Vec<f64>,
    gp: GpWork,
    /// (x, u, 1).
    pub(super) point: Vec<f64>,
    pub(super) next: Vec<f64>,
    /// y − g(x), and zero where y is missing.
    pub(super) errors: Vec<f64>,
    /// ∂x′/∂x and ∂g/∂x.
    pub(super) a: DMatrix<f64>,
    pub(super) c: DMatrix<f64>,
}

impl Predictor {
    pub(crate) fn states(&self) -> usize {
        match &self.mean {
            Mean::Linear(shape) => shape.states,
            Mean::Compiled(compiled) => compiled.states(),
        }
    }

    /// The numbers of inputs and outputs.
    pub(crate) fn columns(&self) -> (usize, usize) {
        match &self.mean {
            Mean::Linear(shape) => (shape.inputs, shape.outputs),
            Mean::Compiled(compiled) => (compiled.inputs(), compiled.outputs()),
        }
    }

    pub(crate) fn shape(&self) -> Option<&Shape> {
        match &self.mean {
            Mean::Linear(shape) => Some(shape),
            Mean::Compiled(_) => None,
        }
    }

    /// θ, then the GP's values, then a learned K.
    pub(super) fn values_mut(&mut self) -> impl Iterator<Item = &mut f64> {
        let gain = match &mut self.gain {
            Gain::Learned(gain) => gain.as_mut_slice(),
            _ => &mut [],
        };
        self.constants.iter_mut().chain(self.gp.iter_mut().flat_map(Gp::values_mut)).chain(gain)
    }

    /// The prior of each of [`values_mut`](Self::values_mut). A linear weight's is wide and centred
    /// on its present value, and only pins the directions that no data can see.
    pub(super) fn priors(&self) -> Vec<Prior> {
        let mut priors: Vec<Prior> = self.constants.iter().map(|&value| (value, 0.0)).collect();
        match &self.mean {
            Mean::Linear(shape) => (priors.iter_mut().enumerate())
                .for_each(|(k, prior)| prior.1 = WEIGHT_SD * f64::from(shape.is_free(k))),
            Mean::Compiled(compiled) => {
                let used = |function: &Function, first: usize| {
                    let inputs = function.partials().iter().map(|partial| partial.input);
                    inputs.filter_map(|input| input.checked_sub(first)).collect::<Vec<_>>()
                };
                let in_mean = used(&compiled.mean, compiled.width());
                for k in in_mean.into_iter().chain(used(&compiled.measurement, compiled.states())) {
                    priors[k].1 = WEIGHT_SD * f64::from(compiled.is_learned(k));
                }
                for (prior, unknown) in priors.iter_mut().zip(&compiled.layout.unknowns) {
                    *prior = (unknown.guess, unknown.sd);
                }
            }
        }
        priors.extend(self.gp.iter().flat_map(Gp::priors));
        if let Gain::Learned(gain) = &self.gain {
            priors.extend(gain.iter().map(|&value| (value, 10.0 * WEIGHT_SD)));
        }
        priors
    }

    /// The place of K's first entry among the values.
    pub(super) fn first_gain(&self) -> usize {
        self.constants.len() + self.gp.as_ref().map_or(0, Gp::len)
    }

    /// K at a row, column by column, and the factor on each error if they differ.
    #[inline(always)]
    pub(super) fn gain_at(&self, row: usize) -> (&[f64], &[f64]) {
        match &self.gain {
            Gain::None => (&[], &[]),
            Gain::Fixed(gain) | Gain::Learned(gain) => (gain.as_slice(), &[]),
            Gain::Filtered(table) => {
                let (states, outputs) = (self.states(), self.columns().1);
                table[row * (states + 1) * outputs..][..(states + 1) * outputs]
                    .split_at(states * outputs)
            }
        }
    }

    pub(super) fn work(&self, start: &[f64]) -> Work {
        let (states, (inputs, outputs)) = (self.states(), self.columns());
        let mut point = start.to_vec();
        point.resize(states + inputs + 1, 1.0);
        Work {
            registers: Vec::new(),
            gp: self.gp.as_ref().map(Gp::work).unwrap_or_default(),
            point,
            next: vec![0.0; states],
            errors: vec![0.0; outputs],
            a: DMatrix::zeros(states, states),
            c: DMatrix::identity(outputs, states),
        }
    }

    /// Leaves the errors at the present state. With `SLOPES` it leaves ∂g/∂x too, and tells `direct`
    /// each (output, value, slope).
    #[inline(always)]
    pub(super) fn measure<const SLOPES: bool>(
        &self,
        work: &mut Work,
        output: &[Option<f64>],
        mut direct: impl FnMut(usize, usize, f64),
    ) {
        let Mean::Compiled(compiled) = &self.mean else {
            for ((error, y), x) in work.errors.iter_mut().zip(output).zip(&work.point) {
                *error = y.map_or(0.0, |y| y - x);
            }
            return;
        };
        let (g, states) = (&compiled.measurement, work.next.len());
        g.run_on(&[&work.point[..states], &self.constants], &mut work.registers, order(SLOPES));
        for (o, (error, y)) in work.errors.iter_mut().zip(output).enumerate() {
            *error =
                y.map_or(0.0, |y| wrap(y - work.registers[g.outputs()[o]], compiled.periods[o]));
        }
        if SLOPES {
            work.c.fill(0.0);
            for partial in g.partials() {
                match partial.input.checked_sub(states) {
                    None => {
                        work.c[(partial.output, partial.input)] = work.registers[partial.register]
                    }
                    Some(k) => direct(partial.output, k, work.registers[partial.register]),
                }
            }
        }
    }

    /// Moves the state one row on, by m + f + `gain` · errors. With `SLOPES` it leaves ∂(m + f)/∂x,
    /// and tells `direct` each (state, value, slope).
    #[inline(always)]
    pub(super) fn step<const SLOPES: bool>(
        &self,
        work: &mut Work,
        input: &[f64],
        gain: &[f64],
        mut direct: impl FnMut(usize, usize, f64),
    ) {
        let (states, width) = (work.next.len(), work.point.len() - 1);
        work.point[states..width].copy_from_slice(input);
        match &self.mean {
            Mean::Linear(_) => {
                for (i, row) in self.constants.chunks_exact(width + 1).enumerate() {
                    work.next[i] = row.iter().zip(&work.point).map(|(w, z)| w * z).sum();
                    if SLOPES {
                        (0..states).for_each(|j| work.a[(i, j)] = row[j]);
                        (0..=width).for_each(|j| direct(i, i * (width + 1) + j, work.point[j]));
                    }
                }
            }
            Mean::Compiled(compiled) => {
                let (m, registers) = (&compiled.mean, &mut work.registers);
                m.run_on(&[&work.point[..width], &self.constants], registers, order(SLOPES));
                work.next.iter_mut().zip(m.outputs()).for_each(|(x, &at)| *x = registers[at]);
                work.a.fill(0.0);
                for partial in m.partials().iter().filter(|_| SLOPES) {
                    if partial.input < states {
                        work.a[(partial.output, partial.input)] = registers[partial.register];
                    } else if let Some(k) = partial.input.checked_sub(width) {
                        direct(partial.output, k, registers[partial.register]);
                    }
                }
            }
        }
        if let Some(gp) = &self.gp {
            let (point, first) = (&work.point[..width], self.constants.len());
            let shifted = |state, value, slope| direct(state, first + value, slope);
            gp.add::<SLOPES>(
                self.features(),
                point,
                &mut work.gp,
                &mut work.next,
                &mut work.a,
                shifted,
            );
        }
        for (column, error) in gain.chunks_exact(states).zip(&work.errors) {
            work.next.iter_mut().zip(column).for_each(|(x, k)| *x += k * error);
        }
        work.point[..states].copy_from_slice(&work.next);
    }

    /// φ, unless it is (x, u) itself.
    #[inline(always)]
    pub(super) fn features(&self) -> Option<&Function> {
        match &self.mean {
            Mean::Linear(_) => None,
            Mean::Compiled(compiled) => Some(&compiled.features),
        }
    }
}

#[inline(always)]
pub(super) fn order(slopes: bool) -> Order {
    if slopes { Order::First } else { Order::Values }
}

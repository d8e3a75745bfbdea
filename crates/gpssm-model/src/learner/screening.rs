//! Keeping faulty values from a learner, and saying which they were.

use std::borrow::Cow;

use gpssm_core::Series;

use super::Learner;
use crate::diagnose::faults;
use crate::fitted::gate::{codes, is_code};
use crate::learn::data::screen::{holding, input_spikes, without};
use crate::spec::scaling::applied;
use crate::{Error, Fault, Training, Warning};

/// No sensor reads this much, so such a row is an error to report, and no glitch to count.
const ABSURD: f64 = 1e100;
/// An input that comes back this share of its range from where it was held has left the state unknown.
const MOVED: f64 = 0.1;

impl Learner {
    /// What it has set aside since it was made or loaded: the number of values, and a warning for each signal.
    /// Of [`train`](Self::train) it has only the inputs, since [`Training`] lists the outputs.
    pub fn set_aside(&self) -> (usize, Vec<Warning>) {
        let (setup, [inputs, outputs]) = (self.setup(), &self.tallies);
        let warnings =
            [faults::of_inputs(inputs, &setup.inputs), faults::of_outputs(outputs, &setup.outputs)];
        (inputs.total() + outputs.total(), warnings.concat())
    }

    /// Starts those counts again.
    pub fn forget_set_aside(&mut self) {
        self.tallies = Default::default();
    }

    /// [Takes](Self::take) a row whose inputs may be faulty. Such an input is held, and the row's readings teach
    /// nothing. A controller has screened its rows already.
    pub(super) fn take_screened(
        &mut self,
        input: &[f64],
        output: &[Option<f64>],
        coming: u64,
        training: &mut Training,
    ) -> Result<(), Error> {
        if self.defers || !self.setup().learn.screen {
            self.seen.input_gates.clear();
            return self.take(input, output, coming, training);
        }
        let mut gates = self.seen.input_gates.iter().zip(input).zip(&self.seen.input_ranges);
        let has_moved = gates.any(|((gate, value), (least, most))| {
            let is_far = |held: f64| (value - held).abs() > MOVED * (most - least);
            gate.is_holding() && gate.believed.is_none_or(is_far)
        });
        let (mut input, row) = (input.to_vec(), self.seen.rows as usize);
        if !self.seen.screen_inputs(&mut input, row, &mut self.tallies[0]) {
            return self.take(&input, &vec![None; output.len()], coming, training);
        }
        let restarted = if has_moved { self.next_recording(training) } else { Ok(()) };
        self.seen.believe_inputs(&input);
        restarted.and(self.take(&input, output, coming, training))
    }

    /// A row's readings without those that their gates doubt.
    pub(super) fn believed(&mut self, output: &[Option<f64>]) -> Vec<Option<f64>> {
        let (mut believed, row) = (output.to_vec(), self.seen.rows as usize - 1);
        for (at, (reading, gate)) in believed.iter_mut().zip(&mut self.seen.gates).enumerate() {
            let Some(value) = *reading else { continue };
            if self.defers {
                // A controller has screened it, with its filter in view.
                gate.believe(value);
            } else if value.abs() < ABSURD
                && let Some(fault) = gate.judge(value)
            {
                self.tallies[1].add(at, row, value, fault);
                (*reading, self.seen.set_aside) = (None, self.seen.set_aside + 1);
            }
        }
        believed
    }

    /// Whole recordings, with each input held through a logger's codes and its spikes, and no readings in those rows.
    pub(super) fn with_inputs_screened<'a>(&mut self, data: &'a [Series]) -> Cow<'a, [Series]> {
        let (mut mended, setup) = (Cow::Borrowed(data), self.setup());
        let (inputs, outputs) =
            (setup.inputs.len() * usize::from(setup.learn.screen), setup.outputs.len());
        for input in 0..inputs {
            let real = applied(data, input).filter(|&value| codes().all(|code| code != value));
            // A switch between zero and a value that looks like a code has no other values to show that it is one.
            let range = real.map(|v| (v, v)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
            let range = range.filter(|range| range.1 > range.0);
            for (index, fault) in
                (0..data.len()).flat_map(|k| [(k, Fault::Sentinel), (k, Fault::Spike)])
            {
                let series = &mended[index];
                let is_coded = |&row: &usize| {
                    range.is_some_and(|range| is_code(series.input(row)[input], range))
                };
                let rows = match fault {
                    Fault::Spike => input_spikes(series, input),
                    _ => (0..series.len()).filter(is_coded).collect(),
                };
                rows.iter().for_each(|&row| {
                    self.tallies[0].add(input, row, series.input(row)[input], fault)
                });
                if !rows.is_empty() {
                    let held = holding(series, input, &rows);
                    mended.to_mut()[index] =
                        (0..outputs).fold(held, |held, o| without(&held, o, &rows));
                }
            }
        }
        mended
    }
}

//! The extent of the data that a model has seen, and the readings that it did not believe.

use std::collections::VecDeque;

use gpssm_core::{Error, Series};
use serde::{Deserialize, Serialize};

use super::gate::{Gate, InputGate, Pace};
use super::tally::Tally;
use crate::spec::delays::longest;
use crate::spec::order::permute;
use crate::spec::scaling::measured;

/// Why a reading was not believed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Fault {
    /// It is far from its neighbours, the inputs do not explain it, and it leaves no trace.
    Spike,
    /// It is a logger's code for "no reading", such as −9999, or a dropout to zero.
    Sentinel,
    /// It repeats the reading before, as a sensor that has stuck does.
    Frozen,
    /// The sensor is slower than the logger, which wrote its last reading again.
    Repeated,
}

/// A reading that was treated as missing.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct SetAside {
    /// The recording, from 0.
    pub recording: usize,
    /// The row in it, from 0.
    pub row: usize,
    /// The output, from 0.
    pub output: usize,
    /// What was read.
    pub value: f64,
    /// Why it was not believed.
    pub fault: Fault,
}

/// What has been seen of the data itself, in the user's units.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub(crate) rows: u64,
    /// The least and the greatest value of each input, once there is a row.
    pub(crate) input_ranges: Vec<(f64, f64)>,
    /// Each input's mean. A file of version 1 has none, and never gets them.
    #[serde(default)]
    pub(crate) input_means: Vec<f64>,
    /// One for each output, once readings have been screened. Without them all are believed.
    #[serde(default)]
    pub(crate) gates: Vec<Gate>,
    /// One for each input, once a row of this recording has been screened.
    #[serde(default)]
    pub(crate) input_gates: Vec<InputGate>,
    /// The readings that were set aside.
    #[serde(default)]
    pub(crate) set_aside: u64,
    /// The recording's last inputs, the newest first, for as long as any is still on its way.
    #[serde(default)]
    pub(crate) inputs: VecDeque<Vec<f64>>,
    /// Under feedthrough, the last row's outputs, which wait for the next row's input.
    #[serde(default)]
    waiting: Option<Vec<Option<f64>>>,
}

/// A row with each input where it acts.
pub(crate) type Row = (Vec<f64>, Vec<Option<f64>>);

impl Seen {
    pub(crate) fn add(&mut self, input: &[f64]) {
        self.rows += 1;
        if self.input_ranges.is_empty() {
            self.input_ranges.extend(input.iter().map(|&value| (value, value)));
            self.input_means = input.to_vec();
        }
        for (mean, value) in self.input_means.iter_mut().zip(input) {
            *mean += value / self.rows as f64 - *mean / self.rows as f64;
        }
        self.widen(input);
    }

    pub(crate) fn widen(&mut self, input: &[f64]) {
        for (range, &value) in self.input_ranges.iter_mut().zip(input) {
            *range = (range.0.min(value), range.1.max(value));
        }
    }

    /// Holds each of a row's inputs that is not believed, and counts it. Returns whether all were believed.
    pub(crate) fn screen_inputs(
        &mut self,
        input: &mut [f64],
        row: usize,
        tally: &mut Tally,
    ) -> bool {
        self.input_gates.resize(input.len(), InputGate::default());
        let (is_known, mut is_sound) = (!self.gates.is_empty(), true);
        let gates = self.input_gates.iter_mut().zip(&self.input_ranges);
        for (at, (value, (gate, &range))) in input.iter_mut().zip(gates).enumerate() {
            if let Some(fault) = gate.judge(*value, range, is_known) {
                tally.add(at, row, *value, fault);
                let usual = self.input_means.get(at).copied().unwrap_or(0.5 * (range.0 + range.1));
                (*value, is_sound) = (gate.believed.unwrap_or(usual), false);
            }
        }
        is_sound
    }

    /// The next row's inputs are judged against these.
    pub(crate) fn believe_inputs(&mut self, input: &[f64]) {
        self.input_gates.clear();
        self.input_gates.extend(input.iter().copied().map(InputGate::at));
    }

    pub(crate) fn permute_inputs(&mut self, order: &[usize]) {
        permute(&mut self.input_ranges, order);
        permute(&mut self.input_means, order);
        permute(&mut self.input_gates, order);
        self.inputs.iter_mut().for_each(|row| permute(row, order));
    }

    /// Takes the extent and the pace of the readings in `believed`, and the sentinels and repeats among the others.
    pub(crate) fn open_gates(&mut self, believed: &[Series], doubted: &[SetAside]) {
        self.gates.resize(believed.first().map_or(0, Series::output_count), Gate::default());
        for (_, readings) in believed.iter().flat_map(Series::iter) {
            let read =
                self.gates.iter_mut().zip(readings).filter_map(|(gate, y)| Some((gate, (*y)?)));
            read.for_each(|(gate, value)| gate.believe(value));
        }
        for (output, gate) in self.gates.iter_mut().enumerate() {
            let pairs = |series| {
                let readings = measured(std::slice::from_ref(series), output);
                readings.clone().zip(readings.skip(1))
            };
            gate.pace = Pace::of(&believed.iter().flat_map(pairs).collect::<Vec<_>>());
        }
        for reading in doubted {
            let gate = &mut self.gates[reading.output];
            match reading.fault {
                Fault::Sentinel => gate.remember(reading.value),
                Fault::Repeated => gate.repeats = true,
                Fault::Spike | Fault::Frozen => {}
            }
        }
    }

    /// Takes a row, and returns the next one to learn from under these delays, if it is complete.
    /// A reading that answers inputs from before the recording began is left out.
    pub(crate) fn align(
        &mut self,
        input: &[f64],
        output: &[Option<f64>],
        delays: &[isize],
    ) -> Option<Row> {
        if delays.iter().all(|&delay| delay == 0) {
            return Some((input.to_vec(), output.to_vec()));
        }
        let lag = usize::from(delays.contains(&-1));
        self.inputs.push_front(input.to_vec());
        self.inputs.truncate(longest(delays) + lag + 1);
        let mut output =
            if lag == 0 { output.to_vec() } else { self.waiting.replace(output.to_vec())? };
        if self.inputs.len() <= longest(delays) + lag {
            output.fill(None);
        }
        let acting = |(i, &delay): (usize, &isize)| {
            self.inputs[lag.saturating_add_signed(delay).min(self.inputs.len() - 1)][i]
        };
        Some((delays.iter().enumerate().map(acting).collect(), output))
    }

    /// Stands at the end of `recording`, all of which has been learned from.
    pub(crate) fn follow(&mut self, recording: &Series, delays: &[isize]) {
        self.forget_rows();
        for (input, output) in
            recording.iter().skip(recording.len().saturating_sub(longest(delays) + 2))
        {
            self.align(input, output, delays);
        }
    }

    /// Without what depends on a model's start.
    pub(crate) fn counts_only(self) -> Self {
        Self {
            rows: self.rows,
            input_ranges: self.input_ranges,
            input_means: self.input_means,
            input_gates: self.input_gates,
            ..Self::default()
        }
    }

    pub(crate) fn forget_rows(&mut self) {
        (self.inputs, self.waiting) = Default::default();
    }

    pub(crate) fn check(&self, inputs: usize, outputs: usize) -> Result<(), Error> {
        self.inputs
            .iter()
            .try_for_each(|row| Error::check_size("a delayed input", inputs, row.len()))?;
        let lists = self
            .waiting
            .iter()
            .map(Vec::len)
            .chain(Some(self.gates.len()).filter(|&count| count > 0));
        lists
            .into_iter()
            .try_for_each(|found| Error::check_size("a list of outputs", outputs, found))
    }
}

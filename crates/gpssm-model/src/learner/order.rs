//! Giving a learner its inputs in another order.

use super::Learner;
use crate::fitted::context::Context;
use crate::learn::phase::Phase;
use crate::spec::compiled::CompiledSetup;
use crate::spec::order::{is_permutation, permute, permuted};
use crate::{ConfigError, Error};

impl Learner {
    /// The same model, whose input i is the one that was at `order[i]`. Its forecasts do not change.
    pub fn with_input_order(&self, order: &[usize]) -> Result<Self, Error> {
        let (compiled, mut learner) = (&self.context.compiled, self.clone());
        if !is_permutation(order, compiled.inputs()) {
            return Err(ConfigError::new("the inputs' order", "must have each input once").into());
        }
        if order.is_sorted() {
            return Ok(learner);
        }
        let (setup, mut form) = (self.setup().permuted(order), compiled.form.clone());
        permute(&mut form.delays, order);
        form.pair_delays.iter_mut().for_each(|row| permute(row, order));
        let compiled = CompiledSetup::new(&setup, compiled.scaling.permuted(order), form)?;
        learner.context = Context::new(compiled, self.compute());
        learner.seen.permute_inputs(order);
        // As under a change of method, learning goes on from the model itself.
        if !self.is_warming_up() {
            let mut estimate = Box::new(self.model()?.estimate);
            estimate.blend.iter_mut().for_each(|blend| blend.permute_inputs(order));
            learner.phase = Phase::Settled(estimate);
        }
        let fitted = learner.archive.iter_mut().flat_map(|archive| &mut archive.fitted);
        fitted.flat_map(|last| &mut last.blend).for_each(|blend| blend.permute_inputs(order));
        let held =
            if let Phase::WarmUp(held) = &mut learner.phase { &mut held[..] } else { &mut [] };
        let archives = learner.archive.iter_mut().chain([&mut learner.latest]);
        for series in archives.flat_map(|archive| &mut archive.recordings).chain(held) {
            *series = permuted(series, order)?;
        }
        Ok(learner)
    }
}

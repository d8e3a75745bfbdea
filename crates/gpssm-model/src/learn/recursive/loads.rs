//! A controller's loads, as further states of the joint.
//!
//! A load that is not measured leaves errors of one sign for good. Blamed on the weights, it ruins them, and
//! most where the plant is quiet and the model sure.

use gpssm_core::Gaussian;
use gpssm_core::nalgebra::{DMatrix, DVector};

use super::{Recursive, Work};
use crate::Error;
use crate::fitted::loads::Loads;
use crate::spec::compiled::CompiledSetup;

impl Recursive {
    /// Goes on from this belief about the state and the `loads`, until the recording ends.
    pub(crate) fn track(&mut self, loads: Loads, belief: &Gaussian) {
        self.joint.set_state(belief);
        (self.loads, self.work) = (Some(loads), None);
    }

    /// The loads that it tracks, and its belief about the state and them.
    pub(crate) fn tracked(&self) -> Option<(&Loads, Gaussian)> {
        Some((self.loads.as_ref()?, self.joint.state(self.joint.states).ok()?))
    }

    /// What a unit of each load adds to the states, in the model's units.
    fn pushes(&self, compiled: &CompiledSetup) -> Option<DMatrix<f64>> {
        let inward = |state: usize, _, push: f64| push / compiled.scaling.states[state].scale;
        Some(self.loads.as_ref()?.directions().map_with_location(inward))
    }

    /// What the loads now add to each step.
    pub(super) fn offset(&self, compiled: &CompiledSetup) -> Option<DVector<f64>> {
        let first = self.joint.first_state() + compiled.states();
        Some(self.pushes(compiled)? * self.joint.belief.mean.rows_range(first..))
    }

    /// The mean and the noise of the next state and loads. Their slopes are added to the `work`'s rows.
    pub(super) fn loaded_step(
        &self,
        compiled: &CompiledSetup,
        work: &mut Work,
    ) -> Result<Option<Gaussian>, Error> {
        let Some((loads, pushes)) = self.loads.as_ref().zip(self.pushes(compiled)) else {
            return Ok(None);
        };
        let (own, all, first) = (compiled.states(), self.joint.states, self.joint.first_state());
        let mut mean = work.step.mean.clone().resize_vertically(all, 0.0);
        let mut noise = work.step.noise.clone().resize(all, all, 0.0);
        for ((load, push), &step) in (own..).zip(pushes.column_iter()).zip(&loads.steps(false)) {
            let value = self.joint.belief.mean[first + load];
            mean.rows_mut(0, own).axpy(value, &push, 1.0);
            work.rows.iter_mut().zip(push).for_each(|(row, &push)| row.push((first + load, push)));
            (mean[load], noise[(load, load)], work.rows[load]) =
                (value, step, vec![(first + load, 1.0)]);
        }
        Ok(Some(Gaussian::new(mean, noise)?))
    }
}

//! Exploration: a reward for going where the GP is unsure, for as long as no plan has found the goal.
//!
//! What a row teaches grows with the logarithm of the model's variance there, so that is the reward.

use std::sync::{Mutex, PoisonError};

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::{HostLinearization, HostMap};

/// The goal has been found once a plan has cost less than this share of the dearest.
const FOUND: f64 = 0.5;

/// The least and the greatest cost per step of any plan so far.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Progress(Option<(f64, f64)>);

impl Progress {
    pub(crate) fn add(&mut self, cost: f64) {
        let (least, most) = self.0.unwrap_or((cost, cost));
        self.0 = Some((least.min(cost), most.max(cost)));
    }

    /// The reward's weight: this `share` of the cost that plans have been stuck at, if they have.
    pub(crate) fn bonus(self, share: f64) -> Option<f64> {
        let (least, most) = self.0.filter(|_| share > 0.0)?;
        (most - least < FOUND * most.abs()).then_some(share * most.abs())
    }
}

pub(crate) struct ExplorationBonus<'a> {
    step: &'a dyn HostMap,
    weight: f64,
    /// Each state's variance at the plan's start, where the reward is zero.
    familiar: Vec<f64>,
    work: Mutex<Work>,
}

/// The model near its own point, the prices of its Jacobian and its noise, that point, and the reward's slope there.
type Work = (HostLinearization, [DMatrix<f64>; 2], [Vec<f64>; 2]);

impl<'a> ExplorationBonus<'a> {
    /// `here` is the model's own `step` at the plan's start.
    pub(crate) fn new(step: &'a dyn HostMap, here: &HostLinearization, weight: f64) -> Self {
        let (states, width) = here.jacobian.shape();
        let prices = [width, states].map(|size| DMatrix::zeros(states, size));
        let work = Mutex::new((here.clone(), prices, [vec![0.0; width], vec![0.0; width]]));
        Self { step, weight, familiar: here.noise.diagonal().data.into(), work }
    }

    /// The reward at a planner's `point`, whose inputs start at `first_input`. Its slope is taken
    /// from a cost's `gradient`.
    pub(crate) fn reward(
        &self,
        point: &[f64],
        first_input: usize,
        gradient: Option<&mut [f64]>,
    ) -> f64 {
        let (there, prices, [own, slopes]) =
            &mut *self.work.lock().unwrap_or_else(PoisonError::into_inner);
        let states = self.familiar.len();
        own[..states].copy_from_slice(&point[..states]);
        own[states..].copy_from_slice(&point[first_input..]);
        self.step.linearize_into(own, there);
        let mut reward = 0.0;
        for (i, familiar) in self.familiar.iter().enumerate().filter(|it| *it.1 > 0.0) {
            let (variance, weight) = (there.noise[(i, i)], self.weight / states as f64);
            reward += weight * (variance / familiar).ln();
            prices[1][(i, i)] = weight / variance;
        }
        if let Some(gradient) = gradient {
            slopes.fill(0.0);
            self.step.price_into(own, prices, there, slopes);
            let places = (0..states).chain(first_input..);
            places.zip(slopes).for_each(|(k, slope)| gradient[k] -= *slope);
        }
        reward
    }
}

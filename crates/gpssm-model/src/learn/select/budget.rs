//! How `learn.budget` is shared out. It counts multiplications and not time, so that a seed gives one
//! result on any machine. A core does about five thousand million a second.
//!
//! Each stage is sized before it starts, and none is cut short. A whole fit takes up to about twice the budget.

/// Under control a plant waits for each fit. It gets this share of the budget, and is chosen on at most so many rows.
pub(super) const UNDER_CONTROL: (f64, usize) = (0.1, 1800);

/// The most in one step of a linear fit: of the fewest states, which are tried if at all possible; of the
/// one fit of high order; and of any other order.
pub(super) const FIRST_STEP: f64 = 1.0 / 75.0;
pub(super) const HIGH_ORDER_STEP: f64 = 1.0 / 40.0;
pub(super) const ORDER_STEP: f64 = 1.0 / 2000.0;
/// The same for a fit that is repeated many times: with a small GP, with shrinkage, or in search of a change.
pub(super) const GP_STEP: f64 = 1.0 / 3000.0;

/// Once so much is spent, no further delays are tried, and then no further orders under other delays.
pub(super) const DELAYS: f64 = 0.08;
pub(super) const ORDERS: f64 = 0.15;

/// What goes to cross-validating the linear fits, to the fit of high order, to finishing the small GPs, and
/// to the large GP's first descent.
pub(super) const VALIDATION: f64 = 0.08;
pub(super) const HIGH_ORDER: f64 = 0.2;
pub(super) const SMALL_GPS: f64 = 0.15;
pub(super) const LARGE_GP: f64 = 0.5;
/// A step of the large GP counts as at least this much. With the usual budget that makes 3,000 steps.
pub(super) const LEAST_LARGE_STEP: f64 = 2.5e7;
/// The most states that a plain model gets by remembering rows. Each step of a plan pays for their cube.
pub(super) const PLAIN_STATES: usize = 24;

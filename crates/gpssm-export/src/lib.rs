//! Models that leave the tool: as C99 with their Kalman filter, or as a list of operations for CasADi.

mod c;
mod symbolic;

pub use c::{CSource, to_c};
#[doc(hidden)]
pub use symbolic::{Extras, Symbolic, symbolic};

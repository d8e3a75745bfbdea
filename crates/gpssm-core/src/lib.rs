//! The pieces that every other gpssm crate shares: Gaussians, logs as [`Series`], Cholesky and
//! triangular solves with gradients, and the traits that describe a plant.
//!
//! No backend is enabled by default. Turn on this crate's `ndarray`, `flex` or `wgpu` feature, and
//! not only burn's: a device that this crate was not built for works, but never takes the fused
//! CPU path.
//!
//! ```
//! use burn::tensor::Device;
//! use gpssm_core::{Compute, linalg, nalgebra::dmatrix, to_matrix};
//!
//! # #[allow(deprecated)]
//! let compute = Compute::new(Device::ndarray());
//! let factor = linalg::cholesky(compute.matrix(&dmatrix![4.0, 2.0; 2.0, 10.0]))?;
//! assert_eq!(to_matrix(factor)?, dmatrix![2.0, 0.0; 1.0, 3.0]);
//! # Ok::<(), gpssm_core::Error>(())
//! ```

pub mod batch;
mod compute;
mod constraint;
mod cost;
pub mod dense;
mod error;
// Public for the other gpssm crates alone.
#[doc(hidden)]
pub mod fused;
mod gaussian;
pub mod linalg;
mod plant;
mod series;
// Public for the other gpssm crates alone.
#[doc(hidden)]
pub mod simd;
// Public for the other gpssm crates alone.
#[doc(hidden)]
pub mod text;

pub use compute::{Compute, to_matrix, to_values};
pub use constraint::{Constraints, HostConstraints, HostInequalities, Inequalities};
pub use cost::{Cost, HostCost, HostQuadratic, Quadratic, Stage};
pub use error::Error;
pub use gaussian::{Gaussian, GaussianBatch, normal_quantile};
pub use nalgebra;
pub use plant::{
    HostCurvature, HostLinearization, HostMap, Linearization, Measurement, Transition, wrap,
};
pub use series::Series;

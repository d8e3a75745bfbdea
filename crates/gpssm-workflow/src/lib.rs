//! What gpssm's commands do, for any front end: from a config and logs to a model and its answers.
//!
//! ```
//! use gpssm_workflow::{Data, Quiet, Settings};
//!
//! let mut settings = Settings::default();
//! let plant = ["plant.next.y=0.8*y + u", "plant.drive.u=sign(sin(t/7))", "plant.measurement_noise=1e-4"];
//! settings.apply(&plant.map(String::from))?;
//! settings.apply(&["data.inputs=u", "data.outputs=y", "data.rows=200"].map(String::from))?;
//! let config = settings.config()?;
//!
//! # #[allow(deprecated)]
//! let compute = gpssm_core::Compute::new(burn::tensor::Device::ndarray());
//! let fit = Data::read(&config, &[], &Quiet)?.fit(&config, &compute, &Quiet)?;
//! let gain = fit.model.linearize(&[])?.gains()[0][0].unwrap();
//! assert!((gain - 5.0).abs() < 0.1);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod columns;
mod config;
mod control;
mod export;
mod failure;
mod later;
mod linearize;
mod listener;
mod names;
mod outputs;
mod predict;
mod settings;
mod stored;
mod table;
mod train;
mod update;
mod validate;

pub use columns::column_table;
pub use config::{Config, DataConfig};
pub use control::controller;
pub use export::export_c;
pub use failure::Failure;
pub use later::Trial;
pub use linearize::linearize;
pub use listener::{Listener, Quiet, Told};
pub use outputs::OutputOrder;
pub use predict::Forecasts;
pub use settings::Settings;
pub use stored::{MODEL_FILE, disturbances, is_model_file, load, model_at, period, report, save};
pub use train::{Data, Fit};
pub use update::Update;
pub use validate::Scores;

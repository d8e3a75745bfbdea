//! Reruns the two studies of Park, Park, Min and Choi, "Online Gaussian Process State-Space Model",
//! prints their tables and draws their figures.

mod linear;
mod linear_figures;
mod regression;
mod uav;

use std::path::{Path, PathBuf};

use clap::{Parser, ValueEnum};
use gpssm_core::Compute;
use gpssm_model::Setup;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

#[derive(Clone, Copy, ValueEnum)]
enum Study {
    /// Five ways of learning a linear system in five batches
    Linear,
    /// An aircraft in a wind that it does not know
    Uav,
}

#[derive(Parser)]
struct Args {
    study: Study,
    /// The noise seeds [default: 15 for linear, 5 for uav]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    seeds: Option<u64>,
    /// The folder for the figures
    #[arg(long, default_value = "out/paper")]
    out: PathBuf,
}

fn main() -> Result<()> {
    let args = Args::parse();
    std::fs::create_dir_all(&args.out)?;
    match args.study {
        Study::Linear => linear::study(args.seeds.unwrap_or(15), &args.out)?,
        Study::Uav => uav::study(args.seeds.unwrap_or(5), &args.out)?,
    }
    println!("\nThe figures are in {}.", args.out.display());
    Ok(())
}

fn cpu() -> Compute {
    #[allow(deprecated)]
    Compute::new(burn::tensor::Device::ndarray())
}

/// One of the repository's configs.
fn config(name: &str) -> Result<toml::Table> {
    Ok(std::fs::read_to_string(
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../../configs").join(name),
    )?
    .parse()?)
}

/// The setup of one of the repository's configs.
fn setup(config: &toml::Table, seed: u64) -> Result<Setup> {
    let mut setup = Setup::default();
    (setup.inputs, setup.outputs) = (
        config["data"]["inputs"].clone().try_into()?,
        config["data"]["outputs"].clone().try_into()?,
    );
    (setup.model, setup.learn, setup.seed) =
        (config["model"].clone().try_into()?, config["learn"].clone().try_into()?, seed);
    Ok(setup)
}

fn rms(values: impl Iterator<Item = f64>) -> f64 {
    let (count, sum) =
        values.fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value * value));
    (sum / count).sqrt()
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.collect();
    values.sort_by(f64::total_cmp);
    0.5 * (values[values.len() / 2] + values[(values.len() - 1) / 2])
}

/// Writes `panels` of one `size` as one picture, `across` to a row.
fn save(path: &Path, panels: &[String], size: (usize, usize), across: usize) -> Result<()> {
    let place = |(i, panel): (usize, &String)| {
        format!(
            "<g transform=\"translate({} {})\">{panel}</g>",
            i % across * size.0,
            i / across * size.1
        )
    };
    let (width, height) = (across * size.0, panels.len().div_ceil(across) * size.1);
    let body: String = panels.iter().enumerate().map(place).collect();
    let svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" viewBox=\"0 0 {width} {height}\">{body}</svg>\n"
    );
    Ok(std::fs::write(path, svg)?)
}

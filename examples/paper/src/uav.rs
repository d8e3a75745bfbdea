//! The second study: the same planner flies with a windless model, a learned one and the true one.

use std::f64::consts::TAU;
use std::ops::Range;
use std::path::Path;

use gpssm_model::{InitialConfig, Learner, Method, Model, NoiseConfig, Numbers};
use gpssm_report::chart::{Chart, Mark};
use gpssm_runner::{CostConfig, PlantConfig, Runner, SimulatedPlant};
use rayon::prelude::*;

use crate::{Result, cpu, median, rms, save, setup};

const RADIUS: f64 = 20.0;
const DT: f64 = 0.1;
const FEEDBACK: &str = "uav.toml";
const OPEN_LOOP: &str = "uav-paper.toml";
const WIND: [&str; 2] = ["1.5 + 0.8*sin(north/15)", "-0.5 + cos(east/12)"];

struct Scenario {
    name: &'static str,
    config: &'static str,
    /// The wind's two components, in m/s.
    wind: [&'static str; 2],
    /// The wind reverses at 300 s, and the learner forgets in this many seconds.
    reversal: Option<f64>,
}

const SCENARIOS: [Scenario; 6] = [
    Scenario { name: "uav.toml", config: FEEDBACK, wind: WIND, reversal: None },
    Scenario { name: "uav-paper.toml", config: OPEN_LOOP, wind: WIND, reversal: None },
    Scenario {
        name: "uav.toml, a shear",
        config: FEEDBACK,
        wind: ["-1 + 0.05*north", "1.2 + 0.9*sin((east + north)/10)"],
        reversal: None,
    },
    Scenario {
        name: "uav.toml, a vortex",
        config: FEEDBACK,
        wind: ["1.6*tanh((north - 5)/12)", "-0.4 - 1.6*tanh(east/9)"],
        reversal: None,
    },
    Scenario {
        name: "uav.toml, reversed; forgetting time 30 s",
        config: FEEDBACK,
        wind: WIND,
        reversal: Some(30.0),
    },
    Scenario {
        name: "uav.toml, reversed; forgetting time 60 s",
        config: FEEDBACK,
        wind: WIND,
        reversal: Some(60.0),
    },
];

#[derive(Clone, Copy, PartialEq)]
enum Pilot {
    Blind,
    Learning,
    Knowing,
}

struct Flight {
    states: Vec<Vec<f64>>,
    model: Model,
}

impl Scenario {
    /// Adds the wind to the equations for still air, in which the time is called `time`.
    fn blow(&self, next: &mut gpssm_model::Equations, time: &str) {
        let sign = self.reversal.map_or("1".into(), |_| format!("(1 - 2*step({time} - 299.95))"));
        for (state, wind) in ["east", "north"].into_iter().zip(self.wind) {
            next[state] += &format!(" + dt*{sign}*({wind})");
        }
    }

    fn fly(&self, pilot: Pilot, seed: u64) -> Result<Flight> {
        let config = crate::config(self.config)?;
        let (mut setup, mut plant): (_, PlantConfig) =
            (setup(&config, seed)?, config["plant"].clone().try_into()?);
        plant.next = setup.model.next.clone();
        self.blow(&mut plant.next, "t");
        setup.learn.forgetting_time = self.reversal;
        if pilot != Pilot::Learning {
            setup.learn.method = Method::None;
        }
        if pilot == Pilot::Knowing {
            self.blow(&mut setup.model.next, "clock");
        }
        if pilot == Pilot::Knowing && self.reversal.is_some() {
            // A model's equations have no time of their own, so this one gets a clock as a state.
            let with_zero = |key: &toml::Value| -> Result<Numbers> {
                Ok(Numbers::Each([key.clone().try_into::<Vec<f64>>()?, vec![0.0]].concat()))
            };
            let model = &config["model"];
            setup.model.next.insert("clock".into(), "clock + dt".into());
            setup.model.process_noise =
                NoiseConfig::fixed(with_zero(&model["process_noise"]["variance"])?);
            setup.model.initial = Some(InitialConfig::new(
                with_zero(&model["initial"]["mean"])?,
                with_zero(&model["initial"]["variance"])?,
            ));
        }
        let mut plant = SimulatedPlant::new(&plant, &setup.inputs, &setup.outputs)?;
        let learner = Learner::new(setup, &cpu())?;
        let cost = config["cost"].clone().try_into::<CostConfig>()?.compile(&learner)?;
        let mut runner = Runner::new(
            learner,
            &cost,
            config["control"].clone().try_into()?,
            config["run"].clone().try_into()?,
        )?;
        runner.run(&mut plant, &mut |_| true)?;
        Ok(Flight {
            states: runner.record().episodes[0].states.clone(),
            model: runner.learner().model()?,
        })
    }

    /// The RMS distance from the circle over the last 300 s, or the last 150 s after a reversal.
    fn distance(&self, flight: &Flight) -> f64 {
        let seconds = if self.reversal.is_some() { 150.0 } else { 300.0 };
        rms(flight
            .states
            .iter()
            .rev()
            .take((seconds / DT).round() as usize)
            .map(|x| x[0].hypot(x[1]) - RADIUS))
    }

    /// The RMS length of the learned wind's error along the circle, over that of the wind.
    fn wind_error(&self, flight: &Flight) -> Result<f64> {
        let mut graph = gpssm_expr::Graph::new();
        graph.define("east", graph.input(0));
        graph.define("north", graph.input(1));
        let components = [graph.parse(self.wind[0])?, graph.parse(self.wind[1])?];
        let (wind, sign) = (
            gpssm_expr::Function::new(&mut graph, 2, &components),
            if self.reversal.is_some() { -1.0 } else { 1.0 },
        );
        let (mut errors, mut sizes) = (Vec::new(), Vec::new());
        for point in circle() {
            let (truth, learned) = (
                wind.call(&[point.0, point.1]),
                flight.model.gp_at(&[point.0, point.1])?.mean / DT,
            );
            errors.extend([0, 1].map(|i| learned[i] - sign * truth[i]));
            sizes.extend(truth);
        }
        Ok(rms(errors.into_iter()) / rms(sizes.into_iter()))
    }
}

fn circle() -> impl Iterator<Item = (f64, f64)> {
    (0..=72)
        .map(|i| (TAU * f64::from(i) / 72.0).sin_cos())
        .map(|(sine, cosine)| (RADIUS * cosine, RADIUS * sine))
}

pub(crate) fn study(seeds: u64, folder: &Path) -> Result<()> {
    println!("RMS distance from the circle in metres, median of {seeds} seeds.\n");
    println!(
        "| flight | wind-blind | learning | knows the wind | learning / knows | learning / blind | wind error |\n|---|---|---|---|---|---|---|"
    );
    for (index, scenario) in SCENARIOS.iter().enumerate() {
        let pilots = [Pilot::Blind, Pilot::Learning, Pilot::Knowing];
        let flights = pilots.par_iter().map(|&pilot| {
            (0..seeds).into_par_iter().map(|seed| scenario.fly(pilot, seed)).collect()
        });
        let flights: Vec<Vec<Flight>> = flights.collect::<Result<_>>()?;
        let [blind, learning, knowing] = [0, 1, 2]
            .map(|pilot| median(flights[pilot].iter().map(|flight| scenario.distance(flight))));
        let wind_errors: Vec<f64> =
            flights[1].iter().map(|flight| scenario.wind_error(flight)).collect::<Result<_>>()?;
        let (name, wind_error) = (scenario.name, 100.0 * median(wind_errors.into_iter()));
        println!(
            "| {name} | {blind:.2} | {learning:.2} | {knowing:.2} | {:.2} | {:.2} | {wind_error:.0}% |",
            learning / knowing,
            learning / blind
        );
        if let Some(file) = ["uav-feedback.svg", "uav-open-loop.svg"].get(index) {
            snapshots(&flights[0][0], &flights[1][0], &folder.join(file))?;
        }
        if index == 0 {
            let panels = [("Wind-blind", 0), ("Learning the wind", 1), ("Told the wind", 2)]
                .map(|(name, pilot)| snapshot(name, &flights[pilot][0], 460..600, 28.0));
            save(
                &folder.join("uav.svg"),
                &panels.into_iter().collect::<Result<Vec<_>>>()?,
                (340, 340),
                3,
            )?;
        }
    }
    Ok(())
}

/// The path over these seconds, in a frame that reaches at least `reach` metres from the centre.
fn snapshot(name: &str, flight: &Flight, seconds: Range<usize>, reach: f64) -> Result<String> {
    let path =
        flight.states[seconds.start * 10..seconds.end * 10].iter().step_by(3).map(|x| (x[0], x[1]));
    let chart = Chart::new(
        &format!("{name}, {} to {} s", seconds.start, seconds.end),
        "east, m",
        "north, m",
    )
    .sized(340, 340)
    .equal_axes(true);
    let chart = chart.with(Mark::Area, 0, "", [(-reach, -reach), (reach, reach)]);
    chart
        .with(Mark::Line, Chart::BLACK, "flown", path)
        .with(Mark::Line, 5, "circle", circle())
        .svg()
}

fn snapshots(blind: &Flight, learning: &Flight, path: &Path) -> Result<()> {
    let row = |name, flight| {
        [0..140, 200..340, 460..600].map(|seconds| snapshot(name, flight, seconds, 35.0))
    };
    let panels: Vec<String> = row("Wind-blind", blind)
        .into_iter()
        .chain(row("Learning", learning))
        .collect::<Result<_>>()?;
    save(path, &panels, (340, 340), 3)
}

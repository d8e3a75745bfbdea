//! `GpSsm` by burn's conventions, and its way back to a model.

use burn::config::Config;
use burn::module::{Module, ModuleVisitor, Param};
use burn::optim::{AdamConfig, GradientsParams};
use burn::tensor::{DType, Device, Tensor};
use gpssm_core::{Series, to_values};
use gpssm_model::{
    GpSsm, GpSsmConfig, Kernel, Learner, MeanFunction, NoMean, Objective, Propagation, Stationary,
};

use crate::support::*;

/// Each parameter's path, precision and values, and whether it is trained.
#[derive(Debug, Default, PartialEq)]
struct Survey(Vec<String>, Vec<(String, DType, Vec<f64>, bool)>);

impl ModuleVisitor for Survey {
    fn enter_module(&mut self, name: &str, _: &str) {
        self.0.push(name.into());
    }

    fn exit_module(&mut self, _: &str, _: &str) {
        self.0.pop();
    }

    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let tensor = param.val();
        self.1.push((
            self.0.join("."),
            tensor.dtype(),
            to_values(tensor.clone()).unwrap(),
            tensor.is_require_grad(),
        ));
    }
}

fn survey(module: &impl Module) -> Vec<(String, DType, Vec<f64>, bool)> {
    let mut survey = Survey::default();
    module.visit(&mut survey);
    survey.1
}

fn frozen(module: &impl Module) -> Vec<String> {
    survey(module).into_iter().filter(|param| !param.3).map(|param| param.0).collect()
}

#[derive(Module, Debug)]
struct Outer {
    gp: GpSsm<Stationary, NoMean>,
}

fn device() -> Device {
    cpu().device().clone().autodiff()
}

fn log() -> Series {
    simulate(OSCILLATOR, 300, 1).0
}

fn config(text: &str) -> GpSsmConfig {
    GpSsmConfig::sized_for(&setup(&format!("model.states = 2\n{text}")), &[log()], &cpu()).unwrap()
}

fn descend<K: Kernel, M: MeanFunction>(
    config: &GpSsmConfig,
    mut module: GpSsm<K, M>,
    log: &Series,
    steps: u64,
) -> GpSsm<K, M> {
    let (mut windows, mut optimizer) = (Vec::new(), AdamConfig::new().init());
    for step in 0..steps {
        if step % 100 == 0 {
            windows = config.windows(&module, log, 20).unwrap();
        }
        let loss =
            module.negative_bound(&Objective::new(&windows, step).with_particles(2)).unwrap();
        let gradients = GradientsParams::from_grads(loss.backward(), &module);
        module = optimizer.step(0.02 * (1.0 - step as f64 / steps as f64), module, gradients);
    }
    module
}

#[test]
fn a_config_and_a_record_give_the_module_back() {
    let (folder, config) = (tempfile::tempdir().unwrap(), config(""));
    let (module, path) =
        (descend(&config, config.init(&device()), &log(), 3), |name| folder.path().join(name));
    config.save(path("config.json")).unwrap();
    module.clone().save_file(path("record.bpk")).unwrap();
    let loaded = GpSsmConfig::load(path("config.json")).unwrap();
    let again = loaded.init(&device()).load_file(path("record.bpk"));
    assert!(survey(&again) == survey(&module) && survey(&again) != survey(&config.init(&device())));
    assert_eq!(
        loaded.model(&again).unwrap().predict(&log()).unwrap(),
        config.model(&module).unwrap().predict(&log()).unwrap()
    );
    // Records of release 635b16b have these paths.
    let paths: Vec<String> = survey(&module).into_iter().map(|param| param.0).collect();
    assert_eq!(
        paths.join(" "),
        "kernel.log_lengthscale inducing q_mean q_factor output_factor constants log_process_sd log_measurement_sd start_mean start_log_sd"
    );

    let text = std::fs::read_to_string(path("config.json"))
        .unwrap()
        .replace("\"states\": 2", "\"states\": 3");
    assert!(GpSsmConfig::load_binary(text.as_bytes()).is_err());
    assert!(self::config("model.kernel = 'matern32'").model(&module).is_err());
}

#[test]
fn fixed_noise_stays_fixed_inside_any_module() {
    let outer = Outer { gp: config("model.measurement_noise.variance = 0.01").init(&device()) };
    assert_eq!(frozen(&outer.clone().freeze()).len(), 10);
    let record = outer.clone().into_record();
    for changed in [
        outer.clone().freeze().unfreeze(),
        outer.clone().set_require_grad(true),
        outer.valid().train(),
        outer.clone().load_record(record),
        outer.fork(&device()),
    ] {
        assert_eq!(frozen(&changed), ["gp.log_measurement_sd"]);
    }
}

#[test]
fn a_fork_trains_apart_from_its_parent() {
    let config = config("");
    let parent = config.init(&device());
    let child = descend(&config, parent.clone().fork(&device()), &log(), 2);
    assert!(
        survey(&child) != survey(&parent) && survey(&parent) == survey(&config.init(&device()))
    );
}

#[cfg(feature = "wgpu")]
#[test]
fn on_all_backends_a_fork_takes_a_precision_that_the_device_has() {
    let model = trained(setup("learn.iterations = 20"), &[log()]).model().unwrap();
    let windows = model.config().windows(&model.module(), &log().slice(0..10), 10).unwrap();
    let forked = Outer { gp: model.module() }.fork(&gpu().autodiff());
    assert!(survey(&forked).iter().all(|param| param.1 == DType::F32 && param.3));
    let [own, there] = [&model.module(), &forked.gp]
        .map(|gp| gp.negative_bound(&Objective::new(&windows, 0)).unwrap());
    assert_eq!(GradientsParams::from_grads(there.backward(), &forked).len(), 10);
    assert_close(&to_values(there).unwrap(), &to_values(own).unwrap(), 2e-3);
}

#[test]
fn a_trained_module_goes_back_into_a_file_and_on_learning() {
    let (folder, test) = (tempfile::tempdir().unwrap(), simulate(OSCILLATOR, 300, 2).0);
    let blind = GpSsmConfig::new(&setup("model = { next = { y = 'y + 0.3*v', v = '0.8*v - 0.3*y' }, gp_inputs = ['u'], gp_outputs = ['v'] }")).unwrap();
    for config in [config(""), blind] {
        let before = free_run(
            &config.learner(&config.init(&device()), &[]).unwrap().model().unwrap(),
            &test,
            30,
        )
        .0;
        let module = descend(&config, config.init(&device()), &log(), 600);
        config.learner(&module, &[log()]).unwrap().save(&folder.path().join("model.json")).unwrap();
        let (mut learner, model) =
            Learner::load(&folder.path().join("model.json"), &cpu()).unwrap();
        let (error, covered) = free_run(&model, &test, 30);
        assert!(
            error < 0.12 && error < 0.6 * before && covered > 0.85,
            "{before} {error} {covered}"
        );
        learner.restart().unwrap();
        test.iter().for_each(|(input, output)| learner.push(input, output).unwrap());
        assert!(learner.rows() == 600 && free_run(&learner.model().unwrap(), &test, 30).0 < 0.15);
    }
}

#[test]
fn an_integrator_stays_exact_under_the_users_optimiser() {
    let plant = "[plant]\nnext = { y = 'y + 0.1*v', v = '0.7*v + 0.3*u' }\nmeasurement_noise = 1e-4\ndrive.u = 'sign(sin(0.13*t)) + sin(0.41*t)'";
    let log = simulate(plant, 300, 1).0;
    let model =
        trained(setup("model.integrators = ['y']"), std::slice::from_ref(&log)).model().unwrap();
    let constants = |module: &GpSsm<Stationary, NoMean>| survey(module).swap_remove(5).2;
    let (before, after) =
        (constants(&model.module()), constants(&descend(&model.config(), model.module(), &log, 3)));
    assert!(before[0] == 1.0 && after[0] == 1.0 && before[1] != after[1]);
}

/// The same addition to every state.
#[derive(Module, Debug)]
struct Offset {
    size: Param<Tensor<2>>,
}

impl MeanFunction for Offset {
    fn forward(&self, points: Tensor<2>) -> Option<Tensor<2>> {
        Some(self.size.val().expand([points.dims()[0], 2]))
    }
}

#[test]
fn a_module_with_its_own_mean_forecasts_in_the_users_units() {
    let mut log = Series::new(1, 1);
    self::log().iter().for_each(|(u, y)| {
        log.push(&[50.0 + 9.0 * u[0]], &[y[0].map(|y| 300.0 + 20.0 * y)]).unwrap()
    });
    let hidden = log.slice(0..70).hide_outputs_from(35);
    for structure in ["delay = 0", "delay = 2", "feedthrough = true"] {
        let model = trained(
            setup(&format!("model = {{ states = 2, {structure} }}\nlearn.iterations = 100")),
            std::slice::from_ref(&log),
        )
        .model()
        .unwrap();
        let last = |size: f64| {
            let module = model.module().with_mean(Offset {
                size: Param::from_tensor(cpu().with_autodiff(true).full(size, [1, 1])),
            });
            model.config().model(&module).unwrap().predict(&hidden).unwrap().mean[(69, 0)]
        };
        // With no addition it is the built-in model, which runs on the host and shifts its inputs itself.
        assert_close(
            &[last(0.0)],
            &[model.predict(&hidden, Propagation::Mean).unwrap().mean[(69, 0)]],
            5e-4,
        );
        assert!((last(0.1) - last(0.0)).abs() > 0.5, "{structure}");
    }
}

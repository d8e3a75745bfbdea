//! Every backend's tensor path against the fused path on ndarray.
//!
//! The features `flex` and `wgpu` add those backends; wgpu needs an adapter, such as Mesa's lavapipe.

use burn::module::{Module, ModuleVisitor, Param};
use burn::tensor::{Gradients, Tensor};
use gpssm_core::{Compute, to_values};
use gpssm_model::{Learner, Model, Objective, Propagation, Window};

use crate::planner::light_dark;
use crate::support::*;

/// The largest error, relative to the largest value.
fn error(found: &[f64], expected: &[f64]) -> f64 {
    assert!(found.len() == expected.len() && found.iter().all(|value| value.is_finite()));
    let largest = expected.iter().fold(f64::MIN_POSITIVE, |most, value| value.abs().max(most));
    found.iter().zip(expected).map(|(a, b)| (a - b).abs() / largest).fold(0.0, f64::max)
}

struct Collector(Gradients, Vec<f64>);

impl ModuleVisitor for Collector {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        self.1.extend(to_values(param.val().grad(&self.0).unwrap()).unwrap());
    }
}

/// The ELBO, the online bound and their gradients, the filter, and a plan.
fn results(models: &[Model; 2], compute: &Compute) -> [(&'static str, Vec<f64>); 6] {
    let (log, model) = (simulate(OSCILLATOR, 30, 2).0, &models[1]);
    let windows = [Window::new(model.scale(&log.slice(0..12)).unwrap(), model.scaled_prior())
        .unwrap()
        .with_learned_start(0)];
    let (module, old) = (model.module(), models[0].module().old_posterior().unwrap());
    let [elbo, online] =
        [Objective::new(&windows, 1), Objective::new(&windows, 1).with_old_posterior(&old)].map(
            |objective| {
                let bound = module.negative_bound(&objective).unwrap();
                let mut collector = Collector(bound.backward(), Vec::new());
                module.visit(&mut collector);
                (to_values(bound).unwrap(), collector.1)
            },
        );
    let forecast = model.predict(&log.hide_outputs_from(20), Propagation::Mean).unwrap();
    let plan = light_dark(compute, false, 2);
    [
        ("ELBO", elbo.0),
        ("its gradient", elbo.1),
        ("online bound", online.0),
        ("its gradient", online.1),
        ("filter", [forecast.mean.as_slice(), forecast.sd.as_slice()].concat()),
        ("plan", (0..20).flat_map(|step| plan.control(step).to_vec()).collect()),
    ]
}

/// The models reach `compute` through their files.
fn assert_agrees(compute: &Compute, tolerance: f64) {
    let (folder, log) = (tempfile::tempdir().unwrap(), simulate(OSCILLATOR, 150, 1).0);
    let paths = [60, 80].map(|steps| {
        let path = folder.path().join(steps.to_string());
        trained(setup(&format!("learn.iterations = {steps}")), std::slice::from_ref(&log))
            .save(&path)
            .unwrap();
        path
    });
    let on = |compute: &Compute| {
        results(&paths.each_ref().map(|path| Learner::load(path, compute).unwrap().1), compute)
    };
    let errors = on(compute)
        .into_iter()
        .zip(on(&cpu()))
        .map(|((name, found), (_, expected))| (name, error(&found, &expected)));
    let errors: Vec<_> = errors.inspect(|(name, error)| println!("{name}: {error:.1e}")).collect();
    assert!(errors.iter().all(|(_, error)| *error <= tolerance), "{errors:?}");
}

/// The paper's linear system, on one log. `iterations` keeps both runs to the same steps.
fn assert_trains_as_well(compute: &Compute, iterations: usize) {
    let toy = include_str!("../../configs/toy.toml");
    let (log, states) = simulate(toy, 100, 0);
    let [found, expected] = [compute, &cpu()].map(|compute| {
        let mut learner =
            Learner::new(setup(&format!("{toy}iterations = {iterations}")), compute).unwrap();
        learner.train(std::slice::from_ref(&log), &|_| ()).unwrap();
        let path = learner
            .model()
            .unwrap()
            .predict(&log.hide_outputs_from(0), Propagation::Mean)
            .unwrap()
            .mean;
        rms(path.iter().zip(&states).map(|(found, truth)| found - truth[0]))
    });
    println!("RMSE {found:.4}, against {expected:.4}");
    assert!(found < 1.0 && (found - expected).abs() < 0.05, "{found} against {expected}");
}

#[test]
fn ndarray_tensors_agree() {
    assert_agrees(&cpu().with_fused(false), 1e-8);
    assert_trains_as_well(&cpu().with_fused(false), 100);
}

#[test]
fn ndarray_in_single_precision_agrees() {
    assert_agrees(&cpu().with_fused(false).with_dtype(burn::tensor::DType::F32), 2e-3);
}

#[cfg(feature = "flex")]
#[test]
fn flex_agrees() {
    for fused in [true, false] {
        let compute = Compute::new(burn::tensor::Device::flex()).with_fused(fused);
        assert_eq!(compute.is_fused(), fused);
        assert_agrees(&compute, 1e-8);
        assert_trains_as_well(&compute, 100);
    }
}

#[cfg(feature = "wgpu")]
#[test]
fn wgpu_agrees() {
    let compute = Compute::new(gpu());
    assert_agrees(&compute, 2e-3);
    assert_trains_as_well(&compute, 100);
}

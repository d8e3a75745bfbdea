//! Choosing among the backends that were built in.

use burn::tensor::{DType, Device};
use gpssm_core::Compute;
use gpssm_core::simd::Set;
use gpssm_model::Method;
use gpssm_workflow::Failure;

use crate::args::{Backend, Hardware, Precision};
use crate::output::say;

const BUILT_IN: [(Backend, bool); 3] = [
    (Backend::Ndarray, cfg!(feature = "ndarray")),
    (Backend::Flex, cfg!(feature = "flex")),
    (Backend::Wgpu, cfg!(feature = "wgpu")),
];

/// A device that works, and how to tell the user about it.
pub(crate) struct Chosen {
    pub(crate) compute: Compute,
    summary: serde_json::Value,
    /// The backend that takes only the large batches, if one does.
    accelerator: Option<String>,
}

impl Chosen {
    pub(crate) fn summary(&self) -> serde_json::Value {
        let mut summary = self.summary.clone();
        summary["accelerated_batches"] = self.compute.accelerated_batches().into();
        summary
    }

    /// Says where the learning ran, if the flags asked for something else.
    pub(crate) fn say_what_ran(&self, method: Method) {
        match (&self.accelerator, self.compute.accelerated_batches()) {
            (Some(name), 0) => say(format_args!(
                "device: all ran on the CPU, since no batch was large enough to pay on {name}; --no-fused insists on it"
            )),
            (Some(name), count) => {
                say(format_args!("device: {name} ran {count} batches, and the CPU the rest"))
            }
            (None, _) => {}
        }
        let is_usual = self.compute.is_fused() && self.compute.dtype() == DType::F64;
        if method == Method::Recursive && !is_usual {
            say(format_args!(
                "device: `recursive` took its rows on the CPU in f64, with no tensors"
            ));
        }
    }
}

/// Opens the device that the flags ask for, and says which it is.
pub(crate) fn choose(hardware: &Hardware) -> Result<Chosen, Failure> {
    let first = BUILT_IN.iter().find(|(_, built)| *built).map(|&(backend, _)| backend);
    let backend = hardware.device.or(first).ok_or_else(|| {
        Failure::Other(
            "this gpssm was built with no backend; build it with --features ndarray, flex or wgpu"
                .into(),
        )
    })?;
    let name = format!("{backend:?}").to_lowercase();
    let absent = || {
        Failure::Input(format!(
            "--device {name}: this gpssm was built without it; build it with --features {name}"
        ))
    };
    let (device, adapter) = open(backend)?.ok_or_else(absent)?;
    if hardware.precision == Some(Precision::F64) && backend == Backend::Wgpu {
        return Err(Failure::Input("--precision f64: wgpu runs in f32 only".into()));
    }
    // A GPU's launches cost more than small work does, so that stays on a CPU backend if there is one.
    let host = match first
        .filter(|&first| backend == Backend::Wgpu && first != backend && !hardware.no_fused)
    {
        Some(first) => open(first)?,
        None => None,
    };
    let accelerator = host.is_some().then(|| name.clone());
    let compute = match (host, hardware.precision) {
        (Some((host, _)), _) => Compute::new(host).with_accelerator(device),
        (None, Some(Precision::F32)) => Compute::new(device).with_dtype(DType::F32),
        (None, _) => Compute::new(device),
    };
    let compute = compute.with_fused(!hardware.no_fused);
    let precision = format!("{:?}", compute.dtype()).to_lowercase();
    let path = if compute.is_fused() { "fused" } else { "tensor" };
    let simd = Set::asked().map_err(Failure::Input)?.name();
    let share =
        if accelerator.is_some() { " for large batches, in f32; all else on the CPU" } else { "" };
    say(format_args!("device: {name} on {adapter}{share}, {precision}, {path} path, {simd}"));
    let summary = serde_json::json!({ "backend": name, "adapter": adapter, "precision": precision, "path": path, "simd": simd });
    Ok(Chosen { compute, summary, accelerator })
}

/// The device and its hardware's name; `None` if the backend is not built in.
fn open(backend: Backend) -> Result<Option<(Device, String)>, Failure> {
    #[allow(unreachable_patterns, clippy::match_single_binding)]
    Ok(match backend {
        #[cfg(feature = "ndarray")]
        #[allow(deprecated)]
        Backend::Ndarray => Some((Device::ndarray(), "the CPU".into())),
        #[cfg(feature = "flex")]
        Backend::Flex => Some((Device::flex(), "the CPU".into())),
        #[cfg(feature = "wgpu")]
        Backend::Wgpu => {
            let (device, setup) = Device::wgpu_options().init_with_setup().map_err(|error| {
        Failure::Other(format!("wgpu found no graphics adapter that it can use ({error}); install a Vulkan, Metal or DirectX 12 driver, or use another --device"))
    })?;
            Some((device, setup.adapter.get_info().name))
        }
        _ => None,
    })
}

//! Choosing among the backends that were built in.

use burn::tensor::{DType, Device};
use gpssm_core::Compute;
use gpssm_core::simd::Set;

use crate::args::{Backend, Hardware, Precision};
use crate::failure::Failure;
use crate::output::say;

const BUILT_IN: [(Backend, bool); 3] = [
    (Backend::Ndarray, cfg!(feature = "ndarray")),
    (Backend::Flex, cfg!(feature = "flex")),
    (Backend::Wgpu, cfg!(feature = "wgpu")),
];

/// A device that works, and how to tell the user about it.
pub(crate) struct Chosen {
    pub(crate) compute: Compute,
    pub(crate) summary: serde_json::Value,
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
    let mut compute = Compute::new(device).with_fused(!hardware.no_fused);
    if let Some(precision) = hardware.precision {
        if precision == Precision::F64 && backend == Backend::Wgpu {
            return Err(Failure::Input("--precision f64: wgpu runs in f32 only".into()));
        }
        compute =
            compute.with_dtype(if precision == Precision::F64 { DType::F64 } else { DType::F32 });
    }
    let precision = format!("{:?}", compute.dtype()).to_lowercase();
    let path = if compute.is_fused() { "fused" } else { "tensor" };
    let simd = Set::asked().map_err(Failure::Input)?.name();
    say(format_args!("device: {name} on {adapter}, {precision}, {path} path, {simd}"));
    Ok(Chosen {
        compute,
        summary: serde_json::json!({ "backend": name, "adapter": adapter, "precision": precision, "path": path, "simd": simd }),
    })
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

//! A field of [`GpSsm`](super::GpSsm) that keeps its rules under burn's own walks of a module.
//!
//! They hold even when the walk starts from a module that the model is inside of. The wrapper adds
//! nothing to a parameter's path, so records do not see it.

use std::ops::Deref;

use burn::module::{
    Content, Devices, DisplaySettings, Module, ModuleDisplay, ModuleDisplayDefault, ModuleMapper,
    ModuleVisitor, Param,
};
use burn::tensor::{DType, Device, FloatDType, Tensor};
use gpssm_core::Compute;

#[derive(Clone, Debug)]
pub(super) struct Part<T> {
    pub(super) inner: T,
    /// Whether the config has fixed its values, so that nothing may make it trainable.
    is_fixed: bool,
}

/// Takes f64 parameters to f32. With `true` each becomes a leaf again, as after a fork.
struct Narrow(bool);

impl ModuleMapper for Narrow {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        param.map(|tensor| match (tensor.dtype(), tensor.is_require_grad()) {
            (DType::F64, true) if self.0 => tensor.cast(FloatDType::F32).detach().require_grad(),
            (DType::F64, _) => tensor.cast(FloatDType::F32),
            _ => tensor,
        })
    }
}

impl<T: Module> Part<T> {
    pub(super) fn new(inner: T, is_learned: bool) -> Self {
        Self { inner, is_fixed: !is_learned }.with(|inner| inner)
    }

    fn with(self, change: impl FnOnce(T) -> T) -> Self {
        let inner = change(self.inner);
        Self { inner: if self.is_fixed { inner.no_grad() } else { inner }, ..self }
    }

    /// In a precision that `device` can hold.
    fn fit_for(self, device: &Device, is_leaf: bool) -> Self {
        let is_narrow = Compute::new(device.clone()).dtype() == DType::F32;
        self.with(|inner| if is_narrow { inner.map(&mut Narrow(is_leaf)) } else { inner })
    }
}

impl<T> Deref for Part<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner
    }
}

impl<T: Module> Module for Part<T> {
    fn collect_devices(&self, devices: Devices) -> Devices {
        self.inner.collect_devices(devices)
    }

    fn fork(self, device: &Device) -> Self {
        self.fit_for(device, true).with(|inner| inner.fork(device))
    }

    fn to_device(self, device: &Device) -> Self {
        self.fit_for(device, false).with(|inner| inner.to_device(device))
    }

    fn train(self) -> Self {
        self.with(T::train)
    }

    fn valid(&self) -> Self {
        Self { inner: self.inner.valid(), is_fixed: self.is_fixed }
    }

    fn materialize(self) -> Self {
        self.with(T::materialize)
    }

    fn visit<V: ModuleVisitor>(&self, visitor: &mut V) {
        self.inner.visit(visitor);
    }

    fn map<M: ModuleMapper>(self, mapper: &mut M) -> Self {
        self.with(|inner| inner.map(mapper))
    }
}

impl<T: ModuleDisplay> ModuleDisplayDefault for Part<T> {
    fn content(&self, content: Content) -> Option<Content> {
        self.inner.content(content)
    }
}

impl<T: ModuleDisplay> ModuleDisplay for Part<T> {
    fn format(&self, settings: DisplaySettings) -> String {
        self.inner.format(settings)
    }
}

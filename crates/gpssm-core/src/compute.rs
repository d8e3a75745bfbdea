//! Where and in which precision tensors live, and moving numbers there and back.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use burn::tensor::{DType, Device, Tensor, TensorData};
use nalgebra::DMatrix;

use crate::{Error, fused};

/// The multiplications that pay for the fixed cost of one row's operations on an accelerator: some
/// 100 launches of about 10 µs each, in which the host's cores would do this many.
const WORTH_AN_ACCELERATOR: f64 = 2e7;

/// A device, a precision, and whether the fused CPU path may be used.
///
/// The precision travels with every tensor that gpssm creates, so nothing here calls
/// `Device::configure`, which belongs to the application.
#[derive(Clone, Debug)]
pub struct Compute {
    device: Device,
    dtype: DType,
    fused: bool,
    accelerator: Option<Arc<Accelerator>>,
}

/// A device for large batches alone, and the count of those that it has been given.
#[derive(Debug)]
struct Accelerator {
    device: Device,
    batches: AtomicU64,
}

impl Compute {
    /// On ndarray and flex: f64 and the fused path. On any other device: f32 and the tensor path.
    pub fn new(device: Device) -> Self {
        let fused = fused::supports(&device);
        Self {
            device,
            dtype: if fused { DType::F64 } else { DType::F32 },
            fused,
            accelerator: None,
        }
    }

    /// The device and precision of `tensor`.
    pub fn of<const D: usize>(tensor: &Tensor<D>) -> Self {
        Self::new(tensor.device()).with_dtype(tensor.dtype())
    }

    /// Sets the precision of new tensors.
    #[must_use]
    pub fn with_dtype(self, dtype: DType) -> Self {
        Self { dtype, ..self }
    }

    /// With `false`, takes the tensor path even where the fused one exists.
    #[must_use]
    pub fn with_fused(self, fused: bool) -> Self {
        Self { fused: fused && fused::supports(&self.device), ..self }
    }

    /// Gives `device` the batches of rollouts that are large enough to pay for its launches. All other
    /// work stays where it is.
    #[must_use]
    pub fn with_accelerator(self, device: Device) -> Self {
        let accelerator = Accelerator { device, batches: AtomicU64::new(0) };
        Self { accelerator: Some(Arc::new(accelerator)), ..self }
    }

    /// Where to run a batch whose every row takes this many multiplications.
    #[must_use]
    pub fn for_batch(&self, work_per_row: f64) -> Self {
        match self.accelerator.as_ref().filter(|_| work_per_row >= WORTH_AN_ACCELERATOR) {
            Some(accelerator) => {
                accelerator.batches.fetch_add(1, Ordering::Relaxed);
                Self::new(accelerator.device.clone()).with_autodiff(self.device.is_autodiff())
            }
            None => self.clone(),
        }
    }

    /// The batches that the accelerator has run, for this value and all its clones.
    pub fn accelerated_batches(&self) -> u64 {
        self.accelerator.as_ref().map_or(0, |own| own.batches.load(Ordering::Relaxed))
    }

    /// Turns burn's autograd on or off for new tensors.
    #[must_use]
    pub fn with_autodiff(self, autodiff: bool) -> Self {
        let device = match (autodiff, self.device.is_autodiff()) {
            (true, false) => self.device.autodiff(),
            (false, true) => self.device.without_autodiff(),
            _ => self.device,
        };
        Self { device, ..self }
    }

    /// The device.
    pub fn device(&self) -> &Device {
        &self.device
    }

    /// The precision.
    pub fn dtype(&self) -> DType {
        self.dtype
    }

    /// Whether the fused CPU path is in use.
    pub fn is_fused(&self) -> bool {
        self.fused
    }

    /// A tensor from values in row-major order.
    ///
    /// # Panics
    ///
    /// If the number of values is not the product of `shape`.
    pub fn tensor<const D: usize>(&self, values: Vec<f64>, shape: [usize; D]) -> Tensor<D> {
        Tensor::from_data(TensorData::new(values, shape), (&self.device, self.dtype))
    }

    /// `tensor`, on this device and in this precision.
    pub fn adopt(&self, tensor: &Tensor<2>) -> Tensor<2> {
        let device = self.device.clone().without_autodiff();
        if tensor.dtype() == self.dtype && tensor.device() == device {
            return tensor.clone();
        }
        // Every device holds the narrower of the two precisions.
        match self.dtype {
            DType::F64 => tensor.clone().to_device(&device).cast(self.dtype),
            _ => tensor.clone().cast(self.dtype).to_device(&device),
        }
    }

    /// A tensor filled with one value.
    pub fn full<const D: usize>(&self, value: f64, shape: [usize; D]) -> Tensor<D> {
        self.tensor(vec![value; shape.iter().product()], shape)
    }

    /// A tensor with a host matrix's shape and values.
    pub fn matrix(&self, matrix: &DMatrix<f64>) -> Tensor<2> {
        let values = transposed(matrix.as_slice(), matrix.nrows(), matrix.ncols());
        self.tensor(values, [matrix.nrows(), matrix.ncols()])
    }

    /// A matrix whose `entry` is a function of its row and its column.
    pub fn table(&self, shape: [usize; 2], entry: impl Fn(usize, usize) -> f64) -> Tensor<2> {
        let mut values = Vec::with_capacity(shape[0] * shape[1]);
        (0..shape[0]).for_each(|i| values.extend((0..shape[1]).map(|j| entry(i, j))));
        self.tensor(values, shape)
    }

    /// The identity matrix.
    pub fn identity(&self, size: usize) -> Tensor<2> {
        self.table([size, size], |i, j| f64::from(i == j))
    }
}

/// Reads a tensor back from its device, in row-major order.
pub fn to_values<const D: usize>(tensor: Tensor<D>) -> Result<Vec<f64>, Error> {
    tensor.try_into_vec_as().map_err(|error| Error::Device { reason: error.to_string() })
}

/// Reads a matrix back from its device.
pub fn to_matrix(tensor: Tensor<2>) -> Result<DMatrix<f64>, Error> {
    let [rows, columns] = tensor.dims();
    #[cfg(feature = "ndarray")]
    if let Some(values) = copied_from_ndarray(&tensor) {
        return Ok(DMatrix::from_vec(rows, columns, values));
    }
    Ok(DMatrix::from_vec(rows, columns, transposed(&to_values(tensor)?, columns, rows)))
}

/// So many `runs` of this `length`, as runs of their first values, their second, and so on.
fn transposed(values: &[f64], length: usize, runs: usize) -> Vec<f64> {
    if length.min(runs) <= 1 {
        return values.to_vec();
    }
    let mut out = Vec::with_capacity(values.len());
    (0..length).for_each(|i| out.extend(values.chunks_exact(length).map(|run| run[i])));
    out
}

/// Column by column. ndarray reads a shared tensor back index by index, which takes many times as long.
#[cfg(feature = "ndarray")]
#[allow(deprecated)]
fn copied_from_ndarray(tensor: &Tensor<2>) -> Option<Vec<f64>> {
    use burn::backend::{NdArray, ndarray::NdArrayTensor};
    let primitive = tensor.clone().without_autodiff().try_into_primitive::<NdArray>().ok()?;
    let NdArrayTensor::F64(storage) = primitive else { return None };
    let view = storage.view().into_dimensionality::<ndarray::Ix2>().ok()?;
    if let Some(values) = view.as_slice() {
        return Some(transposed(values, view.ncols(), view.nrows()));
    }
    let columns = view.t();
    Some(columns.as_slice().map_or_else(|| columns.iter().copied().collect(), <[f64]>::to_vec))
}

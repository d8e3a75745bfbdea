//! The built-in transition and its derivatives at one point, on the host.

use std::sync::Arc;

use gpssm_core::nalgebra::DMatrix;
use gpssm_core::simd::fearless_simd::prelude::*;
use gpssm_core::simd::fearless_simd::{Simd, f64x8};
use gpssm_core::simd::{Buffer, Times, View, add_scaled, dot, product};
use gpssm_core::{HostCurvature, HostLinearization, HostMap, vectorized};
use gpssm_expr::{Order, Tape};

use crate::Error;
use crate::gp::JITTER;
use crate::gp::basis::Basis;
use crate::gp::parameters::ModuleParameters;
use crate::gp::parameters::factor;
use crate::gp::profile::{CHUNK, bend_at, kernel_at};
use crate::spec::compiled::CompiledSetup;

/// Its mean is m + S αᵀ k, and its covariance (1 − kᵀ E k) S V Sᵀ + Σ_f.
#[derive(Clone, Debug)]
pub(crate) struct HostTransition {
    pub(crate) compiled: Arc<CompiledSetup>,
    pub(crate) basis: Basis,
    /// The scaled inducing points feature by feature, α, and E. Each column has zeros added to fill
    /// whole chunks.
    places: Buffer,
    pub(crate) weights: Buffer,
    pub(crate) explained: Buffer,
    /// A GP that has learned nothing has zeros for α and for E, and costs nothing.
    pub(crate) has_mean: bool,
    pub(crate) has_variance: bool,
    /// L_V.
    pub(crate) output_factor: DMatrix<f64>,
    /// S V Sᵀ.
    signal: DMatrix<f64>,
    /// θ, and the same as \[A B c\] if m is just that.
    pub(crate) constants: Vec<f64>,
    pub(crate) linear: Option<DMatrix<f64>>,
    /// Whether m's registers must be left in the [`Workings`].
    is_learning: bool,
    pub(crate) process_sd: Vec<f64>,
    /// Γ: the process noise is Γ Γᵀ beyond its diagonal part. It may have no columns.
    pub(crate) shared: DMatrix<f64>,
    /// Σ_f, with both its parts.
    pub(crate) process_noise: DMatrix<f64>,
}

type Chunk = [f64; CHUNK];

/// `matrix`, with zeros below it to fill whole chunks.
fn padded(matrix: &DMatrix<f64>) -> Buffer {
    let rows = matrix.nrows().next_multiple_of(CHUNK);
    let mut entries = Buffer::new(rows * matrix.ncols());
    for (to, from) in
        entries.chunks_exact_mut(rows).zip(matrix.as_slice().chunks_exact(matrix.nrows()))
    {
        to[..from.len()].copy_from_slice(from);
    }
    entries
}

/// The working memory of one linearisation.
pub(crate) struct Workings<'a> {
    /// The registers of m, and those of φ.
    pub(crate) mean: &'a mut [f64],
    features: &'a mut [f64],
    /// d = η − ξ, feature by feature.
    offsets: &'a mut [Chunk],
    /// k, dk/ds and d²k/ds².
    pub(crate) kernel: &'a mut [Chunk],
    slopes: &'a mut [Chunk],
    bends: &'a mut [Chunk],
    /// E k.
    explained: &'a mut [Chunk],
    /// The first and second derivatives by φ of one of the GP's outputs, or of its variance.
    gradient: &'a mut [f64],
    hessian: &'a mut [f64],
}

/// What of a linearisation is wanted beyond the mean and the Jacobian.
enum Wanted<'a> {
    Nothing,
    Noise,
    Curvature(&'a mut HostCurvature),
    /// The prices of the Jacobian and of the noise, and the slope of their total.
    Price(&'a [DMatrix<f64>; 2], &'a mut [f64]),
}

impl HostTransition {
    pub(crate) fn new(
        compiled: &Arc<CompiledSetup>,
        parameters: &ModuleParameters,
    ) -> Result<Self, Error> {
        let (basis, states) = (Basis::new(compiled, parameters)?, compiled.states());
        let (output_factor, unwhiten) = (factor(&parameters.output_factor), basis.whiten.flipped());
        let weights = unwhiten.times(&parameters.q_mean.times(output_factor.flipped()));
        let removed =
            DMatrix::identity(basis.len(), basis.len()) - factor(&parameters.q_factor).squared();
        let explained = unwhiten.times(&removed).times(&basis.whiten);
        let constants = parameters.constants.as_slice().to_vec();
        Ok(Self {
            compiled: compiled.clone(),
            places: padded(&basis.points.transpose()),
            has_mean: weights.iter().any(|&weight| weight != 0.0),
            has_variance: explained.iter().any(|&entry| entry != 0.0),
            signal: compiled.placement().times(&output_factor).squared(),
            linear: compiled.linear_matrix(&constants),
            is_learning: false,
            process_sd: parameters.log_process_sd.iter().map(|log| log.exp()).collect(),
            shared: DMatrix::zeros(states, 0),
            process_noise: DMatrix::from_diagonal(
                &parameters.log_process_sd.row(0).map(|log| log.exp().powi(2)).transpose(),
            ),
            output_factor,
            basis,
            weights: padded(&weights),
            explained: padded(&explained),
            constants,
        })
    }

    /// With further process noise, whose covariance is `factor` times its transpose.
    pub(crate) fn with_shared(mut self, factor: Option<&DMatrix<f64>>) -> Self {
        if let Some(factor) = factor {
            self.process_noise += factor.squared();
            let entries = [self.shared.as_slice(), factor.as_slice()].concat();
            self.shared =
                DMatrix::from_vec(factor.nrows(), entries.len() / factor.nrows(), entries);
        }
        self
    }

    /// For a filter that keeps changing θ and α, and reads the [`Workings`]. Its variance is only what
    /// the inducing outputs leave unexplained.
    pub(crate) fn for_learning(self) -> Self {
        let explained = padded(&self.basis.whiten.flipped().squared());
        Self {
            explained,
            has_mean: true,
            has_variance: true,
            linear: None,
            is_learning: true,
            ..self
        }
    }

    /// Whether the step and the sensor are both linear, with noise that is the same everywhere.
    pub(crate) fn is_linear(&self) -> bool {
        self.linear.is_some()
            && !(self.has_mean || self.has_variance)
            && self.compiled.setup.model.measure.is_empty()
    }

    /// Whether its equations were compiled with their second derivatives.
    fn has_curvature(&self) -> bool {
        self.compiled.mean.second_partials().and(self.compiled.features.second_partials()).is_some()
    }

    #[inline(always)]
    fn tape(&self) -> Option<&Tape> {
        self.compiled.tape.as_ref().filter(|_| !self.is_learning)
    }

    /// The length of a padded column.
    #[inline(always)]
    pub(crate) fn height(&self) -> usize {
        self.basis.len().next_multiple_of(CHUNK)
    }

    #[inline(always)]
    pub(crate) fn workings<'a>(&self, scratch: &'a mut Vec<f64>) -> Workings<'a> {
        let (compiled, features) = (&*self.compiled, self.basis.scales.len());
        let (points, chunks) = (self.height(), self.height() / CHUNK);
        let registers = [
            self.tape().map_or(compiled.mean.registers(), Tape::room),
            compiled.features.registers(),
        ];
        let size =
            registers[0] + registers[1] + (4 + features) * points + features * (features + 1);
        if scratch.len() < size + CHUNK {
            scratch.resize(size + CHUNK, 0.0);
        }
        let aligned = scratch.as_ptr().align_offset(CHUNK * size_of::<f64>()).min(CHUNK);
        let (columns, rest) = scratch[aligned..].split_at_mut((4 + features) * points);
        let (kernel, columns) = columns.as_chunks_mut().0.split_at_mut(chunks);
        let (slopes, columns) = columns.split_at_mut(chunks);
        let (bends, columns) = columns.split_at_mut(chunks);
        let (explained, offsets) = columns.split_at_mut(chunks);
        let (gradient, rest) = rest.split_at_mut(features);
        let (hessian, rest) = rest.split_at_mut(features * features);
        let (mean, features) = rest.split_at_mut(registers[0]);
        Workings { mean, features, offsets, kernel, slopes, bends, explained, gradient, hessian }
    }

    fn expand(&self, point: &[f64], out: &mut HostLinearization, mut wanted: Wanted) {
        let HostLinearization { mean, jacobian, noise, scratch, .. } = out;
        let (mean, jacobian, mut work) =
            (mean.as_mut_slice(), jacobian.as_mut_slice(), self.workings(scratch));
        let (m, states) = (&self.compiled.mean, mean.len());
        let order =
            if let Wanted::Nothing | Wanted::Noise = wanted { Order::First } else { Order::Second };
        if let Some(linear) = &self.linear {
            let (slopes, offset) = linear.as_slice().split_at(jacobian.len());
            jacobian.copy_from_slice(slopes);
            product(mean, View::new(slopes, states, point.len()), View::new(point, point.len(), 1));
            mean.iter_mut().zip(offset).for_each(|(value, offset)| *value += offset);
        } else if let Some(tape) = self.tape() {
            let priced = match &mut wanted {
                Wanted::Price([by_slopes, _], total) => Some((by_slopes.as_slice(), &mut **total)),
                _ => None,
            };
            tape.run([point, &self.constants], work.mean, (mean, jacobian), priced);
        } else {
            m.run_within(&[point, &self.constants], work.mean, order);
            mean.iter_mut().zip(m.outputs()).for_each(|(value, &at)| *value = work.mean[at]);
            jacobian.fill(0.0);
            for partial in m.partials().iter().take_while(|partial| partial.input < point.len()) {
                jacobian[partial.output + partial.input * states] = work.mean[partial.register];
            }
            match &mut wanted {
                Wanted::Curvature(curvature) => _ = m.add_curvature(work.mean, curvature),
                Wanted::Price([by_slopes, _], total) => {
                    for second in m.second_partials().unwrap_or_default() {
                        let [j, k] = second.inputs;
                        if j.max(k) < point.len() {
                            total[k] += by_slopes[(second.output, j)] * work.mean[second.register];
                        }
                    }
                }
                Wanted::Nothing | Wanted::Noise => {}
            }
        }
        let is_noisy = !matches!(wanted, Wanted::Nothing);
        let mut variance = 1.0 + JITTER;
        if self.has_mean || self.has_variance && is_noisy {
            self.compiled.features.run_within(&[point], work.features, order);
            variance -= vectorized!(simd => self.add_gp(simd, &mut work, mean, jacobian, wanted));
        }
        if is_noisy {
            let parts = self.signal.as_slice().iter().zip(self.process_noise.as_slice());
            for (noise, (signal, process)) in noise.as_mut_slice().iter_mut().zip(parts) {
                *noise = variance.max(0.5 * JITTER) * signal + process;
            }
        }
    }

    /// Adds the GP's mean and its derivatives, and returns kᵀ E k if the noise is wanted.
    #[inline(always)]
    fn add_gp<S: Simd>(
        &self,
        simd: S,
        work: &mut Workings,
        mean: &mut [f64],
        jacobian: &mut [f64],
        mut wanted: Wanted,
    ) -> f64 {
        let (compiled, states) = (&*self.compiled, mean.len());
        let (chunks, places) = (work.kernel.len(), self.places.as_chunks::<CHUNK>().0);
        for chunk in 0..chunks {
            let mut square = f64x8::splat(simd, 0.0);
            for (f, (&at, scale)) in
                compiled.features.outputs().iter().zip(&self.basis.scales).enumerate()
            {
                let offset = f64x8::load_array_ref(simd, &places[f * chunks + chunk])
                    - work.features[at] * scale;
                (work.offsets[f * chunks + chunk], square) =
                    (offset.to_array(), offset.mul_add(offset, square));
            }
            let (value, slope) = kernel_at(self.basis.kind, square * -0.5);
            (work.kernel[chunk], work.slopes[chunk]) = (value.to_array(), slope.to_array());
            work.bends[chunk] = bend_at(self.basis.kind, square * -0.5, slope).to_array();
        }
        for links in
            compiled.links.chunk_by(|a, b| a.output == b.output).take_while(|_| self.has_mean)
        {
            let weights = &self.weights.as_chunks().0[links[0].output * chunks..][..chunks];
            let value = sum(simd, [weights, work.kernel]);
            self.slope(simd, weights, work);
            for link in links {
                mean[link.state] += link.weight * value;
                for partial in compiled.features.partials() {
                    jacobian[link.state + partial.input * states] += link.weight
                        * work.gradient[partial.output]
                        * work.features[partial.register];
                }
            }
            if let Wanted::Curvature(curvature) = &mut wanted {
                self.bend(simd, weights, work);
                links
                    .iter()
                    .for_each(|link| self.add_bend(link.state, link.weight, work, curvature));
            }
            if let Wanted::Price([by_slopes, _], total) = &mut wanted {
                let price = |input: usize| -> f64 {
                    links.iter().map(|link| link.weight * by_slopes[(link.state, input)]).sum()
                };
                self.price_bend(simd, weights, price, work, total);
            }
        }
        if !self.has_variance || matches!(wanted, Wanted::Nothing) {
            return 0.0;
        }
        let (explained, points) = (std::mem::take(&mut work.explained), self.basis.len());
        let kernel = View::new(work.kernel.as_flattened(), points, 1);
        product(
            explained.as_flattened_mut(),
            View::new(&self.explained, self.height(), points),
            kernel,
        );
        if !matches!(wanted, Wanted::Noise) {
            self.slope(simd, explained, work);
        }
        let slopes = compiled.features.partials().iter().map(|partial| {
            (partial.input, -2.0 * work.gradient[partial.output] * work.features[partial.register])
        });
        match wanted {
            Wanted::Curvature(curvature) => {
                for (input, slope) in slopes {
                    let column = &mut curvature.noise.as_mut_slice()[input * states * states..];
                    add_scaled::<S>(column, slope, self.signal.as_slice());
                }
            }
            Wanted::Price([_, by_noise], total) => {
                let price = dot(simd, by_noise.as_slice(), self.signal.as_slice());
                slopes.for_each(|(input, slope)| total[input] += price * slope);
            }
            Wanted::Nothing | Wanted::Noise => {}
        }
        sum(simd, [explained, work.kernel])
    }

    /// Leaves in `gradient` the derivative by φ of `weights`ᵀ k, which in ξ is Σ weight · k′ · d.
    #[inline(always)]
    fn slope<S: Simd>(&self, simd: S, weights: &[Chunk], work: &mut Workings) {
        for (f, (entry, scale)) in work.gradient.iter_mut().zip(&self.basis.scales).enumerate() {
            *entry = scale * sum(simd, [weights, work.slopes, &work.offsets[f * weights.len()..]]);
        }
    }

    /// Leaves its Hessian in φ. That in ξ is Σ weight · (k″ d dᵀ − k′ I).
    #[inline(always)]
    fn bend<S: Simd>(&self, simd: S, weights: &[Chunk], work: &mut Workings) {
        let (scales, flat) = (&self.basis.scales, sum(simd, [weights, work.slopes]));
        let offsets = |f: usize| &work.offsets[f * weights.len()..];
        for f in 0..scales.len() {
            for h in 0..=f {
                let bent = sum(simd, [weights, work.bends, offsets(f), offsets(h)]);
                let entry = scales[f] * scales[h] * (bent - if f == h { flat } else { 0.0 });
                (work.hessian[f * scales.len() + h], work.hessian[h * scales.len() + f]) =
                    (entry, entry);
            }
        }
    }

    /// Adds to `total` the slope of what the slopes of `weights`ᵀ k cost, at a `price` for each entry of the point.
    /// That takes its Hessian along one direction only.
    #[inline(always)]
    fn price_bend<S: Simd>(
        &self,
        simd: S,
        weights: &[Chunk],
        price: impl Fn(usize) -> f64,
        work: &mut Workings,
        total: &mut [f64],
    ) {
        let (features, scales, chunks) =
            (&self.compiled.features, &self.basis.scales, weights.len());
        for second in features.second_partials().unwrap_or_default() {
            total[second.inputs[1]] += price(second.inputs[0])
                * work.gradient[second.output]
                * work.features[second.register];
        }
        let way = &mut *work.gradient;
        way.fill(0.0);
        for partial in features.partials() {
            way[partial.output] +=
                scales[partial.output] * work.features[partial.register] * price(partial.input);
        }
        for (chunk, along) in work.explained.iter_mut().enumerate() {
            let mut sum = f64x8::splat(simd, 0.0);
            for (f, &way) in way.iter().enumerate() {
                sum += f64x8::load_array_ref(simd, &work.offsets[f * chunks + chunk]) * way;
            }
            let weight = f64x8::load_array_ref(simd, &weights[chunk]);
            let bend = f64x8::load_array_ref(simd, &work.bends[chunk]);
            *along = (sum * weight * bend).to_array();
        }
        let flat = sum(simd, [weights, work.slopes]);
        for (f, way) in way.iter_mut().enumerate() {
            *way = scales[f]
                * (sum(simd, [work.explained, &work.offsets[f * chunks..]]) - flat * *way);
        }
        for partial in features.partials() {
            total[partial.input] += way[partial.output] * work.features[partial.register];
        }
    }

    /// Takes the gradient and the Hessian through φ, to a state that gets this `share` of them.
    fn add_bend(&self, state: usize, share: f64, work: &Workings, curvature: &mut HostCurvature) {
        let (features, states) = (&self.compiled.features, self.compiled.states());
        let (rows, entries) = (curvature.jacobian.nrows(), curvature.jacobian.as_mut_slice());
        for a in features.partials() {
            let (left, row) = (
                share * work.features[a.register],
                &work.hessian[a.output * work.gradient.len()..],
            );
            for b in features.partials() {
                entries[state + a.input * states + b.input * rows] +=
                    left * row[b.output] * work.features[b.register];
            }
        }
        for second in features.second_partials().unwrap_or_default() {
            entries[state + second.inputs[0] * states + second.inputs[1] * rows] +=
                share * work.gradient[second.output] * work.features[second.register];
        }
    }
}

/// The sum of the lists' products, entry by entry, as far as the first list goes.
#[inline(always)]
fn sum<S: Simd, const N: usize>(simd: S, lists: [&[Chunk]; N]) -> f64 {
    let mut total = f64x8::splat(simd, 0.0);
    for (index, first) in lists[0].iter().enumerate() {
        let mut term = f64x8::load_array_ref(simd, first);
        for list in &lists[1..] {
            term *= f64x8::load_array_ref(simd, &list[index]);
        }
        total += term;
    }
    total.reduce_sum()
}

impl HostMap for HostTransition {
    fn linearize_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.expand(point, out, Wanted::Noise);
    }

    fn slope_into(&self, point: &[f64], out: &mut HostLinearization) {
        self.expand(point, out, Wanted::Nothing);
    }

    fn curve_into(
        &self,
        point: &[f64],
        out: &mut HostLinearization,
        curvature: &mut HostCurvature,
    ) -> bool {
        let exact = self.has_curvature();
        self.expand(point, out, if exact { Wanted::Curvature(curvature) } else { Wanted::Noise });
        exact
    }

    fn price_into(
        &self,
        point: &[f64],
        prices: &[DMatrix<f64>; 2],
        work: &mut HostLinearization,
        total: &mut [f64],
    ) -> bool {
        let is_exact = self.has_curvature()
            || self.tape().and(self.compiled.features.second_partials()).is_some();
        if is_exact {
            self.expand(point, work, Wanted::Price(prices, total));
        }
        is_exact
    }
}

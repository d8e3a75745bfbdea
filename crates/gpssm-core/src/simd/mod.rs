//! The instruction set in use, and the matrix products that are sized for it.

mod buffer;
mod product;

use std::sync::LazyLock;

pub use buffer::Buffer;
pub use fearless_simd;
use fearless_simd::prelude::*;
use fearless_simd::{Level, Simd, f64x4, f64x8};
pub use product::{
    Times, View, add_product, add_product_within, add_square, product, product_plus, product_within,
};

/// The variable that caps the instruction set.
const CAP: &str = "GPSSM_SIMD";

/// The vectors that every processor of this kind has.
#[cfg(target_arch = "x86_64")]
pub type Narrow = fearless_simd::Sse2;
/// The vectors that every processor of this kind has.
#[cfg(target_arch = "aarch64")]
pub type Narrow = fearless_simd::Neon;
/// No vectors.
#[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
pub type Narrow = fearless_simd::Fallback;

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub enum Set {
    /// 32 registers of eight numbers.
    #[cfg(target_arch = "x86_64")]
    Avx512(fearless_simd::Avx512),
    /// 16 registers of four.
    #[cfg(target_arch = "x86_64")]
    Avx2(fearless_simd::Avx2),
    /// Registers of two.
    Narrow(Narrow),
}

impl Set {
    /// Those of this processor, the widest first.
    pub fn all() -> Vec<Self> {
        let level = Level::new();
        #[cfg(target_arch = "x86_64")]
        let sets = [
            level.as_avx512().map(Self::Avx512),
            level.as_avx2().map(Self::Avx2),
            level.as_sse2().map(Self::Narrow),
        ];
        #[cfg(target_arch = "aarch64")]
        let sets = [level.as_neon().map(Self::Narrow)];
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let sets = [Some(level).map(|_| Self::Narrow(Narrow::new()))];
        sets.into_iter().flatten().collect()
    }

    /// Its name, in lower case.
    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            Self::Narrow(_) if cfg!(target_arch = "x86_64") => "sse2",
            Self::Narrow(_) if cfg!(target_arch = "aarch64") => "neon",
            Self::Narrow(_) => "scalar",
        }
    }

    /// The numbers in one of its registers.
    pub fn width(self) -> usize {
        fn of<S: Simd>(_: S) -> usize {
            width::<S>()
        }
        crate::vectorized!(under self, simd => of(simd))
    }

    /// The widest that is no wider than the set that `cap` names.
    fn capped(cap: &str) -> Result<Self, String> {
        let bits = |name: &str| match name {
            "" | "avx512" | "avx512f" => Some(512),
            "avx2" => Some(256),
            "sse" | "sse2" | "sse42" | "neon" | "scalar" => Some(128),
            _ => None,
        };
        let most = bits(&cap.trim().to_lowercase().replace(['-', '_', '.'], ""));
        Self::all().into_iter().find(|set| bits(set.name()) <= most).ok_or_else(|| {
            format!("{CAP} is `{cap}`, which is no instruction set; use avx512, avx2, sse2 or neon")
        })
    }

    /// The one that the environment asks for.
    pub fn asked() -> Result<Self, String> {
        Self::capped(&std::env::var_os(CAP).unwrap_or_default().to_string_lossy())
    }

    /// The one in use. A cap that names no set caps nothing.
    #[inline(always)]
    pub fn current() -> Self {
        static CURRENT: LazyLock<Set> =
            LazyLock::new(|| Set::asked().unwrap_or_else(|_| Set::all()[0]));
        *CURRENT
    }
}

/// Compiles `work` once for each instruction set, and runs it under the one in use, or under the
/// [`Set`] that is given. Only what is inlined into `work` gets that set's instructions.
#[doc(hidden)]
#[macro_export]
macro_rules! vectorized {
    (@ $token:ident, $simd:pat => $work:expr) => {{
        let $simd = $token;
        $crate::simd::fearless_simd::Simd::vectorize($token, #[inline(always)] || $work)
    }};
    (under $set:expr, $simd:pat => $work:expr) => {
        match $set {
            #[cfg(target_arch = "x86_64")]
            $crate::simd::Set::Avx512(token) => $crate::vectorized!(@ token, $simd => $work),
            #[cfg(target_arch = "x86_64")]
            $crate::simd::Set::Avx2(token) => $crate::vectorized!(@ token, $simd => $work),
            $crate::simd::Set::Narrow(token) => $crate::vectorized!(@ token, $simd => $work),
        }
    };
    ($simd:pat => $work:expr) => {
        $crate::vectorized!(under $crate::simd::Set::current(), $simd => $work)
    };
}

/// The numbers in one register.
#[inline(always)]
pub const fn width<S: Simd>() -> usize {
    <S::f64s as SimdBase<S>>::LEN
}

/// a b + c, in one instruction where there is one.
#[inline(always)]
pub fn fma<S: Simd>(a: f64, b: f64, c: f64) -> f64 {
    if width::<S>() > 2 || cfg!(target_arch = "aarch64") { a.mul_add(b, c) } else { a * b + c }
}

/// Copies as many entries as both have. A call to the C library would take longer for a few.
#[inline(always)]
pub fn copy(out: &mut [f64], source: &[f64]) {
    match out.len().min(source.len()) {
        0 => {}
        1 => out[0] = source[0],
        size @ 2..=4 => {
            out[..2].copy_from_slice(&source[..2]);
            out[size - 2..size].copy_from_slice(&source[size - 2..size]);
        }
        size @ 5..=8 => {
            out[..4].copy_from_slice(&source[..4]);
            out[size - 4..size].copy_from_slice(&source[size - 4..size]);
        }
        size => out[..size].copy_from_slice(&source[..size]),
    }
}

/// `out` += `scale` · `source`.
#[inline(always)]
pub fn add_scaled<S: Simd>(out: &mut [f64], scale: f64, source: &[f64]) {
    out.iter_mut().zip(source).for_each(|(sum, &value)| *sum = fma::<S>(scale, value, *sum));
}

/// aᵀ b, where `b` may be longer.
#[inline(always)]
pub fn dot<S: Simd>(simd: S, a: &[f64], b: &[f64]) -> f64 {
    let ((a8, a), (b8, b)) = (a.as_chunks::<8>(), b[..a.len()].as_chunks::<8>());
    let ((a4, a), (b4, b)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let mut wide = f64x8::splat(simd, 0.0);
    for (a, b) in a8.iter().zip(b8) {
        wide = f64x8::load_array_ref(simd, a).mul_add(f64x8::load_array_ref(simd, b), wide);
    }
    let (low, high) = wide.split();
    let mut sums = low + high;
    if let ([a], [b]) = (a4, b4) {
        sums = f64x4::load_array_ref(simd, a).mul_add(f64x4::load_array_ref(simd, b), sums);
    }
    a.iter().zip(b).fold(sums.reduce_sum(), |sum, (&a, &b)| fma::<S>(a, b, sum))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cap_picks_the_widest_set_within_it() {
        let all = Set::all();
        for set in &all {
            assert_eq!(Set::capped(set.name()).unwrap().name(), set.name());
        }
        assert_eq!(Set::capped(" AVX-512").unwrap().name(), all[0].name());
        assert_eq!(Set::capped("sse4.2").unwrap().name(), all[all.len() - 1].name());
        assert!(Set::capped("avx3").unwrap_err().contains("GPSSM_SIMD is `avx3`"));
    }
}

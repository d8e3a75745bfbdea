//! The tape of a group's rollout.

use std::any::Any;
use std::cell::RefCell;

use gpssm_core::simd::fearless_simd::Simd;

use crate::gp::LANES;
use crate::gp::lanes::Lanes;

/// Up to this many bytes of tape are kept for the next step of the optimiser.
const KEPT: usize = 8 << 20;

/// A struct with something for each quantity of one step: its size, which is whole blocks, its place or its values.
macro_rules! quantities {
    ($(#[$about:meta])* $name:ident { $($(#[$doc:meta])* $field:ident,)* }) => {
        $(#[$about])*
        #[derive(Clone, Copy)]
        pub(super) struct $name<T> {
            $($(#[$doc])* pub(super) $field: T,)*
        }

        impl $name<usize> {
            /// Where each of these sizes starts, and their sum.
            pub(super) fn places(&self) -> (Self, usize) {
                let mut end = 0;
                let places = Self { $($field: { end += self.$field; end - self.$field }),* };
                (places, end)
            }

            /// `values` in parts of these sizes.
            #[inline(always)]
            pub(super) fn split<'a, T>(&self, values: &'a mut [T]) -> $name<&'a mut [T]> {
                $(let ($field, values) = values.split_at_mut(self.$field);)*
                debug_assert!(values.is_empty());
                $name { $($field),* }
            }
        }
    };
}

quantities! {
    /// What the forward pass leaves of a step.
    Record {
        /// (x, u, 1).
        point,
        /// The scaled features ξ, then 1, then −½ |ξ|².
        features,
        /// k.
        kernel,
        /// dk/ds, unless that is k.
        slope,
        /// E k.
        explained,
        /// √v ε₁.
        signal_noise,
        /// ε₂.
        process_noise,
        /// ½ L_V ε₁ / √v: the GP's draw's derivative by v.
        variance_slope,
        /// The Jacobian entries of φ, then those of m.
        partials,
    }
}

quantities! {
    /// The gradients of a step that the backward pass sums outer products of.
    Pulls {
        /// For the next state.
        next,
        /// For the GP's draw.
        signal,
        /// For s.
        exponents,
        /// −k times that for v.
        explained,
        /// For P (x, u), if P is learned.
        features,
    }
}

thread_local!(static SPARE: RefCell<Vec<Storage>> = const { RefCell::new(Vec::new()) });

/// A `Vec` of the lanes of the instruction set in use, and its bytes.
type Storage = (Box<dyn Any + Send>, usize);

pub(super) struct Tape {
    storage: Option<Storage>,
    /// ε of the first state.
    pub(super) start_noise: Vec<[f64; LANES]>,
}

impl Tape {
    pub(super) fn spare() -> Self {
        Self { storage: SPARE.with_borrow_mut(Vec::pop), start_noise: Vec::new() }
    }

    /// So many values, which hold anything at first. Clearing them would take a twentieth of the rollouts' time.
    pub(super) fn records<S: Simd>(&mut self, size: usize, filler: Lanes<S>) -> &mut [Lanes<S>] {
        let bytes = size * size_of::<Lanes<S>>();
        let fits = |(values, room): &Storage| values.is::<Vec<Lanes<S>>>() && *room >= bytes;
        let storage = self.storage.take().filter(fits);
        let storage = storage.unwrap_or_else(|| (Box::new(vec![filler; size]), bytes));
        let values = self.storage.insert(storage).0.downcast_mut::<Vec<Lanes<S>>>();
        values.map_or(&mut [], |values| &mut values[..size])
    }
}

impl Drop for Tape {
    fn drop(&mut self) {
        // A graph may be dropped while its thread ends.
        let _ = SPARE.try_with(|spare| {
            let held: usize = spare.borrow().iter().map(|(_, bytes)| bytes).sum();
            spare
                .borrow_mut()
                .extend(self.storage.take().filter(|(_, bytes)| held + bytes <= KEPT));
        });
    }
}

//! Numbers of several replicates side by side, so that one pass over the data serves them all.

use std::ops::{Add, AddAssign, Mul, Sub};

use rand::RngExt;
use rand_distr::StandardNormal;

use crate::random::Stream;

/// Replicates are made this many at a time. In single precision they fill one cache line.
pub const LANES: usize = 16;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub struct Lanes<T = f32>(pub [T; LANES]);

/// Runs `work` with the widest vector instructions that the processor has. Only code that is
/// inlined into `work` gains from them, which rules out most of `Iterator::for_each`. No operation is fused or reordered, so the result is the
/// same on every processor.
#[inline(always)]
pub fn vectorized<T>(work: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(work)
}

impl<T: Copy> Lanes<T> {
    #[inline(always)]
    pub fn map<U: Copy + Default>(self, function: impl Fn(T) -> U) -> Lanes<U> {
        let mut mapped = [U::default(); LANES];
        for (target, value) in mapped.iter_mut().zip(self.0) {
            *target = function(value);
        }
        Lanes(mapped)
    }

    #[inline(always)]
    pub fn zip(mut self, other: Self, function: impl Fn(T, T) -> T) -> Self {
        for (value, other) in self.0.iter_mut().zip(other.0) {
            *value = function(*value, other);
        }
        self
    }
}

impl Lanes {
    #[inline(always)]
    pub fn widened(self) -> Lanes<f64> {
        self.map(f64::from)
    }

    /// Draws plus or minus one for every lane. That is much quicker than normal draws, and as good
    /// where many are added up.
    #[inline(always)]
    pub fn signs(stream: &mut Stream) -> Self {
        Self::signed(stream.random(), 1.0)
    }

    /// Gives every lane plus or minus a `size`, as its own one of the `bits` says.
    #[inline(always)]
    pub fn signed(bits: u32, size: f32) -> Self {
        Self(std::array::from_fn(|lane| if bits & 1 << lane == 0 { size } else { -size }))
    }

    pub fn normals(stream: &mut Stream) -> Self {
        Self(std::array::from_fn(|_| stream.sample(StandardNormal)))
    }
}

impl Lanes<f64> {
    #[inline(always)]
    pub fn narrowed(self) -> Lanes {
        self.map(|value| value as f32)
    }
}

macro_rules! lane_by_lane {
    ($operation:ident, $method:ident) => {
        impl<T: Copy + $operation<Output = T>> $operation for Lanes<T> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                self.zip(other, T::$method)
            }
        }
    };
}
lane_by_lane!(Add, add);
lane_by_lane!(Sub, sub);
lane_by_lane!(Mul, mul);

impl<T: Copy + Add<Output = T>> AddAssign for Lanes<T> {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

/// A value is one number, or a number for each lane.
pub trait Value: Copy + Default + AddAssign {
    fn times(self, factor: f64) -> Self;
}

impl Value for f64 {
    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        self * factor
    }
}

impl Value for Lanes {
    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        self * Self([factor as f32; LANES])
    }
}

impl Value for Lanes<f64> {
    #[inline(always)]
    fn times(self, factor: f64) -> Self {
        self * Self([factor; LANES])
    }
}

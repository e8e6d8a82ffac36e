//! The operations that a sweep can hold.

use std::ops::Range;

use burn::tensor::DType;

/// A box: element-wise lower and upper limits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Limits {
    pub lower: Slot,
    pub upper: Slot,
}

/// An element-wise formula.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Map {
    Fill(f64),
    /// `factor · a · b`
    Product(f64, Slot, Slot),
    /// `(factor · a)²`, kept within the range of a diagonal.
    SquaredScale(f64, Slot),
    /// `factor · (|a| + |b|)`
    Sizes(f64, Slot, Slot),
    /// 1 where `|a| > factor · |b|`, else 0.
    Exceeds(Slot, f64, Slot),
    /// `scale · common · √(target / (scale · response))`, at most `largest`. The root is kept within
    /// a factor of [`LARGEST_RESCALING`], and is 1 where response and gradient are both 0.
    Equilibrate {
        scale: Slot,
        response: Slot,
        gradient: Slot,
        target: f64,
        common: f64,
        largest: f64,
    },
    Clamp(Slot, Limits),
    /// 0 where `point` is on a limit and `sign · motion` leads out of the box, else 1.
    Free {
        point: Slot,
        sign: f64,
        motion: Slot,
        limits: Limits,
    },
    /// Gilbert and Lemaréchal's update of a diagonal `D` by a pair `(s, y)`:
    /// `D / (1 − s²/(D · sᵀD⁻¹s) + D y²/yᵀDy)`.
    Diagonal {
        diagonal: Slot,
        step: Slot,
        change: Slot,
        step_norm: f64,
        change_norm: f64,
    },
}

/// A number computed from whole vectors. The host adds up its blocks in f64.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reduce {
    /// `Σ a b`
    Dot(Slot, Slot),
    /// `Σ |a b|`
    AbsDot(Slot, Slot),
    /// `Σ a² b`
    SquaresTimes(Slot, Slot),
    /// `Σ a² / b`
    SquaresOver(Slot, Slot),
    /// `max |a|`; not finite if any element is not.
    Largest(Slot),
    /// The same, and cheaper on a device, for a vector whose NaN would show in another way.
    Size(Slot),
    /// `max |a / b|`, where 0/0 counts as 0.
    LargestRatio(Slot, Slot),
}

impl Reduce {
    pub(super) fn operands(self) -> [Slot; 2] {
        match self {
            Self::Largest(a) | Self::Size(a) => [a, a],
            Self::Dot(a, b)
            | Self::AbsDot(a, b)
            | Self::SquaresTimes(a, b)
            | Self::SquaresOver(a, b)
            | Self::LargestRatio(a, b) => [a, b],
        }
    }

    /// If not, it is a maximum.
    pub(super) fn is_sum(self) -> bool {
        !matches!(self, Self::Largest(_) | Self::Size(_) | Self::LargestRatio(..))
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Op {
    /// The range indexes [`OpQueue::terms`].
    Combine(Slot, Range<usize>),
    Map(Slot, Map),
    Reduce(Reduce),
}

#[derive(Clone, Debug, Default)]
pub(crate) struct OpQueue {
    pub ops: Vec<Op>,
    pub terms: Vec<(f64, Slot)>,
    pub reductions: usize,
}

impl OpQueue {
    pub fn clear(&mut self) {
        self.ops.clear();
        self.terms.clear();
        self.reductions = 0;
    }
}

/// One update may raise an element of a diagonal by at most the inverse of this.
pub(super) const SMALLEST_DIVISOR: f64 = 1e-6;

/// How far one [`Map::Equilibrate`] may move an element against the others.
pub(super) const LARGEST_RESCALING: f64 = 1e4;

/// A diagonal stays between this and its inverse, so that products with it neither overflow nor
/// vanish.
pub(super) fn smallest_scale(dtype: DType) -> f64 {
    if dtype == DType::F64 { 1e-100 } else { 1e-30 }
}

/// The name of one vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Slot(pub(super) usize);

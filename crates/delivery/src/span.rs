//! `Duration::max` and `min`, which would take 50 bytes of firmware at each use, as calls.

use core::time::Duration;

pub(crate) trait Span {
    fn at_least(&self, other: &Self) -> Self;
    fn at_most(&self, other: &Self) -> Self;
}

impl Span for Duration {
    #[inline(never)]
    fn at_least(&self, other: &Self) -> Self {
        *self.max(other)
    }

    #[inline(never)]
    fn at_most(&self, other: &Self) -> Self {
        *self.min(other)
    }
}

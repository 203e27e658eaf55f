//! The calculation of use, as `docs/use.md` describes it.
//!
//! Each channel's readings become stretches of time with an amount. [`count`] picks among those
//! that overlap, and gives [`Piece`]s. [`Periods`] shares the pieces out into [`Figure`]s. What
//! counts at a moment depends only on the readings around it, never on the range that is asked for.
//!
//! The provider's `usage/view.sql` says the same in SQL, and must change with this.

mod absence;
mod calendar;
mod consumption;
mod figure;
mod overlay;
mod stretch;
mod sums;
mod tape;

pub use calendar::{Calendar, Period};
pub(crate) use consumption::{Consumption, counted_channels};
pub use figure::{Figure, Periods};
pub use overlay::{Counted, Piece, count};
pub use stretch::extent;
pub use sums::{Division, Sum, Sums};
pub use tape::Source;

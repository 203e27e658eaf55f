//! Arithmetic on stored readings. Each helper is fed one reading at a time, in time order.

mod consumption;
mod gaps;
mod missing;
mod sums;
mod total;

pub use consumption::{Consumption, Step};
pub use gaps::{Gap, Gaps};
pub use missing::Missing;
pub(crate) use sums::MAX_EXACT_SPLIT;
pub use sums::{Period, Sum, Sums};
pub use total::{Total, counted_channels};

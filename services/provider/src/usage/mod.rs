//! Use, worked out from the stored readings. Every figure that the provider gives comes from here.

mod api;
mod expected;
pub(crate) mod feeder;
mod gaps;
mod meter;
pub(crate) mod placements;
mod request;
mod revisions;
mod series;
mod sums;
mod total;

pub(crate) use self::meter::Meter;
pub(crate) use self::request::{Bounds, Query, no_station};
pub(crate) use self::total::Total;

//! The crate as its callers see it, in one binary to keep linking short.

// Helpers outside a #[test] function are test code too.
#![allow(clippy::unwrap_used, clippy::panic)]

mod csv_days;
mod csv_layouts;
mod csv_times;
mod export;
mod green_button;
mod interop;
mod limits;
mod nem12;
mod p1;
mod p1_sampling;
mod properties;
mod ranges;
mod samples;
mod series;
mod support;
mod table;

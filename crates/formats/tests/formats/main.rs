//! The crate as its callers see it, in one binary to keep linking short.

// Helpers outside a #[test] function are test code too.
#![allow(clippy::unwrap_used, clippy::panic)]

mod archives;
mod csv_countries;
mod csv_days;
mod csv_guesses;
mod csv_layouts;
mod csv_random;
mod csv_times;
mod export;
mod file_seeds;
mod file_targets;
#[path = "../../../ports/tests/ports/frames.rs"]
mod frames;
mod green_button;
mod history;
mod interop;
mod limits;
mod nem12;
mod nem13;
mod p1;
mod p1_sampling;
mod pack;
mod ports;
mod properties;
mod samples;
mod series;
mod support;
mod table;

//! The decoders as their callers see them, in one binary to keep linking short.

// Helpers outside a #[test] function are test code too.
#![allow(clippy::unwrap_used, clippy::panic)]

mod dlms;
mod frames;
mod modbus;
mod noise;
mod sml;
mod support;
mod target;
mod text;
mod tic;

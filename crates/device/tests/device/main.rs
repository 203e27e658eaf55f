//! A device on simulated flash and virtual time.

#![allow(clippy::unwrap_used, clippy::panic)]

mod air;
mod board;
mod cuts;
mod flash;
mod log;
mod provisioning;
mod registry;
mod services;
mod slow_radio;
mod world;

//! The whole system, as its users run it: real processes, sockets, TLS and stores.

#![allow(clippy::unwrap_used, clippy::panic)]

mod access;
mod alarms;
mod commands;
mod delivery;
mod enrolment;
mod errors;
mod frames;
mod housekeeping;
mod london;
mod moves;
mod renewal;
mod revocation;
mod secrets;
mod support;

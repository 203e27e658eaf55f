//! The whole system, as its users run it: real processes, sockets, TLS and stores.

#![allow(clippy::unwrap_used, clippy::panic)]

mod access;
mod alarms;
mod benchmarks;
mod commands;
mod console;
mod delivery;
mod deploy;
mod disks;
mod enrolment;
mod errors;
mod examples;
mod exports;
mod faults;
mod floods;
mod frames;
mod han;
mod help;
mod housekeeping;
mod inputs;
mod london;
mod manual;
mod moves;
mod postgres;
mod releases;
mod renewal;
mod revocation;
mod samples;
mod secrets;
mod serial;
mod stream;
mod support;
mod telemetry;

//! The crate as its users see it. One binary, so that it is linked once.

#![cfg(test)]

mod backends;
mod commands;
mod credentials;
mod decoders;
mod han;
mod home;
mod honest;
mod links;
mod meter;
mod papers;
mod payloads;
mod radio;
mod refusals;
mod renewal;
mod sealing;
mod simulation;
mod spec;
mod spec_suites;
mod station;
mod tallies;
mod targets;
mod unlinkability;
mod vectors;
mod world;

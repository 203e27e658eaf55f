//! Gridseal's cryptography and wire formats. Time and randomness are arguments; there is no I/O.
//!
//! Wall-clock times are unix seconds in a `u64`. The engines take a [`Now`], which adds a
//! monotonic clock. `docs/protocol.md` gives every byte.
//!
//! | To | Use |
//! |---|---|
//! | issue and hold certificates | [`credential`]: [`CaKey`], [`RequestSecret`], [`Credential`], [`CertifiedKey`] |
//! | revoke them | [`RevocationList`], signed with a plain [`SecretKey`] |
//! | follow a rotation of the CA's keys | [`trust`] |
//! | give a `laka` meter its secrets | [`LakaMaster`] |
//! | be a meter | [`meter::Client`] |
//! | end meter sessions | [`station::Station`], on a [`curve::Backend`] |
//! | describe, pack and read measurements | [`reading`], [`payload`] |
//! | keep them from the stations on the way | [`seal`] |
//! | join two services | [`link`] |
//! | tell a meter what to do | [`command`] |
//! | reach the registry through a station | [`relay`] |
//! | join appliances to a meter | [`han`] |
//! | count frames by kind | [`frame`] |
//! | keep to a radio's duty cycle | [`airtime`] |
//!
//! The feature `accelerated` adds `curve::Accelerated`, on aws-lc-rs, which needs std. With
//! `only-peas` or its like, a [`meter::Client`] leaves out the other suites.

#![no_std]

extern crate alloc;

pub mod airtime;
mod answers;
mod at_rest;
mod clock;
pub mod command;
pub mod credential;
pub mod curve;
mod error;
mod exchange;
pub mod frame;
pub mod han;
mod id;
pub mod link;
pub mod meter;
pub mod payload;
pub mod reading;
mod record;
pub mod relay;
pub mod seal;
mod secret;
pub mod station;
mod suite;
mod symmetric;
mod time;
pub mod trust;
mod wire;

pub use clock::{DEFAULT_WINDOW, Now};
pub use credential::{
    CaKey, CaPublicKey, Certificate, CertifiedKey, Credential, Identity, Issued, LakaMaster,
    LakaSecrets, ProvenRequest, Request, RequestSecret, Revocation, RevocationList,
};
pub use curve::{PublicKey, SecretKey};
pub use error::Error;
pub use id::{Entity, Handle, NeighbourhoodKey, Purpose, Serial, Suite};
pub use secret::Secret;

//! Gridseal's cryptography and wire formats. Time and randomness are arguments; there is no I/O.
//!
//! Wall-clock times are unix seconds in a `u64`.
//!
//! | To | Use |
//! |---|---|
//! | issue and hold certificates | [`credential`]: [`CaKey`], [`RequestSecret`], [`Credential`], [`CertifiedKey`] |
//! | revoke them | [`RevocationList`], signed with a plain [`SecretKey`] |
//! | give a `laka` meter its secrets | [`LakaMaster`] |
//! | describe a measurement | [`reading`] |

#![no_std]

extern crate alloc;

pub mod credential;
pub mod curve;
mod error;
mod id;
pub mod reading;
mod secret;
mod symmetric;
mod wire;

pub use credential::{
    CaKey, CaPublicKey, Certificate, CertifiedKey, Credential, Identity, Issued, LakaMaster,
    LakaSecrets, ProvenRequest, Request, RequestSecret, Revocation, RevocationList,
};
pub use curve::{PublicKey, SecretKey};
pub use error::Error;
pub use id::{Entity, Handle, NeighbourhoodKey, Purpose, Serial, Suite};
pub use secret::Secret;

//! Implicit certificates: who holds which key, and how a holder comes by one.
//!
//! ```
//! use gridseal_protocol::*;
//! # fn main() -> Result<(), Error> {
//! # let rng = &mut rand::rng();
//! let ca = CaKey::generate(rng);
//!
//! // The holder asks. It stores `secret`, so that a retry sends the same request.
//! let secret = RequestSecret::generate(rng);
//! let request = secret.request(b"hash of the token").to_bytes();
//!
//! // The CA checks the proof and answers.
//! let request = Request::from_bytes(&request)?.verify(b"hash of the token")?;
//! let identity = Identity {
//!     entity: Entity::Meter,
//!     name: "flat-12",
//!     purpose: Purpose::Suite(Suite::Peas),
//!     serial: Serial::generate(rng),
//!     issued: 1_800_000_000,
//!     expires: 1_830_000_000,
//! };
//! let issued = ca.issue(&request, &identity, rng)?;
//!
//! // The holder completes its private key; anyone else computes the public one.
//! let credential = secret.accept(&issued, &ca.public_key())?;
//! let certified = ca.public_key().reconstruct(issued.certificate().clone())?;
//! assert_eq!(credential.certified_key(), &certified);
//! # Ok(())
//! # }
//! ```

mod authority;
mod certificate;
mod holder;
mod laka;
mod renewal;
mod revocation;

pub use authority::{CaKey, CaPublicKey, Issued};
pub use certificate::{Certificate, CertifiedKey, Identity};
pub use holder::{Credential, ProvenRequest, Request, RequestSecret};
pub use laka::{LakaMaster, LakaSecrets};
pub use renewal::{RENEWAL_CONTEXT, renewal_due};
pub use revocation::{Revocation, RevocationList};

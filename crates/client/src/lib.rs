//! What a caller of the services needs, whether it is a person, a meter or another service: keys,
//! enrolment, and connections that know whom they reach.

mod dial;
mod enrolment;
mod keys;
mod peer;
mod secret;
pub mod tls;
mod token;

pub use dial::{Dialer, Target};
pub use enrolment::{enroll, enroll_from, enroll_with, finish_enrolment, keep_trying};
pub use keys::{NewKeys, renewal_due};
pub use peer::{Peer, spiffe_uri};
pub use secret::JoinSecret;
pub use tls::tls_key;
pub use token::TokenOptions;

//! Why bytes were not accepted.

/// Why bytes were not accepted. Where a variant holds text, it names the thing in question.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Cut short, too long, or holding a value that the format forbids.
    #[error("malformed {0}")]
    Malformed(&'static str),
    /// Written in a format that this release does not know.
    #[error("{0} has an unknown version or type")]
    Unsupported(&'static str),
    /// A signature, proof or tag is wrong.
    #[error("{0} failed authentication")]
    NotAuthentic(&'static str),
    /// Past its expiry.
    #[error("{0} has expired")]
    Expired(&'static str),
    /// Past a limit of the format.
    #[error("{0} is too large")]
    TooLarge(&'static str),
    /// A name is empty or longer than [`crate::Certificate::MAX_NAME`].
    #[error("a name must be 1 to 64 bytes long")]
    BadName,
    /// The text names no suite.
    #[error("unknown suite: choose peas, laka, salem or ban")]
    UnknownSuite,
    /// A certificate was issued to another entity or for another purpose.
    #[error("the certificate is not valid for {0}")]
    WrongCertificate(&'static str),
    /// A frame's time is outside the window.
    #[error("the peer's clock differs too much from ours")]
    ClockSkew,
    /// The keys have protected as many messages as they may.
    #[error("the link is worn out and must be renewed")]
    LinkExhausted,
    /// The curve library failed, as when it runs out of memory.
    #[error("the curve library failed")]
    Backend,
    /// The call does not fit the current state.
    #[error("{0}")]
    OutOfTurn(&'static str),
}

//! What can go wrong.

/// Why the engine could not do something.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The outbox or the storage has no room for new readings. Offer them again later.
    #[error("the outbox is full")]
    Full,
    /// The storage has failed, and only it knows why.
    #[error("the storage has failed")]
    Storage,
    /// Something stored cannot be read.
    #[error("{0} is damaged; restore it from a backup")]
    Damaged(&'static str),
    /// The storage holds no enrolment.
    #[error("the meter has not enrolled")]
    NotEnrolled,
    /// The registry's answer, or the profile that came of one, cannot be used.
    #[error("{0}")]
    Unusable(&'static str),
    #[error(transparent)]
    Protocol(#[from] gridseal_protocol::Error),
}

pub type Result<T, E = Error> = core::result::Result<T, E>;

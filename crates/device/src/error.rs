//! What can go wrong.

use crate::Fault;

/// Why a device could not do something.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Whether the last change was stored shows only once the device has been opened again.
    #[error("the flash has failed; reset the device")]
    Flash,
    #[error("the flash is too small, or has another shape than it had")]
    Geometry,
    #[error("the flash was written by newer firmware; install that again")]
    NewerFormat,
    #[error("the flash is damaged; erase it and provision the device again")]
    Damaged,
    /// Offer the same again later.
    #[error("the flash is full")]
    Full,
    #[error("the device has not been provisioned")]
    NotProvisioned,
    #[error("a reading or a setting is not valid")]
    Invalid,
    #[error("the enrolment cannot be used")]
    Protocol,
}

pub(crate) type Result<T> = core::result::Result<T, Error>;

impl From<Fault> for Error {
    fn from(_: Fault) -> Self {
        Self::Flash
    }
}

impl From<gridseal_engine::Error> for Error {
    fn from(error: gridseal_engine::Error) -> Self {
        use gridseal_engine::Error::*;
        match error {
            Full => Self::Full,
            Storage => Self::Flash,
            Damaged(_) => Self::Damaged,
            NotEnrolled => Self::NotProvisioned,
            Unusable(_) | Protocol(_) => Self::Protocol,
        }
    }
}

impl From<Error> for gridseal_engine::Error {
    fn from(error: Error) -> Self {
        match error {
            Error::Full => Self::Full,
            Error::Damaged => Self::Damaged("the flash"),
            _ => Self::Storage,
        }
    }
}

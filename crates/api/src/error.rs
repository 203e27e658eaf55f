//! Why a call fails, and the gRPC status for each cause.

use tonic::{Code, Status};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call was not carried out. The text names the cause and, where there is one, the remedy.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Exists(String),
    /// The request is sound, but something else must happen first.
    #[error("{0}")]
    NotReady(String),
    #[error("{0}")]
    Unauthenticated(String),
    #[error("{0}")]
    Denied(String),
    /// A limit is reached.
    #[error("{0}")]
    Full(String),
    #[error("{0}")]
    Unavailable(String),
    /// The service's disk has no room for new data.
    #[error("{0}")]
    DiskFull(String),
    #[error(transparent)]
    Protocol(#[from] gridseal_protocol::Error),
    #[error("{0}")]
    Internal(String),
}

impl Error {
    pub fn internal(cause: impl std::fmt::Display) -> Self {
        Self::Internal(cause.to_string())
    }

    /// For a field that must be set.
    pub fn missing(field: &str) -> Self {
        Self::Invalid(format!("`{field}` is not set"))
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::Invalid(_) | Error::Protocol(_) => Code::InvalidArgument,
            Error::NotFound(_) => Code::NotFound,
            Error::Exists(_) => Code::AlreadyExists,
            Error::NotReady(_) => Code::FailedPrecondition,
            Error::Unauthenticated(_) => Code::Unauthenticated,
            Error::Denied(_) => Code::PermissionDenied,
            Error::Full(_) | Error::DiskFull(_) => Code::ResourceExhausted,
            Error::Unavailable(_) => Code::Unavailable,
            Error::Internal(_) => {
                tracing::error!(%error, "a call failed");
                return Status::internal("internal error; the service's log has the cause");
            }
        };
        Status::new(code, error.to_string())
    }
}

//! Commands and their outcomes, between the API and the signed form.

use std::fmt;

use gridseal_protocol::command::Body;

use crate::v1::{Action, Command, CommandState};
use crate::{Error, Result};

impl Action {
    /// What a meter is told, if `argument` fits the action.
    pub fn with(self, argument: u32) -> Result<Body> {
        let unfit = |rule: &str| Error::Invalid(format!("{self} takes {rule}"));
        match (self, argument) {
            (Self::Unspecified, _) => Err(Error::missing("action")),
            (Self::Disconnect, 0) => Ok(Body::Disconnect),
            (Self::Reconnect, 0) => Ok(Body::Reconnect),
            (Self::ReadNow, 0) => Ok(Body::ReadNow),
            (Self::Disconnect | Self::Reconnect | Self::ReadNow, _) => Err(unfit("no argument")),
            (Self::SetTariff, tariff) => tariff
                .try_into()
                .map(Body::SetTariff)
                .map_err(|_| unfit("a tariff number up to 255")),
            (Self::SetLoadLimit, watts) => Ok(Body::SetLoadLimit(watts)),
            (Self::SetReportingInterval, 1..=86_400) => Ok(Body::SetReportingInterval(argument)),
            (Self::SetReportingInterval, _) => Err(unfit("1 to 86400 seconds")),
        }
    }

    /// The inverse of [`Action::with`].
    pub fn of(body: Body) -> (Self, Option<u32>) {
        match body {
            Body::Disconnect => (Self::Disconnect, None),
            Body::Reconnect => (Self::Reconnect, None),
            Body::ReadNow => (Self::ReadNow, None),
            Body::SetTariff(tariff) => (Self::SetTariff, Some(tariff.into())),
            Body::SetLoadLimit(watts) => (Self::SetLoadLimit, Some(watts)),
            Body::SetReportingInterval(seconds) => (Self::SetReportingInterval, Some(seconds)),
        }
    }
}

impl Command {
    /// The argument, if the action takes one.
    pub fn argument(&self) -> Option<u32> {
        Action::of(self.action().with(self.argument).ok()?).1
    }

    /// Whether it has no outcome yet.
    pub fn is_open(&self) -> bool {
        use CommandState::{AwaitingApproval, Cancelling, Delivered, Queued, TooLate};
        matches!(
            self.state(),
            AwaitingApproval | Queued | Delivered | Cancelling | TooLate
        )
    }
}

/// As on the command line: `set-load-limit`.
impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&crate::names::of_variant(self))
    }
}

//! Roles and suites: their names, and the certificates that each holds.

use std::fmt;

use gridseal_protocol::{self as protocol, Entity, Purpose};

use crate::v1::{Role, Suite};

impl Role {
    const NAMES: [(Self, &str); 10] = [
        (Self::Ca, "ca"),
        (Self::Registry, "registry"),
        (Self::Gateway, "gateway"),
        (Self::Aggregator, "aggregator"),
        (Self::Provider, "provider"),
        (Self::Meter, "meter"),
        (Self::Admin, "admin"),
        (Self::Operator, "operator"),
        (Self::ReadOnly, "read-only"),
        (Self::Grid, "grid"),
    ];

    /// The inverse of `Display`.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::NAMES
            .iter()
            .find(|(_, known)| *known == name)
            .map(|(role, _)| *role)
    }

    /// Whether it ends meter sessions.
    pub fn is_station(self) -> bool {
        matches!(self, Self::Gateway | Self::Aggregator)
    }

    /// Whether it carries readings, and so follows the directory.
    pub fn carries_readings(self) -> bool {
        self.is_station() || self == Self::Provider
    }

    pub fn is_person(self) -> bool {
        matches!(
            self,
            Self::Admin | Self::Operator | Self::ReadOnly | Self::Grid
        )
    }

    /// What its implicit certificates call it, if it gets any.
    pub fn entity(self) -> Option<Entity> {
        match self {
            Self::Meter => Some(Entity::Meter),
            Self::Gateway => Some(Entity::Gateway),
            Self::Aggregator => Some(Entity::Aggregator),
            Self::Provider => Some(Entity::Provider),
            _ => None,
        }
    }

    /// The purposes of its implicit certificates, in the order of a request. `suite` is a meter's.
    pub fn purposes(self, suite: Suite) -> Vec<Purpose> {
        match self {
            Self::Meter => vec![Purpose::Suite(suite.into())],
            Self::Gateway | Self::Aggregator => protocol::Suite::ALL
                .map(Purpose::Suite)
                .into_iter()
                .chain([Purpose::Time, Purpose::Link])
                .collect(),
            Self::Provider => vec![Purpose::Link, Purpose::Command],
            _ => Vec::new(),
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(
            Self::NAMES
                .iter()
                .find(|(role, _)| role == self)
                .map_or("unknown", |(_, name)| name),
        )
    }
}

impl From<Suite> for protocol::Suite {
    fn from(suite: Suite) -> Self {
        match suite {
            Suite::Unspecified | Suite::Peas => Self::Peas,
            Suite::Laka => Self::Laka,
            Suite::Salem => Self::Salem,
            Suite::Ban => Self::Ban,
        }
    }
}

impl From<protocol::Suite> for Suite {
    fn from(suite: protocol::Suite) -> Self {
        match suite {
            protocol::Suite::Peas => Self::Peas,
            protocol::Suite::Laka => Self::Laka,
            protocol::Suite::Salem => Self::Salem,
            protocol::Suite::Ban => Self::Ban,
        }
    }
}

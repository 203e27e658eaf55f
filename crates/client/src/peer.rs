//! Who is at the other end of a connection.

use std::fmt;

use gridseal_api::v1::{Role, Subject};
use gridseal_protocol::Serial;
use x509_parser::extensions::GeneralName;

const SPIFFE_PREFIX: &str = "spiffe://gridseal/";
/// It stands where a role would, so a release that knows no scopes knows no such holder.
const SCOPED: &str = "scoped";

/// How an X.509 certificate names its holder.
pub fn spiffe_uri(subject: &Subject) -> String {
    let (role, name) = (subject.role(), &subject.name);
    match subject.provider.as_str() {
        "" => format!("{SPIFFE_PREFIX}{role}/{name}"),
        provider => format!("{SPIFFE_PREFIX}{SCOPED}/{provider}/{role}/{name}"),
    }
}

/// The scope, role and name in such a URI.
fn parse_uri(uri: &str) -> Option<(Option<&str>, Role, &str)> {
    let path: Vec<_> = uri.strip_prefix(SPIFFE_PREFIX)?.split('/').collect();
    match path[..] {
        [role, name] => Some((None, Role::from_name(role)?, name)),
        [SCOPED, provider, role, name] => Some((Some(provider), Role::from_name(role)?, name)),
        _ => None,
    }
}

/// What an X.509 certificate says about its holder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub role: Role,
    pub name: String,
    /// The one provider that a scoped person reaches.
    pub scope: Option<String>,
    pub serial: Serial,
    /// Unix seconds.
    pub valid_from: u64,
    /// The first Unix second at which it is no longer valid.
    pub expires_at: u64,
}

impl Peer {
    /// A certificate is valid from this many seconds before its issue, for the sake of other tools
    /// on machines with slow clocks.
    pub const BACKDATING: u64 = 300;

    /// Unix seconds.
    pub fn issued_at(&self) -> u64 {
        self.valid_from + Self::BACKDATING
    }

    /// Reads a certificate in DER. It verifies nothing.
    pub fn parse(certificate: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
        let names = &certificate
            .subject_alternative_name()
            .ok()??
            .value
            .general_names;
        let (scope, role, name) = names.iter().find_map(|name| match name {
            GeneralName::URI(uri) => parse_uri(uri),
            _ => None,
        })?;
        let validity = certificate.validity();
        Some(Self {
            role,
            scope: scope.map(str::to_owned),
            name: name.to_owned(),
            serial: Serial(u64::try_from(&certificate.serial).ok()?.to_be_bytes()),
            valid_from: validity.not_before.timestamp().try_into().ok()?,
            expires_at: validity.not_after.timestamp().try_into().ok()?,
        })
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.role, self.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_release_finds_no_role_in_a_scoped_name() {
        // Even for a provider that is called like a role.
        let uri = spiffe_uri(&Subject {
            role: Role::Operator.into(),
            name: "ann".into(),
            provider: "admin".into(),
            generation: 1,
        });
        assert_eq!(
            parse_uri(&uri),
            Some((Some("admin"), Role::Operator, "ann"))
        );
        // That release takes all before the first slash for the role.
        let (role, _) = uri[SPIFFE_PREFIX.len()..].split_once('/').unwrap();
        assert_eq!(Role::from_name(role), None);
    }
}

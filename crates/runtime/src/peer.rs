use std::fmt;

use gridseal_api::v1::Role;
use gridseal_protocol::Serial;
use x509_parser::extensions::GeneralName;

const SPIFFE_PREFIX: &str = "spiffe://gridseal/";

/// How an X.509 certificate names its holder.
pub fn spiffe_uri(role: Role, name: &str) -> String {
    format!("{SPIFFE_PREFIX}{role}/{name}")
}

/// What an X.509 certificate says about its holder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peer {
    pub role: Role,
    pub name: String,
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
        let (role, name) = names.iter().find_map(|name| match name {
            GeneralName::URI(uri) => uri.strip_prefix(SPIFFE_PREFIX)?.split_once('/'),
            _ => None,
        })?;
        let validity = certificate.validity();
        Some(Self {
            role: Role::from_name(role)?,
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

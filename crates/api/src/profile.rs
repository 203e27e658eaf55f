//! A meter's profile, in the form that the protocol's client takes.

use gridseal_protocol::meter::Profile;
use gridseal_protocol::{Certificate, Credential, Handle, LakaSecrets, NeighbourhoodKey};

use crate::Result;
use crate::v1::{MeterProfile, StationAccess, Trust};

impl MeterProfile {
    /// This profile for the station that `access` leads to.
    pub fn at(self, access: StationAccess) -> Self {
        Self {
            station_address: access.station_address,
            station_certificate: access.station_certificate,
            time_certificate: access.time_certificate,
            neighbourhood_key: access.neighbourhood_key,
            laka_secrets: access.laka_secrets,
            ..self
        }
    }

    /// In the form that the protocol's client takes.
    pub fn for_client(&self, credential: Credential, trust: &Trust) -> Result<Profile> {
        let certified = |bytes| -> Result<_> {
            let certificate = Certificate::from_bytes(bytes)?;
            let ca = trust.key_to_check(certificate.serial())?;
            Ok(ca.reconstruct(certificate)?)
        };
        Ok(Profile {
            credential,
            handle: Handle::from_bytes(&self.handle)?,
            neighbourhood: NeighbourhoodKey::from_bytes(&self.neighbourhood_key)?,
            station: certified(&self.station_certificate)?,
            station_time: certified(&self.time_certificate)?,
            laka: (!self.laka_secrets.is_empty())
                .then(|| LakaSecrets::from_bytes(&self.laka_secrets))
                .transpose()?,
            grace: trust.grace_seconds,
        })
    }
}

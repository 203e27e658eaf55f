use gridseal_protocol::meter::Profile;
use gridseal_protocol::{
    CaPublicKey, Certificate, Credential, Handle, LakaSecrets, NeighbourhoodKey,
};

use crate::Result;
use crate::v1::{MeterProfile, Trust};

impl MeterProfile {
    /// In the form that the protocol's client takes.
    pub fn for_client(&self, credential: Credential, trust: &Trust) -> Result<Profile> {
        let ca = CaPublicKey::from_bytes(&trust.issuing_key)?;
        let certified = |bytes| {
            Certificate::from_bytes(bytes).and_then(|certificate| ca.reconstruct(certificate))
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

//! The keys of a series. Each costs two scalar multiplications, and so is derived once and stored.

use std::sync::Arc;

use gridseal_api::Result;
use gridseal_api::v1::Series;
use gridseal_protocol::Certificate;
use gridseal_protocol::seal::SeriesKey;
use gridseal_runtime::identity::Identity;
use gridseal_runtime::seal_key::SealKey;
use gridseal_store::Txn;

#[derive(prost::Message, zeroize::ZeroizeOnDrop)]
#[prost(skip_debug)]
pub(super) struct DerivedKey {
    /// The serial of the meter's certificate, and the start of the provider's public key.
    #[prost(bytes, tag = "1")]
    made_from: Vec<u8>,
    #[prost(bytes, tag = "2")]
    key: Vec<u8>,
}

/// What they are derived with.
pub(crate) struct Keys {
    own: SealKey,
    identity: Arc<Identity>,
}

impl Keys {
    pub(crate) fn load(txn: &Txn, identity: Arc<Identity>) -> Result<Self> {
        let own = SealKey::load(txn)?;
        Ok(Self { own, identity })
    }

    /// One for each of the series' certificates, newest first. `stored` is left with just those.
    pub(super) fn of(
        &self,
        series: &Series,
        stored: &mut Vec<DerivedKey>,
    ) -> Result<Vec<SeriesKey>> {
        let (mut earlier, mut keys) = (std::mem::take(stored), Vec::new());
        let own: Vec<_> = self.own.public_bytes().iter().copied().take(8).collect();
        for certificate in series.certificates.iter().rev() {
            let certificate = Certificate::from_bytes(certificate)?;
            // Nothing that was made with a retired key of the CA's is believed. The meter sends it again.
            if self
                .identity
                .trust
                .key_set_of(certificate.serial())
                .is_none()
            {
                continue;
            }
            let made_from = [&certificate.serial().0[..], &own].concat();
            let derived = match earlier.iter().position(|key| key.made_from == made_from) {
                Some(at) => earlier.swap_remove(at),
                None => DerivedKey {
                    key: self.derive(certificate, series.id)?.expose().to_vec(),
                    made_from,
                },
            };
            keys.push(SeriesKey::from_bytes(&derived.key, series.id)?);
            stored.push(derived);
        }
        Ok(keys)
    }

    fn derive(&self, certificate: Certificate, series: u64) -> Result<SeriesKey> {
        // Even reading the issuer's key takes a square root.
        let issuer = self.identity.trust.issuing_key_of(certificate.serial())?;
        let meter = issuer.reconstruct(certificate)?;
        let (secret, public) = self.own.pair()?;
        Ok(SeriesKey::for_provider((&secret, &public), &meter, series))
    }
}

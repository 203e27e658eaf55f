//! The directory's meters.

use std::collections::BTreeMap;

use gridseal_api::Result;
use gridseal_api::v1::{MeterEntry, Trust};
use gridseal_protocol::{CaPublicKey, Certificate, CertifiedKey, Handle, Serial};
use gridseal_store::{Table, Txn};

/// By name, without their certificates.
pub const METERS: Table<MeterEntry> = Table::new("directory meters").lagging();
/// By handle: the meters that this station serves itself.
pub(super) const SERVED: Table<ServedMeter> = Table::new("directory served");

/// What a station needs in order to hold a session with a meter.
#[derive(Clone, prost::Message)]
pub struct ServedMeter {
    #[prost(string, tag = "1")]
    pub name: String,
    /// Certificates with their public keys, which cost a scalar multiplication to compute.
    #[prost(bytes, repeated, tag = "2")]
    keys: Vec<Vec<u8>>,
    /// The meter has been moved and does not know it yet.
    #[prost(bool, tag = "3")]
    pub moving: bool,
    /// Its profile has changed, by a move or a new standby, and it does not know it yet.
    #[prost(bool, tag = "10")]
    pub is_outdated: bool,
    /// As in its entry. A new enrolment has a new handle.
    #[prost(uint32, tag = "15")]
    pub enrolment: u32,
    /// As in its entry.
    #[prost(uint64, optional, tag = "40")]
    pub trust_step: Option<u64>,
}

impl ServedMeter {
    pub fn find(txn: &Txn, handle: Handle) -> Result<Option<Self>> {
        Ok(txn.get(&SERVED, handle.0)?)
    }

    pub fn keys(&self) -> impl Iterator<Item = CertifiedKey> {
        self.keys
            .iter()
            .filter_map(|key| CertifiedKey::from_trusted_bytes(key).ok())
    }

    /// Whether `serial` is of a renewed certificate that the meter has yet to show the registry.
    pub fn has_yet_to_confirm(&self, serial: Serial) -> bool {
        // It is asked for every record, and reading a key is not free.
        self.keys.len() > 1
            && (self.keys().last()).is_some_and(|key| key.certificate().serial() == serial)
    }

    fn newest(&self) -> Option<u64> {
        self.keys().map(|key| key.certificate().issued()).max()
    }

    /// `issuers` keeps each key set's key once it is read, which costs a square root.
    pub(super) fn prepare(
        entry: &mut MeterEntry,
        trust: &Trust,
        issuers: &mut BTreeMap<Option<u32>, Option<CaPublicKey>>,
    ) -> Result<Self> {
        let mut keys = Vec::new();
        for bytes in std::mem::take(&mut entry.certificates) {
            let certificate = Certificate::from_bytes(&bytes)?;
            let serial = certificate.serial();
            let issuer = issuers.entry(trust.key_set_of(serial));
            // One under a retired key set is of no use.
            if let Some(ca) = issuer.or_insert_with(|| trust.issuing_key_of(serial).ok()) {
                keys.push(ca.reconstruct(certificate)?.to_bytes());
            }
        }
        Ok(Self {
            name: entry.name.clone(),
            keys,
            moving: entry.is_moving(),
            is_outdated: entry.is_outdated(),
            enrolment: entry.enrolment,
            trust_step: entry.trust_step,
        })
    }
}

/// Returns the handle that the entry takes out of service, if it does.
pub(super) fn put_meter(
    txn: &mut Txn,
    entry: &MeterEntry,
    mut served: ServedMeter,
) -> Result<Option<Handle>> {
    let earlier = txn
        .get(&METERS, &entry.name)?
        .filter(|earlier| earlier.handle != entry.handle);
    let withdrawn = earlier.and_then(|earlier| Handle::from_bytes(&earlier.handle).ok());
    if let Some(handle) = withdrawn {
        // A full disk must not keep a revoked meter in.
        txn.use_reserve();
        txn.delete(&SERVED, handle.0);
    }
    if !entry.handle.is_empty() {
        // A registry that was restored from a backup does not know of later renewals.
        if let Some(held) = txn
            .get(&SERVED, &entry.handle)?
            .filter(|held| held.newest() > served.newest())
        {
            served.keys = held.keys;
        }
        txn.put(&SERVED, &entry.handle, &served);
    }
    txn.put(&METERS, &entry.name, entry);
    Ok(withdrawn)
}

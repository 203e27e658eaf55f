//! Credentials and directory entries in the form that the engine takes.

use anyhow::Result;
use gridseal_protocol::curve::Accelerated;
use gridseal_protocol::station::{DirectoryEntry, MeterKey, StationKeys};
use gridseal_protocol::{Handle, Purpose};
use gridseal_runtime::Node;
use gridseal_runtime::directory::Served;

/// Earlier credentials are answered to through the grace period, so that a meter that was away
/// can still get in to fetch the new ones.
pub(super) fn of_station(node: &Node) -> Result<StationKeys<Accelerated>> {
    let identity = node.identity();
    let (neighbourhood, laka) = identity.station_secrets()?;
    let mut keys = StationKeys::new(neighbourhood, Some(laka));
    for credential in identity.credentials() {
        let certificate = credential.certificate();
        if certificate.purpose() != Purpose::Link
            && !node.revocations().contains(certificate.serial())
        {
            keys.add(
                credential,
                certificate.expires() + identity.anchors.grace_seconds,
            )?;
        }
    }
    Ok(keys)
}

pub(super) fn of_meter(node: &Node, handle: Handle) -> Option<DirectoryEntry> {
    let served = node.store().peek(|txn| Served::find(txn, handle)).ok()??;
    let grace = node.identity().anchors.grace_seconds;
    let unrevoked = served
        .keys()
        .filter(|key| !node.revocations().contains(key.certificate().serial()));
    let mut keys: Vec<_> = unrevoked
        .map(|key| (key.certificate().expires() + grace, key))
        .map(|(until, key)| MeterKey::new(key, until))
        .collect();
    let current = keys.pop()?;
    let Purpose::Suite(suite) = current.certified_key().certificate().purpose() else {
        return None;
    };
    Some(DirectoryEntry {
        suite,
        current,
        previous: keys.pop(),
    })
}

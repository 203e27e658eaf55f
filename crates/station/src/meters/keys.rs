//! Credentials and directory entries in the form that the engine takes.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use gridseal_protocol::curve::Accelerated;
use gridseal_protocol::station::{DirectoryEntry, MeterKey, StationKeys};
use gridseal_protocol::{Handle, Purpose, Suite};
use gridseal_runtime::Node;
use gridseal_runtime::directory::ServedMeter;
use parking_lot::Mutex;

/// Far more than a building holds. A meter past it pays for one more Diffie-Hellman.
const MAX_CACHED: usize = 65_536;

/// The keys of one identity of the station.
pub(super) struct Keys {
    pub(super) own: Arc<StationKeys<Accelerated>>,
    /// Entries of `ban` meters, with their static secret worked out.
    cached: Mutex<HashMap<Handle, Arc<DirectoryEntry>>>,
}

impl Keys {
    /// Earlier credentials are answered to through the grace period, so that a meter that was away
    /// can still get in to fetch the new ones.
    pub(super) fn load(node: &Node) -> Result<Arc<Self>> {
        let identity = node.identity();
        let (neighbourhood, laka) = identity.station_secrets()?;
        let mut own = StationKeys::new(neighbourhood, Some(laka));
        for credential in identity.credentials() {
            let certificate = credential.certificate();
            if certificate.purpose() != Purpose::Link
                && !node.revocations().contains(certificate.serial())
            {
                own.add(
                    credential,
                    certificate.expires() + identity.trust.grace_seconds,
                )?;
            }
        }
        Ok(Arc::new(Self {
            own: Arc::new(own),
            cached: Mutex::default(),
        }))
    }

    /// The directory is asked every time, so the cache cannot keep a revoked meter in.
    pub(super) fn of_meter(&self, node: &Node, handle: Handle) -> Option<Arc<DirectoryEntry>> {
        let mut entry = look_up(node, handle)?;
        if entry.suite != Suite::Ban {
            return Some(Arc::new(entry));
        }
        let serials = |entry: &DirectoryEntry| {
            (
                entry.current.serial(),
                entry.previous.as_ref().map(MeterKey::serial),
            )
        };
        if let Some(cached) = self
            .cached
            .lock()
            .get(&handle)
            .filter(|cached| serials(cached) == serials(&entry))
        {
            return Some(cached.clone());
        }
        self.own.precompute(&mut entry).ok()?;
        let (entry, mut cached) = (Arc::new(entry), self.cached.lock());
        if cached.len() < MAX_CACHED {
            cached.insert(handle, entry.clone());
        }
        Some(entry)
    }
}

fn look_up(node: &Node, handle: Handle) -> Option<DirectoryEntry> {
    let served = node
        .store()
        .peek(|txn| ServedMeter::find(txn, handle))
        .ok()??;
    let grace = node.identity().trust.grace_seconds;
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

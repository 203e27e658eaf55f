//! What has been issued to whom, and what of it is revoked.

use std::sync::Arc;

use gridseal_api::v1::{Grant, Role, Subject};
use gridseal_api::{Error, Result, time};
use gridseal_protocol::{Revocation, RevocationList, Serial};
use gridseal_runtime::{Node, invitation};
use gridseal_store::{Span, Table, Txn, key};
use tokio::sync::Mutex;

use crate::authority::Authority;

/// By role and name.
const HOLDERS: Table<Holder> = Table::new("holders");
/// Every serial ever issued.
const SERIALS: Table<()> = Table::new("serials");
/// Renewing on time needs two. Without a limit, one holder could fill the revocation list.
const MAX_LIVE_GRANTS: usize = 32;
/// Only the list stops a person or a service, so this much of it is never given to meters.
const ENTRIES_KEPT_FOR_MEMBERS: usize = 1 << 16;

#[derive(prost::Message)]
struct Holder {
    /// This generation and all before it get no more certificates, even if a registry that was
    /// restored from a backup asks.
    #[prost(uint64, tag = "1")]
    revoked_generation: u64,
    /// Those that something might still accept.
    #[prost(message, repeated, tag = "2")]
    certificates: Vec<Issued>,
    /// The last generation to enrol, and the digest of its request. A registry that was restored
    /// from a backup has forgotten that the token is spent.
    #[prost(uint64, tag = "3")]
    enrolled_generation: u64,
    #[prost(bytes, tag = "4")]
    enrolled_request: Vec<u8>,
}

#[derive(prost::Message)]
struct Issued {
    #[prost(bytes, tag = "1")]
    serial: Vec<u8>,
    #[prost(uint64, tag = "2")]
    generation: u64,
    #[prost(uint64, tag = "3")]
    drop_after: u64,
}

fn holder_key(subject: &Subject) -> Vec<u8> {
    key(&subject.role().to_string(), &subject.name)
}

pub(crate) fn is_empty(txn: &Txn) -> Result<bool> {
    Ok(txn.first(&SERIALS, Span::all())?.is_none())
}

pub(crate) fn is_taken(txn: &Txn, serial: &[u8]) -> Result<bool> {
    Ok(txn.get(&SERIALS, serial)?.is_some())
}

/// `enrolment` is the digest of the request, unless it is a renewal.
pub(crate) fn record(
    txn: &mut Txn,
    subject: &Subject,
    enrolment: Option<Vec<u8>>,
    grant: &Grant,
    grace: u64,
) -> Result<()> {
    // A full disk must not let the services' certificates run out, nor stop the CA from starting.
    if subject.role() != Role::Meter {
        txn.use_reserve();
    }
    let mut holder = txn.get(&HOLDERS, holder_key(subject))?.unwrap_or_default();
    if subject.generation <= holder.revoked_generation {
        return Err(Error::Denied(format!(
            "the {} is revoked; ask an operator for a new join token",
            subject.role()
        )));
    }
    if let Some(request) = enrolment {
        if holder.enrolled_generation == subject.generation && holder.enrolled_request != request {
            return Err(Error::Denied(invitation::spent().to_string()));
        }
        (holder.enrolled_generation, holder.enrolled_request) = (subject.generation, request);
    }
    let is_live = |issued: &&Issued| {
        issued.generation == subject.generation && issued.drop_after > grant.issued_at + grace
    };
    // The CA itself gets new keys at each start.
    if subject.role() != Role::Ca
        && holder.certificates.iter().filter(is_live).count()
            >= MAX_LIVE_GRANTS * grant.serials.len()
    {
        return Err(Error::Denied(format!(
            "it already has {MAX_LIVE_GRANTS} unexpired certificates; check its clock, or replace it"
        )));
    }
    holder
        .certificates
        .retain(|issued| issued.drop_after > grant.issued_at);
    for serial in &grant.serials {
        if is_taken(txn, serial)? {
            return Err(Error::Unavailable(
                "the serial that was drawn is taken; try again".into(),
            ));
        }
        txn.put(&SERIALS, serial, &());
        holder.certificates.push(Issued {
            serial: serial.clone(),
            generation: subject.generation,
            drop_after: grant.expires_at + grace,
        });
    }
    txn.put(&HOLDERS, holder_key(subject), &holder);
    Ok(())
}

fn bar(txn: &mut Txn, subject: &Subject) -> Result<Vec<Revocation>> {
    txn.use_reserve();
    let mut holder = txn.get(&HOLDERS, holder_key(subject))?.unwrap_or_default();
    holder.revoked_generation = holder.revoked_generation.max(subject.generation);
    txn.put(&HOLDERS, holder_key(subject), &holder);
    let revoked = holder
        .certificates
        .iter()
        .filter(|issued| issued.generation <= subject.generation);
    revoked
        .map(|issued| {
            Ok(Revocation {
                serial: Serial::from_bytes(&issued.serial)?,
                drop_after: issued.drop_after,
            })
        })
        .collect()
}

/// Keeps the revocation list. It only ever adds to it, but for entries that have run out.
pub(crate) struct Revoker {
    pub(crate) node: Node,
    authority: Arc<Authority>,
    signing: Mutex<()>,
}

impl Revoker {
    pub(crate) fn new(node: &Node, authority: &Arc<Authority>) -> Self {
        Self {
            node: node.clone(),
            authority: authority.clone(),
            signing: Mutex::new(()),
        }
    }

    /// `known` are serials that the registry holds for the subject: a restored CA may have lost them.
    pub(crate) async fn revoke(&self, subject: Subject, known: Vec<Serial>) -> Result<()> {
        let role = subject.role();
        let mut revoked = self
            .node
            .store()
            .write(move |txn| bar(txn, &subject))
            .await?;
        if let Some(list) = self.node.revocations().current()
            && !has_room_for(role, list.entries(), time::now())
        {
            tracing::warn!(
                "the revocation list is nearly full, so this meter is kept out by the registry's record alone"
            );
            return Ok(());
        }
        let lost: Vec<_> = known
            .into_iter()
            .filter(|serial| revoked.iter().all(|entry| entry.serial != *serial))
            .collect();
        revoked.extend(lost.into_iter().map(|serial| Revocation {
            serial,
            drop_after: self.authority.end_of_all_certificates(),
        }));
        self.extend(revoked, 0).await
    }

    /// Takes in a list that this CA signed and may have lost.
    pub(crate) async fn merge(&self, other: &RevocationList) -> Result<()> {
        self.extend(other.entries().to_vec(), other.number()).await
    }

    /// Signs the list, if there is one, with the key that is active now.
    pub(crate) async fn sign_anew(&self) -> Result<()> {
        match self.node.revocations().number() {
            0 => Ok(()),
            number => self.extend(Vec::new(), number.saturating_add(1)).await,
        }
    }

    async fn extend(&self, mut entries: Vec<Revocation>, above: u64) -> Result<()> {
        let _signing = self.signing.lock().await;
        let (revocations, now) = (self.node.revocations(), time::now());
        entries.retain(|entry| entry.drop_after > now && !revocations.contains(entry.serial));
        if entries.is_empty() && above <= revocations.number() {
            return Ok(());
        }
        if let Some(held) = revocations.current() {
            entries.extend(held.entries().iter().filter(|entry| entry.drop_after > now));
        }
        let next = (revocations.number().max(above).checked_add(1))
            .ok_or_else(|| Error::internal("the revocation list has run out of numbers"))?;
        // Never below the clock, so that the number also rises across a restore.
        let number = next.max(time::now_micros());
        let keyring = self.authority.keyring();
        let list = RevocationList::sign(&keyring.active().revocation, number, now, entries)?;
        revocations.adopt(&list.to_bytes()).await
    }
}

fn has_room_for(role: Role, listed: &[Revocation], now: u64) -> bool {
    let live = listed.iter().filter(|entry| entry.drop_after > now);
    role != Role::Meter || live.count() < RevocationList::MAX_ENTRIES - ENTRIES_KEPT_FOR_MEMBERS
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn meters_cannot_crowd_people_off_the_list() {
        let entry = Revocation {
            serial: Serial([1; 8]),
            drop_after: 100,
        };
        let listed = vec![entry; 983_040];
        assert!(has_room_for(Role::Meter, &listed[1..], 99));
        assert!(!has_room_for(Role::Meter, &listed, 99));
        assert!(has_room_for(Role::Admin, &listed, 99));
        assert!(has_room_for(Role::Meter, &listed, 100));
    }
}

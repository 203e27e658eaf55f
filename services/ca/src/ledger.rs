//! What has been issued to whom, and what of it is revoked.

use std::sync::Arc;

use gridseal_api::v1::{Grant, Role, Subject};
use gridseal_api::{Error, Result, time};
use gridseal_protocol::{Revocation, RevocationList, Serial};
use gridseal_runtime::{Node, invitation};
use gridseal_store::{Span, Table, Txn, key};
use tokio::sync::{Mutex, MutexGuard};

use crate::authority::Authority;

/// By role and name.
const HOLDERS: Table<Holder> = Table::new("holders");
/// Every serial ever issued.
const SERIALS: Table<()> = Table::new("serials");
/// Renewing on time needs two. Without a limit, one holder could fill the revocation list.
const MAX_LIVE_GRANTS: usize = 32;
/// Only the list stops a person or a service, so this much of it is never given to meters.
const ENTRIES_KEPT_FOR_MEMBERS: usize = 1 << 16;
const MAX_ENTRIES_FOR_METERS: usize = RevocationList::MAX_ENTRIES - ENTRIES_KEPT_FOR_MEMBERS;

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

/// `enrolment` is the digest of the request, unless it is a renewal. A refusal writes nothing, so
/// the transaction can go on with others.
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
    }
    for serial in &grant.serials {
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

/// Whom to revoke, and the serials that the registry holds for them: a restored CA may have lost those.
pub(crate) type Order = (Subject, Vec<Serial>);

/// Returns what to list. A serial that the ledger has lost is listed until `end_of_all`.
fn bar(txn: &mut Txn, (subject, known): Order, end_of_all: u64) -> Result<(Role, Vec<Revocation>)> {
    let mut holder = txn.get(&HOLDERS, holder_key(&subject))?.unwrap_or_default();
    holder.revoked_generation = holder.revoked_generation.max(subject.generation);
    txn.put(&HOLDERS, holder_key(&subject), &holder);
    let mut entries = Vec::new();
    for issued in &holder.certificates {
        if issued.generation <= subject.generation {
            entries.push(Revocation {
                serial: Serial::from_bytes(&issued.serial)?,
                drop_after: issued.drop_after,
            });
        }
    }
    let lost: Vec<_> = known
        .into_iter()
        .filter(|serial| entries.iter().all(|entry| entry.serial != *serial))
        .collect();
    entries.extend(lost.into_iter().map(|serial| Revocation {
        serial,
        drop_after: end_of_all,
    }));
    Ok((subject.role(), entries))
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

    /// Revokes them all in one transaction and one new list.
    pub(crate) async fn revoke(&self, orders: Vec<Order>) -> Result<()> {
        let end_of_all = self.authority.end_of_all_certificates();
        let barred = self.node.store().write(move |txn| {
            // Meters in bulk could use up the reserve, which the services' renewals need.
            let is_member = |(subject, _): &Order| subject.role() != Role::Meter;
            if orders.len() == 1 || orders.iter().any(is_member) {
                txn.use_reserve();
            }
            let barred = orders.into_iter().map(|order| bar(txn, order, end_of_all));
            barred.collect::<Result<Vec<_>>>()
        });
        let mut barred = barred.await?;
        let signing = self.signing.lock().await;
        let (revocations, now) = (self.node.revocations(), time::now());
        for (_, entries) in &mut barred {
            entries.retain(|entry| entry.drop_after > now && !revocations.contains(entry.serial));
        }
        let held = revocations.current();
        let listed = held.as_deref().map_or(&[][..], RevocationList::entries);
        let (entries, left_out) = fit(barred, listed, now);
        if left_out > 0 {
            tracing::warn!(
                meters = left_out,
                "the revocation list is nearly full, so these meters are kept out by the registry's record alone"
            );
        }
        self.extend(signing, entries, 0).await
    }

    /// Takes in a list that this CA signed and may have lost.
    pub(crate) async fn merge(&self, other: &RevocationList) -> Result<()> {
        let signing = self.signing.lock().await;
        self.extend(signing, other.entries().to_vec(), other.number())
            .await
    }

    /// Signs the list, if there is one, with the key that is active now.
    pub(crate) async fn sign_anew(&self) -> Result<()> {
        let signing = self.signing.lock().await;
        match self.node.revocations().number() {
            0 => Ok(()),
            number => {
                self.extend(signing, Vec::new(), number.saturating_add(1))
                    .await
            }
        }
    }

    async fn extend(
        &self,
        _signing: MutexGuard<'_, ()>,
        mut entries: Vec<Revocation>,
        above: u64,
    ) -> Result<()> {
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

/// The entries that find a place beside those `listed`, and the number of meters that find none.
fn fit(
    barred: Vec<(Role, Vec<Revocation>)>,
    listed: &[Revocation],
    now: u64,
) -> (Vec<Revocation>, usize) {
    let live = listed.iter().filter(|entry| entry.drop_after > now).count();
    let (mut fitting, mut left_out) = (Vec::new(), 0);
    for (role, entries) in barred {
        if role != Role::Meter || live + fitting.len() < MAX_ENTRIES_FOR_METERS {
            fitting.extend(entries);
        } else if !entries.is_empty() {
            left_out += 1;
        }
    }
    (fitting, left_out)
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
        let place = |roles: &[Role], listed: &[Revocation], now| {
            let barred = roles.iter().map(|role| (*role, vec![entry])).collect();
            let (fitting, left_out) = fit(barred, listed, now);
            (fitting.len(), left_out)
        };
        assert_eq!(place(&[Role::Meter; 3], &listed[1..], 99), (1, 2));
        assert_eq!(place(&[Role::Meter, Role::Admin], &listed, 99), (1, 1));
        assert_eq!(place(&[Role::Meter; 3], &listed, 100), (3, 0));
    }
}

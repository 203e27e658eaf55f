//! Streams each service the changes that concern it.

use std::time::Duration;

use gridseal_api::v1::directory_service_server::DirectoryService;
use gridseal_api::v1::{WatchDirectoryRequest, WatchDirectoryResponse};
use gridseal_api::{Error, Result};
use gridseal_client::Peer;
use gridseal_runtime::server::{self, Reply};
use gridseal_runtime::{Outlet, ResponseStream};
use gridseal_store::{Span, Txn};
use tonic::{Request, Response};

use crate::Registry;
use crate::fleet::{CHANGES, MEMBERS, MemberRecord, MeterRecord};

const CHANGES_PER_UPDATE: usize = 500;
/// Each update costs its service a sync, so while many meters change, the next one gathers for a
/// while. After a lone change it does not.
const GATHERING_PER_METER: Duration = Duration::from_millis(1);
const LONGEST_GATHERING: Duration = Duration::from_millis(50);

#[tonic::async_trait]
impl DirectoryService for Registry {
    type WatchDirectoryStream = ResponseStream<WatchDirectoryResponse>;

    async fn watch_directory(
        &self,
        request: Request<WatchDirectoryRequest>,
    ) -> Reply<Self::WatchDirectoryStream> {
        let viewer = server::caller(&request)?;
        let WatchDirectoryRequest {
            cursor,
            revocations: offered,
            revocation_number,
            trust_step,
            carries_sealed,
            seal_key,
        } = request.into_inner();
        let (registry, service) = (self.clone(), viewer.clone());
        let note_carrier = move |member: &mut MemberRecord| -> Result<bool> {
            check_standing(&registry, member.revoked, &service)?;
            Ok(carries_sealed && crate::sealing::note_carrier(member, &seal_key)?)
        };
        let renewal_needed = self.note_member(&viewer, trust_step, note_carrier).await?;
        let theirs = self.node.revocations().verify_offered(&offered)?;
        if theirs
            .as_ref()
            .is_some_and(|theirs| self.node.revocations().lacks(theirs))
        {
            // The CA may be away; a list that holds all of ours can be adopted without it.
            if self.sync_revocations(offered.clone()).await.is_err() {
                self.node.revocations().adopt(&offered).await?;
            }
        }
        let registry = self.clone();
        let list_number = theirs.map_or(revocation_number, |list| list.number());
        Ok(Response::new(self.node.stream(move |outlet| {
            stream(
                registry,
                viewer,
                cursor,
                list_number,
                trust_step,
                renewal_needed,
                outlet,
            )
        })))
    }
}

async fn stream(
    registry: Registry,
    viewer: Peer,
    mut cursor: u64,
    mut list_number: u64,
    mut trust_step: Option<u64>,
    mut renewal_needed: bool,
    outlet: Outlet<WatchDirectoryResponse>,
) -> Result<()> {
    let (mut commits, mut lists) = (
        registry.node.store().commits(),
        registry.node.revocations().subscribe(),
    );
    let (mut identities, mut told_caught_up) = (registry.node.identities(), false);
    loop {
        let viewer = viewer.clone();
        let mut update = registry
            .read(move |registry, txn| {
                let member = txn.get(&MEMBERS, &viewer.name)?;
                check_standing(registry, member.is_some_and(|it| it.revoked), &viewer)?;
                changes_since(txn, &viewer, cursor)
            })
            .await?;
        if let Some(list) = lists.borrow_and_update().as_ref() {
            update.revocation_number = list.number();
            if list.number() > list_number {
                (update.revocations, list_number) = (list.to_bytes(), list.number());
            }
        }
        // It is read last, so that it has the keys for all else in the update.
        let identity = identities.borrow_and_update().clone();
        if trust_step.is_some_and(|step| step < identity.trust.step()) {
            (update.trust, trust_step) =
                (Some(identity.trust.clone()), Some(identity.trust.step()));
        }
        update.renewal_needed = std::mem::take(&mut renewal_needed);
        let (caught_up, meters) = (update.caught_up, update.meters.len() as u32);
        cursor = update.cursor;
        let has_news = !(update.meters.is_empty()
            && update.services.is_empty()
            && update.trust.is_none()
            && update.revocations.is_empty());
        if has_news || update.renewal_needed || (caught_up && !told_caught_up) {
            told_caught_up = caught_up;
            outlet.send(update).await?;
        }
        if caught_up {
            if meters > 1 {
                tokio::time::sleep(LONGEST_GATHERING.min(GATHERING_PER_METER * meters)).await;
            }
            tokio::select! {
                Ok(()) = commits.changed() => {}
                _ = lists.changed() => {}
                _ = identities.changed() => {}
            }
        }
    }
}

/// Ends a revoked service's stream, which is also how it learns of its revocation. The mark on its
/// record comes before the CA's list, and also while the CA is away.
fn check_standing(registry: &Registry, is_marked: bool, viewer: &Peer) -> Result<()> {
    if is_marked || registry.node.revocations().contains(viewer.serial) {
        return Err(Error::Unauthenticated(format!(
            "{viewer} is revoked; ask an admin for a new join token"
        )));
    }
    Ok(())
}

fn changes_since(txn: &Txn, viewer: &Peer, cursor: u64) -> Result<WatchDirectoryResponse> {
    let changes = txn.scan(
        &CHANGES,
        Span::all().after(cursor.to_be_bytes()),
        CHANGES_PER_UPDATE,
    )?;
    let mut update = WatchDirectoryResponse {
        cursor,
        caught_up: changes.len() < CHANGES_PER_UPDATE,
        ..Default::default()
    };
    for (revision, change) in changes {
        update.cursor = revision
            .try_into()
            .map_or(update.cursor, u64::from_be_bytes);
        if change.is_member {
            update
                .services
                .push(MemberRecord::load(txn, &change.name)?.entry());
        } else {
            update
                .meters
                .extend(MeterRecord::load(txn, &change.name)?.entry_for(viewer.role, &viewer.name));
        }
    }
    Ok(update)
}

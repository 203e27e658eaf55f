//! Streams each service the changes that concern it.

use gridseal_api::Result;
use gridseal_api::v1::directory_service_server::DirectoryService;
use gridseal_api::v1::{WatchDirectoryRequest, WatchDirectoryResponse};
use gridseal_runtime::server::{self, Reply};
use gridseal_runtime::{Outlet, Peer, ResponseStream};
use gridseal_store::{Span, Txn};
use tonic::{Request, Response};

use crate::Registry;
use crate::fleet::{CHANGES, MemberRecord, MeterRecord};

const CHANGES_PER_UPDATE: usize = 500;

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
        } = request.into_inner();
        let theirs = self.node.revocations().verify(&offered)?;
        if theirs
            .as_ref()
            .is_some_and(|theirs| self.node.revocations().lacks(theirs))
        {
            // The CA may be away; a list that holds all of ours can be adopted without it.
            if self.sync_revocations(offered.clone()).await.is_err() {
                self.node.revocations().adopt(&offered).await?;
            }
        }
        let (registry, list_number) = (self.clone(), theirs.map_or(0, |list| list.number()));
        Ok(Response::new(self.node.stream(move |outlet| {
            stream(registry, viewer, cursor, list_number, outlet)
        })))
    }
}

async fn stream(
    registry: Registry,
    viewer: Peer,
    mut cursor: u64,
    mut list_number: u64,
    outlet: Outlet<WatchDirectoryResponse>,
) -> Result<()> {
    let (mut commits, mut lists) = (
        registry.node.store().commits(),
        registry.node.revocations().subscribe(),
    );
    let mut told_caught_up = false;
    loop {
        let viewer = viewer.clone();
        let mut update = registry
            .read(move |_, txn| changes_since(txn, &viewer, cursor))
            .await?;
        if let Some(list) = lists
            .borrow_and_update()
            .as_ref()
            .filter(|list| list.number() > list_number)
        {
            (update.revocations, list_number) = (list.to_bytes(), list.number());
        }
        let caught_up = update.caught_up;
        cursor = update.cursor;
        let has_news = !(update.meters.is_empty()
            && update.services.is_empty()
            && update.revocations.is_empty());
        if has_news || (caught_up && !told_caught_up) {
            told_caught_up = caught_up;
            outlet.send(update).await?;
        }
        if caught_up {
            tokio::select! {
                Ok(()) = commits.changed() => {}
                _ = lists.changed() => {}
            }
        }
    }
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

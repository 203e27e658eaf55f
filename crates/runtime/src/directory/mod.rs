//! A service's copy of its part of the registry. It is kept on disk, so that the service works on
//! while the registry is away.

mod meters;
mod services;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use gridseal_api::Result;
use gridseal_api::v1::directory_service_client::DirectoryServiceClient;
use gridseal_api::v1::{ServiceEntry, Trust, WatchDirectoryRequest, WatchDirectoryResponse};
use gridseal_process::{Backoff, describe};
use gridseal_protocol::Handle;
use gridseal_store::{Table, Txn};
use tokio::sync::{Notify, broadcast, watch};

pub use self::meters::{METERS, ServedMeter};
use self::meters::{SERVED, put_meter};
use self::services::SERVICES;
pub use self::services::Services;
use crate::Node;
use crate::seal_key::SealKey;
use crate::server::MAX_LIST_MESSAGE;

const CURSOR: Table<u64> = Table::new("directory cursor");
/// The serial of this service's certificate, if the registry has refused it as revoked.
const REFUSED: Table<Vec<u8>> = Table::new("directory refused");
/// The [`EDITION`] of the release that has fetched the entries.
const FETCHED_BY: Table<u64> = Table::new("directory edition");

/// Raise it when entries gain a field. A release stores only the fields that it knows, so the next
/// one must fetch every entry again.
const EDITION: u64 = 1;
const STALE_AFTER: Duration = Duration::from_secs(30);
const CATCH_UP_PATIENCE: Duration = Duration::from_secs(10);
/// A busy store commits all the time, so looks at its cursor are spaced out.
const CURSOR_CHECK_SPACING: Duration = Duration::from_secs(1);

/// Follows the registry.
#[derive(Clone)]
pub struct Directory {
    node: Node,
    services: watch::Sender<Services>,
    withdrawn: broadcast::Sender<Handle>,
    /// Is told when the copy has caught up, or cannot for now.
    settled: Arc<Notify>,
    /// The registry's last word was that this service is revoked.
    is_refused: Arc<AtomicBool>,
    /// Since when it has not been following, if it is not.
    lost_at: watch::Sender<Option<Instant>>,
}

impl Directory {
    /// Returns once the copy has caught up, so that a service does not act on moves and revocations
    /// as they stood when it stopped. It gives up on a registry that is away or slow.
    pub async fn follow(node: &Node) -> Result<Self> {
        if node.store().peek(|txn| txn.get(&FETCHED_BY, ""))? < Some(EDITION) {
            node.store().write(fetch_anew).await?;
        }
        let services = watch::Sender::new(node.store().peek(Services::load)?);
        let refused = node.store().peek(|txn| txn.get(&REFUSED, ""))?;
        let is_refused =
            refused.is_some_and(|serial| serial == node.identity().certificate.serial.0);
        let directory = Self {
            node: node.clone(),
            services,
            withdrawn: broadcast::Sender::new(1024),
            settled: Arc::default(),
            is_refused: Arc::new(is_refused.into()),
            lost_at: watch::Sender::new(Some(Instant::now())),
        };
        node.spawn(directory.clone().run());
        tokio::select! {
            () = directory.settled.notified() => {}
            () = tokio::time::sleep(CATCH_UP_PATIENCE) => {}
            () = node.shutdown().cancelled() => {}
        }
        Ok(directory)
    }

    pub fn services(&self) -> Services {
        self.services.borrow().clone()
    }

    pub fn service(&self, name: &str) -> Option<ServiceEntry> {
        self.services.borrow().get(name).cloned()
    }

    /// The services. It is marked as changed by every update, to meters too.
    pub fn updates(&self) -> watch::Receiver<Services> {
        self.services.subscribe()
    }

    /// The handles of meters that this station has just stopped serving. A slow reader misses some.
    pub fn withdrawn(&self) -> broadcast::Receiver<Handle> {
        self.withdrawn.subscribe()
    }

    /// For how long the copy has not been following the registry, once that is longer than a restart takes.
    pub fn stale_seconds(&self) -> u64 {
        let age = self.lost_at.borrow().map(|at| at.elapsed());
        age.filter(|age| *age >= STALE_AFTER)
            .map_or(0, |age| age.as_secs())
    }

    /// Whether this service is itself revoked, by the revocation list or by the registry's refusal.
    pub fn is_self_revoked(&self) -> bool {
        let serial = self.node.identity().certificate.serial;
        self.is_refused.load(Ordering::Relaxed) || self.node.revocations().contains(serial)
    }

    /// Keeps the registry's word on disk, so that it holds through a start with the registry away.
    async fn set_refused(&self, is_refused: bool) {
        if self.is_refused.swap(is_refused, Ordering::Relaxed) == is_refused {
            return;
        }
        if is_refused {
            tracing::error!(
                "this service is revoked; to bring it back with its data, start it with a token from `gridseal service replace`"
            );
        }
        let serial = self.node.identity().certificate.serial.0.to_vec();
        let stored = self.node.store().write(move |txn| -> Result<()> {
            txn.use_reserve();
            match is_refused {
                true => txn.put(&REFUSED, "", &serial),
                false => txn.delete(&REFUSED, ""),
            }
            Ok(())
        });
        if let Err(error) = stored.await {
            tracing::warn!(%error, "cannot store whether this service is revoked");
        }
    }

    async fn run(self) {
        let (mut backoff, mut identities) = (Backoff::reconnect(), self.node.identities());
        loop {
            tokio::select! {
                Err(error) = self.watch(&mut backoff) => {
                    if backoff.is_fresh() {
                        tracing::warn!(cause = describe(&error), "not following the registry; working from the stored directory");
                    }
                    self.lost_at.send_modify(|at| *at = at.or(Some(Instant::now())));
                    if says_revoked(&error) {
                        self.set_refused(true).await;
                    }
                    self.settled.notify_one();
                    backoff.pause().await;
                }
                // Reconnects before the registry closes the connection of the old certificate.
                _ = identities.changed() => {}
            }
        }
    }

    /// The revocation list can take minutes on a slow line, so it goes up only if the registry needs it.
    async fn watch(&self, backoff: &mut Backoff) -> anyhow::Result<std::convert::Infallible> {
        let shown = self.node.identity().certificate.serial;
        let mut reached = self.node.store().read(stored_cursor).await?;
        let (mut update, mut updates) = self.open_stream(reached, Vec::new()).await?;
        // Before all else, since the list that is held here may be under a retired key.
        self.adopt_trust(update.trust.take()).await?;
        if update.renewal_needed {
            self.node.renewal().replace_soon(shown);
        }
        let held = self.node.revocations();
        if held.is_ahead_of(&update.revocations, update.revocation_number)? {
            drop(updates);
            (update, updates) = self.open_stream(reached, held.to_bytes()).await?;
        }
        let mut announced = false;
        loop {
            let (caught_up, cursor) = (update.caught_up, update.cursor);
            self.apply(update, reached).await?;
            reached = cursor;
            if caught_up && !std::mem::replace(&mut announced, true) {
                tracing::info!("the directory is up to date");
                self.lost_at.send_replace(None);
                self.set_refused(false).await;
                self.settled.notify_one();
                backoff.reset();
                self.renew_if_superseded();
            }
            update = tokio::select! {
                update = next_update(&mut updates) => update?,
                () = self.until_behind(reached) => return Err(gone_back().into()),
            };
        }
    }

    /// Returns if the stored copy falls behind `cursor`, as when the database fails over to a
    /// standby that lags. The stream would not bring the lost entries again.
    async fn until_behind(&self, cursor: u64) {
        let store = self.node.store();
        let mut commits = store.commits();
        while store.is_shared() {
            tokio::time::sleep(CURSOR_CHECK_SPACING).await;
            match store.read(stored_cursor).await {
                Ok(stored) if stored < cursor => return,
                Ok(_) => _ = commits.changed().await,
                Err(_) => {}
            }
        }
        std::future::pending().await
    }

    /// The first update, and the stream of the others.
    async fn open_stream(
        &self,
        cursor: u64,
        revocations: Vec<u8>,
    ) -> anyhow::Result<(WatchDirectoryResponse, Updates)> {
        let channel = self.node.dialer().connect(&self.node.issuer()).await?;
        let request = WatchDirectoryRequest {
            cursor,
            revocations,
            revocation_number: self.node.revocations().number(),
            carries_sealed: true,
            seal_key: self.node.store().read(SealKey::announcement).await?,
            trust_step: Some(self.node.identity().trust.step()),
        };
        let mut client =
            DirectoryServiceClient::new(channel).max_decoding_message_size(MAX_LIST_MESSAGE);
        let mut updates = client.watch_directory(request).await?.into_inner();
        Ok((next_update(&mut updates).await?, updates))
    }

    /// After a restore from backup, the registry hands meters certificates whose keys are lost.
    /// In a shared store the same sign only means that another replica is renewing.
    fn renew_if_superseded(&self) {
        if !self.node.store().is_shared()
            && let Some(entry) = self.service(self.node.identity().name())
        {
            self.node.renewal().catch_up_with(entry.expires_at);
        }
    }

    async fn adopt_trust(&self, trust: Option<Trust>) -> Result<()> {
        match trust {
            Some(trust) => self.node.adopt_trust(trust).await,
            None => Ok(()),
        }
    }

    /// `update` holds the changes after the cursor `since`.
    async fn apply(&self, mut update: WatchDirectoryResponse, since: u64) -> Result<()> {
        self.adopt_trust(update.trust.take()).await?;
        let WatchDirectoryResponse {
            cursor,
            mut meters,
            services,
            revocations,
            ..
        } = update;
        self.node.revocations().adopt(&revocations).await?;
        let identity = self.node.identity();
        let prepared = tokio::task::spawn_blocking(move || {
            let mut issuers = BTreeMap::new();
            let served = meters
                .iter_mut()
                .map(|entry| ServedMeter::prepare(entry, &identity.trust, &mut issuers))
                .collect::<Result<Vec<_>>>();
            (meters, served)
        });
        let (meters, served) = prepared.await.map_err(gridseal_api::Error::internal)?;
        let served = served?;
        let stored = self.node.store().write(move |txn| -> Result<_> {
            for entry in &meters {
                txn.expect(&METERS, &entry.name);
                txn.expect(&SERVED, &entry.handle);
            }
            if stored_cursor(txn)? < since {
                return Err(gone_back());
            }
            let mut withdrawn = Vec::new();
            // Another replica may be further on.
            if txn.get(&CURSOR, "")?.is_none_or(|stored| stored < cursor) {
                for (entry, served) in meters.iter().zip(served) {
                    withdrawn.extend(put_meter(txn, entry, served)?);
                }
                services
                    .iter()
                    .for_each(|service| txn.put(&SERVICES, &service.name, service));
                txn.put(&CURSOR, "", &cursor);
            }
            Ok((
                withdrawn,
                (!services.is_empty())
                    .then(|| Services::load(txn))
                    .transpose()?,
            ))
        });
        let (withdrawn, changed) = stored.await?;
        withdrawn
            .into_iter()
            .for_each(|handle| drop(self.withdrawn.send(handle)));
        self.services
            .send_modify(|services| *services = changed.unwrap_or_else(|| services.clone()));
        Ok(())
    }
}

fn stored_cursor(txn: &Txn) -> Result<u64> {
    Ok(txn.get(&CURSOR, "")?.unwrap_or(0))
}

fn gone_back() -> gridseal_api::Error {
    gridseal_api::Error::Unavailable("the stored directory has gone back in time".into())
}

/// The stored entries serve until their new copies arrive.
fn fetch_anew(txn: &mut Txn) -> Result<()> {
    txn.use_reserve();
    txn.delete(&CURSOR, "");
    txn.put(&FETCHED_BY, "", &EDITION);
    Ok(())
}

/// Only the text tells a revoked certificate from an expired one, in every release of the registry.
fn says_revoked(error: &anyhow::Error) -> bool {
    error.downcast_ref::<tonic::Status>().is_some_and(|status| {
        status.code() == tonic::Code::Unauthenticated && status.message().contains("is revoked")
    })
}

type Updates = tonic::Streaming<WatchDirectoryResponse>;

async fn next_update(updates: &mut Updates) -> anyhow::Result<WatchDirectoryResponse> {
    let update = updates.message().await?;
    update.ok_or_else(|| anyhow::anyhow!("the registry ended the stream"))
}

//! A service's copy of its part of the registry. It is kept on disk, so that the service works on
//! while the registry is away.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use gridseal_api::Result;
use gridseal_api::v1::directory_service_client::DirectoryServiceClient;
use gridseal_api::v1::{MeterEntry, ServiceEntry, WatchDirectoryRequest, WatchDirectoryResponse};
use gridseal_protocol::{CaPublicKey, Certificate, CertifiedKey, Handle};
use gridseal_store::{Span, Table, Txn};
use tokio::sync::{Notify, broadcast, watch};

use crate::process::describe;
use crate::server::MAX_LIST_MESSAGE;
use crate::{Backoff, Node};

/// By name, without their certificates.
pub const METERS: Table<MeterEntry> = Table::new("directory meters");
/// By handle: the meters that this station serves itself.
const SERVED: Table<Served> = Table::new("directory served");
const SERVICES: Table<ServiceEntry> = Table::new("directory services");
const CURSOR: Table<u64> = Table::new("directory cursor");

const CATCH_UP_PATIENCE: Duration = Duration::from_secs(10);

/// Gateways, aggregators and providers by name.
#[derive(Clone)]
pub struct Services(Arc<BTreeMap<String, ServiceEntry>>);

impl Services {
    fn load(txn: &Txn) -> Result<Self> {
        let rows = txn.scan(&SERVICES, Span::all(), usize::MAX)?;
        Ok(Self(Arc::new(
            rows.into_iter()
                .map(|(_, service)| (service.name.clone(), service))
                .collect(),
        )))
    }

    pub fn get(&self, name: &str) -> Option<&ServiceEntry> {
        self.0.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &ServiceEntry> {
        self.0.values()
    }

    /// Whether `station` is `above`, or forwards to it directly or not.
    pub fn is_at_or_below(&self, station: &str, above: &str) -> bool {
        std::iter::successors(self.get(station), |entry| self.get(&entry.upstream))
            .any(|entry| entry.name == above)
    }
}

/// What a station needs in order to hold a session with a meter.
#[derive(Clone, prost::Message)]
pub struct Served {
    #[prost(string, tag = "1")]
    pub name: String,
    /// Certificates with their public keys, which cost a scalar multiplication to compute.
    #[prost(bytes, repeated, tag = "2")]
    keys: Vec<Vec<u8>>,
    /// The meter has been moved and does not know it yet.
    #[prost(bool, tag = "3")]
    pub moving: bool,
}

impl Served {
    pub fn find(txn: &Txn, handle: Handle) -> Result<Option<Self>> {
        Ok(txn.get(&SERVED, handle.0)?)
    }

    pub fn keys(&self) -> impl Iterator<Item = CertifiedKey> {
        self.keys
            .iter()
            .filter_map(|key| CertifiedKey::from_trusted_bytes(key).ok())
    }

    fn newest(&self) -> Option<u64> {
        self.keys().map(|key| key.certificate().issued()).max()
    }

    fn prepare(entry: &mut MeterEntry, ca: &CaPublicKey) -> Result<Self> {
        let reconstruct =
            |bytes: Vec<u8>| Ok(ca.reconstruct(Certificate::from_bytes(&bytes)?)?.to_bytes());
        let keys = std::mem::take(&mut entry.certificates)
            .into_iter()
            .map(reconstruct)
            .collect::<Result<_>>()?;
        Ok(Self {
            name: entry.name.clone(),
            keys,
            moving: entry.is_moving(),
        })
    }
}

/// Follows the registry.
#[derive(Clone)]
pub struct Directory {
    node: Node,
    services: watch::Sender<Services>,
    withdrawn: broadcast::Sender<Handle>,
    /// Is told when the copy has caught up, or cannot for now.
    settled: Arc<Notify>,
}

impl Directory {
    /// Returns once the copy has caught up, so that a service does not act on moves and revocations
    /// as they stood when it stopped. It gives up on a registry that is away or slow.
    pub async fn follow(node: &Node) -> Result<Self> {
        let services = watch::Sender::new(node.store().peek(Services::load)?);
        let directory = Self {
            node: node.clone(),
            services,
            withdrawn: broadcast::Sender::new(1024),
            settled: Arc::default(),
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

    async fn run(self) {
        let (mut backoff, mut identities) = (Backoff::reconnect(), self.node.identities());
        loop {
            tokio::select! {
                Err(error) = self.watch(&mut backoff) => {
                    if backoff.is_fresh() {
                        tracing::warn!(cause = describe(&error), "not following the registry; working from the stored directory");
                    }
                    self.settled.notify_one();
                    backoff.pause().await;
                }
                // Reconnects before the registry closes the connection of the old certificate.
                _ = identities.changed() => {}
            }
        }
    }

    async fn watch(&self, backoff: &mut Backoff) -> anyhow::Result<std::convert::Infallible> {
        let channel = self.node.dialer().connect(&self.node.issuer()).await?;
        let request = WatchDirectoryRequest {
            cursor: self
                .node
                .store()
                .read(|txn| txn.get(&CURSOR, ""))
                .await?
                .unwrap_or(0),
            revocations: self.node.revocations().to_bytes(),
        };
        let mut client =
            DirectoryServiceClient::new(channel).max_decoding_message_size(MAX_LIST_MESSAGE);
        let mut updates = client.watch_directory(request).await?.into_inner();
        let mut announced = false;
        while let Some(update) = updates.message().await? {
            let caught_up = update.caught_up;
            self.apply(update).await?;
            if caught_up && !std::mem::replace(&mut announced, true) {
                tracing::info!("the directory is up to date");
                self.settled.notify_one();
                backoff.reset();
                self.renew_if_superseded();
            }
        }
        anyhow::bail!("the registry ended the stream")
    }

    /// After a restore from backup, the registry hands meters certificates whose keys are lost.
    /// In a shared store the same sign only means that another replica is renewing.
    fn renew_if_superseded(&self) {
        let identity = self.node.identity();
        if !self.node.store().is_shared()
            && self
                .service(identity.name())
                .is_some_and(|entry| entry.expires_at > identity.certificate.expires_at)
        {
            self.node.renewal_wanted().notify_one();
        }
    }

    async fn apply(&self, update: WatchDirectoryResponse) -> Result<()> {
        let WatchDirectoryResponse {
            cursor,
            mut meters,
            services,
            revocations,
            ..
        } = update;
        self.node.revocations().adopt(&revocations).await?;
        let ca = self.node.identity().anchors.issuing_key;
        let prepared = tokio::task::spawn_blocking(move || {
            let served = meters
                .iter_mut()
                .map(|entry| Served::prepare(entry, &ca))
                .collect::<Result<Vec<_>>>();
            (meters, served)
        });
        let (meters, served) = prepared.await.map_err(gridseal_api::Error::internal)?;
        let served = served?;
        let stored = self.node.store().write(move |txn| -> Result<_> {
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

/// Returns the handle that the entry takes out of service, if it does.
fn put_meter(txn: &mut Txn, entry: &MeterEntry, mut served: Served) -> Result<Option<Handle>> {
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
